"""Fixed-template matching in the Fourier domain (Taylor 1992)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import (
    TWO_PI,
    advance,
    by_stokes,
    parts,
    phasors,
    power,
    rough_power,
    synthesize,
    wrap,
)
from pint_jitter.core.timing.plain.posterior import fixed_shape_width

# A residual below this fraction of the signal's power is rounding error, not noise.
RESIDUAL_FLOOR = 1e-13
# The rms of a shift that could be anywhere in the turn.
UNIFORM_RMS = 12**-0.5
# Below this S/N a profile may have locked onto noise, so it has no say in the shape. The
# highest of a thousand noise peaks is about 3.5.
DETECTION_SNR = 6.0
# Below this S/N the posterior has tails that its curvature misses; twice that of a detection.
CURVATURE_SNR = 12.0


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


@lru_cache(16)
def _derivatives(first: int, count: int, dtype: np.dtype[Any]) -> Array:
    """Takes the parts of an aligned cross spectrum to its correlation and three derivatives."""
    factors = (1j * TWO_PI * np.arange(first, first + count)) ** np.arange(4)[:, None]
    return np.ascontiguousarray(parts(np.conj(factors)).T, dtype)


def _evaluate(cross: Array, shift: Array, first: int = 1) -> Array:
    """Correlations and their first three derivatives (4, n), from harmonic `first` on."""
    turned = phasors(shift, cross.shape[-1], first=first, dtype=cross.dtype)
    turned *= cross
    values = turned.view(turned.real.dtype)
    return (values @ _derivatives(first, cross.shape[-1], values.dtype)).T


def _halley(terms: Array, limit: float) -> tuple[Array, Array]:
    """A step of at most `limit` towards the maximum, and the terms there."""
    c0, c1, c2, c3 = terms
    concave = c2 < 0
    bend = np.where(concave, c2, -1.0)
    newton = -c1 / bend
    halley = newton / np.minimum(np.maximum(1 + newton * c3 / (2 * bend), 0.5), 2.0)
    step = np.minimum(np.maximum(np.where(concave, halley, np.sign(c1) * limit), -limit), limit)
    height = c0 + step * (c1 + step * (c2 / 2 + step * c3 / 6))
    return step, np.array([height, c1 + step * (c2 + step * c3 / 2), c2 + step * c3, c3])


def _climb(cross: Array, start: Array, limit: float) -> tuple[Array, Array]:
    """The nearest maximum of each correlation, and the terms of `_evaluate` there."""
    shift, terms = start.copy(), np.empty((4, len(start)))
    rows = np.arange(len(start))
    for _ in range(30):
        active = cross if len(rows) == len(cross) else cross[rows]
        step, terms[:, rows] = _halley(_evaluate(active, shift[rows]), limit)
        shift[rows] += step
        # Halley's method triples the digits, so a step this small leaves no error that matters.
        rows = rows[np.abs(step) > 5e-4 * limit]
        if not len(rows):
            break
    return shift, terms


def _search(cross: Array, size: int, typical: float) -> tuple[Array, Array]:
    """The highest maximum of each correlation, from a grid of `size` points."""
    values = cross.view(float)
    scale = np.maximum(values.max(-1), -values.min(-1))[:, None] + np.finfo(float).tiny
    grid = synthesize((cross * (1 / scale)).astype(np.complex64), size)
    rows, best = np.arange(len(cross)), grid.argmax(-1)
    left, top, right = (grid[rows, (best + i) % size].astype(float) for i in (-1, 0, 1))
    vertex = (right - left) / np.maximum(2 * (2 * top - left - right), 1e-30)
    shift, terms = _climb(cross, (best + vertex) / size, 1 / size)

    # An interpulse can be higher than the peak that happened to fall closer to a grid point.
    reach = int(size / (4 * typical)) + 1
    grid[rows[:, None], (best[:, None] + np.arange(-reach, reach + 1)) % size] = -np.inf
    second = grid.argmax(-1)
    rivals = np.flatnonzero(grid[rows, second] > top * (1 - (np.pi * typical / size) ** 2))
    if len(rivals):
        other_shift, other_terms = _climb(cross[rivals], second[rivals] / size, 1 / size)
        wins = other_terms[0] > terms[0, rivals]
        shift[rivals[wins]], terms[:, rivals[wins]] = other_shift[wins], other_terms[:, wins]
    return shift, terms


def _cross(harmonics: Array, template: Array) -> Array:
    return (harmonics * np.conj(template)).reshape(-1, template.shape[-1])


def _peak(harmonics: Array, template: Array) -> tuple[Array, Array, Array]:
    """The shifts, the terms of `_evaluate` there, and the profiles' power.

    The harmonics that carry the template's slope are searched, and then the rest nudge.
    """
    count = template.shape[-1]
    spectrum = np.sum(np.abs(template.reshape(-1, count)) ** 2, 0)
    slopes = np.cumsum(spectrum * np.arange(1, count + 1) ** 2)
    useful = int(np.searchsorted(slopes, (1 - 1e-5) * slopes[-1])) + 1
    size = max(64, 1 << (4 * useful - 1).bit_length())
    useful = useful if 2 * useful < count else count
    head = _cross(harmonics[..., :useful], template[..., :useful])
    shift, terms = _search(head, size, np.sqrt(slopes[-1] / spectrum.sum()))
    total = power(harmonics[..., :useful])
    if useful < count:
        # The rest is so small a part that the data's own precision is enough for it.
        total += rough_power(harmonics[..., useful:])
        unit = np.sqrt(spectrum.sum())
        rest = (template[..., useful:] / unit).astype(harmonics.dtype)
        tail = _cross(harmonics[..., useful:], rest)
        step, terms = _halley(terms + unit * _evaluate(tail, shift, useful + 1), 1 / size)
        shift += step
        # A faint profile's peak is flat, so one step may not have been enough.
        rows = np.flatnonzero(np.abs(step) > 2e-3 / count)
        if len(rows):
            whole = np.concatenate([head[rows], unit * tail[rows].astype(complex)], 1)
            shift[rows], terms[:, rows] = _climb(whole, shift[rows], 1 / size)
    return shift, terms, total


def match_stokes(harmonics: Array, template: Array, npol: int) -> tuple[Array, Array]:
    """Profiles and a template of one polarisation, with the same correlation at every shift."""
    if npol == 1:
        return harmonics, template
    shape = by_stokes(template, npol)
    sizes = np.linalg.norm(shape, axis=-1, keepdims=True)
    directions = np.where(sizes > 0, shape / np.where(sizes > 0, sizes, 1), np.eye(npol)[0])
    return np.vecdot(directions, by_stokes(harmonics, npol)), sizes[..., 0]


def fit_fixed(
    harmonics: Array,
    template: Array,
    npol: int = 1,
    *,
    integrate: bool = False,
    shift: Array | None = None,
    template_power: Array | None = None,
) -> FixedFit:
    """Fit `harmonics` (..., K) with a `template` that broadcasts against them.

    The shift is the paper's eq. 7, and its error eq. 8, scaled by the residual. Errors come from
    the curvature of the likelihood, or with `integrate` from the rms of the posterior. Given
    `shift`, only the amplitude is fitted. Four polarisations are taken as they are calibrated.
    """
    harmonics, template = match_stokes(harmonics, template, npol)
    shape, count = harmonics.shape[:-1], harmonics.shape[-1]
    template = template.astype(complex, copy=False)
    if shift is None:
        shift, (height, _, curvature, _), total = _peak(harmonics, template)
    else:
        shift, total = shift.ravel(), power(harmonics)
        height, _, curvature, _ = _evaluate(_cross(harmonics, template), shift)
    norm = np.broadcast_to(power(template) if template_power is None else template_power, shape)
    norm, total = norm.ravel(), total.ravel()
    amplitude = height / norm
    residual = np.maximum(total - amplitude * height, RESIDUAL_FLOOR * total)
    noise = np.maximum(residual / max(2 * count - 2, 1), np.finfo(float).tiny)
    information = -amplitude * curvature
    found = information > noise
    error = np.where(found, np.sqrt(noise / np.where(found, information, 1.0)), UNIFORM_RMS)
    if integrate:
        aligned = advance(_cross(harmonics, template), shift)
        error = fixed_shape_width(aligned, error, np.sqrt(noise) * np.sqrt(norm))
    columns = wrap(shift), error, amplitude, np.sqrt(noise) / np.sqrt(norm), noise
    return FixedFit(*(column.reshape(shape) for column in columns))


def shift_of(harmonics: Array, template: Array, npol: int = 1) -> Array:
    """The fixed-template shift alone, over the harmonics that both have."""
    count = min(harmonics.shape[-1], template.shape[-1])
    return fit_fixed(harmonics[..., :count], template[..., :count], npol).shift


def goodness_of_fit(residual_noise: Array, unused: Array) -> Array:
    """Reduced chi-squared, with the noise taken from harmonics that the fit did not use."""
    noise = rough_power(unused) / max(2 * unused.shape[-1], 1)
    return residual_noise / np.maximum(noise, 1e-30 * residual_noise)
