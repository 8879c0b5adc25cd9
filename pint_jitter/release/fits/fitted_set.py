"""Fit one set of a release's TOAs: PINT's residuals and design matrix, with fitted noise."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pint_jitter.archives.epochs import DAY
from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.common.errors import naming_file
from pint_jitter.core.gaussian.likelihood import Solution, TimingResiduals
from pint_jitter.core.gaussian.priors import Term, solve
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.interop.pint.calling import read_toas, through_pint
from pint_jitter.interop.pint.many_toas import read_many
from pint_jitter.interop.pint.selections import label
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.release.fits import noise as release_noise
from pint_jitter.release.fits.noise import Sampling, members_of
from pint_jitter.release.fits.timing_model import (
    Linearised,
    converge,
    linearise,
    prepare,
    with_position,
)
from pint_jitter.release.pages.figures import Averages, CorrectedTOAs
from pint_jitter.release.summary import Fit, Parameter, PowerLaw, Scatter, SystemNoise

_MARGIN_DAYS = 1e-4  # of START and FINISH, which is more than any clock's correction
# The noise is measured again if the timing model was far enough from linear to change chi-squared.
_MOST_ROUNDS, _SAME_CHI2 = 3, 0.3
_OUTLIER_SIGMAS = 5.0  # which Gaussian noise passes once in two million TOAs


def _rms(values: Array, weights: Array) -> float:
    """Of those that the fit left free, or NaN."""
    free = np.isfinite(values)
    return (
        float(np.sqrt(np.average(values[free] ** 2, weights=weights[free])))
        if free.any()
        else np.nan
    )


@dataclass(frozen=True)
class FittedSet:
    """A PINT `model` at its best fit to some `toas`, and `notes` on what the fit had to hold.

    `stated` has the errors of the tim file alone, and the `solution` has the fitted noise too.
    """

    model: Any
    toas: Any
    sampling: Sampling
    names: list[str]
    stated: TimingResiduals
    red_terms: dict[str, Term]
    white: list[SystemNoise]
    red: list[PowerLaw]
    solution: Solution
    notes: list[str]

    def solve(self, data: TimingResiduals) -> Solution:
        return solve(
            data, [*self.red_terms.values()], release_noise.as_laws(self.sampling, self.red)
        )

    def flag(self, name: str) -> Array:
        """Each TOA's value, or empty text."""
        return np.array([row.get(name, "") for row in self.toas.table["flags"]])

    def selections(self, name: str) -> dict[str, Array]:
        """The TOAs that have each value of a flag, by the words that select them."""
        values = self.flag(name)
        ordered = sorted(set(values.tolist()) - {""}, key=lambda value: (len(value), value))
        return {f"-{name} {value}": values == value for value in ordered}

    @property
    def efacs(self) -> Array:
        """Each TOA's."""
        by_system = {noise.system: noise.efac for noise in self.white}
        return np.array([by_system[system] for system in self.sampling.systems.tolist()])

    def delays(self, kind: str) -> Array:
        """What the fit gave a red process, for each TOA."""
        first, count = 0, len(self.toas)
        for name, term in self.red_terms.items():
            if name == kind:
                return term.columns[:count] @ self.solution.red[first:][: term.columns.shape[1]]
            first += term.columns.shape[1]
        return np.zeros(count)

    def outliers(self) -> tuple[Array, Array]:
        """Which TOAs are far off by themselves, and which with their whole observation."""
        solution, labels = self.solution, self.sampling.observations
        alone = (solution.pull * np.sqrt(solution.data.variances))[: len(labels)]
        together = self.averages.sigmas[labels]
        return np.abs(alone) > _OUTLIER_SIGMAS, np.abs(together) > _OUTLIER_SIGMAS

    @property
    def groups(self) -> Array:
        """Each TOA's, with which its system's name begins."""
        return np.char.partition(self.sampling.systems, ".")[:, 0]

    @cached_property
    def averages(self) -> Averages:
        sampling, labels, count = self.sampling, self.sampling.observations, len(self.toas)
        weights = 1 / self.solution.data.variances[:count]
        shares = weights / np.bincount(labels, weights)[labels]
        means = members_of(labels, sampling.rows).T * sampling.padded(shares)
        data = self.solution.data
        variances = means.power(2) @ data.variances + (means @ data.blocks).power(2).sum(1)
        residuals = np.bincount(
            labels, shares * (self.solution.residuals[:count] - self.delays("dm"))
        )
        mjds, members = (
            np.bincount(labels, shares * sampling.seconds) / DAY,
            members_of(labels, sampling.rows),
        )
        trend = np.vander(mjds - mjds.mean(), 3)[:, : 3 if self.red else 1]
        return Averages(
            self.groups[np.unique(labels, return_index=True)[1]],
            mjds,
            Projection(trend, 1 / variances).remove(residuals),
            residuals - np.bincount(labels, shares * self.delays("red")),
            np.sqrt(variances),
            self.solution.sigmas_of_means(members),
            self.solve(self.stated).sigmas_of_means(members),
        )

    def corrections(self, orbit_days: float | None) -> CorrectedTOAs:
        """The orbit is the model's, or else a sinusoid of `orbit_days`."""
        sampling, model, flags = self.sampling, self.model, self.toas.table["flags"]
        days, start = sampling.seconds / DAY, 0.0
        if model.is_binary:
            start = float(model["TASC" if "TASC" in model.params else "T0"].value)
        orbits = np.asarray(model.get_barycentric_toas(self.toas).value - start, float)
        orbits /= orbit_days or np.nan
        values = np.array([row.get("jitcorr", "nan") for row in flags], float)
        columns = self.groups, sampling.observations, days, orbits, sampling.frequencies_mhz
        found = CorrectedTOAs(*columns, values, sampling.errors_us**-2)
        return take_rows(found, np.isfinite(values))

    def _parameter(self, name: str, other: "FittedSet") -> Parameter:
        own, theirs = self.model[name], other.model[name]
        error = float(own.uncertainty_value)
        moved = float(own.value - theirs.value) / float(theirs.uncertainty_value or error)
        return Parameter(label(own), str(own.units), own.str_quantity(own.quantity), error, moved)

    def record(self, plain: "FittedSet") -> Fit:
        """Its observations have the weights of the `plain` set, from which its parameters move."""
        averages, weights, groups = self.averages, plain.averages.errors_us**-2, []
        for name in dict.fromkeys(averages.groups.tolist()):
            own = averages.groups == name
            rms = _rms(averages.residuals_us[own], weights[own])
            white = _rms((averages.sigmas * averages.errors_us)[own], weights[own])
            over_error = _rms(averages.stated_sigmas[own], np.ones(own.sum()))
            groups.append(Scatter(name, int(own.sum()), rms, white, over_error))
        parameters = [self._parameter(name, plain) for name in self.names if name != "Offset"]
        dof = self.sampling.rows - len(self.names)
        return Fit(
            len(self.toas), self.solution.chi2, dof, groups, parameters, self.white, self.red
        )


