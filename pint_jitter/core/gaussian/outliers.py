"""Find TOAs and observations that the others do not predict: "Outliers" in docs/release.md.

A suspect gets a variance of its own, so large that it no longer steers the fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.likelihood import Solution, WhiteTerm

SIGMAS = 5.0  # which Gaussian noise passes once in two million
_CHANCE = 5e-5  # in each tail of Student's t, which raises that limit where there are few data
_MAD = 1.4826  # the standard deviation of Gaussian values, over their median size
_LOOSE = 10  # a suspect's variance over its squared residual
_ROUNDS = 4  # of the noise; loud outliers inflate it enough to hide quiet ones
_REACH, _SHARE = (
    2,
    1 / 3,
)  # So many visits on either side, if two are this far off too, are a signal.

_OBSERVATION, _SUBINT, _TOA = _LEVELS = range(3)

Solver = Callable[[WhiteTerm], Solution]


@dataclass(frozen=True)
class Layout:
    """Sparse columns for the `sets` of rows that may be outliers, each of one of three `levels`.

    The observations come first, by their `systems` and then in time. Each set's is its `owner`.
    """

    sets: Any
    levels: Array
    owners: Array
    systems: Array

    @classmethod
    def of(
        cls, size: int, rows: Array, observations: Array, subints: Array, systems: Array
    ) -> "Layout":
        """Of these `rows` among so many. A set that a larger one has already is left out."""
        parts, larger = [], np.full(len(rows), np.inf)
        for level, labels in enumerate((observations, subints, rows)):
            _, firsts, labels, sizes = np.unique(
                labels * len(rows) + observations if level else labels,
                return_index=True,
                return_inverse=True,
                return_counts=True,
            )
            is_new = sizes < larger[firsts]
            sets = scipy.sparse.csc_array((np.ones(len(rows)), (rows, labels)), (size, len(sizes)))
            parts.append(
                (sets[:, is_new], np.full(is_new.sum(), level), observations[firsts[is_new]])
            )
            larger = sizes[labels]
        sets, levels, owners = zip(*parts, strict=True)
        return cls(
            scipy.sparse.hstack(sets, "csc"),
            np.concatenate(levels),
            np.concatenate(owners),
            systems,
        )

    def term(self, variances: Array) -> WhiteTerm:
        """For these further `variances` of the sets."""
        shared = np.flatnonzero(variances * (self.levels != _TOA))
        alone = self.sets @ (variances * (self.levels == _TOA))
        return WhiteTerm(alone, self.sets[:, shared] * np.sqrt(variances[shared]))


def _distances(layout: Layout, solve: Solver, variances: Array) -> tuple[Array, Array]:
    """How far each set is from what the rest predict, in sigma and in the residuals' unit.

    For a row that is no suspect, both are lower limits, which cost nothing to find.
    """
    solution = solve(layout.term(variances))
    exact = (layout.levels != _TOA) | (variances > 0)
    precisions = layout.sets.T @ (1 / solution.data.variances)
    precisions[exact] = solution.precisions(layout.sets[:, exact])
    pulls = layout.sets.T @ solution.pull
    left = np.maximum(1 - variances * precisions, np.finfo(float).eps)
    return pulls / np.sqrt(precisions * left), pulls / precisions


def _limits(layout: Layout, sigmas: Array, *, robust: bool) -> Array:
    """By system and level. `robust` ones follow the usual distance."""
    limits, systems = np.full(len(sigmas), np.inf), layout.systems[layout.owners]
    kinds = len(_LEVELS) * np.unique(systems, return_inverse=True)[1] + layout.levels
    for kind in np.unique(kinds):
        own = (kinds == kind) & np.isfinite(sigmas)
        if (freedom := own.sum() - 3) > 0:
            scale = min(_MAD * np.median(np.abs(sigmas[own])), 1) if robust else 1
            limits[own] = scale * max(SIGMAS, -scipy.special.stdtrit(freedom, _CHANCE))
    return limits


def _more_suspects(layout: Layout, solve: Solver, variances: Array, spared: Array) -> Array:
    """The worst come first, since they drag their neighbours along, and each at its best level."""
    variances = variances.copy()
    while True:
        sigmas, residuals = _distances(layout, solve, variances)
        limits = _limits(layout, sigmas, robust=True)
        sizes = np.where((np.abs(sigmas) > limits) & ~spared & (variances == 0), np.abs(sigmas), 0)
        if not sizes.any():
            return variances
        worst = np.zeros((len(layout.systems), len(_LEVELS)))
        np.maximum.at(worst, (layout.owners, layout.levels), sizes)
        chosen = (sizes > sizes.max() / 2) & (worst.argmax(1)[layout.owners] == layout.levels)
        variances[chosen] = _LOOSE * residuals[chosen] ** 2


def _is_lasting(layout: Layout, sigmas: Array) -> Array:
    """Whether the visits around a set are off too: the same way, or at its level in scatter."""
    sigmas, count = np.nan_to_num(sigmas), len(layout.systems)
    cells = layout.owners * len(_LEVELS) + layout.levels
    scatters = np.zeros((count, len(_LEVELS)))
    scatters.flat[np.unique(cells)] = scipy.ndimage.median(np.abs(sigmas), cells, np.unique(cells))
    numbers = np.arange(count)
    firsts = np.searchsorted(layout.systems, layout.systems)
    lasts = np.searchsorted(layout.systems, layout.systems, "right") - 1
    starts = np.maximum(np.minimum(numbers - _REACH, lasts - 2 * _REACH), firsts)
    near = starts[:, None] + np.arange(2 * _REACH + 1)
    is_other = (near <= lasts[:, None]) & (near != numbers[:, None])
    near = np.minimum(near, count - 1)[layout.owners]
    levels = layout.levels[:, None]
    alike = sigmas[near] * np.sign(sigmas)[:, None]
    theirs = np.where(levels == _OBSERVATION, alike, _MAD * scatters[near, levels])
    return np.sum(is_other[layout.owners] & (theirs > _SHARE * np.abs(sigmas)[:, None]), 1) >= 2


@dataclass(frozen=True)
class Outliers:
    """Which rows are far off `alone` or with their sub-integration, and which as a `whole`.

    That is an observation. The `lasting` ones are far off too, but so are the visits around them.
    """

    alone: Array
    whole: Array
    lasting: Array


def find_outliers(
    layout: Layout, first: Solver, measure: Callable[[WhiteTerm], Solver], spared: Array
) -> Outliers:
    """The `first` solver has the noise of all the data, which `measure` finds again without some.

    No row of an observation that is `spared` is one.
    """
    solve, spared = first, spared[layout.owners]
    variances = np.zeros(len(spared))
    lasting = np.zeros(len(spared), bool)
    for _ in range(_ROUNDS):
        more = _more_suspects(layout, solve, variances, spared)
        if np.array_equal(more, variances):
            break
        variances, solve = more, measure(layout.term(more))
    while variances.any():
        sigmas, _ = _distances(layout, solve, variances)
        variances *= np.abs(sigmas) > _limits(layout, sigmas, robust=False)
        if not (taken_back := (variances > 0) & _is_lasting(layout, sigmas)).any():
            break
        # The rest are judged by the noise that the fit will really have.
        lasting, variances = lasting | taken_back, variances * ~taken_back
        solve = measure(layout.term(variances))
    whole = layout.sets @ (variances * (layout.levels == _OBSERVATION)) > 0
    return Outliers(
        (layout.sets @ variances > 0) & ~whole, whole, layout.sets @ (1.0 * lasting) > 0
    )
