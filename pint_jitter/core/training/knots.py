"""Choose how many knots the band needs, and where: "Across the band" in docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import parts, power
from pint_jitter.core.shapes.spline import Spline

MAX_KNOTS = 7  # enough for 700 to 4000 MHz; the errors of more would not fit in tempo2's flags
# A term is needed if the shift, or this many of the smoothest shapes together, vary in it beyond
# the noise by 3 sigma, and by enough to raise an error by a tenth.
_SHAPES, _SIGMAS, _LEAST_EXCESS = (2, 4, 8, 16), 3, 0.2
# Of the frequency, between knots. Pulsars change over hundreds of MHz, so anything finer is the
# instrument's, and knots for it would only fit noise.
_CLOSEST = 0.06
_LEAST_SHARE = 1e-3  # of the slope's variance; bright data show weaker terms, which gain nothing
# Past the slope, a term brings about this share of its variance in the next, as scattering's does
# over an octave. That may be too weak to detect, and yet bias a fitted DM.
_NEXT_SHARE = 0.05
SEARCHED = _SHAPES[-1]


@dataclass(frozen=True)
class BandPower:
    """How profiles vary in polynomials across the band, over their noise.

    `sums` (terms, axes) are of `counts` (terms,) squares. The last term holds all that are past
    the others. The first axis is the shift's.
    """

    sums: Array
    counts: Array

    def __add__(self, other: "BandPower") -> "BandPower":
        return BandPower(self.sums + other.sums, self.counts + other.counts)


def no_power() -> BandPower:
    return BandPower(np.zeros((MAX_KNOTS + 1, 1 + SEARCHED)), np.zeros(MAX_KNOTS + 1))


def band_power(
    residuals: Array, gains: Array, freedom: Array, frequencies_mhz: Array, axes: Array
) -> BandPower:
    """Of `residuals` (n, channels, K) about the band's mean, along the first harmonics' `axes`.

    They have the pulse at these `gains`, and that mean left them the share `freedom` of the noise.
    """
    distinct = len(np.unique(frequencies_mhz))
    if distinct < 2 or frequencies_mhz.min() <= 0:
        return no_power()
    noise = power(residuals) / (2 * residuals.shape[-1]) / np.maximum(freedom, 1e-3) + 1e-300
    scores = parts(residuals[..., : axes.shape[1] // 2]) @ axes.T
    scores *= np.sqrt((gains != 0) / noise)[..., None]
    weights = gains**2 / noise
    logs = np.log(frequencies_mhz)
    count = min(MAX_KNOTS, distinct)
    design = np.polynomial.legendre.legvander(2 * (logs - logs.min()) / np.ptp(logs) - 1, count - 1)
    along = np.linalg.qr(np.sqrt(weights)[..., None] * design).Q.mT @ scores
    channels = np.count_nonzero(weights, 1)
    seen = channels[:, None] > np.arange(count)
    squares, found = along**2 * seen[..., None], no_power()
    found.sums[:count], found.counts[:count] = squares.sum(0), seen.sum(0)
    found.sums[-1] = np.sum(scores**2, (0, 1)) - squares.sum((0, 1))
    found.counts[-1] = channels.sum() - seen.sum()
    return found


def terms_needed(found: BandPower) -> int:
    """Noise that differs from channel to channel, as baseline ripple does, calls for none."""
    variances = found.sums / np.maximum(found.counts, 1)[:, None]
    rough = found.counts[-1]
    excess = variances / np.maximum(variances[-1], 1) - 1
    sizes = np.array([1, *_SHAPES])
    totals = np.column_stack([excess[:, 0], np.cumsum(excess[:, 1:], 1)[:, sizes[1:] - 1]])
    spreads = 2 / np.maximum(found.counts, 1e-9) + (2 / rough if rough else 0)
    needed = totals > _LEAST_EXCESS + _SIGMAS * np.sqrt(np.outer(spreads, sizes))
    needed &= totals > _LEAST_SHARE * totals[1]
    implied = _NEXT_SHARE * totals[2:-1] * needed[2:-1]
    needed[3:] |= implied > np.maximum(_LEAST_EXCESS, _LEAST_SHARE * totals[1])
    # Between observations a slope in the shift is a DM, so it may show only from the next term.
    wanted = [*needed[1:-1].any(1), False]
    wanted[0] |= needed[2, 0]
    return 1 + int(np.argmin(wanted))


def _clusters(frequencies: Array, start: Array) -> tuple[float, Array]:
    """The cost and the centres that Lloyd's algorithm reaches, with every octave counting alike."""
    logs, weights, centres = np.log(frequencies), 1 / frequencies, np.unique(start)
    for _ in range(30):
        labels = np.unique(Spline(centres).nearest(frequencies), return_inverse=True)[1]
        centres = np.exp(np.bincount(labels, weights * logs) / np.bincount(labels, weights))
    return float(weights @ (logs - np.log(centres)[labels]) ** 2), centres


def place_knots(channels: Sequence[Array], count: int) -> Spline:
    """Each stands for a cluster of the `channels`' frequencies.

    Clusters of equal numbers find separate bands, and those of equal ratios suit one wide band.
    """
    frequencies = np.concatenate(channels)
    low, high = frequencies.min(), frequencies.max()
    count = min(count, 1 + int(np.log(high / low) / _CLOSEST))
    shares = (np.arange(count) + 0.5) / count
    starts = np.quantile(frequencies, shares), low * (high / low) ** shares
    knots = min((_clusters(frequencies, start) for start in starts), key=lambda found: found[0])[1]
    return Spline(knots, parabolic=True) if len(knots) > 1 else Spline()
