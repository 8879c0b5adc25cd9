"""Fit shifts with a timing model, red noise, further terms and an excess: eq. 4 of the method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.covariance import fit_covariance
from pint_jitter.core.gaussian.likelihood import NormalEquations, Solution, TimingResiduals
from pint_jitter.core.gaussian.priors import (
    Term,
    fit_laws,
    power_law,
    power_law_columns,
    prior_variances,
    waves,
)
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.core.training.profiles import Profiles
from pint_jitter.core.training.shapes import whitened_rows

_HARMONICS = 30  # of the span, as in timing arrays' noise models
_BACKGROUND_INDEX, _DM_INDEX = 13 / 3, 8 / 3  # of black-hole binaries, and of Kolmogorov's medium
# The coefficients, the weights and the excess each need the others. They are fitted in turn, until
# the variances change by less than this share.
_MOST_ROUNDS, _SETTLED = 30, 0.03
_ORDINARY = 8  # a profile keeps its weight while its chi-squared is within this of its mean


@dataclass(frozen=True)
class ShiftRows:
    """The rows of `whitened_rows` for the shifts of `profiles`."""

    profiles: Profiles
    reduce: Array
    roots: Array

    @classmethod
    def of(cls, profiles: Profiles, weights: Array, terms: int) -> "ShiftRows":
        return cls(profiles, *whitened_rows(profiles.terms[..., :terms], weights))

    def take(self, shifts: Array) -> Array:
        return np.vecdot(self.reduce, shifts[:, None])

    @cached_property
    def design(self) -> Array:
        """Orthonormal columns (n, terms, p)."""
        columns = (self.reduce @ self.profiles.design).reshape(self.roots[..., 0].size, -1)
        basis = Projection(columns, np.ones(len(columns))).basis
        return basis.reshape(*self.roots.shape[:2], -1)

    @property
    def has_timing_model(self) -> bool:
        return bool(self.design.size)

    @property
    def has_red_noise(self) -> bool:
        return self.has_timing_model and bool(np.ptp(self.profiles.times))

    @cached_property
    def _waves(self) -> Array:
        """They take at most half of the profiles, or white noise could not be told from them."""
        times = self.profiles.times
        cycles = np.arange(1, min(_HARMONICS, len(times) // 4) + 1)
        return waves(times - times.min(), cycles / np.ptp(times))

    def _in_rows(self, columns: Array, across: Array) -> Array:
        return _stacked(self.take(across)[..., None] * columns[:, None])

    def red_noise(self, size: float) -> list[Term]:
        """In the spin, and in the DM if the rows can tell."""
        if not self.has_red_noise:
            return []
        squares = self.profiles.squares
        spectra = [(np.ones_like(squares), _BACKGROUND_INDEX)]
        if self.roots.shape[1] > 1:
            spectra.append((squares / squares.mean(), _DM_INDEX))
        return [
            power_law(self._in_rows(self._waves, across), index, size) for across, index in spectra
        ]

    def _background(self, size: float) -> Array:
        return power_law_columns(size * self._waves, _BACKGROUND_INDEX)

    def background(self, size: float) -> Array:
        """Columns of unit normal coefficients, for the rows."""
        return self._in_rows(self._background(size), np.ones_like(self.profiles.squares))

    def slow_part(self, size: float) -> Projection:
        """What the timing model and such a background take of a series (n,)."""
        weights = np.full(len(self.roots), np.median(self.roots[:, 0, 0] ** 2))
        return Projection(self.profiles.design.mean(1), weights, self._background(size))

    def typical_size(self, values: Array, weights: Array | float = 1.0) -> float:
        """The rms of the band's residuals about the timing model."""
        gains = self.roots[:, 0, 0] ** 2
        say = weights * np.minimum(np.median(gains) / gains, 1)
        timing = Projection(_stacked(self.design), (say + 1e-12).repeat(values.shape[1]))
        left = timing.whitened(values.ravel())
        return float(np.sqrt((left @ left + 1) / (say @ gains)))


def _stacked(rows: Array) -> Array:
    return rows.reshape(rows.shape[0] * rows.shape[1], -1)


