"""Size the noise lines that stand in for the shared errors, where a program cannot read flags.

A fit's parameters are linear in the residuals, so each one's variance is linear in the lines'. A
linear program brings those closest to the true ones, and none may fall far short.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.likelihood import Solution, TimingResiduals, WhiteTerm
from pint_jitter.interop.pint.selections import label
from pint_jitter.release.fits.fitted_set import FittedSet
from pint_jitter.release.fits.noise import members_of
from pint_jitter.release.summary import InProgram

_LEAST, _MOST = 0.92, 1.4  # times a parameter's exact error: the first must hold, the second should
_NEAR = 0.97, 1.05  # within which the first sizes are kept
# The costs of passing the limit and of falling short of the true error, over that of exceeding it.
_TOO_LARGE, _TOO_SMALL = 30, 3
_MOST_ROUNDS, _SETTLED = 5, 0.97  # New lines change the fit's weights, which may lower an error.
_WORTH_RED_NOISE = 0.1  # of the cost


@dataclass(frozen=True)
class Line:
    """The `start` of an ECORR or an EQUAD, the `rows` that it selects, and its `term` at 1 us."""

    start: str
    rows: Array
    term: WhiteTerm


@dataclass(frozen=True)
class Sizes:
    """The variance of each `white` line, and the name and the variance of any `red` columns."""

    white: dict[str, float]
    red: Any
    red_variance: float
    solution: Solution


def equad_line(fit: FittedSet, start: str, rows: Array, efacs: Array | float) -> Line:
    none = scipy.sparse.csr_array((fit.sampling.rows, 0))
    return Line(start, rows, WhiteTerm(fit.sampling.padded(rows * np.square(efacs)), none))


def _variances(term: WhiteTerm, weights: Array) -> Array:
    """What it gives the sums of the residuals with these `weights` (n, sums), dense or sparse."""
    return np.asarray(term.variances @ weights**2 + ((term.members.T @ weights) ** 2).sum(0))


def _all_variances(data: TimingResiduals, weights: Array) -> Array:
    white = _variances(WhiteTerm(data.variances, data.blocks), weights)
    return white + np.sum((data.common.T @ weights) ** 2, 0)


def _of_observations(
    fit: FittedSet, base: TimingResiduals, levels: Sequence[Line], lines: Sequence[Line]
) -> Array:
    """The shares (levels, 1 + lines) of their true variance that observations' means are given.

    The first column is that of the `base`. These keep the errors right for terms that a user adds.
    """
    exact, labels = fit.solution.data, fit.sampling.observations
    means = members_of(labels, fit.sampling.rows) / exact.variances[:, None]
    terms = [WhiteTerm(base.variances, base.blocks), *(line.term for line in lines)]
    shares = np.column_stack([_variances(term, means) for term in terms])
    shares /= _variances(WhiteTerm(exact.variances, exact.blocks), means)[:, None]
    rows = [shares[labels[level.rows]].mean(0) for level in levels]
    return np.reshape(rows, (len(levels), len(terms)))


def _closest(
    known: Array, aims: Array, means: tuple[Array, Array], slopes: Array
) -> tuple[float, Array]:
    """The cost, and the x for which the shares `known` + `slopes` x are nearest to the `aims`."""
    count, lines = slopes.shape
    of_means = np.pad(means[1], ((0, 0), (0, lines - means[1].shape[1])))
    units = np.maximum(np.vstack([slopes, of_means]).max(0), 1e-300)
    slopes = slopes / units
    each, none = np.eye(count), np.zeros((count, 1))
    # The unknowns are the sizes, each parameter's miss, and how far the largest is over the limit.
    constraints = [
        ([slopes, -each, none], aims - known),
        ([-slopes, -each / _TOO_SMALL, none], known - aims),
        ([slopes, 0 * each, none - 1], _MOST**2 - known),
        ([-slopes, 0 * each, none], (known - _LEAST**2) * slopes.any(1)),
        (
            [-of_means / units, np.zeros((len(of_means), count + 1))],
            (means[0] - _LEAST**2) * of_means.any(1),
        ),
    ]
    rows, limits = zip(*constraints, strict=True)
    costs = np.concatenate([np.full(lines, 1e-3), np.full(count, 1 / count), [_TOO_LARGE]])
    best = scipy.optimize.linprog(costs, np.block(list(rows)), np.concatenate(limits))
    return (best.fun, best.x[:lines] / units) if best.success else (np.inf, np.eye(lines)[0])


def size_lines(
    fit: FittedSet,
    base: TimingResiduals,
    levels: Sequence[Line],
    others: Sequence[Line],
    red: Mapping[Any, Callable[[], Array]] | None = None,
    shortfall: Callable[[Solution], Array] | None = None,
) -> Sizes:
    """For a program that knows the `base` covariance. It may also have one of the `red` columns.

    The lines of the `levels` are scaled together, from the sizes that their observations call for.
    The `shortfall` of a fit with those alone may give the red columns instead.
    """
    lines, red = [*levels, *others], dict(red or {})
    shares = _of_observations(fit, base, levels, lines)
    called_for = np.maximum(1 - shares[:, 0], 0) / shares[:, 1 : 1 + len(levels)].sum(1)
    mixture = scipy.linalg.block_diag(called_for[:, None], np.eye(len(others)))
    means = shares[:, 0], shares[:, 1:] @ mixture

    def solved(scales: Array, chosen: Any = None, variance: float = 0) -> Sizes:
        white = {line.start: size for line, size in zip(lines, mixture @ scales, strict=True)}
        data = base.with_white([line.term for line in lines], [*white.values()])
        if variance > 0:
            data = replace(data, common=np.hstack([data.common, variance**0.5 * red[chosen]()]))
        return Sizes(white, chosen if variance > 0 else None, variance, fit.solve(data))

    sizes = solved(np.eye(1 + len(others))[0])
    if not lines:
        return sizes
    if shortfall:
        red["shortfall"] = cache(partial(shortfall, sizes.solution))
    wanted = np.array(fit.names) != "Offset"
    exact = fit.solution.errors[wanted] ** 2
    for limits in (_NEAR, *[(_SETTLED * _LEAST, _MOST)] * _MOST_ROUNDS):
        weights, stated = sizes.solution.weights[:, wanted], sizes.solution.errors[wanted] ** 2
        if np.all((stated > limits[0] ** 2 * exact) & (stated < limits[1] ** 2 * exact)):
            break
        of_red_noise = stated - _all_variances(sizes.solution.data, weights)
        known, true = (
            (of_red_noise + _all_variances(data, weights)) / exact
            for data in (base, fit.solution.data)
        )
        slopes = np.transpose([_variances(line.term, weights) / exact for line in lines]) @ mixture
        closest = partial(_closest, known, np.minimum(true, _MOST**2), means)
        cost, best = closest(slopes)
        cost, choice = cost - _WORTH_RED_NOISE, (best, None, 0.0)
        for name, columns in red.items() if cost > 0 else ():
            more = np.sum((columns().T @ weights) ** 2, 0) / exact
            own_cost, best = closest(np.column_stack([slopes, more]))
            if own_cost < cost:
                cost, choice = own_cost, (best[:-1], name, best[-1])
        sizes = solved(*choice)
    return sizes


def compared(fit: FittedSet, other: Solution) -> list[InProgram]:
    """Each parameter's error and move in the `other` fit, over its exact error."""
    errors = fit.solution.errors
    results = zip(fit.names, other.errors / errors, other.step / errors, strict=True)
    return [
        InProgram(label(fit.model[name]), float(ratio), float(moved))
        for name, ratio, moved in results
        if name != "Offset"
    ]
