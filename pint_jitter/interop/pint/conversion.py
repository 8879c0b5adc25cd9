"""Hand TOAs to PINT without a file in between."""

import warnings
from collections.abc import Sequence
from typing import Any

from pint_jitter.common.errors import JitterError, JitterWarning
from pint_jitter.interop.couplings import COUPLINGS_LOST, coupling_errors, typical_size
from pint_jitter.interop.pint.calling import read_toas
from pint_jitter.interop.sharing import shares
from pint_jitter.output.results import ArchiveTOAs
from pint_jitter.output.tim.lines import format_toas, preamble
from pint_jitter.output.tim.style import TimStyle

_LOST = "the errors that these TOAs share will be lost, and uncertainties will be too small"
_REMEDY = (
    "add 'JITSCALE 1' to the par file, or call "
    "model.add_component(pint_jitter.noise.JitterNoise()), and use a GLS fitter"
)


def _warn_if_lost(toas: Any, model: Any) -> None:
    flags = [row for row in toas.table["flags"] if "jiterr" in row]
    if "EcorrNoise" not in model.components and any(shares(flags)):
        warnings.warn(f"{_LOST}: {_REMEDY}", JitterWarning, stacklevel=4)
    elif size := typical_size(coupling_errors(flags)):
        warnings.warn(f"{COUPLINGS_LOST.format(size)}: {_REMEDY}", JitterWarning, stacklevel=4)


def to_pint(parts: Sequence[ArchiveTOAs], style: TimStyle, timing_model: Any) -> Any:
    """PINT reads the tim file's own text, so it obeys the timing model as it would for the file."""
    if not any((part.columns.frequency_mhz >= 0).any() for part in parts):
        raise JitterError("there are no TOAs that PINT can use")
    text = preamble(style) + "".join(format_toas(part, style) for part in parts)
    toas = read_toas(text, timing_model)
    is_bare = timing_model is not None and "JitterNoise" not in timing_model.components
    if is_bare and style.errors == "own":
        _warn_if_lost(toas, timing_model)
    return toas
