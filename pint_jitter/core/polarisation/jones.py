"""What a Jones matrix does to Stokes parameters: a Lorentz transformation of (I, Q, U, V).

Its six *parameters* are a boost along Q, U and V, then rotations about them, in radians on the
Poincare sphere. The rotation about V, which is twice that of the position angle, acts first and
the boost last. The overall gain is left to the scale of a fit.
"""

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.stokes import GENERATORS, STOKES

_METRIC = np.array([1.0, -1, -1, -1])


def boost(vectors: Array) -> Array:
    """(..., 3) -> (..., 4, 4)."""
    size = np.linalg.norm(vectors, axis=-1)[..., None, None] + 1e-100
    unit = np.tensordot(vectors, GENERATORS[:3], 1) / size
    return np.eye(STOKES) + np.sinh(size) * unit + (np.cosh(size) - 1) * unit @ unit


def rotation(vectors: Array) -> Array:
    """(..., 3) -> (..., 4, 4), by Rodrigues' formula."""
    size = np.linalg.norm(vectors, axis=-1)[..., None, None] + 1e-100
    unit = np.tensordot(vectors, GENERATORS[3:], 1) / size
    return np.eye(STOKES) + np.sin(size) * unit + (1 - np.cos(size)) * unit @ unit


def about(axis: int, angles: Array) -> Array:
    """Rotations about Q, U or V, which are axes 0 to 2."""
    return rotation(angles[..., None] * np.eye(3)[axis])


def to_matrices(parameters: Array) -> Array:
    about_qu = rotation(parameters[..., 3:] * [1, 1, 0])
    return boost(parameters[..., :3]) @ about_qu @ about(2, parameters[..., 5])


def to_parameters(matrices: Array) -> Array:
    column = matrices[..., 1:, 0]
    size = np.linalg.norm(column, axis=-1, keepdims=True) + 1e-100
    boosts = column * np.arcsinh(size) / size
    turned = boost(-boosts) @ matrices
    q, u, v = np.moveaxis(turned[..., 1:, 3], -1, 0)  # where the V axis went
    angle, direction = np.arctan2(np.hypot(q, u), v), np.arctan2(q, -u)
    about_qu = np.stack([angle * np.cos(direction), angle * np.sin(direction), 0 * angle], -1)
    rest = rotation(-about_qu) @ turned
    about_qu[..., 2] = np.arctan2(rest[..., 2, 1], rest[..., 1, 1])
    return np.concatenate([boosts, about_qu], -1)


def inverse(matrices: Array) -> Array:
    return _METRIC[:, None] * matrices.mT * _METRIC


def best_rotation(correlations: Array) -> tuple[Array, Array]:
    """The rotations (..., 4, 4) that best turn a template into data: orthogonal Procrustes.

    `correlations` (..., 4, 4) are data by template. The second result (..., 3) has the
    correlation that is reached along each axis, of which the last is negative for a mirror image.
    """
    left, values, right = np.linalg.svd(correlations[..., 1:, 1:])
    sign = np.sign(np.linalg.det(left @ right))
    left[..., 2] *= sign[..., None]
    values[..., 2] *= sign
    result = np.zeros_like(correlations)
    result[..., 0, 0], result[..., 1:, 1:] = 1, left @ right
    return result, values
