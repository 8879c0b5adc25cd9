"""What the channels' mean profiles say of the band: how the shape evolves, and how it varies."""

from collections.abc import Sequence

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.core.shapes.fourier import advance, derivative, power, resize
from pint_jitter.core.shapes.model import MIN_OBSERVATIONS, Evolution
from pint_jitter.core.shapes.spline import Spline
from pint_jitter.core.timing.plain.fixed import shift_of
from pint_jitter.core.training.knots import band_power, no_power, place_knots, terms_needed
from pint_jitter.core.training.segments import Segment
from pint_jitter.core.training.zero_point import TrainingTemplate

_MAX_DEGREE = 7  # of the profile's evolution, which is smooth even from 700 to 4000 MHz
_BY_CHANCE = 6  # times its mean power, which jitter in two shapes passes once in 400 terms
_LEAST_CHANNEL_SCALE = 1.05  # a smaller excess would not matter, even if it is significant
# Over a band this wide, a slope in the shifts can raise a DM's scatter by a third and still not
# show in the shapes. It looks like a DM, so only the fit to a timing model can measure it.
_WIDE_BAND = 1.4
_SLOPING = 0.2  # of the segments; noise gives one in 100 a Jones matrix that varies across the band


def _aligned_means(segment: Segment, template: Array, npol: int) -> Array:
    means = resize(segment.channel_means, len(template))
    return advance(means, shift_of(means, template, npol), npol)


def channel_scale(segments: Sequence[Segment]) -> float:
    """The factor that the errors of single channels lack, where they clearly lack one.

    Noise that is not white does this, and so does jitter that the channels do not share.
    """
    found = [s for s in segments if np.isfinite(s.channel_scatter)]
    sizes = np.array([len(s.rows) * len(s.frequencies_mhz) for s in found])
    if not found:
        return 1.0
    scatter = float(np.average([s.channel_scatter for s in found], weights=sizes))
    return scatter if scatter > _LEAST_CHANNEL_SCALE + 5 / np.sqrt(sizes.sum()) else 1.0


def fit_evolution(segments: Sequence[Segment], template: Array, npol: int) -> Evolution:
    """Fit the channels' mean profiles with the lowest polynomial that they need.

    Only differences between the channels of one segment count, because most jitter cancels there.
    A term must stand above the noise, and above what the segments disagree by beyond that.
    """
    count = len(template)
    frequencies = np.concatenate([s.frequencies_mhz for s in segments])
    low, high = float(frequencies.min()), float(frequencies.max())
    flat = Evolution(low, high, np.zeros((0, count), complex))
    limit = min(_MAX_DEGREE, max(len(s.frequencies_mhz) for s in segments) - 1)
    if not limit or not high > low:
        return flat
    grams, moments = [], []
    for segment in segments:
        weights = segment.channel_weights
        design = flat.polynomials(segment.frequencies_mhz, limit)
        design = design - weights @ design / weights.sum()
        grams.append((design.T * weights) @ design)
        moments.append((design.T * weights) @ _aligned_means(segment, template, npol))
    gram, moment = np.sum(grams, 0), np.sum(moments, 0)
    gram += 1e-9 * np.trace(gram) * np.eye(limit)
    whiten, whole = np.linalg.inv(np.linalg.cholesky(gram)), np.linalg.solve(gram, moment)
    scatter = sum(power(whiten @ (m - g @ whole)) for g, m in zip(grams, moments, strict=True))
    chance = 2 * count + 4 * np.sqrt(4 * count) + _BY_CHANCE * np.maximum(scatter - 2 * count, 0)
    needed = np.flatnonzero(power(whiten @ moment) > chance)
    degree = int(needed[-1]) + 1 if len(needed) else 0
    return Evolution(low, high, np.linalg.solve(gram[:degree, :degree], moment[:degree]))


def _curvatures(segments: Sequence[Segment], evolution: Evolution) -> list[Array]:
    """What the channels' delays have that no DM could give, and that the other segments lack."""
    rows = []
    for segment in segments:
        frequencies, weights = segment.frequencies_mhz, segment.channel_weights
        line = Projection(np.vander((evolution.high_mhz / frequencies) ** 2, 2), weights)
        waves = evolution.polynomials(frequencies, _MAX_DEGREE)
        rows.append(line.remove(np.column_stack([segment.channel_delays, waves])))
    delays, waves = np.hsplit(np.vstack(rows), [1])
    left = Projection(waves, np.concatenate([s.channel_weights for s in segments])).remove(delays)
    return np.split(left, np.cumsum(list(map(len, rows)))[:-1])


def choose_spline(segments: Sequence[Segment | None], given: TrainingTemplate) -> Spline:
    """With the knots that the jitter needs, or the differences between segments."""
    found = [s for s in segments if s is not None and len(s.frequencies_mhz) > 1]
    if not found or min(segment.frequencies_mhz.min() for segment in found) <= 0:
        return Spline()
    template, npol = given.lower(min(s.nbin for s in found)), given.npol
    evolution, between = fit_evolution(found, template, npol), no_power()
    if len(found) >= MIN_OBSERVATIONS:
        axes = given.band_axes[:, : 2 * len(template)]
        for segment, delays in zip(found, _curvatures(found, evolution), strict=True):
            shares = segment.channel_weights / segment.channel_weights.sum()
            left = _aligned_means(segment, template, npol) - evolution.at(segment.frequencies_mhz)
            left -= delays * derivative(template, npol)
            left = (left - shares @ left)[None]
            between += band_power(
                left, np.ones(left.shape[:2]), 1 - shares, segment.frequencies_mhz, axes
            )
    within = sum((segment.band_power for segment in found), no_power())
    sloping = np.mean([segment.sloping_jones for segment in found]) > _SLOPING
    wide = evolution.high_mhz > _WIDE_BAND * evolution.low_mhz
    count = max(terms_needed(within), terms_needed(between), 2 if sloping or wide else 1)
    return place_knots([segment.frequencies_mhz for segment in found], count)


def restore_phases(segment: Segment, evolution: Evolution | None, count: int, npol: int) -> Array:
    """The segment's profiles at their own phases, as if seen over the whole band or at a knot."""
    aligned = resize(segment.aligned, count)
    if evolution is not None and len(evolution.terms):
        seen = segment.channel_shares @ evolution.at(segment.frequencies_mhz)
        seen[-segment.spline.size :] -= evolution.at_knots(segment.spline)
        aligned -= resize(seen, count)
    return advance(aligned, -segment.shifts[:, None], npol)
