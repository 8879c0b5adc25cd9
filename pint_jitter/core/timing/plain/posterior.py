"""The width of a posterior over the shift, by deterministic integration."""

from collections.abc import Callable

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.normal import log_normal_cdf
from pint_jitter.core.shapes.fourier import parts, phasors, synthesize, wrap

# Maps correlations (n, curves, nodes) and the rows they belong to onto a log density (n, nodes).
LogDensity = Callable[[Array, Array], Array]

_HALF_WINDOW = 32
_ROWS_AT_ONCE = 64


def correlate(cross: Array, offsets: Array) -> Array:
    """Correlations at shared offsets from cross spectra: (..., harmonics) -> (..., offsets)."""
    return parts(cross) @ parts(phasors(-offsets, cross.shape[-1])).T


def posterior_width(cross: Array, sigma: Array, log_density: LogDensity) -> Array:
    """The rms of each posterior about zero offset, in turns.

    `cross` (n, curves, harmonics) holds cross spectra aligned on the estimate, and `sigma` (n,)
    the rough width of each peak. The trapezoid rule converges exponentially for a smooth peak,
    so a grid over the whole turn serves, with a finer window wherever the peak is too narrow.
    """
    size = max(256, 1 << (4 * cross.shape[-1] - 1).bit_length())
    grid = wrap(np.arange(size) / size)
    steps = np.minimum(2 ** np.floor(np.log2(np.maximum(sigma, 1e-15) / 1.5)), 1 / size)
    width = np.empty(len(cross))
    for step in np.unique(steps):
        window = step * np.arange(-_HALF_WINDOW, _HALF_WINDOW + 1)
        outside = np.abs(grid) > window[-1]
        nodes = np.concatenate([window, grid[outside]])
        cells = np.where(np.arange(len(nodes)) < len(window), step, 1 / size)
        chosen = np.flatnonzero(steps == step)
        for rows in np.split(chosen, range(_ROWS_AT_ONCE, len(chosen), _ROWS_AT_ONCE)):
            coarse = synthesize(cross[rows], size)[..., outside] / 2
            values = np.concatenate([correlate(cross[rows], window), coarse], -1)
            log = log_density(values, rows)
            mass = np.exp(np.maximum(log - log.max(-1, keepdims=True), -100.0)) * cells
            width[rows] = np.sqrt(mass @ nodes**2 / mass.sum(-1))
    return width


def fixed_shape_width(cross: Array, sigma: Array, scale: Array) -> Array:
    """The posterior rms for one shape whose amplitude is unknown but positive.

    `cross` is (n, harmonics), and `scale` (n,) the standard deviation of its correlation.
    """

    def log_density(values: Array, rows: Array) -> Array:
        z = values[:, 0] / scale[rows, None]
        log = np.maximum(z, 0) ** 2 / 2
        # The prior's cut at zero amplitude matters only where there is mass and z is small.
        near = (z < 8) & (log > log.max(-1, keepdims=True) - 60)
        log[near] = z[near] ** 2 / 2 + log_normal_cdf(z[near])
        return log

    return posterior_width(cross[:, None], sigma, log_density)
