"""Fit a set of a release's TOAs: PINT's residuals and design matrix, with fitted noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.gaussian.likelihood import Solution, TimingResiduals, WhiteTerm
from pint_jitter.core.gaussian.outliers import Layout, Outliers, Solver, find_outliers
from pint_jitter.core.gaussian.priors import Term
from pint_jitter.interop.pint.many_toas import retimed
from pint_jitter.release.fits import array_noise
from pint_jitter.release.fits import noise as release_noise
from pint_jitter.release.fits.array_model import ArrayModel
from pint_jitter.release.fits.fitted_set import FittedSet
from pint_jitter.release.fits.noise import Process, Sampling
from pint_jitter.release.fits.timing_model import (
    Linearised,
    converge,
    linearise,
    prepare,
    residuals,
)
from pint_jitter.release.summary import PowerLaw, SystemNoise

_MARGIN_DAYS = 1e-4  # of START and FINISH, which is more than any clock's correction
# The noise is measured again if the timing model was far enough from linear to change chi-squared.
_MOST_ROUNDS, _SAME_CHI2 = 3, 0.3
_CALLED_FOR = 18.5  # the gain in chi-squared that chance gives two power laws once in a thousand
_ADDED = (
    "our TOAs show red noise or DM variations that the par file lacks, so power laws are fitted to "
    "all TOAs, which moves the spin and the DM's terms; add the array's own lines to prevent that"
)


@dataclass(frozen=True)
class Problem:
    """Some `toas`, and a `model` for them that is linearised `at` its values.

    The noise that is to be measured has the `terms`, and the array's has the `given` columns.
    """

    array: ArrayModel
    model: Any
    toas: Any
    notes: list[str]
    sampling: Sampling
    at: Linearised
    stated: TimingResiduals
    terms: dict[str, Term]
    given: dict[str, Array]

    def measure(self) -> tuple[list[SystemNoise], list[PowerLaw]]:
        data = self.stated.with_common(self.given.values())
        return release_noise.measure_noise(self.sampling, data, self.terms)

    def processes(self, red: list[PowerLaw]) -> dict[str, Process]:
        fitted = {law.kind: Process.of(self.sampling, self.terms[law.kind], law) for law in red}
        return fitted | {k: Process(own, np.ones(own.shape[1])) for k, own in self.given.items()}

    def solve(self, white: list[SystemNoise], red: list[PowerLaw], at: Linearised) -> Solution:
        data = replace(self.stated, values=at.values, design=at.design)
        data = release_noise.with_white(self.sampling, data, white)
        return release_noise.solved(data, self.processes(red).values())


def _stated(array: ArrayModel, sampling: Sampling, toas: Any, at: Linearised) -> TimingResiduals:
    return array_noise.with_white(array, sampling, release_noise.stated(sampling, toas, at))


def _posed(array: ArrayModel, toas: Any, kinds: Sequence[str], *, new_portrait: bool) -> Problem:
    sampling = Sampling.of(array.model, toas, array.older)
    model, at, notes = prepare(array.model, toas, array.older, kinds, new_portrait=new_portrait)
    stated = _stated(array, sampling, toas, at)
    terms = release_noise.red_terms(sampling, stated, kinds)
    given = array_noise.processes(array, sampling, model, toas)
    return Problem(array, model, toas, array.warnings + notes, sampling, at, stated, terms, given)


def _is_called_for(problem: Problem, kinds: Sequence[str]) -> bool:
    """Whether our TOAs show any of these processes, where the older ones have the array's noise."""
    sampling = problem.sampling
    ours = np.arange(sampling.rows)[:, None] % len(sampling.seconds) >= sampling.older
    terms = release_noise.red_terms(sampling, problem.stated, kinds)
    terms = {kind: replace(term, columns=ours * term.columns) for kind, term in terms.items()}
    if not terms:
        return False
    without, with_them = (
        own.solve(*own.measure(), own.at).deviance
        for own in (problem, replace(problem, terms=terms))
    )
    return without - with_them > _CALLED_FOR


