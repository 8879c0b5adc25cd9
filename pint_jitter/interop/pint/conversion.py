"""Hand TOAs to PINT without a file in between."""

from collections.abc import Sequence
from typing import Any

from pint_jitter.common.errors import JitterError
from pint_jitter.interop.pint import residuals as hooks
from pint_jitter.interop.pint.calling import read_toas
from pint_jitter.output.results import ArchiveTOAs
from pint_jitter.output.tim.lines import format_toas, preamble
from pint_jitter.output.tim.style import TimStyle


def to_pint(parts: Sequence[ArchiveTOAs], style: TimStyle, timing_model: Any) -> Any:
    """PINT reads the tim file's own text, so it obeys the timing model as it would for the file."""
    if not any((part.columns.frequency_mhz >= 0).any() for part in parts):
        raise JitterError("there are no TOAs that PINT can use")
    text = preamble(style) + "".join(format_toas(part, style) for part in parts)
    toas = read_toas(text, timing_model)
    hooks.install()
    if timing_model is not None:
        hooks.warn_if_lost(toas, timing_model)
    return toas
