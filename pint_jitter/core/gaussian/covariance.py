"""A covariance that is block-diagonal, solved in time and memory that grow with its rows alone."""

from typing import Any

import numpy as np
import scipy

from pint_jitter.common.arrays import Array


class BlockCovariance:
    """diag(`variances`) + U U', where each column of the sparse U joins the rows of one block.

    Its methods take values (n,) or (n, columns), and use Woodbury's identity.
    """

    def __init__(self, variances: Array, shared: Any) -> None:
        self._variances = variances
        self._scaled = scipy.sparse.csr_array(shared / np.sqrt(variances)[:, None])
        inner = self._scaled.T @ self._scaled + scipy.sparse.eye_array(shared.shape[1])
        self._factors = scipy.sparse.linalg.splu(inner.tocsc(), diag_pivot_thresh=0)

    @property
    def log_determinant(self) -> float:
        pivots = np.abs(self._factors.U.diagonal())
        return float(np.log(self._variances).sum() + np.log(pivots).sum())

    def _over_errors(self, values: Array) -> Array:
        return (values.T / np.sqrt(self._variances)).T

    def amplitudes(self, values: Array) -> Array:
        """The posterior means of the coefficients of U."""
        return self._factors.solve(self._scaled.T @ self._over_errors(values))

    def solve(self, values: Array) -> Array:
        """The inverse of the covariance, times the values."""
        left = self._over_errors(values)
        left -= self._scaled @ self._factors.solve(self._scaled.T @ left)
        np.divide(left.T, np.sqrt(self._variances), out=left.T)
        return left
