"""pat's estimators that interpolate the peak of the sampled cross-correlation.

Each gives shifts and errors in bins. The errors are pat's rules, and are not statistical ones.
"""

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import off_pulse_level

_WINDOW = 0.0125  # of a turn, on each side of the peak, that GIS fits
_GAUSSIAN_STEPS = 20  # from the parabola, a clear peak needs about four
_ERROR_STEP = 0.01  # bins, in which GIS counts its error
_PARABOLA_DROP = 1e-6  # of the peak, where PIS takes the parabola's width


def _about_peak(correlations: Array, reach: int) -> tuple[Array, Array, Array]:
    """Each row's highest lag, offsets from it, and the values there over the peak's height."""
    heights = correlations - off_pulse_level(correlations)[:, None]
    peaks, offsets = heights.argmax(1), np.arange(-reach, reach)
    values = np.take_along_axis(heights, (peaks[:, None] + offsets) % heights.shape[1], 1)
    return peaks, offsets, values / values[:, [reach]]


def _parabola(values: Array) -> tuple[Array, Array]:
    """The vertex and the half curvature of a parabola through the peak and its neighbours."""
    left, right = values[:, values.shape[1] // 2 - 1], values[:, values.shape[1] // 2 + 1]
    bend = np.maximum(1 - (left + right) / 2, 1e-12)
    return (right - left) / (4 * bend), bend


def parabolic_peak(correlations: Array) -> tuple[Array, Array]:
    """PIS, for `correlations` (n, nbin)."""
    peaks, offsets, values = _about_peak(correlations, 3)
    vertex, bend = _parabola(values)
    top = 1 + bend * vertex**2
    residuals = values - top[:, None] + bend[:, None] * (offsets - vertex[:, None]) ** 2
    misfit = residuals.std(1, ddof=1) / top / 6 * correlations.shape[1]
    return peaks + vertex, np.sqrt(misfit**2 + _PARABOLA_DROP * top / bend) / 2


def _gaussian(offsets: Array, parameters: Array) -> Array:
    height, centre, sharpness = parameters.T[..., None]
    return height * np.exp(-sharpness * (offsets - centre) ** 2)


def _fit_gaussian(offsets: Array, values: Array) -> tuple[Array, Array]:
    """Height, centre and sharpness (n, 3), and the sum of squares, by Levenberg-Marquardt."""
    parameters = np.column_stack([np.ones(len(values)), *_parabola(values)])
    best = np.sum((values - _gaussian(offsets, parameters)) ** 2, 1)
    damping = np.full(len(values), 1e-3)
    for _ in range(_GAUSSIAN_STEPS):
        curve, lags = _gaussian(offsets, parameters), offsets - parameters[:, [1]]
        slopes = [curve / parameters[:, [0]], 2 * parameters[:, [2]] * lags * curve]
        design = np.stack([*slopes, -(lags**2) * curve], 1)
        normal = design @ design.mT
        diagonal = np.einsum("nkk->nk", normal)
        diagonal += damping[:, None] * diagonal + 1e-30
        trial = parameters + np.linalg.solve(normal, design @ (values - curve)[..., None])[..., 0]
        squares = np.sum((values - _gaussian(offsets, trial)) ** 2, 1)
        better = squares < best
        parameters[better], best[better] = trial[better], squares[better]
        damping = np.where(better, damping / 10, damping * 10)
    return parameters, best


def gaussian_peak(correlations: Array) -> tuple[Array, Array]:
    """GIS. The error is twice the move that doubles the sum of squares, and a step more."""
    reach = max(int(_WINDOW * correlations.shape[1]), 2)
    peaks, offsets, values = _about_peak(correlations, reach)
    parameters, least = _fit_gaussian(offsets, values)
    low, high = np.zeros(len(values), int), np.full(len(values), int(reach / _ERROR_STEP))
    while np.any(high > low + 1):
        middle = (low + high) // 2
        moved = _gaussian(offsets - _ERROR_STEP * middle[:, None], parameters)
        doubled = np.sum((values - moved) ** 2, 1) >= 2 * least
        low, high = np.where(doubled, low, middle), np.where(doubled, middle, high)
    return peaks + parameters[:, 1], 2 * _ERROR_STEP * (high + 1)
