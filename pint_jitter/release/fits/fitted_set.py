"""One set of a release's TOAs after its fit, and what the record and the pages show of it."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from astropy.coordinates import Angle
from pint.models.parameter import AngleParameter

from pint_jitter.archives.epochs import DAY
from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.gaussian.likelihood import Solution, TimingResiduals
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.interop.pint.selections import label
from pint_jitter.output.tim.flags import SYSTEM_FLAG
from pint_jitter.release.fits import array_noise
from pint_jitter.release.fits import noise as release_noise
from pint_jitter.release.fits.array_model import ArrayModel
from pint_jitter.release.fits.noise import Process, Sampling, members_of
from pint_jitter.release.pages.figures import Averages, CorrectedTOAs
from pint_jitter.release.summary import OLDER, Fit, Parameter, PowerLaw, Scatter, SystemNoise


def _rms(values: Array, weights: Array) -> float:
    """Of those that the fit left free, or NaN."""
    free = np.isfinite(values)
    return (
        float(np.sqrt(np.average(values[free] ** 2, weights=weights[free])))
        if free.any()
        else np.nan
    )


def _move(parameter: Any, before: Any) -> float | None:
    if before is None or before.value is None:
        return None
    error = before.uncertainty if before.uncertainty_value else parameter.uncertainty
    return float(parameter.value - before.value) / float(error.to_value(parameter.units))


def _move_since(parameter: Any, record: Parameter | None) -> float | None:
    if record is None or record.unit != str(parameter.units) or not record.error:
        return None
    is_angle = isinstance(parameter, AngleParameter)
    value = Angle(record.value, parameter.units).value if is_angle else np.longdouble(record.value)
    return float(parameter.value - value) / record.error


@dataclass(frozen=True)
class FittedSet:
    """A PINT `model` at its best fit to some `toas`, and `notes` on what the fit had to hold.

    `stated` has the errors of the tim file and the `array`'s white noise. The `solution` has the
    fitted `white` noise too, and all the `processes`, of which the `red` ones were fitted.
    """

    model: Any
    toas: Any
    sampling: Sampling
    names: list[str]
    stated: TimingResiduals
    white: list[SystemNoise]
    red: list[PowerLaw]
    solution: Solution
    notes: list[str]
    array: ArrayModel
    processes: dict[str, Process]

    def solve(self, data: TimingResiduals, without: Container[str] = ()) -> Solution:
        kept = [own for kind, own in self.processes.items() if kind not in without]
        return release_noise.solved(data, kept)

    @property
    def in_stock_programs(self) -> TimingResiduals:
        """The errors that a program knows from the error column and the array's lines alone."""
        column = np.append(self.sampling.errors_us, self.sampling.dm_errors) ** 2
        none = {"blocks": self.stated.blocks[:, :0], "common": self.stated.common[:, :0]}
        return array_noise.with_white(
            self.array, self.sampling, replace(self.stated, variances=column, **none)
        )

    def flag(self, name: str) -> Array:
        """Each TOA's value, or empty text."""
        return np.array([row.get(name, "") for row in self.toas.table["flags"]])

    def selections(self, name: str) -> dict[str, Array]:
        """The TOAs that have each value of a flag, by the words that select them."""
        values = self.flag(name)
        if name == SYSTEM_FLAG:
            values[: self.array.older] = ""
        ordered = sorted(set(values.tolist()) - {""}, key=lambda value: (len(value), value))
        return {f"-{name} {value}": values == value for value in ordered}

    @property
    def efacs(self) -> Array:
        """Each TOA's."""
        by_system = {noise.system: noise.efac for noise in self.white}
        return np.array([by_system.get(system, 1.0) for system in self.sampling.systems.tolist()])

    def delays(self, kind: str) -> Array:
        """What the fit gave a red process, for each TOA."""
        columns = {name: own.columns for name, own in self.processes.items()}
        parts = np.split(self.solution.red, np.cumsum([own.shape[1] for own in columns.values()]))
        if kind not in columns:
            return np.zeros(len(self.toas))
        return columns[kind][: len(self.toas)] @ parts[[*columns].index(kind)]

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
        trend = np.vander(mjds - mjds.mean(), 3)[:, : 3 if self.processes else 1]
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

    def _parameters(self, plain: "FittedSet", last: Fit | None) -> Iterator[Parameter]:
        """Each move is in units of the error that it had before, if it had one."""
        given, fixed = (
            {label(model[name]): model[name] for name in model.params}
            for model in (self.array.model, plain.model)
        )
        earlier = {each.name: each for each in last.parameters} if last else {}
        for own in (self.model[name] for name in self.names if name != "Offset"):
            name = label(own)
            yield Parameter(
                name,
                str(own.units),
                own.str_quantity(own.quantity),
                float(own.uncertainty_value),
                _move(own, fixed[name]) or 0.0,
                _move(own, given.get(name)),
                _move_since(own, earlier.get(name)),
            )

    def record(self, plain: "FittedSet", last: Fit | None = None) -> Fit:
        """Its observations have the weights of the `plain` set. The `last` release had that fit."""
        averages, weights, groups = self.averages, plain.averages.errors_us**-2, []
        for name in dict.fromkeys(averages.groups[averages.groups != OLDER].tolist()):
            own = averages.groups == name
            rms = _rms(averages.residuals_us[own], weights[own])
            white = _rms((averages.sigmas * averages.errors_us)[own], weights[own])
            over_error = _rms(averages.stated_sigmas[own], np.ones(own.sum()))
            groups.append(Scatter(name, int(own.sum()), rms, white, over_error))
        parameters = list(self._parameters(plain, last))
        dof = self.sampling.rows - len(self.names)
        return Fit(
            len(self.toas), self.solution.chi2, dof, groups, parameters, self.white, self.red
        )
