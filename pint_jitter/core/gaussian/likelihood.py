"""The likelihood of timing residuals, with the timing model and red noise integrated out.

Training uses it for eq. 4 of docs/method.md, and a release for "The noise" in docs/release.md.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.covariance import BlockCovariance

_PIECE = 2**22  # numbers worked on at once, which bounds the memory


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

    def with_common(self, columns: Iterable[Array]) -> "TimingResiduals":
        return replace(self, common=np.hstack([self.common, *columns]))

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
        self.columns = design, data.common, *red
        self.matrix = data.covariance.gram(self.columns)
        self.vector = self.projected(data.covariance.solve(data.values))
        self.known = np.repeat([0.0, 1.0], [design.shape[1], data.common.shape[1]])

    def projected(self, values: Any) -> Array:
        """The products (p,) or (sets, p) of the columns with `values` (n,) or (n, sets)."""
        return np.concatenate([values.T @ own for own in self.columns], -1)

    def combined(self, coefficients: Array) -> Array:
        """The columns times `coefficients` (p,) or (p, sets)."""
        ends = np.cumsum([own.shape[1] for own in self.columns])
        pairs = zip(self.columns, np.split(coefficients, ends[:-1]), strict=True)
        return np.asarray(sum(own @ part for own, part in pairs))

    def of_terms(self) -> tuple[Array, Array]:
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
        self._log_priors = np.log(variances).sum()
        self._coefficients = self._root @ (equations.vector @ self._root)
        count = self.data.design.shape[1]
        self.timing_factor = np.linalg.solve(equations.triangle, self._root[:count])
        self.step = np.linalg.solve(equations.triangle, self._coefficients[:count])
        self.residuals = self.data.values - equations.combined(
            self._coefficients * (np.arange(len(self._root)) < count)
        )
        self.red = self._coefficients[len(equations.known) :]
        self.red_factor = self._root[len(equations.known) :]
        # P r, from what the fit leaves, since the values themselves may be far larger.
        self.pull = self.data.covariance.solve(
            self.data.values - equations.combined(self._coefficients)
        )

    @property
    def errors(self) -> Array:
        """Those of the timing parameters."""
        return np.linalg.norm(self.timing_factor, axis=1)

    @cached_property
    def weights(self) -> Array:
        """Each residual's (n, p) in the step of each timing parameter."""
        return self.data.covariance.solve(
            self._equations.combined(self._root @ self.timing_factor.T)
        )

    def pulls(self, values: Array) -> Array:
        """P times other `values` (n, sets)."""
        solve = self.data.covariance.solve
        coefficients = self._root @ (self._equations.projected(solve(values)) @ self._root).T
        return solve(values - self._equations.combined(coefficients))

    @property
    def chi2(self) -> float:
        return float(self.pull @ self.residuals)

    @property
    def deviance(self) -> float:
        """Twice the negative log-likelihood, up to a constant that only the design changes."""
        volume = (
            np.log(np.abs(np.diag(self._equations.triangle))).sum()
            - np.log(np.diag(self._root)).sum()
        )
        return float(
            self.chi2 + self.data.covariance.log_determinant + self._log_priors + 2 * volume
        )

    @cached_property
    def taken(self) -> Array:
        """B, for which P is the inverse of the white covariance, less B B'."""
        taken = np.empty((len(self.pull), len(self._root)))
        step = _PIECE // len(taken) + 1
        for first in range(0, len(self._root), step):
            columns = self._equations.combined(self._root[:, first : first + step])
            taken[:, first : first + step] = self.data.covariance.solve(columns)
        return taken

    @cached_property
    def taken_variances(self) -> Array:
        """The diagonal of B B'."""
        return np.vecdot(self.taken, self.taken)

    def precisions(self, sets: Any) -> Array:
        """a' P a for each column of the sparse `sets`, or NaN if the timing model takes it."""
        covariance = self.data.covariance
        whole = covariance.squares(sets)
        products = np.hstack([covariance.products(sets, own) for own in self._equations.columns])
        left = whole - np.sum((products @ self._root) ** 2, 1)
        return np.where(left > 1e-6 * whole, left, np.nan)

    def sigmas_of_means(self, sets: Any) -> Array:
        """How far each of the sparse `sets` (n, sets) is off as a whole."""
        return sets.T @ self.pull / np.sqrt(self.precisions(sets))
