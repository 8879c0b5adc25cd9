"""A release's noise, between the arrays of its likelihood and the lines of PINT's par file."""

from collections.abc import Collection, Container, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from pint.models.noise_model import get_ecorr_epochs

from pint_jitter.archives.dispersion import dispersion_delay
from pint_jitter.archives.epochs import DAY
from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.likelihood import (
    NormalEquations,
    Solution,
    TimingResiduals,
    WhiteTerm,
)
from pint_jitter.core.gaussian.noise import count_visits, fit_noise
from pint_jitter.core.gaussian.priors import Term, power_law, prior_variances, waves
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.interop.couplings import flag_errors
from pint_jitter.output.tim.flags import GROUP_FLAG, SYSTEM_FLAG, duration_of
from pint_jitter.release.fits.timing_model import Linearised
from pint_jitter.release.summary import OLDER, PowerLaw, SystemNoise

_YEAR = 365.25 * DAY
REFERENCE_MHZ = 1400.0  # of PINT's red noise in the DM
# Each process's usual index, its most harmonics, and the visits that each one takes. The
# channels tell a DM from white noise, so its harmonics may use up all the visits.
_PROCESSES = {"red": (13 / 3, 30, 4), "dm": (8 / 3, 100, 2)}
_LEAST_BAND = 0.02  # of the frequency, under which a DM is no different from other red noise
_ABSORBED = 1e-3  # of a process's variance; a timing model that leaves less has DMX for it
_SYSTEM_FLAGS = ("sys", "group", "f", "be")  # of the arrays, from the finest
_GAP_SECONDS = 3600.0  # between the observations of one system


def members_of(labels: Array, rows: int) -> Any:
    """A sparse column for each label from 0 up. Negative ones, and further `rows`, are in none."""
    at = np.flatnonzero(labels >= 0)
    return scipy.sparse.csr_array((np.ones(len(at)), (at, labels[at])), (rows, labels.max() + 1))