@dataclass(frozen=True)
class Regression:
    """A `solution` for rows that `whiten` takes to unit variance, and the `excess` that it leaves.

    The other profiles predict each one to within `total` (n, terms, terms), of which `others` is
    not the excess. It `misses` that prediction by so much, and keeps one of the `weights`.
    """

    solution: Solution
    laws: Array
    whiten: Array
    excess: Array
    misses: Array
    others: Array
    total: Array
    weights: Array

    @property
    def chi2(self) -> Array:
        return _chi2(self.misses, self.total)

    def unexplained(self, rows: ShiftRows, scales: Array) -> Array:
        """The part (n, terms) of the misses that the excess accounts for."""
        excess = rows.roots @ self.excess @ rows.roots.mT * scales[:, None, None]
        misses = self.misses * np.sqrt(self.weights)[:, None]
        return (excess @ np.linalg.solve(self.total, misses[..., None]))[..., 0]

    def misses_of(self, values: Array) -> Array:
        """The same for other rows (n, terms), scaled to be without the prediction's variance."""
        misses, prediction = _left_out(self.solution, self.whiten, values)
        return misses * np.sqrt(1 - prediction[:, :1, 0] / self.total[:, :1, 0])


def _chi2(values: Array, covariances: Array) -> Array:
    return np.vecdot(values, np.linalg.solve(covariances, values[..., None])[..., 0])


def _whitened(whiten: Array, columns: Array) -> Array:
    return _stacked(whiten @ columns.reshape(*whiten.shape[:2], -1))


def _left_out(solution: Solution, whiten: Array, values: Array) -> tuple[Array, Array]:
    """What the other profiles fail to predict of each, and the covariance of their prediction."""
    count, terms = values.shape
    taken = solution.taken.reshape(count, terms, -1)
    whitened = (whiten @ values[..., None])[..., 0]
    left = whitened - taken @ np.tensordot(whitened, taken, 2)
    room = np.linalg.inv(np.eye(terms) - (1 - 1e-9) * taken @ taken.mT)
    colour = np.linalg.inv(whiten)
    return (colour @ room @ left[..., None])[..., 0], colour @ (room - np.eye(terms)) @ colour.mT


def regress(
    rows: ShiftRows,
    values: Array,
    stated: Callable[[Array], Array],
    scales: Array,
    terms: Sequence[Term] = (),
    start: Regression | None = None,
) -> Regression:
    """Of `values` (n, terms), whose covariances are `stated` for the coefficients of the `terms`.

    Each profile's excess is multiplied by one of the `scales`. Where there are terms, a background
    as large as the residuals is never ruled out, so that they cannot absorb a signal. A like
    regression may give it a `start`.
    """
    count, size = values.shape
    counts = rows.profiles.counts
    roots = rows.roots * np.sqrt(scales)[:, None, None]
    rms = rows.typical_size(values, counts)
    excess = rms**2 / np.median(scales) * np.diag(0.3 ** np.arange(size))
    laws = None
    if start and start.excess.shape == excess.shape:
        excess = start.excess
        laws = start.laws if len(start.laws) == len(terms) + len(rows.red_noise(rms)) else None
    weights = np.ones(count)
    coefficients = np.zeros(sum(len(term.steps) for term in terms))
    no_blocks = scipy.sparse.csr_array((values.size, 1))
    before = np.inf
    for _ in range(_MOST_ROUNDS):
        own = stated(coefficients)
        white = own + roots @ excess @ roots.mT
        whiten = np.linalg.inv(np.linalg.cholesky(white))
        whiten *= np.sqrt(counts * weights + 1e-12)[:, None, None]
        whitened = partial(_whitened, whiten)
        rms = rows.typical_size(values, counts * weights)
        red = rows.red_noise(rms)
        background = rows.background(rms) if terms and red else np.zeros((values.size, 0))
        every = [replace(term, columns=whitened(term.columns)) for term in (*terms, *red)]
        data = TimingResiduals(
            values=whitened(values)[:, 0],
            design=whitened(rows.design),
            variances=np.ones(values.size),
            blocks=no_blocks,
            common=whitened(background),
        )
        equations = NormalEquations(data, [term.columns for term in every])
        laws = fit_laws(equations, every, laws)
        solution = Solution(equations, prior_variances(every, laws))
        coefficients = solution.red[: len(coefficients)]
        misses, prediction = _left_out(solution, whiten, values)
        others = own + prediction
        chi2 = _chi2(misses, white + prediction).clip(1e-9)
        weights = np.minimum((size + _ORDINARY) / chi2, 1) ** 2
        weighted = misses * np.sqrt(weights)[:, None]
        excess = fit_covariance(weighted, roots, others, counts, excess, steps=4)
        total = others + roots @ excess @ roots.mT
        if abs(before - (volume := np.linalg.slogdet(total)[1].mean())) < _SETTLED * size:
            break
        before = volume
    assert laws is not None
    return Regression(solution, laws, whiten, excess, misses, others, total, weights)
