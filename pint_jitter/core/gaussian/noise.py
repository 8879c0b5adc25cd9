"""Fit power laws of red noise, and whatever white noise the TOAs' own errors lack."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.likelihood import (
    NormalEquations,
    Solution,
    TimingResiduals,
    WhiteTerm,
)
from pint_jitter.core.gaussian.priors import Term, fit_laws, prior_variances

_MAX_STEPS, _SETTLED = 40, 0.1  # of Fisher scoring, and the gain in chi-squared that ends it
_SIGMAS = 2.5  # that a white term needs; chance gives one in 100 or so, and it does little harm
_LOUDEST = 10  # times the rms of the residuals, up to which any red amplitude is as likely
_NUDGE = 1e-4  # of a variance, for the derivative of a determinant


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
    data: TimingResiduals, red: Sequence[Term], white: Sequence[WhiteTerm], systems: Array
) -> Noise:
    """Each white term is of one of the `systems`, which take them in turn as the data call for."""
    root, sizes = data.variances**-0.5, np.zeros(len(white))
    unit = data.design * root[:, None]
    unit /= np.linalg.norm(unit, axis=0)
    left = data.values * root - unit @ np.linalg.lstsq(unit, data.values * root)[0]
    rms = [np.sqrt((left @ left + 1) / np.sum((term.columns[:, 1] * root) ** 2)) for term in red]
    red = [replace(term, scale=_LOUDEST * float(size)) for term, size in zip(red, rms, strict=True)]
    laws = None
    for _ in range(_MAX_STEPS):
        equations = NormalEquations(
            data.with_white(white, [*sizes]), [term.columns for term in red]
        )
        laws = fit_laws(equations, red, laws)
        gradient, information = _scores(
            Solution(equations, prior_variances(red, laws)), white, sizes
        )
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
    assert laws is not None
    return Noise(sizes, laws)