def pose(array: ArrayModel, toas: Any, *, new_portrait: bool) -> Problem:
    """An array's model gains a power law only if it lacks one that our own TOAs call for."""
    sampling = Sampling.of(array.model, toas, array.older)
    kinds = [kind for kind in array.lacks if sampling.harmonics(kind)]
    if array.older and not array.needs_dm:
        problem = _posed(array, toas, [], new_portrait=new_portrait)
        if not _is_called_for(problem, kinds):
            return problem
        array = replace(array, warnings=[*array.warnings, _ADDED])
    return _posed(array, toas, kinds, new_portrait=new_portrait)


def pose_again(first: Problem, start: FittedSet, lines: Sequence[str]) -> Problem:
    """For other `lines` of our profiles, from the fit of the `first` problem."""
    array, model = start.array, start.model
    toas = retimed(start.toas, np.arange(len(start.toas)), lines)
    sampling, terms, given = Sampling.of(model, toas, array.older), first.terms, first.given
    if toas.wideband:  # Each has a frequency of its own, which correction changes.
        stated = _stated(array, sampling, toas, at := linearise(model, toas))
        terms = release_noise.red_terms(sampling, stated, terms)
        given = array_noise.processes(array, sampling, model, toas)
    else:
        at = Linearised(residuals(model, toas), start.stated.design, start.names)
        stated = _stated(array, sampling, toas, at)
    return Problem(array, model, toas, start.notes, sampling, at, stated, terms, given)


def outliers(problem: Problem, start: FittedSet, spared: Array) -> Outliers:
    """Among our TOAs, from the fit of them all. None is of an observation with a `spared` one."""
    sampling, at = (
        problem.sampling,
        Linearised(start.stated.values, start.stated.design, start.names),
    )
    rows = np.arange(sampling.older, len(sampling.seconds))
    _, firsts, labels = np.unique(
        sampling.observations[rows], return_index=True, return_inverse=True
    )
    names = [f"{row['name']} {row.get('subint')}" for row in start.toas.table["flags"][rows]]
    subints = np.unique(names, return_inverse=True)[1]
    layout = Layout.of(sampling.rows, rows, labels, subints, sampling.systems[rows[firsts]])

    def loosened(term: WhiteTerm) -> Problem:
        return replace(problem, stated=start.stated.with_white([term], [1]))

    def solver(white: list[SystemNoise], red: list[PowerLaw]) -> Solver:
        def solve(term: WhiteTerm) -> Solution:
            is_same = white is start.white and not (term.variances.any() or term.members.nnz)
            return start.solution if is_same else loosened(term).solve(white, red, at)

        return solve

    first = solver(start.white, start.red)
    spared = np.bincount(labels, spared) > 0
    return take_rows(
        find_outliers(layout, first, lambda term: solver(*loosened(term).measure()), spared), rows
    )


def fit(problem: Problem) -> FittedSet:
    model, at, notes, toas = problem.model, problem.at, problem.notes, problem.toas
    for _ in range(_MOST_ROUNDS):
        white, red = problem.measure()
        solve = partial(problem.solve, white, red)
        expected = (solution := solve(at)).chi2
        model, at, solution, held = converge(model, toas, at, solve, solution)
        problem = replace(
            problem, stated=replace(problem.stated, values=at.values, design=at.design)
        )
        notes = notes + held
        if abs(solution.chi2 - expected) < _SAME_CHI2:
            break
    mjds = toas.get_mjds().value
    model.START.value, model.FINISH.value = mjds.min() - _MARGIN_DAYS, mjds.max() + _MARGIN_DAYS
    model.NTOA.value, model.DMDATA.value = len(toas), toas.wideband
    return FittedSet(
        model,
        toas,
        problem.sampling,
        at.names,
        problem.stated,
        white,
        red,
        solution,
        notes,
        problem.array,
        problem.processes(red),
    )
