"""Compare the arrivals of mean profiles with a timing model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import PurePath
from typing import TYPE_CHECKING

import numpy as np

from pint_jitter.archives.dispersion import dispersion_delay
from pint_jitter.archives.epochs import Epochs
from pint_jitter.common.words import first_few
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.core.training.means import Arrivals
from pint_jitter.core.training.residuals import Prefit
from pint_jitter.output.tim.flags import safe_name, safe_value
from pint_jitter.output.tim.lines import mjd_parts
from pint_jitter.output.tim.sites import find_site
from pint_jitter.output.tim.style import extra_flags, flags_text, overlaid
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.survey.profiles import SubintHeaders

if TYPE_CHECKING:
    from pint_jitter.interop.pint.timing_model import TimingModel


@dataclass(frozen=True)
class ExtraFlags:
    """The `flags` of one -X, for the archives whose path or file name matches a `pattern`."""

    pattern: str
    flags: tuple[tuple[str, str], ...]

    def covers(self, name: str) -> bool:
        return any(fnmatchcase(text, self.pattern) for text in (name, PurePath(name).name))


def parse_extra(texts: str | Iterable[str]) -> tuple[ExtraFlags, ...]:
    """Each is as jpat's -X, and may begin with a pattern."""
    parsed = []
    for text in [texts] if isinstance(texts, str) else texts:
        words = text.split()
        pattern = words.pop(0) if len(words) > 1 and not words[0].startswith("-") else "*"
        parsed.append(ExtraFlags(pattern, extra_flags(" ".join(words))))
    return tuple(parsed)


def site_and_flags(labels: Iterable[str], extra: Sequence[ExtraFlags]) -> str:
    """Those of jpat's flags that name an instrument, and the user's. A JUMP may select by any."""
    name, telescope, receiver, backend = labels
    front = safe_value(receiver)
    back = safe_value(backend)
    flags = {"fe": front, "be": back, "f": f"{front}_{back}", "r": front, "i": back}
    layers = [*flags.items()], *(added.flags for added in extra if added.covers(name))
    return f"{safe_value(find_site(telescope, backend).code)} {flags_text(overlaid(layers))}"


def arrivals_tim(arrivals: Arrivals, headers: SubintHeaders, extra: Sequence[ExtraFlags]) -> str:
    """Each arrival becomes a TOA at each of its two frequencies, with the dispersion put back."""
    squares = arrivals.inverse_squares
    frequencies = np.where(squares > 0, squares, np.inf) ** -0.5
    delays = dispersion_delay(headers.dms[:, None], frequencies)
    delays -= dispersion_delay(headers.dms, headers.centres_mhz)[:, None]
    periods = headers.periods[:, None]
    # The period holds only near the epoch, so each TOA is the pulse that is nearest to it.
    seconds = wrap(arrivals.shifts + delays / periods) * periods
    epochs = Epochs(headers.days.repeat(2), headers.seconds.repeat(2)).plus(seconds.ravel())
    days, decimals = mjd_parts(epochs.days, epochs.seconds, 15)
    rows = zip(headers.labels.repeat(2, 0), frequencies.ravel(), days, decimals, strict=True)
    return "FORMAT 1\n" + "".join(
        f"{safe_name(labels[0])} {mhz:.9f} {day}.{part:015d} 1 {site_and_flags(labels, extra)}\n"
        for labels, mhz, day, part in rows
    )


def prefit_residuals(par: "TimingModel", tim: str, listener: Listener) -> Prefit:
    """Of the TOAs of `arrivals_tim`."""
    found = par.compare(tim)
    if idle := found.idle_jumps:
        remedy = "if your TOAs get their flags from -X, give the same -X here"
        listener.note(par.name, f"no archive is selected by {first_few(idle)}; {remedy}")
    for warning in found.clock_warnings:
        listener.note(par.name, warning)
    design = found.design.reshape(len(found.design) // 2, 2, -1)
    return Prefit(found.turns.reshape(-1, 2), design, par.periods_days)