@dataclass(frozen=True)
class Sampling:
    """When and how each TOA was taken. `seconds` are of TDB, and `dm_errors` are any wideband ones.

    The first so many TOAs are `older` ones, whose systems are those of their flags. Those
    of back ends that record `at_once` have one group's name there.
    """

    seconds: Array
    frequencies_mhz: Array
    systems: Array
    errors_us: Array
    dm_errors: Array
    older: int
    at_once: Array
    durations_s: Array

    @classmethod
    def of(cls, model: Any, toas: Any, older: int) -> "Sampling":
        flags = toas.table["flags"]
        theirs = (next(filter(None, map(row.get, _SYSTEM_FLAGS)), "") for row in flags[:older])
        systems = [
            *(f"{OLDER}.{name}" for name in theirs),
            *(row[SYSTEM_FLAG] for row in flags[older:]),
        ]
        return cls(
            toas.get_tdb_seconds(dtype=np.float64),
            model.barycentric_radio_freq(toas).to_value("MHz").astype(float),
            np.array(systems),
            toas.get_errors().to_value("us"),
            1e6 * toas.get_dm_errors().value if toas.wideband else np.zeros(0),
            older,
            np.array([""] * older + [row.get(GROUP_FLAG, "") for row in flags[older:]]),
            np.array([duration_of(row.get("tobs", "")) for row in flags]),
        )

    @property
    def rows(self) -> int:
        return len(self.seconds) + len(self.dm_errors)

    def padded(self, values: Array) -> Array:
        """Values of the TOAs, and zeros for any DMs."""
        return np.concatenate([values, np.zeros((len(self.dm_errors), *values.shape[1:]))])

    def _runs(self, names: Array) -> Array:
        order = np.lexsort([self.seconds, names])
        new = np.diff(self.seconds[order]) > _GAP_SECONDS
        new |= names[order][1:] != names[order][:-1]
        return np.append(0, np.cumsum(new))[np.argsort(order)]

    @cached_property
    def observations(self) -> Array:
        """A number for each TOA's, by system and then in order of time."""
        return self._runs(self.systems)

    def of_system(self, system: str) -> Array:
        """Its TOAs. It may be a group whose back ends record at once."""
        return (self.systems == system) | (self.at_once == system)

    def spans(self, system: str) -> dict[str, Array]:
        """Labels for its observations, and for the sub-integrations that back ends share."""
        own = self.of_system(system)
        if not SystemNoise(system).is_shared:
            return {"observation": self.observations[own]}
        subints = np.zeros(own.sum(), int)
        for number, rows in enumerate(
            get_ecorr_epochs(self.seconds[own], np.median(self.durations_s[own]) / 2, 1)
        ):
            subints[rows] = number
        return {"observation": self._runs(self.at_once)[own], "subint": subints}

    def harmonics(self, kind: str) -> int:
        _, most, visits_each = _PROCESSES[kind]
        low, high = self.frequencies_mhz.min(), self.frequencies_mhz.max()
        if kind == "dm" and not (len(self.dm_errors) or high > (1 + _LEAST_BAND) * low):
            return 0
        visits = count_visits(self.seconds / DAY)
        return min(most, visits // visits_each) * (visits >= _PROCESSES["red"][2])

    def columns(self, kind: str, harmonics: int) -> Array:
        cycles = np.arange(1, harmonics + 1) / np.ptp(self.seconds)
        columns = waves(self.seconds - self.seconds.min(), cycles)
        if kind == "red":
            return self.padded(columns)
        dms = columns[: len(self.dm_errors)] / dispersion_delay(1.0, REFERENCE_MHZ)
        return np.vstack([columns * (REFERENCE_MHZ / self.frequencies_mhz[:, None]) ** 2, dms])


def stated(sampling: Sampling, toas: Any, found: Linearised) -> TimingResiduals:
    """With the errors that the tim file gives."""
    errors = flag_errors(toas.table["flags"])
    own = np.where(np.isnan(errors.own), sampling.errors_us, errors.own)
    none = scipy.sparse.csr_array((len(sampling.dm_errors), errors.blocks.shape[1]))
    return TimingResiduals(
        found.values,
        found.design,
        np.append(own, sampling.dm_errors) ** 2,
        scipy.sparse.vstack([errors.blocks, none], "csr"),
        sampling.padded(errors.common),
    )


def red_terms(sampling: Sampling, data: TimingResiduals, kinds: Container[str]) -> dict[str, Term]:
    timing, terms = Projection(data.design, 1 / data.variances), {}
    for kind, (index, _, _) in _PROCESSES.items():
        if kind in kinds and (harmonics := sampling.harmonics(kind)):
            columns = sampling.columns(kind, harmonics)
            whole = np.sum((columns[:, -2:] * timing.root[:, None]) ** 2)
            if np.sum(timing.whitened(columns[:, -2:]) ** 2) > _ABSORBED * whole:
                terms[kind] = power_law(columns, index)
    return terms


def ecorr_epochs(sampling: Sampling, selected: Array) -> Array:
    """PINT's, which have two or more TOAs."""
    rows, labels = np.flatnonzero(selected), np.full(len(sampling.seconds), -1)
    for number, members in enumerate(get_ecorr_epochs(sampling.seconds[rows])):
        labels[rows[members]] = number
    return labels


def white_terms(sampling: Sampling, system: str) -> dict[str, WhiteTerm]:
    """By the fields of `SystemNoise`, and one for each kind of span that has several epochs.

    A group has only those that its back ends share.
    """
    own, rows = sampling.of_system(system), sampling.rows
    epochs = ecorr_epochs(sampling, own)
    none = scipy.sparse.csr_array((rows, 0))
    terms = {}
    if not SystemNoise(system).is_shared:
        terms["equad_us"] = WhiteTerm(sampling.padded(1.0 * own), none)
        terms["efac"] = WhiteTerm(sampling.padded(own * sampling.errors_us**2), none)
        if len(sampling.dm_errors):
            terms["dmefac"] = WhiteTerm(np.append(0 * own, own * sampling.dm_errors**2), none)
    if epochs.max() >= 0:
        terms["ecorr_us"] = WhiteTerm(np.zeros(rows), members_of(epochs, rows))
    counts = {_epochs_of(sampling, system)}
    for name, span in sampling.spans(system).items():
        labels = np.full(len(own), -1)
        labels[own] = np.unique(span, return_inverse=True)[1]
        if labels.max() + 1 < max(counts) and labels.max() + 1 not in counts:
            terms[name] = WhiteTerm(np.zeros(rows), members_of(labels, rows))
            counts.add(labels.max() + 1)
    return terms


def _epochs_of(sampling: Sampling, system: str) -> int:
    """How many it has, with the TOAs that are alone."""
    own = sampling.of_system(system)
    epochs = ecorr_epochs(sampling, own)
    return int(epochs.max() + 1 + np.count_nonzero(own & (epochs < 0)))


def _spread(sampling: Sampling, system: str, sizes: dict[str, float]) -> float:
    """No line can join a span's epochs, so each gets enough for their mean to be right."""
    spans = sampling.spans(system).items()
    each = sum(sizes.get(name, 0) / len(np.unique(labels)) for name, labels in spans)
    return each * _epochs_of(sampling, system)


def _system_noise(
    sampling: Sampling, system: str, sizes: dict[str, dict[str, float]]
) -> SystemNoise:
    """What is spread goes into an ECORR, or else into the EQUAD of each system."""
    own, group = sizes[system], sampling.at_once[sampling.of_system(system)][0]
    spreads = {
        name: _spread(sampling, name, sizes[name]) for name in sizes.keys() & {system, group}
    }
    alone = sum(spread for name, spread in spreads.items() if "ecorr_us" not in sizes[name])
    efac = np.sqrt(1 + own.get("efac", 0))
    values = (
        efac,
        np.sqrt(own["equad_us"] + alone) / efac if "equad_us" in own else 0,
        np.sqrt(own["ecorr_us"] + spreads[system]) if "ecorr_us" in own else 0,
        np.sqrt(1 + own.get("dmefac", 0)),
    )
    return SystemNoise(system, *(float(f"{value:.4g}") for value in values))


def log_scale(span_seconds: float, index: float) -> float:
    """The logarithm of the first harmonic's rms in microseconds, for an amplitude of 1."""
    years = span_seconds / _YEAR
    return float(np.log(1e6 * _YEAR * years ** ((index - 1) / 2) / (np.sqrt(12) * np.pi)))


def measure_noise(
    sampling: Sampling, data: TimingResiduals, red: dict[str, Term]
) -> tuple[list[SystemNoise], list[PowerLaw]]:
    """Of our systems and of the `red` terms, rounded as a par file will give them."""
    names = [*sampling.systems[sampling.older :].tolist(), *filter(None, sampling.at_once.tolist())]
    terms = {system: white_terms(sampling, system) for system in dict.fromkeys(names)}
    systems = np.array([system for system, own in terms.items() for _ in own])
    found = fit_noise(
        data, [*red.values()], [t for own in terms.values() for t in own.values()], systems
    )
    sizes = {
        name: dict(zip(own, found.sizes[systems == name], strict=True))
        for name, own in terms.items()
    }
    white = [_system_noise(sampling, system, sizes) for system in terms]
    laws = []
    for (kind, term), (size, index) in zip(red.items(), found.laws.tolist(), strict=True):
        amplitude = (size - log_scale(np.ptp(sampling.seconds), round(index, 2))) / np.log(10)
        laws.append(
            PowerLaw(kind, round(float(amplitude), 2), round(index, 2), term.columns.shape[1] // 2)
        )
    return white, laws


@dataclass(frozen=True)
class Process:
    """Noise that is a sum of `columns`, whose coefficients have these `variances`."""

    columns: Array
    variances: Array

    @classmethod
    def of(cls, sampling: Sampling, term: Term, law: PowerLaw) -> "Process":
        size = law.log10_amplitude * np.log(10) + log_scale(np.ptp(sampling.seconds), law.index)
        return cls(term.columns, prior_variances([term], np.array([[size, law.index]])))


def solved(data: TimingResiduals, processes: Collection[Process]) -> Solution:
    variances = np.concatenate([np.zeros(0), *(own.variances for own in processes)])
    return Solution(NormalEquations(data, [own.columns for own in processes]), variances)


def with_white(
    sampling: Sampling, data: TimingResiduals, white: list[SystemNoise]
) -> TimingResiduals:
    for noise in white:
        sizes = {"efac": noise.efac**2 - 1, "equad_us": (noise.efac * noise.equad_us) ** 2}
        sizes |= {"ecorr_us": noise.ecorr_us**2, "dmefac": noise.dmefac**2 - 1}
        terms = white_terms(sampling, noise.system)
        data = data.with_white([*terms.values()], [sizes.get(name, 0) for name in terms])
    return data


def noise_lines(white: list[SystemNoise], red: list[PowerLaw]) -> Iterator[str]:
    for noise in white:
        flag = GROUP_FLAG if noise.is_shared else SYSTEM_FLAG
        yield from (f"{k} -{flag} {noise.system} {v}" for k, v in noise.terms.items())
    for law in red:
        stem = f"TN{law.kind.upper()}"
        yield from (f"{stem}AMP {law.log10_amplitude}", f"{stem}GAM {law.index}")
        yield f"{stem}C {law.harmonics}"
