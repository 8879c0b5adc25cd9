"""Fit power laws of red noise, and whatever white noise the TOAs' own errors lack."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.likelihood import (
    NormalEquations,
    Solution,
    TimingResiduals,
    WhiteTerm,
)

_MAX_STEPS, _SETTLED = 40, 0.1  # of Fisher scoring, and the gain in chi-squared that ends it
_SIGMAS = 2.5  # that a white term needs; chance gives one in 100 or so, and it does little harm
_INDICES, _INDEX_WIDTH = (1.0, 7.0), 1.5  # as timing arrays find them, about the usual one
_AMPLITUDES = np.log([1e-6, 10])  # over the rms of the residuals
_NUDGE = 1e-4  # of a variance, for the derivative of a determinant


@dataclass(frozen=True)
class RedTerm:
    """`columns` (n, 2 harmonics) are a sine and a cosine for each harmonic of the span in turn."""

    columns: Array
    usual_index: float

    @property
    def log_cycles(self) -> Array:
        return np.log(np.arange(self.columns.shape[1]) // 2 + 1)


@dataclass(frozen=True)
class Noise:
    """The `sizes` of the white terms, and a row of `laws` for each red one.

    That has the logarithm of the first harmonic's rms coefficient, and the spectral index.
    """

    sizes: Array
    laws: Array


def count_visits(days: Array) -> int:
    """How many times red noise was sampled. Days that are far closer than usual count as one."""
    gaps = np.diff(np.sort(days))
    gaps = gaps[gaps > 1 / 2]
    return 1 + int(np.sum(gaps > gaps.mean() / 4)) if len(gaps) else 1


def red_variances(red: Sequence[RedTerm], laws: Array) -> Array:
    logs = (
        2 * size - index * term.log_cycles for term, (size, index) in zip(red, laws, strict=True)
    )
    return np.exp(np.concatenate([np.zeros(0), *logs]))


def solve(data: TimingResiduals, red: Sequence[RedTerm], laws: Array) -> Solution:
    equations = NormalEquations(data, [term.columns for term in red])
    return Solution(equations, red_variances(red, laws))


def _fit_laws(
    equations: NormalEquations, red: Sequence[RedTerm], start: Array, bounds: Array
) -> Array:
    """The prior is uniform in each amplitude, so red noise too weak to see is still allowed for."""
    matrix, vector = equations.of_red_noise()
    usual = np.array([term.usual_index for term in red])
    starts = np.cumsum([0, *(term.columns.shape[1] for term in red)])[:-1]
    log_cycles = np.concatenate([term.log_cycles for term in red])

    def cost(point: Array) -> tuple[float, Array]:
        laws = point.reshape(-1, 2)
        prior, odd = np.sqrt(red_variances(red, laws)), (laws[:, 1] - usual) / _INDEX_WIDTH
        values, axes = np.linalg.eigh(matrix * np.outer(prior, prior))
        values, along = 1 + np.maximum(values, 0), prior * vector @ axes
        value = (np.log(values).sum() - along**2 @ (1 / values) + odd @ odd) / 2 - laws[:, 0].sum()
        by_term = 1 - axes**2 @ (1 / values) - (axes @ (along / values)) ** 2
        by_size = np.add.reduceat(by_term, starts) - 1
        by_index = odd / _INDEX_WIDTH - np.add.reduceat(by_term * log_cycles, starts) / 2
        return value, np.column_stack([by_size, by_index]).ravel()

    options = {"ftol": 1e-13, "gtol": 1e-2}  # The cost has a large constant part.
    found = scipy.optimize.minimize(cost, start.ravel(), jac=True, bounds=bounds, options=options)
    return np.reshape(found.x, (-1, 2))


def _expected(found: Solution, term: WhiteTerm, size: float) -> float:
    """The trace of P times the term's covariance. It is 0 if the timing model takes it all."""
    data, reach = found.data, term.times(np.ones(len(found.pull)))
    nudge = _NUDGE * (size + float(np.median(data.variances[reach > 0] / reach[reach > 0])))
    nudged = data.with_white([term], [nudge]).covariance.log_determinant
    taken = term.variances @ found.taken_variances
    taken += np.sum((term.members.T @ found.taken) ** 2)
    whole = (nudged - data.covariance.log_determinant) / nudge
    return float(whole - taken) if whole - taken > _NUDGE * whole else 0.0


def _scores(found: Solution, white: Sequence[WhiteTerm], sizes: Array) -> tuple[Array, Array]:
    """The gradient of the log-likelihood in the sizes, and Fisher's information.

    The latter is the average information of Gilmour et al. (1995), over the excess that it holds.
    """
    pushes = np.column_stack([term.times(found.pull) for term in white])
    seen = np.maximum(found.pull @ pushes, 1e-300)
    expected = np.array([_expected(found, *pair) for pair in zip(white, sizes, strict=True)])
    pushes *= np.sqrt(expected) / np.sqrt(seen)
    along = found.taken.T @ pushes
    information = pushes.T @ found.data.covariance.solve(pushes) - along.T @ along
    return (seen - expected) / 2 * (expected > 0), information / 2


def fit_noise(
    data: TimingResiduals, red: Sequence[RedTerm], white: Sequence[WhiteTerm], systems: Array
) -> Noise:
    """Each white term is of one of the `systems`, which take them in turn as the data call for."""
    root, sizes = data.variances**-0.5, np.zeros(len(white))
    unit = data.design * root[:, None]
    unit /= np.linalg.norm(unit, axis=0)
    left = data.values * root - unit @ np.linalg.lstsq(unit, data.values * root)[0]
    rms = [np.sqrt((left @ left + 1) / np.sum((term.columns[:, 1] * root) ** 2)) for term in red]
    bounds = np.reshape([[np.log(each) + _AMPLITUDES, _INDICES] for each in rms], (-1, 2))
    laws = np.array([(np.log(each / 3), t.usual_index) for each, t in zip(rms, red, strict=True)])
    for _ in range(_MAX_STEPS):
        equations = NormalEquations(
            data.with_white(white, [*sizes]), [term.columns for term in red]
        )
        laws = _fit_laws(equations, red, laws, bounds) if red else np.zeros((0, 2))
        gradient, information = _scores(Solution(equations, red_variances(red, laws)), white, sizes)
        units = np.sqrt(np.maximum(np.diag(information), 1e-300))
        sigmas, correlations = gradient / units, information / np.outer(units, units)

        def step(free: Array, sigmas: Array = sigmas, correlations: Array = correlations) -> Array:
            return np.linalg.pinv(correlations * np.outer(free, free), 1e-3) @ sigmas

        free = sizes > 0
        if step(free) @ sigmas < _SETTLED:
            wanted = np.where(free, 0, sigmas)
            best = np.array([wanted[systems == system].max() for system in systems])
            if best.max() < _SIGMAS:
                break
            free |= (wanted == best) & (best >= _SIGMAS)
        sizes = np.maximum(sizes + step(free) / units, 0)
    return Noise(sizes, laws)
