"""Gaussian terms whose variances follow a law, which the marginal likelihood fits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.likelihood import NormalEquations, Solution, TimingResiduals
from pint_jitter.core.shapes.polynomials import without_negative

_INDEX_WIDTH = 1.5  # as timing arrays find spectral indices, about the usual one
_INDEX_REACH, _SIZE_REACH = 2 * _INDEX_WIDTH, np.log([1e-7, 1e3])  # past which the prior is nil
_RIDGE = 1e-12  # of the diagonal, which rounding cannot outweigh


@dataclass(frozen=True)
class Term:
    """The coefficients of `columns` (n, p) have the variances A^2 exp(-index `steps`).

    A has a half-Cauchy prior, which is uniform up to the `scale`, so that a term too weak to see is
    still allowed for. The index has a Gaussian one about the `usual_index`.
    """

    columns: Array
    steps: Array
    usual_index: float
    scale: float = 1.0


def waves(times: Array, frequencies: Array) -> Array:
    """A sine and a cosine for each frequency in turn."""
    angles = 2 * np.pi * np.outer(times, frequencies)
    return np.stack([np.sin(angles), np.cos(angles)], -1).reshape(len(times), -1)


def power_law(columns: Array, usual_index: float, scale: float = 1.0) -> Term:
    """Of a sine and a cosine for each harmonic of the span in turn."""
    return Term(columns, np.log(np.arange(columns.shape[1]) // 2 + 1), usual_index, scale)


def power_law_columns(columns: Array, index: float) -> Array:
    """The same `columns` for unit normal coefficients, with the first harmonic as it is."""
    return columns * np.exp(-index * power_law(columns, index).steps / 2)


def prior_variances(terms: Sequence[Term], laws: Array) -> Array:
    """`laws` have a row of ln A and the index for each term."""
    logs = (2 * size - index * term.steps for term, (size, index) in zip(terms, laws, strict=True))
    return np.exp(np.concatenate([np.zeros(0), *logs]))


def solve(data: TimingResiduals, terms: Sequence[Term], laws: Array) -> Solution:
    equations = NormalEquations(data, [term.columns for term in terms])
    return Solution(equations, prior_variances(terms, laws))


def fit_laws(equations: NormalEquations, terms: Sequence[Term], start: Array | None) -> Array:
    """The peak of their posterior, with all the coefficients integrated out."""
    if not terms:
        return np.zeros((0, 2))
    matrix, vector = equations.of_terms()
    # Integrating out columns that are nearly the same may leave eigenvalues below zero.
    matrix = without_negative(matrix) * (1 + _RIDGE * np.eye(len(matrix)))
    centres = np.array([(np.log(term.scale), term.usual_index) for term in terms])
    firsts = np.cumsum([0, *(len(term.steps) for term in terms)])[:-1]
    steps = np.concatenate([term.steps for term in terms])

    def cost(point: Array) -> tuple[float, Array]:
        laws = point.reshape(-1, 2)
        sizes, indices = (laws - centres).T
        widths = np.sqrt(prior_variances(terms, laws))
        lower = np.linalg.cholesky(matrix * np.outer(widths, widths) + np.eye(len(widths)))
        whiten = scipy.linalg.lapack.dtrtri(lower, lower=1)[0]
        along = whiten @ (widths * vector)
        likelihood = np.log(np.diag(lower)).sum() - along @ along / 2
        prior = np.logaddexp(sizes, -sizes) + (indices / _INDEX_WIDTH) ** 2 / 2
        by_column = 1 - np.sum(whiten**2, 0) - (along @ whiten) ** 2
        by_size = np.add.reduceat(by_column, firsts) + np.tanh(sizes)
        by_index = indices / _INDEX_WIDTH**2 - np.add.reduceat(by_column * steps, firsts) / 2
        return likelihood + prior.sum(), np.column_stack([by_size, by_index]).ravel()

    bounds = centres[..., None] + [_SIZE_REACH, [-_INDEX_REACH, _INDEX_REACH]]
    first = centres - [2, 0] if start is None else start
    options = {"ftol": 1e-13, "gtol": 1e-2}  # The cost has a large constant part.
    best = scipy.optimize.minimize(
        cost, first.ravel(), jac=True, bounds=bounds.reshape(-1, 2), options=options
    )
    return np.reshape(best.x, (-1, 2))
