"""A covariance that is block-diagonal, solved in time and memory that grow with its rows alone."""

from collections.abc import Sequence
from functools import cached_property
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
        self._shared = shared

    @cached_property
    def _scaled(self) -> Any:
        return scipy.sparse.csr_array(self._shared / np.sqrt(self._variances)[:, None])

    @cached_property
    def _factors(self) -> Any:
        inner = self._scaled.T @ self._scaled + scipy.sparse.eye_array(self._shared.shape[1])
        return scipy.sparse.linalg.splu(inner.tocsc(), diag_pivot_thresh=0)

    @property
    def log_determinant(self) -> float:
        pivots = np.abs(self._factors.U.diagonal())
        return float(np.log(self._variances).sum() + np.log(pivots).sum())

    def _over_errors(self, values: Array) -> Array:
        return (values.T / np.sqrt(self._variances)).T

    def amplitudes(self, values: Array) -> Array:
        """The posterior means of the coefficients of U."""
        return self._factors.solve(self._scaled.T @ self._over_errors(values))

    def gram(self, columns: Sequence[Array]) -> Array:
        """X' times the inverse times X, for X made of these `columns` side by side."""
        scaled = np.hstack(columns, dtype=float)
        scaled /= np.sqrt(self._variances)[:, None]
        gram = scaled.T @ scaled
        if self._shared.nnz:
            shared = self._scaled.T @ scaled
            gram -= shared.T @ self._factors.solve(shared)
        return gram

    def squares(self, columns: Any) -> Array:
        """The diagonal of the same, for sparse `columns`. Other blocks' share a solution."""
        scaled = scipy.sparse.csc_array(columns / np.sqrt(self._variances)[:, None])
        squares = np.asarray(scaled.power(2).sum(0))
        if not self._shared.nnz:
            return squares
        both = abs(scipy.sparse.hstack([scaled, self._scaled]))
        blocks = scipy.sparse.csgraph.connected_components(both.T @ both)[1][: len(squares)]
        order = np.argsort(blocks, kind="stable")
        turns = (np.arange(len(order)) - np.searchsorted(blocks[order], blocks[order]))[
            np.argsort(order)
        ]
        shared = (self._scaled.T @ scaled).tocoo()
        places = shared.row, turns[shared.col]
        solved = self._factors.solve(
            scipy.sparse.coo_array(
                (shared.data, places), (shared.shape[0], turns.max() + 1)
            ).toarray()
        )
        return squares - np.bincount(shared.col, shared.data * solved[places], len(squares))

    def products(self, sets: Any, columns: Array) -> Array:
        """A' times the inverse times X, for sparse `sets` A, with no dense copy of either."""
        products = (sets / self._variances[:, None]).T @ columns
        if self._shared.nnz:
            shared = (self._shared / self._variances[:, None]).T
            products -= (shared @ sets).T @ self._factors.solve(shared @ columns)
        return products

    def solve(self, values: Array) -> Array:
        """The inverse of the covariance, times the values."""
        left = self._over_errors(values)
        if self._shared.nnz:
            left -= self._scaled @ self._factors.solve(self._scaled.T @ left)
        np.divide(left.T, np.sqrt(self._variances), out=left.T)
        return left


def fit_covariance(
    seen: Array, roots: Array, others: Array, counts: Array, start: Array, steps: int
) -> Array:
    """The likeliest R, for rows `seen` (n, b) whose covariances are `others` + `roots` R `roots`'.

    Each row `counts` for so much. Every step from the `start` raises the likelihood, and keeps R
    positive (Zhou et al. 2019).
    """
    covariance = start
    for _ in range(steps):
        weighted = np.linalg.solve(others + roots @ covariance @ roots.mT, roots)
        pulls = (seen[:, None] @ weighted)[:, 0]
        information = np.tensordot(roots * counts[:, None, None], weighted, ((0, 1), (0, 1)))
        half = np.linalg.cholesky(information + 1e-12 * np.trace(information) * np.eye(len(start)))
        scaled = pulls @ covariance @ half
        values, vectors = np.linalg.eigh(scaled.T * counts @ scaled)
        back = np.linalg.solve(half.T, vectors)
        covariance = back * np.sqrt(np.maximum(values, 0)) @ back.T
    return covariance
