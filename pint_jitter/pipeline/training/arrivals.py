"""Compare the arrivals of mean profiles with a timing model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import PurePath
from typing import TYPE_CHECKING

import numpy as np

from pint_jitter.archives.dispersion import dispersion_delay
from pint_jitter.archives.epochs import Epochs
from pint_jitter.common.arrays import Array
from pint_jitter.common.words import first_few
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.core.training.observations import Prediction
from pint_jitter.core.training.profiles import Profiles, frequencies_of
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
    """The `flags` of one -X, for the archives whose path or file name matches a `pattern`.

    In its place there may be a set of their whole names.
    """

    pattern: str | frozenset[str]
    flags: tuple[tuple[str, str], ...]

    def covers(self, name: str) -> bool:
        if isinstance(self.pattern, frozenset):
            return name in self.pattern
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


def _ends(means: Profiles) -> Array:
    """The inverse squares (n, 2) of the lowest and the highest frequency that each has."""
    squares = np.where(means.fluxes > 0, means.squares, np.nan)
    return np.column_stack([np.nanmax(squares, 1), np.nanmin(squares, 1)])


def arrivals_tim(means: Profiles, headers: SubintHeaders, extra: Sequence[ExtraFlags]) -> str:
    """Each one's phase becomes a TOA at each end of its band, with the dispersion put back."""
    frequencies = frequencies_of(_ends(means))
    delays = dispersion_delay(headers.dms[:, None], frequencies)
    delays -= dispersion_delay(headers.dms, headers.centres_mhz)[:, None]
    periods = headers.periods[:, None]
    # The period holds only near the epoch, so each TOA is the pulse that is nearest to it.
    seconds = wrap(means.phases[:, None] + delays / periods) * periods
    epochs = Epochs(headers.days.repeat(2), headers.seconds.repeat(2)).plus(seconds.ravel())
    days, decimals = mjd_parts(epochs.days, epochs.seconds, 15)
    rows = zip(headers.labels.repeat(2, 0), frequencies.ravel(), days, decimals, strict=True)
    return "FORMAT 1\n" + "".join(
        f"{safe_name(labels[0])} {mhz:.9f} {day}.{part:015d} 1 {site_and_flags(labels, extra)}\n"
        for labels, mhz, day, part in rows
    )


def prediction(
    par: "TimingModel", tim: str, means: Profiles, freed: str, listener: Listener
) -> Prediction:
    """From the TOAs of `arrivals_tim`, along a line in the inverse square of the frequency."""
    found = par.compare(tim, freed=freed)
    if idle := found.idle_jumps:
        remedy = "if your TOAs get their flags from -X, give the same -X here"
        listener.note(par.name, f"no archive is selected by {first_few(idle)}; {remedy}")
    for warning in found.clock_warnings:
        listener.note(par.name, warning)
    ends = _ends(means)
    places = (means.squares - ends[:, :1]) / np.where(np.diff(ends), np.diff(ends), np.inf)
    late = found.turns.reshape(-1, 2)
    design = found.design.reshape(len(ends), 2, -1)
    shifts = means.phases[:, None] - late[:, :1] - places * wrap(np.diff(late))
    year, *_ = par.periods_days
    periods = (year, year / 2, *filter(None, [par.orbit_days]))
    return Prediction(shifts, design[:, :1] + places[..., None] * np.diff(design, axis=1), periods)
