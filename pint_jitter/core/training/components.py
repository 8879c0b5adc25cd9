"""Find the components of the shape's variation, and their couplings to the shift."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Spectrum
from pint_jitter.core.shapes.fourier import (
    advance,
    derivative,
    dot,
    from_parts,
    parts,
    power,
)
from pint_jitter.core.shapes.model import Components, Skewness
from pint_jitter.core.shapes.skewness import skewness, skewness_gain
from pint_jitter.core.timing.fixed import shift_of
from pint_jitter.core.training.couplings import fit_couplings
from pint_jitter.core.training.denoising import denoised, without_noise
from pint_jitter.core.training.principal import Moments, compressed, principal_axes
from pint_jitter.core.training.series import Series
from pint_jitter.core.training.trend import robust_sigma

_LEAST_SCALE = 0.05  # of a profile that should have 1; it only keeps a null from dividing by zero
_ROUNDS = 3  # of trend, components and couplings; each needs the others' last result
_HUBER_SIGMAS = 2.5  # beyond which a shift loses weight; this costs Gaussian data under 1%
# A hidden component must show at 3 sigma, and one 10 times the noise would not have been hidden.
_HIDDEN_SIGMAS, _HIDDEN_POWER = 3, 10


@dataclass(frozen=True)
class Decomposition:
    """Scaled profiles as an apparent shift (n,) and a `change` (n, 2K) orthogonal to u and u'."""

    scaled: Array
    shifts: Array
    change: Array
    noise: Array


def decompose_profiles(series: Series, phases: Array, mean: Array) -> Decomposition:
    """Each profile, advanced by its phase, against the mean. The shift is the paper's eq. 13."""
    aligned = advance(series.harmonics[:, : len(mean)], phases, series.npol)
    scale = np.maximum(dot(aligned, mean) / power(mean), _LEAST_SCALE)
    scaled, slope = aligned / scale[:, None], derivative(mean, series.npol)
    late = -dot(scaled, slope) / power(slope)
    change = parts(scaled - mean + late[:, None] * slope)
    return Decomposition(scaled, phases + late, change, series.noise / scale**2)


def sum_moments(series: Series, found: Decomposition, weights: Array, guide: Array) -> Moments:
    """The covariance of the paper's eq. 22, from the differences within each archive."""
    # A few faint profiles would otherwise supply most of the noise, and raise its edge.
    weights = np.minimum(weights, 2 * np.median(weights * found.noise) / found.noise)
    trend = series.trend(weights, guide)
    change = trend.whitened(found.change)
    shifts = trend.whitened(found.shifts)
    noise = weights * found.noise
    return Moments(
        compressed(change),
        change.T @ shifts,
        float(shifts @ shifts),
        float(trend.freedom @ (weights / series.pulses)),
        float(trend.freedom @ noise),
        float(trend.freedom @ noise**2),
        float(trend.freedom.sum()),
        len(series),
    )


@dataclass(frozen=True)
class ShapeFit:
    """`noise` is the noise of the mean profile, from `count` effective profiles."""

    mean: Array
    components: Components
    spectrum: Spectrum
    noise: float
    count: float


def _mean_profile(
    found: Decomposition, weights: Array, template: Array, npol: int
) -> tuple[Array, Array]:
    """The mean profile, moved to the template's zero point, and how far it was moved."""
    mean = weights @ found.scaled / weights.sum()
    if npol > 1:
        mean = without_noise(mean, weights**2 @ found.noise / weights.sum() ** 2, npol)
    moved = shift_of(mean, template, npol)
    return advance(mean, moved, npol), moved


def aligned_mean(series: Series, template: Array) -> ShapeFit:
    """The mean of profiles that are each aligned on their own TOA, with no components."""
    weights, mean = 1 / (series.noise + np.median(series.noise)), template
    for _ in range(_ROUNDS):
        found = decompose_profiles(series, shift_of(series.harmonics, mean, series.npol), mean)
        mean = _mean_profile(found, weights, template, series.npol)[0]
    share, none = weights / weights.sum(), np.zeros(0)
    components, spectrum = Components(mean[None][:0], none, none), Spectrum(none, 1.0)
    return ShapeFit(mean, components, spectrum, share**2 @ found.noise, 1 / (share @ share))


def _couplings_with_trends(
    series: Series, predictors: Array, shifts: Array, weights: Array, guide: Array, *, every: bool
) -> Array:
    """Fit couplings and trends together, by taking the trends out of both sides."""
    trend = series.trend(weights, guide)
    size = np.abs(trend.normalised(guide))
    trust = np.minimum(1, _HUBER_SIGMAS * robust_sigma(size) / np.maximum(size, 1e-300)) + 1e-12
    whitened = trend.whitened(np.column_stack([shifts, predictors]))
    return fit_couplings(whitened[:, 1:], whitened[:, 0], trust, every=every)


