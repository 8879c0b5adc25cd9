"""The directions in which a plain fit can move a mean profile, and what it makes of a change."""

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import derivative, from_parts, parts, power
from pint_jitter.core.shapes.stokes import GENERATORS, transform

_DEGENERATE = 1e-10  # of the profile's power: a direction of the Jones matrix that does nothing


def jones_directions(mean: Array, npol: int) -> Array:
    """The G_i u (6, K), or none for total intensity."""
    return transform(mean, GENERATORS) if npol > 1 else mean[None][:0]


def fitted_directions(mean: Array, npol: int) -> Array:
    """u', u and the G_i u, as parts (2 or 8, 2K)."""
    return parts(np.vstack([derivative(mean, npol), mean, jones_directions(mean, npol)]))


def _solver(mean: Array, npol: int) -> tuple[Array, Array]:
    rows = fitted_directions(mean, npol)
    ridge = np.diag(_DEGENERATE * power(mean) * (np.arange(len(rows)) > 1))
    return rows, np.linalg.solve(rows @ rows.T + ridge, rows)


def shift_response(mean: Array, npol: int) -> Array:
    """The plain fit's shift for each unit of change (2K,). Its square is the variance for noise."""
    return -_solver(mean, npol)[1][0]


def split_changes(changes: Array, mean: Array, npol: int) -> tuple[Array, Array]:
    """The shifts that the plain fit finds in `changes` (m, K), and what it leaves of them."""
    rows, solver = _solver(mean, npol)
    sizes = parts(changes) @ solver.T
    return -sizes[:, 0], changes - from_parts(sizes @ rows)
