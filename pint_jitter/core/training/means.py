"""The mean profile of each observation, and when its pulse arrived."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array, join_rows
from pint_jitter.core.gaussian.trend import Groups
from pint_jitter.core.shapes.fourier import advance, power
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.training.jitter import align, corrected_shifts
from pint_jitter.core.training.jitter_fit import FirstFit
from pint_jitter.core.training.principal import Moments, decompose, decompose_knots
from pint_jitter.core.training.screening import has_expected_shape
from pint_jitter.core.training.segments import Segment
from pint_jitter.core.training.series import MIN_PER_ARCHIVE, Series, join_segments, on_trends

# Of the channels' constant delays, which scintillation weights differently, beyond one a knot.
_BAND_TERMS = 2


@dataclass(frozen=True)
class Arrivals:
    """When the pulse of each mean profile came, at two frequencies that stand for its band.

    `shifts` (n, 2) are those of row `Series.rows` at `inverse_squares` (n, 2) of the frequency in
    MHz. Their mean is the band's, and the slope between them has `slope_variances`. The channels
    of each knot are at `knot_squares` (n, knots), and come later than that line by `departures`.
    Their `band_terms` (n, knots, terms) are the weighted means of polynomials in frequency.
    """

    shifts: Array
    inverse_squares: Array
    slope_variances: Array
    knot_squares: Array
    departures: Array
    band_terms: Array


@dataclass(frozen=True)
class Means:
    """Mean profiles aligned on their `arrivals`. Those with one label are of one observation.

    `transformations` (n, 6 or 0) are those of their segments.
    """

    series: Series
    arrivals: Arrivals
    transformations: Array


def join_means(means: Sequence[Means]) -> Means:
    series, arrivals = join_rows([m.series for m in means]), join_rows([m.arrivals for m in means])
    return Means(series, arrivals, np.vstack([m.transformations for m in means]))


def _added(series: Series, profiles: Array, template: Array) -> Series:
    """The mean of the aligned `profiles` of each run of labels, weighted as in scrunching."""
    groups = Groups(series.labels)
    shares = series.shares_in(groups)

    def total(values: Array) -> Array:
        return np.add.reduceat(values, groups.starts)

    means = total(profiles * shares[..., None]).astype(np.complex64)
    return replace(
        series.take(groups.starts).with_profiles(means, template),
        noises=total(series.noises * shares**2),
        times=total(series.times * shares[:, 0]),
        # The number of equal pulses that would have as much jitter.
        pulses=1 / total(shares[:, 0] ** 2 / series.pulses),
        fluxes=total(series.fluxes),
    )


def _arrivals(segment: Segment, shifts: Array, model: ShapeModel) -> Arrivals:
    """Fit a line to the channels' delays, against the inverse square of the frequency."""
    weights, frequencies = segment.channel_weights, segment.frequencies_mhz
    shares, position = weights / weights.sum(), np.where(frequencies > 0, frequencies, np.inf) ** -2
    centre = shares @ position
    variance = shares @ (position - centre) ** 2 if np.ptp(position) else 0.0
    slope = shares * (position - centre) @ segment.channel_delays / variance if variance else 0.0
    sides = min(np.sqrt(variance), centre / 2) * np.array([-1, 1])
    information = weights.sum() * variance * power(model.slope)
    knots = segment.channel_shares[-model.spline.size :]
    line = shares @ segment.channel_delays + slope * (position - centre)
    terms = model.evolution.polynomials(frequencies, _BAND_TERMS + model.spline.size)
    same = (
        centre + sides,
        1 / information if information else np.inf,
        knots @ position,
        knots @ (segment.channel_delays - line),
        knots @ terms,
    )
    return Arrivals(
        shifts[:, None] + shares @ segment.channel_delays + slope * sides,
        *(np.repeat([values], len(shifts), 0) for values in same),
    )


def summarise(
    segment: Segment | None, label: int, first: FirstFit, *, moments: bool
) -> tuple[list[Moments], list[Means]]:
    """Step 4 of "Training" in docs/method.md, for a segment of observation `label`.

    It gives its mean profile, or one for each row if it has no trend, and any `moments` it has.
    """
    if segment is None or not len(segment.rows):
        return [], []
    model, known, sums = first.model, first.model.components, []
    series = join_segments(
        [segment], first.template, model.nbin, model.npol, model.evolution, first.top
    )
    if has_trend := len(series) >= MIN_PER_ARCHIVE:
        series = on_trends(series)
    if has_trend and len(series) and first.has_jitter:
        series = series.take(
            has_expected_shape(decompose(series, series.shifts, model.mean), known)
        )
    if not len(series):
        return [], []
    phases = np.zeros(len(series))
    if has_trend:
        aligned = align(series, model.mean, known, None, first.excess)
        aligned = align(series, model.mean, known, aligned, first.excess)
        phases = aligned.phases[:, None]
        if moments:
            sums = [aligned.moments(decompose_knots(series, phases, model.knot_means()))]
        mean = _added(series, advance(series.profiles, phases, model.npol), first.template)
        middle = [np.argmin(np.abs(series.times - mean.times))]
        series, phases = replace(mean, rows=series.rows[middle]), aligned.phases[middle]
    own = corrected_shifts(decompose(series, series.shifts, model.mean), model.slope, known)[0]
    profiles = advance(series.profiles, own[:, None], model.npol).astype(np.complex64)
    labels = np.full(len(series), label)
    series = replace(series, profiles=profiles, shifts=series.shifts - own, labels=labels)
    transformations = np.tile(segment.transformation, (len(series), 1))
    return sums, [Means(series, _arrivals(segment, phases + own, model), transformations)]


def whole_observations(means: Series, template: Array) -> tuple[Series, Array]:
    """A row for each observation in order of time, and the shares (knots, n, len(means)) in it."""
    order = np.lexsort([means.times, means.labels])
    whole = _added(means.take(order), means.profiles[order], template)
    whole = whole.take(np.argsort(whole.times, kind="stable"))
    shares = np.empty(means.fluxes.shape)
    shares[order] = means.take(order).shares_in(Groups(means.labels[order]))
    return whole, (whole.labels[:, None] == means.labels) * shares[:, means.knots].T[:, None]
