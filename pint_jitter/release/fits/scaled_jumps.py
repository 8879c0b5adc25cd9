"""Errors that all TOAs share, as columns for tempo2's JUMP SCALED: a free multiple of a flag."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.likelihood import Solution, TimingResiduals
from pint_jitter.output.tim.flags import SCALED_FLAG
from pint_jitter.release.fits.fitted_set import FittedSet

_NEGLIGIBLE = 0.01  # of a variance
MOST = 24  # of 25 bytes each, which leaves a line room for a long name


def couplings(fit: FittedSet, room: int) -> Array:
    """The largest directions of their uncertainty."""
    exact = fit.solution.data
    sizes, axes = np.linalg.eigh(exact.covariance.gram([exact.common]))
    return exact.common @ axes[:, sizes > _NEGLIGIBLE][:, ::-1][:, :room]


def room_for(fit: FittedSet, flags: int) -> int:
    """How many columns with a prior so many spare flags allow. Each takes two TOAs."""
    return max(min(flags, MOST, (len(fit.toas) - len(fit.names) - 1) // 2), 0)


def _covariance(data: TimingResiduals, weights: Array) -> Array:
    shared = np.vstack([data.blocks.T @ weights, data.common.T @ weights])
    return weights.T * data.variances @ weights + shared.T @ shared


def shortfall(fit: FittedSet, room: int, solution: Solution) -> Array:
    """Mixtures of the timing model's own columns, which add what its parameters' errors lack."""
    weights = solution.weights / solution.errors
    sizes, axes = np.linalg.eigh(
        _covariance(fit.solution.data, weights) - _covariance(solution.data, weights)
    )
    factor = (axes * np.sqrt(np.abs(sizes)))[:, sizes > _NEGLIGIBLE][:, ::-1][:, :room]
    return fit.stated.design * solution.errors @ factor


def with_unit_prior(fit: FittedSet, solution: Solution) -> Array:
    """The solution's common columns, each with a pattern added that only its own multiple makes.

    A JUMP has no prior. But the TOAs show none of that pattern, which is orthogonal to all else and
    has a chi-squared of one, so they hold the multiple to 0 +- 1.
    """
    data, count = solution.data, len(fit.toas)
    if not data.common.size:
        return data.common[:count]
    bare = fit.solve(replace(data, common=data.common[:, :0]))
    patterns = np.random.default_rng(0).standard_normal(data.common[:count].shape)
    patterns = fit.sampling.padded(patterns * np.sqrt(data.variances[:count, None]))
    known = np.column_stack([data.common, data.values])
    pulls = bare.pulls(known)
    patterns -= (
        known @ np.linalg.pinv(pulls.T @ known, 1e-10, hermitian=True) @ (pulls.T @ patterns)
    )
    patterns -= data.design @ (bare.weights.T @ patterns)
    lower = np.linalg.cholesky(patterns.T @ bare.pulls(patterns))
    return (data.common + np.linalg.solve(lower, patterns.T).T)[:count]


def timing_terms(fit: FittedSet, names: Sequence[str]) -> Array:
    """Free parameters that tempo2 lacks, as columns of unit rms."""
    columns = fit.stated.design[: len(fit.toas), list(map(fit.names.index, names))]
    return columns / np.sqrt(np.mean(columns**2, 0))


def lines(columns: Array) -> Iterator[str]:
    return (f"JUMP SCALED -{SCALED_FLAG}{n + 1} 0 1" for n in range(columns.shape[1]))


def flags(columns: Array) -> Iterator[str]:
    """Each TOA's, in microseconds."""
    form = "".join(f" -{SCALED_FLAG}{n + 1} %.7g" for n in range(columns.shape[1]))
    return (form % tuple(row) for row in columns.tolist())
