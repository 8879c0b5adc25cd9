"""Add up aligned epochs, and smooth the sum in phase and in frequency."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.portrait.epochs import (
    AlignedEpoch,
    Departure,
    Epoch,
    align_epoch,
    median_noise,
    outline,
)
from pint_jitter.core.portrait.wavelets import shrunk
from pint_jitter.core.shapes.fourier import derivative, dot, interleave, power, separate
from pint_jitter.core.shapes.polynomials import Polynomials
from pint_jitter.core.timing.plain.fixed import fit_fixed

_CELLS = 128  # in frequency, over which the sums are kept: several to each wave of the polynomials
_MAX_DEGREE, _LEAST_DEGREE = 9, 4  # the second needs only one more channel, and the rest two each
# A polynomial is kept if this much chi-squared of it outlasts the wavelets, which noise gives one
# in a hundred, or if it moves the pulse by 3.5 sigma.
_SHAPE_CHI2, _SHIFT_CHI2 = 15, 12
SAMPLE = 64  # epochs on which a portrait is left to settle; the rest then only lower its noise
_ROUNDS = 4  # of alignment and smoothing; the last changes a real portrait by less than its noise
_COLOUR_VALUES = 30  # that are averaged for the noise of a harmonic, which gives it to a fifth
_KEPT_POLARISATION = 0.9  # of its power, which angles that scatter by 9 degrees leave
_SEEDS = 4  # of the brightest profiles, and as many ordinary ones, are tried as a first portrait
_LEAST_SNR = 20  # of the sum; a fainter one would add over 5% to the errors of bright TOAs


class TooFaint(JitterError):
    def __init__(self, evidence: str) -> None:
        super().__init__(
            f"these data are too faint for a template: {evidence}. Add brighter ones, check their "
            "DM and folding period, or use a template from elsewhere"
        )


@dataclass(frozen=True)
class SmoothPortrait:
    """The coefficients `terms` (count, H) of its `polynomials`, aligned at this `dm`."""

    terms: Array
    polynomials: Polynomials
    npol: int
    dm: float
    usual: Departure

    def at(self, frequencies_mhz: Array) -> Array:
        return self.polynomials.at(frequencies_mhz, len(self.terms)) @ self.terms

    def align(self, epoch: Epoch) -> AlignedEpoch | None:
        return align_epoch(epoch, self.at(epoch.frequencies_mhz), self.dm, self.usual)


class Stack:
    """Weighted sums of aligned epochs in narrow cells of a band, and how each epoch came."""

    def __init__(self, low_mhz: float, high_mhz: float, count: int, npol: int) -> None:
        self.edges_mhz, self.npol = np.linspace(low_mhz, high_mhz, _CELLS + 1)[1:-1], npol
        self._profiles = np.zeros((_CELLS, count), complex)
        # Of the weights, and with them of the frequency and the noise; then of scales, and of ones.
        self._sums = np.zeros((5, _CELLS))
        self.delays, self.dms, self.header_dms = list[float](), list[float](), list[float]()
        self._departures: list[Departure] = []
        self._most_channels = 0

    def add(self, epoch: AlignedEpoch | None) -> bool:
        """Whether it was used. One that has lost most of its channels is not."""
        if epoch is None or epoch.rejected.mean() > 0.5 or not epoch.weights.any():
            return False
        cells, weights = np.searchsorted(self.edges_mhz, epoch.frequencies_mhz), epoch.weights
        np.add.at(self._profiles, cells, weights[:, None] * epoch.profiles)
        kept = ~epoch.rejected
        terms = weights * epoch.frequencies_mhz, weights**2 * epoch.noise, epoch.scales * kept, kept
        self._sums += [np.bincount(cells, term, _CELLS) for term in (weights, *terms)]
        self.delays.append(epoch.delay)
        self.dms.append(epoch.dm)
        self.header_dms.append(epoch.header_dm)
        self._departures.append(epoch.departure)
        self._most_channels = max(self._most_channels, len(cells))
        return True

    @property
    def cells(self) -> "Cells":
        """Those that have data."""
        weights, frequencies, noise, scales, counts = self._sums[:, self._sums[0] > 0]
        profiles = self._profiles[self._sums[0] > 0] / weights[:, None]
        return Cells(
            frequencies / weights, profiles, weights, noise / weights**2, scales / counts, counts
        )

    def smoothed(self) -> SmoothPortrait:
        if not self.dms:
            raise TooFaint("no observation shows a pulse by itself")
        cells, npol = self.cells, self.npol
        polynomials = Polynomials(cells.frequencies_mhz[0], cells.frequencies_mhz[-1])
        distinct = min(len(cells.weights), self._most_channels)
        degree = min(_MAX_DEGREE, max(min(distinct - 1, _LEAST_DEGREE), distinct // 2))
        root = np.sqrt(cells.weights / cells.weights.sum())
        waves = polynomials.at(cells.frequencies_mhz, degree + 1)
        axes, triangle = np.linalg.qr(root[:, None] * waves)
        raw, noise = (axes.T * root) @ cells.profiles, (axes.T * root) ** 2 @ cells.noise
        colour = _colour(cells, cells.profiles - axes / root[:, None] @ raw, degree + 1, npol)
        terms = np.array(
            [shrunk(*pair, npol) for pair in zip(raw, np.outer(noise, colour), strict=True)]
        )
        chi2 = power(terms / np.sqrt(colour)) / noise
        if chi2[0] < _LEAST_SNR**2:
            raise TooFaint(
                f"their sum has an S/N of {chi2[0] ** 0.5:.0f}, and it needs {_LEAST_SNR}"
            )
        # A delay that varies across the band lies thinly over every scale, and must not be lost.
        slope = derivative(terms[0], npol)
        information = dot(slope, slope / colour)
        shifts = dot(raw, slope / colour) ** 2 / information / noise
        terms += dot(raw - terms, slope / colour)[:, None] * slope / information
        needed = (chi2 > _SHAPE_CHI2) | (shifts > _SHIFT_CHI2)
        count = np.flatnonzero(needed)[-1] + 1
        terms = np.linalg.solve(triangle[:count, :count], terms[:count]) / np.sqrt(power(terms[0]))
        usual = Departure(*np.median(self._departures, 0).clip(0))
        dm = float(np.median(self.dms))
        return SmoothPortrait(terms, polynomials, npol, dm, usual)


@dataclass(frozen=True)
class Cells:
    """Mean `profiles` (cells, H) with `weights` and `noise`, of `counts` that had mean `scales`."""

    frequencies_mhz: Array
    profiles: Array
    weights: Array
    noise: Array
    scales: Array
    counts: Array


def _colour(cells: Cells, residuals: Array, fitted: int, npol: int) -> Array:
    """The noise of each harmonic over the white noise, from `residuals` of so many `fitted` terms.

    Ripple and jitter that differ from channel to channel are not part of the portrait.
    """
    if (freedom := len(residuals) - fitted) < 1:
        return np.ones(residuals.shape[1])
    shares = cells.weights * cells.noise
    squares = separate(cells.weights @ np.abs(residuals) ** 2, npol)
    ratios = squares / (2 * shares.mean() * freedom)
    reach = max(_COLOUR_VALUES // freedom, 1) | 1
    return interleave(np.maximum(scipy.ndimage.uniform_filter1d(ratios, reach), 1))


def _with_one_frame(
    portrait: SmoothPortrait, cells: Cells, aligned: Sequence[AlignedEpoch]
) -> SmoothPortrait:
    """With one profile's Q, U and V everywhere, for the others to be turned to.

    Faraday rotation that the headers lack leaves little of them in a mean, and nothing smooth. So
    they are those of the best single channel, unless the best cell keeps as much.
    """
    polarised = np.arange(portrait.terms.shape[1]) % portrait.npol > 0
    options = []
    for source in cells, max(aligned, key=lambda epoch: epoch.weights.max()):
        best = source.weights.argmax()
        options.append(polarised * shrunk(source.profiles[best], source.noise[best], portrait.npol))
    mean, single = options
    own = mean if power(mean) > _KEPT_POLARISATION * power(single) else single
    terms = portrait.terms * ~polarised
    terms[0] += own
    return replace(portrait, terms=terms)


def _seed(epochs: Sequence[Epoch], count: int) -> SmoothPortrait:
    """A single profile, from the epoch or the part of one that the others are most like.

    The brightest may be interference. A part serves where the header's DM smears the whole.
    """
    sums, parts = [], []
    for epoch in epochs:
        weighted = (
            epoch.intensity[:, : count // epoch.npol] / np.sqrt(power(epoch.intensity))[:, None]
        )
        sums.append(weighted.sum(0) / np.sqrt(median_noise(weighted.sum(0)) + 1e-300))
        pieces = (piece.sum(0) for piece in np.array_split(weighted, min(8, len(weighted))))
        parts.append(max(pieces, key=lambda piece: power(piece) / median_noise(piece)))
    candidates = [outline(np.sum(sums, 0))]
    for profiles in sums, parts:
        ranked = sorted(profiles, key=lambda each: -power(each) / median_noise(each))
        chosen = ranked[:_SEEDS] + ranked[len(ranked) // 2 :][:_SEEDS]
        candidates += [outline(profile) for profile in chosen]
    if not (candidates := [each for each in candidates if each.any()]):
        raise TooFaint("no pulse stands out in any of them")

    def likeness(candidate: Array) -> float:
        fits = (fit_fixed(np.array(each), candidate).snr for each in (sums, parts))
        return float(np.median(np.maximum(*fits)))

    best, npol = max(candidates, key=likeness), epochs[0].npol
    mean = np.zeros(count, complex)
    mean[::npol] = best / np.sqrt(power(best))
    return SmoothPortrait(
        mean[None],
        Polynomials(),
        npol,
        float(np.median([e.dm for e in epochs])),
        Departure(0.0, np.inf),
    )


def converge(
    epochs: Sequence[Epoch], count: int, low_mhz: float, high_mhz: float
) -> SmoothPortrait:
    """A portrait of `count` terms, from a sample of epochs that lie between these frequencies."""
    if not epochs:
        raise JitterError("every profile is flat or has zero weight")
    portrait = _seed(epochs, count)
    for number in range(_ROUNDS):
        stack = Stack(low_mhz, high_mhz, count, portrait.npol)
        used = [epoch for epoch in map(portrait.align, epochs) if epoch and stack.add(epoch)]
        portrait = stack.smoothed()
        if portrait.npol > 1 and not number:
            portrait = _with_one_frame(portrait, stack.cells, used)
    return portrait