def _add_hidden_component(
    known: Components,
    series: Series,
    found: Decomposition,
    weights: Array,
    left: Array,
    mean: Array,
) -> Components:
    """Add a component that is too weak to stand out alone, if the shifts point to one.

    `left` is what the known components leave of the apparent shifts. Its covariance with the
    rest of the shape is such a component's axis, and is shrunk for the noise in it.
    """
    axes, slope = parts(known.shapes), derivative(mean, series.npol)
    trend = series.trend(weights, left)
    rest = trend.remove(found.change - found.change @ axes.T @ axes)
    errors = trend.remove(left)
    terms = rest * (weights * errors)[:, None]
    cross, noise = terms.sum(0), np.sum(terms**2, 0) + 1e-300
    sizes = np.arange(1, len(cross) + 1)
    surplus = np.cumsum(cross**2 / noise - 1)
    cut = int(np.argmax((surplus / np.sqrt(2 * sizes + 16))[1::2])) * 2 + 2
    if surplus[cut - 1] < _HIDDEN_SIGMAS * np.sqrt(2 * cut + 16):
        return known
    taken = np.concatenate([[parts(mean), parts(slope)], axes])
    axis = np.linalg.qr(np.vstack([taken, cross * (sizes <= cut)]).T)[0][:, -1]
    axis *= np.sign(axis @ cross)
    per_pulse = trend.freedom @ (weights / series.pulses)
    radiometer = trend.freedom @ (weights * found.noise)
    covariance = axis @ cross / per_pulse * surplus[cut - 1] / (surplus[cut - 1] + cut)
    jitter = max(weights @ errors**2 - radiometer / power(slope), 1e-300) / per_pulse
    # Its variance is poorly measured, but cannot be less than the covariance demands.
    variance = max((weights @ (rest @ axis) ** 2 - radiometer) / per_pulse, covariance**2 / jitter)
    if variance > _HIDDEN_POWER * radiometer / per_pulse:
        return known
    return Components(
        np.vstack([known.shapes, from_parts(axis)]),
        np.append(known.variances, variance),
        np.append(known.couplings, covariance / variance),
    )


def fit_shape(
    series: Series, template: Array, *, wanted: int | None, keep_mean: bool = False
) -> ShapeFit:
    """Steps 3 to 5 of "Training" in docs/method.md. With `keep_mean`, the template is the mean.

    Profiles are aligned by their archive's trend, never by their own TOAs. Each round fits the
    trend again, to the shifts that shape leaves unexplained. Aligning that remainder away as
    well changes nothing for small jitter, and spoils the components of single pulses.
    """
    weights = fitting_weights = series.timing_weights()
    left, mean, npol = series.shifts, template, series.npol
    for _ in range(_ROUNDS):
        phases = left - series.trend(fitting_weights, left).remove(left)
        if not keep_mean:
            found = decompose_profiles(series, phases, mean)
            mean, moved = _mean_profile(found, weights, template, npol)
            phases = phases + moved
        found = decompose_profiles(series, phases, mean)
        sums = sum_moments(series, found, weights, left)
        axes, variances, spectrum = principal_axes(sums, mean, npol, wanted)
        prior = variances / series.pulses[:, None]
        kept = prior / (prior + found.noise[:, None])
        amplitudes = kept * (found.change @ axes.T)
        couplings = _couplings_with_trends(
            series, amplitudes, found.shifts, fitting_weights, left, every=wanted is not None
        )
        left = found.shifts - amplitudes @ couplings
        if not couplings.any():
            break
        expected = found.noise * (1 / power(derivative(mean, npol)) + kept @ couplings**2)
        scatter = robust_sigma(series.trend(series.pulses, left).normalised(left)) ** 2
        pure = max(scatter - np.median(expected * series.pulses), 0)
        fitting_weights = 1 / (expected + pure / series.pulses + 0.1 * np.median(expected))
    share = weights / weights.sum()
    components = Components(from_parts(axes), variances, couplings)
    if wanted is None and len(axes) < len(parts(mean)) - 2:
        components = _add_hidden_component(components, series, found, fitting_weights, left, mean)
    components = denoised(components, mean, sums.noise / sums.per_pulse / sums.freedom, npol)
    return ShapeFit(mean, components, spectrum, share**2 @ found.noise, 1 / (share @ share))


def fit_skewness(series: Series, mean: Array, level: float) -> Skewness:
    """The regression of the paper's section 4.2, which is for total intensity alone."""
    if series.npol > 1:
        return Skewness(0.0, 1.0)
    found = decompose_profiles(series, series.shifts, mean)
    weights, shifts = series.timing_weights(), found.shifts
    values = skewness(found.scaled, level) - skewness(mean, level)
    noise = found.noise * skewness_gain(mean, level)
    trend = series.trend(weights, shifts)
    seen = weights @ trend.remove(values) ** 2
    signal = max(seen - trend.freedom @ (weights * noise), 1e-3 * seen) + 1e-300
    variance = signal / (trend.freedom @ (weights / series.pulses))
    filtered = values * variance / (variance + noise * series.pulses)
    slope = _couplings_with_trends(series, filtered[:, None], shifts, weights, shifts, every=True)
    return Skewness(float(slope[0]), float(variance))
