"""The likelihood of timing residuals, with the timing model and red noise integrated out.

It is that of "A release's noise" in docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.covariance import BlockCovariance


@dataclass(frozen=True)
class WhiteTerm:
    """The covariance diag(`variances`) + E E', for the sparse `members` E, times some size."""

    variances: Array
    members: Any

    def times(self, values: Array) -> Array:
        """Of `values` (n,)."""
        return self.variances * values + self.members @ (self.members.T @ values)


@dataclass(frozen=True)
class TimingResiduals:
    """`values` (n,), with a `design` matrix of full rank and the covariance that the TOAs state.

    That is diag(`variances`) + U U', where U has sparse `blocks` and dense `common` columns.
    """

    values: Array
    design: Array
    variances: Array
    blocks: Any
    common: Array

    def with_white(self, terms: Sequence[WhiteTerm], sizes: Sequence[float]) -> "TimingResiduals":
        pairs = [(term, size) for term, size in zip(terms, sizes, strict=True) if size]
        blocks = [self.blocks, *(np.sqrt(size) * term.members for term, size in pairs)]
        variances = self.variances + sum(size * term.variances for term, size in pairs)
        return replace(self, variances=variances, blocks=scipy.sparse.hstack(blocks, "csr"))

    @cached_property
    def covariance(self) -> BlockCovariance:
        """Without the common columns."""
        return BlockCovariance(self.variances, self.blocks)


class NormalEquations:
    """Of the design, the common errors, and then the columns of each process of `red` noise."""

    def __init__(self, data: TimingResiduals, red: Sequence[Array]) -> None:
        self.data, root = data, data.variances[:, None] ** -0.5
        # Timing parameters are nearly degenerate, which normal equations would square.
        self.triangle = np.linalg.qr(data.design * root, mode="r")
        design = scipy.linalg.solve_triangular(self.triangle, data.design.T, trans="T").T
        self.columns = np.hstack([design, data.common, *red])
        self.weighted = data.covariance.solve(self.columns)
        self.matrix = self.columns.T @ self.weighted
        self.vector = data.values @ self.weighted
        self.known = np.repeat([0.0, 1.0], [design.shape[1], data.common.shape[1]])

    def of_red_noise(self) -> tuple[Array, Array]:
        """The matrix and the vector, with the other columns integrated out."""
        count = len(self.known)
        lower = np.linalg.cholesky(self.matrix[:count, :count] + np.diag(self.known))
        mixed = np.linalg.solve(lower, self.matrix[:count, count:])
        along = np.linalg.solve(lower, self.vector[:count])
        return self.matrix[count:, count:] - mixed.T @ mixed, self.vector[count:] - along @ mixed


class Solution:
    """Generalized least squares, for red coefficients of these prior `variances`.

    P is the inverse of the whole covariance, with the timing model taken out.
    """

    def __init__(self, equations: NormalEquations, variances: Array) -> None:
        self._equations, self.data = equations, equations.data
        precision = equations.matrix + np.diag(np.append(equations.known, 1 / variances))
        self._root = np.linalg.inv(np.linalg.cholesky(precision)).T
        self._coefficients = self._root @ (equations.vector @ self._root)
        count = self.data.design.shape[1]
        self._factor = np.linalg.solve(equations.triangle, self._root[:count])
        self.step = np.linalg.solve(equations.triangle, self._coefficients[:count])
        self.residuals = (
            self.data.values - equations.columns[:, :count] @ self._coefficients[:count]
        )
        self.red = self._coefficients[len(equations.known) :]
        # P r, from what the fit leaves, since the values themselves may be far larger.
        self.pull = self.data.covariance.solve(
            self.data.values - equations.columns @ self._coefficients
        )

    @property
    def errors(self) -> Array:
        """Those of the timing parameters."""
        return np.linalg.norm(self._factor, axis=1)

    @property
    def chi2(self) -> float:
        return float(self.pull @ self.residuals)

    @cached_property
    def taken(self) -> Array:
        """B, for which P is the inverse of the white covariance, less B B'."""
        return self._equations.weighted @ self._root

    @cached_property
    def taken_variances(self) -> Array:
        """The diagonal of B B'."""
        return np.vecdot(self.taken, self.taken)

    def sigmas_of_means(self, members: Any) -> Array:
        """How far each set of `members` (n, sets) is off as a whole. No block may join two sets."""
        expected = members.T @ self.data.covariance.solve(members.sum(1))
        left = expected - np.sum((members.T @ self._equations.weighted @ self._root) ** 2, 1)
        return members.T @ self.pull / np.sqrt(np.where(left > 1e-6 * expected, left, np.nan))
