"""Regress the apparent shift on component amplitudes without overfitting."""

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.training.trend import capped_squares

_FOLDS = 10  # the usual choice: each model sees nine tenths of the data
_LOSS_SIGMAS = 4  # caps the errors, so that one strange profile cannot decide between candidates
_LEAST_EVIDENCE = 1.0  # the log of a Bayes factor; below it, Jeffreys' "bare mention"
_RIDGES = np.array([1e-12, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0])  # of the largest predictor's power


def contiguous_folds(count: int, folds: int = _FOLDS) -> Array:
    """Contiguous folds, because neighbouring sub-integrations may be correlated."""
    return np.arange(count) * folds // count


def _nested_solutions(gram: Array, moments: Array) -> Array:
    """Ridge solutions on the first 1, 2, ... predictors: (ridges * m, m)."""
    size = len(gram)
    penalty = _RIDGES[:, None, None] * np.trace(gram) * np.eye(size)
    penalty[0] = np.diag(_RIDGES[0] * np.diag(gram) + 1e-300)
    inverse = np.linalg.inv(np.linalg.cholesky(gram + penalty))
    return np.cumsum(inverse * (inverse @ moments)[..., None], 1).reshape(-1, size)


def fit_couplings(predictors: Array, target: Array, trust: Array, *, every: bool = False) -> Array:
    """Couplings of whitened `predictors` (n, m) to `target` (n,); zeros if they predict nothing.

    These are the coefficients of the paper's eq. 36.

    Each number of components and each ridge is a candidate, scored by blocked cross-validation.
    Averaging them by their scores is steadier than picking one. `trust` (n,) down-weights
    outliers in the fits, and `every` allows only candidates that use all m predictors.
    """
    count, size = predictors.shape
    if not size:
        return np.zeros(0)
    weighted = predictors * trust[:, None]
    gram, moments = weighted.T @ predictors, weighted.T @ target
    allowed = slice(size - 1, None, size) if every else slice(None)
    folds = contiguous_folds(count)
    errors = []
    for fold in np.unique(folds):
        held = folds == fold
        kept_gram = gram - weighted[held].T @ predictors[held]
        kept_moments = moments - weighted[held].T @ target[held]
        solutions = _nested_solutions(kept_gram, kept_moments)[allowed]
        errors.append(target[held, None] - predictors[held] @ solutions.T)
    held_out = np.concatenate(errors)
    scores = np.log(capped_squares(held_out, _LOSS_SIGMAS).mean(0) + 1e-300)
    support = np.exp(-count / 2 * (scores - scores.min()))
    support /= support.sum()

    # The evidence that any candidate beats no correction, with every candidate equally likely.
    plain = np.log(np.mean(capped_squares(target, _LOSS_SIGMAS)) + 1e-300)
    evidence = count / 2 * (plain - scores.min())
    evidence += np.log(np.mean(np.exp(-count / 2 * (scores - scores.min()))))
    if evidence < _LEAST_EVIDENCE:
        return np.zeros(size)
    return support @ _nested_solutions(gram, moments)[allowed]
