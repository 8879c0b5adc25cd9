"""Learn the jitter from sub-integrations: steps 3 and 5 of "Training" in docs/method.md."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.gaussian.trend import Trend
from pint_jitter.core.shapes.directions import fitted_directions
from pint_jitter.core.shapes.fourier import advance, derivative, from_parts, parts, power
from pint_jitter.core.shapes.model import Components
from pint_jitter.core.timing.plain.fixed import shift_of
from pint_jitter.core.training.band_covariance import term_weights
from pint_jitter.core.training.denoising import denoised, without_noise
from pint_jitter.core.training.likelihood import excess_variance, fit_couplings, robust_weights
from pint_jitter.core.training.principal import (
    Decomposition,
    FoundShapes,
    Moments,
    ShapeFinder,
    decompose,
    sum_moments,
)
from pint_jitter.core.training.series import Series

_ROUNDS = 3  # of alignment, shapes and couplings; each needs the others' last result
# A hidden component must show at 3 sigma, and one 10 times the noise would not have been hidden.
_HIDDEN_SIGMAS, _HIDDEN_POWER = 3, 10


@dataclass(frozen=True)
class Aligned:
    """Profiles that are aligned by their `phases`, and the `corrected` shifts that they show.

    Those have `weights`, which allow for an `excess` variance for each pulse.
    """

    series: Series
    phases: Array
    found: Decomposition
    corrected: Array
    weights: Array
    excess: float

    def moments(self, knots: Decomposition | None = None, rows: Array | bool = True) -> Moments:
        """Of the `knots` if they are given, and otherwise of the whole band."""
        found = knots or take_rows(self.found, (slice(None), None))
        used = np.isfinite(found.noise) & np.reshape(rows, (-1, 1))
        weights = self.weights[:, None] * used
        # A few faint profiles would otherwise supply most of the noise, and raise its edge.
        typical = np.median(weights[used] * found.noise[used])
        weights = np.minimum(weights, 2 * typical / found.noise)
        return sum_moments(found, weights, term_weights(used.shape[1], between=False), self.trend)

    def trend(self, rows: Array, weights: Array) -> Trend:
        return self.series.trend(weights, self.corrected[rows], rows)


def corrected_shifts(found: Decomposition, slope: Array, known: Components) -> tuple[Array, Array]:
    """The paper's eq. 36 with Wiener-filtered amplitudes, and the variance that noise gives it."""
    prior = known.variances / found.pulses[:, None]
    kept = prior / (prior + found.noise[:, None])
    shifts = found.shifts - kept * (found.change @ parts(known.shapes).T) @ known.couplings
    return shifts, found.noise * (1 / power(slope) + kept @ known.couplings**2)


def align(
    series: Series,
    mean: Array,
    known: Components,
    last: Aligned | None,
    excess: float | None = None,
) -> Aligned:
    """On each archive's trend through the corrected shifts of the `last` time, or the plain ones.

    Aligning each profile on its own TOA would leave nothing to learn.
    """
    slope = derivative(mean, series.npol)
    shifts = corrected_shifts(last.found, slope, known)[0] if last else series.shifts
    weights = last.weights if last else series.timing_weights()
    phases = shifts - series.trend(weights, shifts).remove(shifts)
    found = decompose(series, phases, mean)
    shifts, variances = corrected_shifts(found, slope, known)
    trend = series.trend(weights, shifts)
    if excess is None:
        excess = excess_variance(trend, shifts, variances, 1 / series.pulses)
    weights = robust_weights(trend, shifts, variances + excess / series.pulses)
    return Aligned(series, phases, found, shifts, weights, excess)


def _with_hidden_component(known: Components, moments: Moments, fitted: Array) -> Components:
    """Add a component that is too weak to stand out alone, if the shifts point to one.

    Its axis is the covariance of the remaining shift with the remaining shape, in as many
    harmonics as show one, and its coupling is shrunk for the noise in that.
    """
    axes, signal = parts(known.shapes), known.variances * moments.per_pulse
    amplitudes = moments.rows[:, 1:] @ axes.T
    left = moments.rows[:, 0] - amplitudes @ (known.couplings * signal / (signal + moments.noise))
    rest = moments.rows[:, 1:] - amplitudes @ axes
    cross = left @ rest
    chance = np.sum(rest**2, 0) * (left @ left) / moments.freedom + 1e-300
    sizes = np.arange(1, len(cross) + 1)
    surplus = np.cumsum(cross**2 / chance - 1)
    sigmas = surplus / np.sqrt(2 * sizes + 16)
    last = 2 * int(np.argmax(sigmas[1::2])) + 1
    if sigmas[last] < _HIDDEN_SIGMAS:
        return known
    axis = np.linalg.qr(np.vstack([fitted, axes, cross * (sizes <= sizes[last])]).T)[0][:, -1]
    axis *= np.sign(axis @ cross)
    covariance = axis @ cross * surplus[last] / (surplus[last] + sizes[last])
    jitter = max(left @ left - moments.noise / (fitted[0] @ fitted[0]), 1e-300)
    # Its variance is poorly measured, but cannot be less than the covariance demands.
    variance = max(np.sum((rest @ axis) ** 2) - moments.noise, covariance**2 / jitter)
    if variance > _HIDDEN_POWER * moments.noise:
        return known
    return Components(
        np.vstack([known.shapes, from_parts(axis)]),
        np.append(known.variances, variance / moments.per_pulse),
        np.append(known.couplings, covariance / variance),
    )


class JitterEstimator:
    """Turns `Moments` about this `mean` into components, however many profiles they came from."""

    def __init__(self, mean: Array, smooth: Array, npol: int, wanted: int | None) -> None:
        self.fitted = fitted_directions(mean, npol)[:2]  # Jitter may look like a Jones matrix.
        self.finder = ShapeFinder(self.fitted, smooth, npol, wanted)

    def fit(self, moments: Moments) -> tuple[Components, FoundShapes]:
        found = self.finder.find(moments)
        signal = found.variances * moments.per_pulse
        amplitudes = moments.rows[:, 1:] @ found.axes.T * signal / (signal + moments.noise)
        unit = np.linalg.norm(self.fitted[0])
        posterior = fit_couplings(moments.rows[:, 0], amplitudes / unit, moments.freedom)
        known = Components(from_parts(found.axes), found.variances, posterior.if_supported / unit)
        if self.finder.wanted is None and len(found.axes) < len(self.fitted[0]) - 2:
            known = _with_hidden_component(known, moments, self.fitted)
        noise = moments.noise / moments.per_pulse / moments.freedom
        return denoised(known, from_parts(self.fitted[1]), noise, self.finder.npol), found


def fit_mean(
    series: Series, template: Array, wanted: int | None, smooth: Array
) -> tuple[Array, Components, Aligned]:
    """The mean profile at the template's zero point, with the components that align profiles."""
    npol, shares = series.npol, series.timing_weights()
    shares = shares / shares.sum()
    known = Components(template[None][:0], np.zeros(0), np.zeros(0))
    aligned = align(series, template, known, None)
    for _ in range(_ROUNDS):
        mean = shares @ aligned.found.scaled
        if npol > 1:
            mean = without_noise(mean, shares**2 @ aligned.found.noise, npol)
        mean = advance(mean, shift_of(mean, template, npol), npol)
        aligned = align(series, mean, known, aligned)
        if wanted != 0:
            known = JitterEstimator(mean, smooth, npol, wanted).fit(aligned.moments())[0]
    return mean, known, aligned
