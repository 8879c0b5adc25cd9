"""Full-Stokes spectra, and the six ways in which a telescope can mix them."""

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import by_stokes

STOKES = 4


def _generators() -> Array:
    result = np.zeros((6, STOKES, STOKES))
    for axis in range(3):
        second, third = 1 + (axis + 1) % 3, 1 + (axis + 2) % 3
        result[axis, 0, 1 + axis] = result[axis, 1 + axis, 0] = 1
        result[3 + axis, third, second], result[3 + axis, second, third] = 1, -1
    return result


GENERATORS = _generators()


def transform(harmonics: Array, matrices: Array) -> Array:
    """Full-Stokes harmonics (..., 4K), through matrices that broadcast against them."""
    result = by_stokes(harmonics, STOKES) @ matrices.mT.astype(harmonics.real.dtype)
    return result.reshape(*result.shape[:-2], -1)