def _solve_at(
    data: TimingResiduals, terms: dict[str, Term], laws: Array, at: Linearised
) -> Solution:
    return solve(replace(data, values=at.values, design=at.design), [*terms.values()], laws)


def fit_set(
    par: TimingModel, tim: str, start: FittedSet | None = None, *, new_portrait: bool = False
) -> FittedSet:
    """The TOAs in the text of a tim file. It may `start` from a fit of the same profiles.

    FD terms were measured with the par file's own templates, so a `new_portrait` frees them.
    """
    with naming_file(par.name), through_pint(par.name, "PINT could not fit it to these TOAs"):
        model, notes = (start.model, start.notes) if start else par.in_pint_alone(tim)
        model = with_position(model)
        toas = read_many(tim, partial(read_toas, model=model))
        sampling = Sampling.of(model, toas)
        if not start:
            red, dm = (bool(sampling.harmonics(kind)) for kind in ("red", "dm"))
            model, more = prepare(model, toas, red=red, dm=dm, fd=new_portrait)
            notes += more
        at = linearise(model, toas)
        stated = release_noise.stated(sampling, toas, at)
        # Each wideband TOA has a frequency of its own, which correction changes.
        known = start.red_terms if start and not toas.wideband else {}
        terms = known or release_noise.red_terms(sampling, stated)
        for _ in range(_MOST_ROUNDS):
            white, laws = release_noise.measure_noise(sampling, stated, terms)
            noisy = release_noise.with_white(sampling, stated, white)
            solved = partial(_solve_at, noisy, terms, release_noise.as_laws(sampling, laws))
            expected = solved(at).chi2
            model, at, solution, held = converge(model, toas, at, solved)
            stated, notes = replace(stated, values=at.values, design=at.design), notes + held
            if abs(solution.chi2 - expected) < _SAME_CHI2:
                break
        mjds = toas.get_mjds().value
        model.START.value, model.FINISH.value = mjds.min() - _MARGIN_DAYS, mjds.max() + _MARGIN_DAYS
        model.NTOA.value, model.DMDATA.value = len(toas), toas.wideband
    return FittedSet(model, toas, sampling, at.names, stated, terms, white, laws, solution, notes)
