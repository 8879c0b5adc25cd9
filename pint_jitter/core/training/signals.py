"""Everything in timing residuals that no coupling may learn from.

That is the timing model's free parameters, and whatever signal it lacks.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.special import fdtrc

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import TWO_PI
from pint_jitter.core.training.residuals import Residuals
from pint_jitter.core.training.series import NEAR_WORST, WILD_SIGMAS
from pint_jitter.core.training.trend import Projection, capped_squares, robust_sigma

# Harmonics of the span are always fitted: as many as gravitational-wave searches use, if there
# are enough observations for each. More are tried a few at a time.
_HARMONICS, _ROWS_PER_HARMONIC, _MORE_HARMONICS = 15, 8, 3
MIN_FREEDOM = 12  # left to the couplings; fewer give a variance to no better than 40%
_LEAST_LEFT = 1 / 3  # of the observations, as degrees of freedom that added terms must leave
CHANCE = 1e-3  # that a term is added for noise
_OVERSAMPLING = 4  # of the periodogram, so that a line is within an eighth of a cycle of a trial
_FREQUENCIES = 512  # tried at once, which bounds the memory
_MAX_ROUNDS = 200  # each adds a term or drops outliers; this only bounds the time


def excess_variance(fit: Projection, values: Array, known: Array, scale: Array) -> float:
    """The V for which the residuals of `values` have the variances `known` + V `scale`."""
    squares = capped_squares(fit.normalised(values)) / fit.root**2

    def surplus(excess: float) -> float:
        return float(fit.freedom @ (squares / (known + excess * scale) - 1))

    if surplus(0) <= 0:
        return 0.0
    top = float(np.max(squares / scale))
    return top * scipy.optimize.brentq(lambda fraction: surplus(fraction * top), 0, 1, xtol=1e-16)


def weighted_fit(
    columns: Array, values: Array, known: Array, scale: Array
) -> tuple[Projection, float]:
    """A fit whose weights include the `excess_variance` of its own residuals, and that excess."""
    excess = float(np.median(known))
    for _ in range(2):
        fit = Projection(columns, 1 / (known + excess * scale))
        excess = excess_variance(fit, values, known, scale)
    return fit, excess


def chance_of_gain(fit: Projection, values: Array, columns: Array) -> float:
    """How often noise would gain as much from these further `columns`: an F test."""
    left, added = fit.whitened(values), fit.whitened(columns)
    scale = np.maximum(np.linalg.norm(columns.T * fit.root, axis=1), 1e-300)
    vectors, singular, _ = np.linalg.svd(added / scale, full_matrices=False)
    along = left @ vectors[:, singular > 1e-6]
    freedom, rest = fit.freedom.sum() - len(along), left @ left - along @ along
    if not len(along) or freedom < 1:
        return 1.0
    return float(fdtrc(len(along), freedom, np.mean(along**2) * freedom / max(rest, 1e-300)))


def _waves(position: Array, cycles: Array) -> Array:
    angles = TWO_PI * np.outer(position, cycles)
    return np.hstack([np.sin(angles), np.cos(angles)])


def _strongest_lines(fit: Projection, values: Array, position: Array) -> Array:
    """The cycles in the span of the sinusoid that best fits each column of `values`."""
    trials = np.arange(1, _OVERSAMPLING * len(position)) / _OVERSAMPLING
    left, gains = fit.whitened(values), []
    for cycles in np.array_split(trials, -(-len(trials) // _FREQUENCIES)):
        sines, cosines = np.hsplit(fit.whitened(_waves(position, cycles)), 2)
        floor = 1e-6 * np.sum(fit.root**2)
        sines /= np.sqrt(np.sum(sines**2, 0) + floor)
        cosines -= sines * np.sum(sines * cosines, 0)
        cosines /= np.sqrt(np.sum(cosines**2, 0) + floor)
        gains.append((sines.T @ left) ** 2 + (cosines.T @ left) ** 2)
    return trials[np.vstack(gains).argmax(0)]


@dataclass(frozen=True)
class _Term:
    """Columns that may be added, the chance that noise calls for them, and the noise they bring."""

    chance: float
    columns: Array
    variances: Array | float = 0.0
    harmonics: int = 0


@dataclass(frozen=True)
class Signals:
    """The `columns` (n, p) to fit with the couplings, and the rows that are `kept` as no outliers.

    `variances` (n,) is the error of the DM that was taken out.
    """

    columns: Array
    kept: Array
    variances: Array


class SignalSearch:
    """Starts from the timing model, a quadratic and some harmonics, and adds what the data need."""

    def __init__(self, data: Residuals) -> None:
        self.data, count = data, len(data.times)
        self.position = (data.times - data.times.min()) / max(np.ptp(data.times), 1e-300) - 0.5
        self.harmonics = min(_HARMONICS, count // _ROWS_PER_HARMONIC)
        waves = _waves(self.position, np.arange(1, self.harmonics + 1))
        self.smooth = np.hstack([self.position[:, None] ** np.arange(3), waves])
        self.columns = np.hstack([data.design, self.smooth])

    @property
    def freedom(self) -> float:
        return float(Projection(self.columns, np.ones(len(self.columns))).freedom.sum())

    def _dispersion(self) -> list[tuple[Array, Array | float]]:
        """The delays that the slow and the fast part of the measured DM imply, with variances."""
        data, measured = self.data, np.isfinite(self.data.slope_variances)
        if measured.sum() < self.smooth.shape[1] + MIN_FREEDOM:
            return []
        known = np.minimum(data.slope_variances, 1e12 * data.slope_variances[measured].max())
        fit, excess = weighted_fit(self.smooth, data.slopes, known, np.ones(len(known)))
        fast, kept = fit.remove(data.slopes), excess / (excess + known)
        return [
            ((data.slopes - fast) * data.levers, 0.0),
            (kept * fast * data.levers, kept * known * data.levers**2),
        ]

    def _line(self, fit: Projection, values: Array, cycles: float, kept: Array) -> _Term:
        waves = _waves(self.position, np.array([cycles]))
        chance = chance_of_gain(fit, values, waves[kept]) * 2 * len(values)
        # The further two columns make up for the gap between trial frequencies.
        return _Term(chance, np.hstack([waves, waves * self.position[:, None]]))

    def _terms(self, fit: Projection, values: Array, kept: Array) -> Iterator[_Term]:
        (cycles,) = _strongest_lines(fit, values[:, None], self.position[kept])
        yield self._line(fit, values, cycles, kept)
        for more in (_MORE_HARMONICS, max(self.harmonics, 2 * _MORE_HARMONICS)):
            waves = _waves(self.position, self.harmonics + np.arange(1, more + 1))
            yield _Term(chance_of_gain(fit, values, waves[kept]), waves, harmonics=more)
        for delays, variances in self._dispersion():
            yield _Term(chance_of_gain(fit, values, delays[kept, None]), delays[:, None], variances)

    def _add_best(self, fit: Projection, terms: list[_Term]) -> _Term | None:
        spare = round(fit.freedom.sum()) - max(MIN_FREEDOM, _LEAST_LEFT * len(self.columns))
        useful = [t for t in terms if t.chance < CHANCE and t.columns.shape[1] <= spare]
        if not useful:
            return None
        best = min(useful, key=lambda term: term.chance)
        self.columns = np.hstack([self.columns, best.columns])
        self.harmonics += best.harmonics
        return best

    def _add_lines_of_shape(self, amplitudes: Array) -> None:
        """A shape that repeats, as over a year, could not be told from a signal that does too."""
        every = np.ones(len(amplitudes), bool)
        while amplitudes.size:
            fit = Projection(self.columns, np.ones(len(every)))
            pairs = zip(amplitudes.T, _strongest_lines(fit, amplitudes, self.position), strict=True)
            if not self._add_best(fit, [self._line(fit, *pair, every) for pair in pairs]):
                return

    def run(self, values: Array, known: Array, amplitudes: Array) -> Signals:
        """For residuals `values` of `known` variances, fitted together with the `amplitudes`."""
        self._add_lines_of_shape(amplitudes)
        kept, added = np.ones(len(values), bool), np.zeros(len(values))
        for _ in range(_MAX_ROUNDS):
            columns = np.hstack([self.columns, amplitudes])[kept]
            fit = weighted_fit(columns, values[kept], (known + added)[kept], np.ones(kept.sum()))[0]
            # One outlier drags its neighbours along, so only the worst go in each round.
            sizes = np.abs(fit.normalised(values[kept]))
            limit = WILD_SIGMAS * max(float(robust_sigma(sizes[fit.freedom > 0.05])), 1)
            wild = sizes > max(limit, NEAR_WORST * sizes.max())
            if wild.any() and fit.freedom.sum() - wild.sum() >= MIN_FREEDOM:
                kept[np.flatnonzero(kept)[wild]] = False
            elif term := self._add_best(fit, list(self._terms(fit, values[kept], kept))):
                added += term.variances
            else:
                break
        return Signals(self.columns, kept, added)
