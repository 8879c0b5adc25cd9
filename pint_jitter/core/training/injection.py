"""Signals to inject, and how much of one is recovered: "The proof" in docs/release.md."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.core.shapes.fourier import TWO_PI, advance
from pint_jitter.core.shapes.model import FIXED, GTM
from pint_jitter.core.training.steps import Trained
from pint_jitter.core.training.validation import HeldOutFits, contiguous_blocks

SIGNALS = ("background", "annual", "orbital", "dm")
_INDICES = {"background": 13 / 3, "dm": 8 / 3}  # of black-hole binaries, and of Kolmogorov's medium
_HARMONICS = 60  # of twice the span, so that red noise does not repeat within it
_YEAR_DAYS = 365.25
_DRAWS = 16  # to choose from, which finds a sinusoid's worst phase to within a few degrees
_NUISANCE = 10  # times the signal: how far training again may move the zeros and the spin


@dataclass(frozen=True)
class Signal:
    """Sinusoids of `cycles_per_day` and complex `amplitudes`, less a polynomial `trend`.

    Days count from `start_mjd`. A DM has this size at `reference_mhz`, which is otherwise 0.
    """

    start_mjd: float
    cycles_per_day: Array
    amplitudes: Array
    trend: Array
    reference_mhz: float

    def __call__(self, mjds: Array, frequencies_mhz: Array) -> Array:
        """The two broadcast."""
        days, where = np.unique(mjds - self.start_mjd, return_inverse=True)
        waves = np.exp(1j * TWO_PI * np.outer(days, self.cycles_per_day)) @ self.amplitudes
        delays = (waves.real - np.polyval(self.trend, days))[where]
        if not self.reference_mhz:
            return delays * np.ones_like(frequencies_mhz)
        return delays * (self.reference_mhz / frequencies_mhz) ** 2


@dataclass(frozen=True)
class Baseline:
    """Corrected TOAs with no signal injected. Their `weights` are those that a fit would give.

    One observation's mean has the error `size`, which each signal gets as its rms.
    """

    mjds: Array
    frequencies_mhz: Array
    corrections: Array
    weights: Array
    size: float

    @classmethod
    def of(
        cls, mjds: Array, frequencies_mhz: Array, corrections: Array, weights: Array
    ) -> "Baseline":
        """No observation gets more weight than the median one, so that a few cannot decide."""
        labels = np.unique(mjds, return_inverse=True)[1]
        totals = np.bincount(labels, weights)
        weights = weights * np.minimum(np.median(totals) / totals, 1)[labels]
        return cls(mjds, frequencies_mhz, corrections, weights, float(np.median(totals) ** -0.5))

    @cached_property
    def _nuisance(self) -> Projection:
        places = (self.mjds - self.mjds.mean()) / (self.mjds.std() or 1)
        columns = np.vander(places, 3)
        if self.frequencies_mhz.min() > 0:
            dm = (self.frequencies_mhz.mean() / self.frequencies_mhz) ** 2
            columns = np.column_stack([columns, dm])
        return Projection(columns[:, :0], self.weights, _NUISANCE * self.size * columns)

    def _draws(self, kind: str, orbit_days: float) -> Iterator[Signal]:
        start, rng = self.mjds.min(), np.random.default_rng(SIGNALS.index(kind))
        reference = float(np.mean(self.frequencies_mhz**-2.0) ** -0.5) if kind == "dm" else 0.0
        if kind not in _INDICES:
            cycles = np.array([1 / (_YEAR_DAYS if kind == "annual" else orbit_days)])
            for phase in np.arange(_DRAWS) * np.pi / _DRAWS:
                amplitude = np.sqrt(2) * self.size * np.exp([1j * phase])
                yield Signal(start, cycles, amplitude, np.zeros(1), reference)
            return
        days, harmonics = np.unique(self.mjds), np.arange(1, _HARMONICS + 1)
        cycles = harmonics / (2 * np.ptp(days))
        for _ in range(_DRAWS):
            amplitudes = rng.standard_normal(2 * _HARMONICS).view(complex)
            amplitudes *= harmonics ** (-_INDICES[kind] / 2)
            # The spin takes a quadratic, so only the rest is a signal.
            values = Signal(start, cycles, amplitudes, np.zeros(1), 0.0)(days, days)
            trend = np.polyfit(days - start, values, 2)
            scale = self.size / np.std(values - np.polyval(trend, days - start))
            yield Signal(start, cycles, scale * amplitudes, scale * trend, reference)

    def hardest(self, kind: str, orbit_days: float) -> Signal:
        """Of several signals of this kind, the one that looks most like the correction."""
        corrections = self._nuisance.whitened(self.corrections)

        def likeness(signal: Signal) -> float:
            values = self._nuisance.whitened(signal(self.mjds, self.frequencies_mhz))
            return float(abs(values @ corrections) / np.linalg.norm(values))

        return max(self._draws(kind, orbit_days), key=likeness)

    def recovered(self, signal: Signal, moves: Array) -> tuple[float, float]:
        """Over injected, from how far each TOA moved. The error is from blocks of time."""
        injected = signal(self.mjds, self.frequencies_mhz)
        pull = self._nuisance.whitened(injected) * self._nuisance.root
        ratio = pull @ moves / (pull @ injected)
        left = pull * self._nuisance.remove(moves - ratio * injected)
        times, rank = np.unique(self.mjds.round(6), return_inverse=True)
        parts = np.bincount(contiguous_blocks(len(times))[rank], left) / (pull @ injected)
        return float(ratio), float(parts.std(ddof=1) * np.sqrt(len(parts)))


def retimed(trained: Trained, delays: Array) -> tuple[Array, Array, Array]:
    """Train on observations that are later by `delays` (n, sub-bands), and time them.

    It gives their plain and corrected shifts, and their weights in a fit. Jitter is learned about
    each segment's trend, where no slow signal reaches, so it is kept.
    """
    changes = trained.changes
    assert changes
    fit, model = changes.fit, changes.model
    if fit.kind.has_shifts:
        moved = replace(fit, seen=replace(fit.seen, shifts=fit.seen.shifts + delays))
        again = moved.of(~changes.bad).fit(changes.fitted.regression).model
        level = again.changes.delaying(delays=bool(model.changes.delays.any()))
        level = replace(level, excess=model.changes.excess, leftover=model.changes.leftover)
        model = replace(model, changes=level, uncertainty=again.uncertainty)
    harmonics = advance(fit.profiles.harmonics, -delays, model.npol).astype(np.complex64)
    late = replace(fit.profiles, harmonics=harmonics)
    timed = HeldOutFits(late, [model], np.zeros(len(late), int), trained.training.template).timed()
    shared = np.einsum("nss->ns", timed.shared[:, GTM]) * timed.used.sum(1, keepdims=True)
    weights = timed.used * timed.trusted[:, None] / (timed.variances[:, GTM] + shared)
    return timed.shifts[:, FIXED], timed.shifts[:, GTM], weights
