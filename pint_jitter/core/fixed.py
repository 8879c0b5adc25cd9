"""Fixed-template matching in the Fourier domain (Taylor 1992)."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.core.fourier import (
    TWO_PI,
    Array,
    advance,
    derivative,
    parts,
    phasors,
    power,
    synthesize,
    wrap,
)
from pint_jitter.core.posterior import fixed_shape_width

# A residual below this fraction of the signal's power is rounding error, not noise.
RESIDUAL_FLOOR = 1e-13
# The rms of a shift that could be anywhere in the turn.
UNIFORM_RMS = 12**-0.5


@dataclass(frozen=True)
class FixedFit:
    """One value for each profile. `noise` is the mean square of the residual."""

    shift: Array
    shift_error: Array
    amplitude: Array
    amplitude_error: Array
    noise: Array

    @property
    def snr(self) -> Array:
        return self.amplitude / self.amplitude_error


def _climb(cross: Array, start: Array, limit: float) -> tuple[Array, Array, Array]:
    """The nearest maximum of each correlation: its shift, height and second derivative."""
    count = cross.shape[-1]
    orders = parts(np.conj((1j * TWO_PI * np.arange(1, count + 1)) ** np.arange(4)[:, None])).T
    shift, height, curvature = start.copy(), np.empty(len(start)), np.empty(len(start))
    rows = np.arange(len(start))
    for _ in range(30):
        turned = phasors(shift[rows], count)
        turned *= cross if len(rows) == len(cross) else cross[rows]
        c0, c1, c2, c3 = (parts(turned) @ orders).T
        concave = c2 < 0
        bend = np.where(concave, c2, -1.0)
        newton = -c1 / bend
        halley = newton / np.clip(1 + newton * c3 / (2 * bend), 0.5, 2.0)
        step = np.clip(np.where(concave, halley, np.sign(c1) * limit), -limit, limit)
        shift[rows] += step
        height[rows] = c0 + step * (c1 + step * (c2 / 2 + step * c3 / 6))
        curvature[rows] = c2 + step * c3
        # Halley's method triples the digits, so a step this small leaves no error that matters.
        rows = rows[np.abs(step) > 5e-4 * limit]
        if not len(rows):
            break
    return shift, height, curvature


def _peak(cross: Array, template: Array) -> tuple[Array, Array, Array]:
    """The highest maximum of each correlation, for cross spectra (n, harmonics)."""
    spectrum = np.sum(np.abs(template.reshape(-1, template.shape[-1])) ** 2, 0)
    slopes = np.cumsum(spectrum * np.arange(1, len(spectrum) + 1) ** 2)
    # The search can leave out harmonics that carry none of the template's slope.
    useful = int(np.searchsorted(slopes, (1 - 1e-5) * slopes[-1])) + 1
    size = max(64, 1 << (4 * useful - 1).bit_length())
    typical = np.sqrt(slopes[-1] / spectrum.sum())
    coarse = cross[:, :useful]
    scale = np.abs(parts(coarse)).max(-1, keepdims=True) + np.finfo(float).tiny
    grid = synthesize((coarse * (1 / scale)).astype(np.complex64), size)

    rows, best = np.arange(len(cross)), grid.argmax(-1)
    left, top, right = (grid[rows, (best + i) % size].astype(float) for i in (-1, 0, 1))
    vertex = (right - left) / np.maximum(2 * (2 * top - left - right), 1e-30)
    shift, height, curvature = _climb(cross, (best + vertex) / size, 1 / size)

    # An interpulse can be higher than the peak that happened to fall closer to a grid point.
    reach = int(size / (4 * typical)) + 1
    grid[rows[:, None], (best[:, None] + np.arange(-reach, reach + 1)) % size] = -np.inf
    second = grid.argmax(-1)
    rivals = np.flatnonzero(grid[rows, second] > top * (1 - (np.pi * typical / size) ** 2))
    if len(rivals):
        other = _climb(cross[rivals], second[rivals] / size, 1 / size)
        wins = other[1] > height[rivals]
        for kept, found in zip((shift, height, curvature), other, strict=True):
            kept[rivals[wins]] = found[wins]
    return shift, height, curvature


def fit_fixed(
    harmonics: Array,
    template: Array,
    *,
    integrate: bool = False,
    shift: Array | None = None,
    template_power: Array | None = None,
) -> FixedFit:
    """Fit `harmonics` (..., K) with a `template` that broadcasts against them.

    Errors are scaled by the residual. They come from the curvature of the likelihood, or with
    `integrate` from the rms of the posterior. Given `shift`, only the amplitude is fitted.
    """
    harmonics = np.ascontiguousarray(harmonics, complex)
    shape, count = harmonics.shape[:-1], harmonics.shape[-1]
    cross = (harmonics * np.conj(template)).reshape(-1, count)
    if shift is None:
        shift, height, curvature = _peak(cross, template)
    else:
        shift = shift.ravel()
        aligned = advance(cross, shift)
        height, curvature = aligned.real.sum(-1), derivative(derivative(aligned)).real.sum(-1)
    norm = np.broadcast_to(power(template) if template_power is None else template_power, shape)
    norm, total = norm.ravel(), power(harmonics).ravel()
    amplitude = height / norm
    residual = np.maximum(total - amplitude * height, RESIDUAL_FLOOR * total)
    noise = np.maximum(residual / max(2 * count - 2, 1), np.finfo(float).tiny)
    information = -amplitude * curvature
    found = information > noise
    error = np.where(found, np.sqrt(noise / np.where(found, information, 1.0)), UNIFORM_RMS)
    if integrate:
        error = fixed_shape_width(advance(cross, shift), error, np.sqrt(noise) * np.sqrt(norm))
    columns = wrap(shift), error, amplitude, np.sqrt(noise) / np.sqrt(norm), noise
    return FixedFit(*(column.reshape(shape) for column in columns))


def shift_of(harmonics: Array, template: Array) -> Array:
    """The fixed-template shift alone, over the harmonics that both have."""
    count = min(harmonics.shape[-1], template.shape[-1])
    return fit_fixed(harmonics[..., :count], template[..., :count]).shift
