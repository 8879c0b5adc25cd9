"""A release's par file for PINT, with stock lines that JITSCALE replaces."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pint_jitter.archives.epochs import DAY
from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.likelihood import WhiteTerm
from pint_jitter.core.gaussian.priors import power_law_columns, waves
from pint_jitter.interop.noise_lines import pint_lacks
from pint_jitter.interop.par_lines import ACHROMATIC, DISPERSIVE
from pint_jitter.interop.pint.stock_model import comments, par_text
from pint_jitter.interop.sharing import number_lists
from pint_jitter.output.tim.flags import LEVEL_FLAG, MODEL_FLAG
from pint_jitter.release.fits import noise as release_noise
from pint_jitter.release.fits.fitted_set import FittedSet
from pint_jitter.release.fits.noise import REFERENCE_MHZ
from pint_jitter.release.fits.stand_ins import Line, Sizes, compared, equad_line, size_lines
from pint_jitter.release.summary import InProgram

_NEEDS_NEW_PINT = "FDJUMPDM has the sign of tempo2, and of PINT from version 1.1.7"
_STAND_INS = (
    "In stock PINT, the lines after JITSCALE stand in for the errors that corrected TOAs share. "
    "They are no noise of the pulsar's, and with pint_jitter.noise JITSCALE replaces them"
)
_SPANS = 2, 4  # of the data, over which a power law repeats, so that it has slopes and curves too
_SLOW_INDICES, _MOST_HARMONICS = (2.0, 13 / 3, 8.0), 60  # as an event has, a background and a drift
_RISING_INDICES = -6.0, -20.0  # which put the power in the last few harmonics


class Spectrum(NamedTuple):
    """A power law over so many `harmonics` of a span of `days`, with a `chromatic` index."""

    days: float
    harmonics: int
    gamma: float
    chromatic: float = ACHROMATIC


def _spectra(fit: FittedSet) -> Iterator[Spectrum]:
    """Like errors that differ across the band, or like the couplings' uncertainty.

    None can be kept from older TOAs.
    """
    span = np.ptp(fit.sampling.seconds) / DAY
    if not span or "TNCHROMIDX" in fit.model or fit.array.older:
        return
    rows = {row.get(MODEL_FLAG): row for row in fit.toas.table["flags"]}.values()
    periods = sorted({own[0] for row in rows for _, own in number_lists(row, "jitsine")})
    yield from (Spectrum(period, count, 2.0) for period in periods for count in (1, 2))
    for spans in _SPANS:
        days = spans * span
        yield from (Spectrum(days, _MOST_HARMONICS, gamma) for gamma in _SLOW_INDICES)
        for count in (int(days / period) + 1 for period in periods):
            yield from (
                Spectrum(days, count, gamma)
                for gamma in _RISING_INDICES
                if count <= _MOST_HARMONICS
            )
    if count := fit.sampling.harmonics("dm"):
        yield from (Spectrum(2 * span, 2 * count, gamma, DISPERSIVE) for gamma in (0.0, 1.0, 2.0))


def _columns(fit: FittedSet, spectrum: Spectrum) -> Array:
    """For an rms of a microsecond in the first harmonic."""
    days = (fit.sampling.seconds - fit.sampling.seconds.min()) / DAY
    columns = waves(days, np.arange(1, spectrum.harmonics + 1) / spectrum.days)
    columns *= (REFERENCE_MHZ / fit.sampling.frequencies_mhz[:, None]) ** spectrum.chromatic
    return fit.sampling.padded(power_law_columns(columns, spectrum.gamma))


def _by_level(fit: FittedSet) -> Iterator[Line]:
    """An ECORR, unless most of the TOAs are alone in their epochs, which it ignores."""
    for name, rows in fit.selections(LEVEL_FLAG).items():
        epochs = release_noise.ecorr_epochs(fit.sampling, rows)
        if np.mean(epochs[rows] >= 0) > 1 / 2:
            members = release_noise.members_of(epochs, fit.sampling.rows)
            yield Line(f"ECORR {name}", rows, WhiteTerm(np.zeros(fit.sampling.rows), members))
        else:
            yield equad_line(fit, f"EQUAD {name}", rows, fit.efacs)


def _lines(sizes: Sizes) -> Iterator[str]:
    yield from (f"{name} {size**0.5:.4g}" for name, size in sizes.white.items() if size > 0)
    if sizes.red:
        days, harmonics, index, chromatic = sizes.red
        scale = release_noise.log_scale(days * DAY, index)
        yield f"TNCHROMAMP {(np.log(sizes.red_variance) / 2 - scale) / np.log(10):.3f}"
        yield from (f"TNCHROMGAM {index:.4f}", f"TNCHROMC {harmonics}")
        yield from (f"TNCHROMTSPAN {days / 365.25:.9g}", f"TNCHROMIDX {chromatic}")


@dataclass(frozen=True)
class PintPar:
    """Its `text`, and the `parameters` that it should give in stock PINT."""

    text: str
    parameters: list[InProgram]


def for_pint(fit: FittedSet) -> PintPar:
    """It keeps the noise lines that PINT passes over, since it may be the next run's input."""
    lines = [*map(str, fit.array.for_pint), *map(str, filter(pint_lacks, fit.array.for_tempo2))]
    lines += release_noise.noise_lines(fit.white, fit.red)
    text, notes, data = par_text(fit.model), list(fit.notes), fit.solution.data
    if models := fit.selections(MODEL_FLAG):
        equads = [
            equad_line(fit, f"EQUAD {name}", rows, fit.efacs) for name, rows in models.items()
        ]
        base = release_noise.with_white(fit.sampling, fit.in_stock_programs, fit.white)
        red = {spectrum: partial(_columns, fit, spectrum) for spectrum in _spectra(fit)}
        sizes = size_lines(fit, base, [*_by_level(fit)], equads, red)
        lines += ["JITSCALE 1", *_lines(sizes)]
        notes += [_STAND_INS] * (lines[-1] != "JITSCALE 1")
        data = sizes.solution.data
    notes += [_NEEDS_NEW_PINT] * ("FDJUMPDM" in text)
    text = comments(notes) + text + "".join(f"{line}\n" for line in lines)
    return PintPar(text, compared(fit, fit.solve(data, without=["tempo2"])))
