"""The offset and slow trend of each archive: nuisances that training must not learn from."""

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import TWO_PI, wrap

LEAST_FREEDOM = 0.05  # so that a residual that the fit leaves nothing of is not magnified
_MAX_DEGREE = 3  # a wrong spin or orbit is a cubic over an hour or so
_ROWS_PER_DEGREE, _DEGREE_CHI2 = 10, 9  # what a term past the line needs: enough rows, and 3 sigma
_GOOD_LINE = 0.95  # of the best line's coherence: the loss for a drift a sixth of a turn off
_ROBUST_ROUNDS, _CAUCHY_SIGMAS = 5, 3  # Cauchy's weights, which lose 3% on Gaussian data
_ROUNDING = 1e-12  # of shifts in turns, which is all that a trend leaves of an earlier one
_INDEPENDENT = 1e-9  # a smaller singular value of unit columns is rounding


def robust_sigma(values: Array) -> Array:
    """The standard deviation about zero, from the median absolute value of each column."""
    return 1.4826 * np.median(np.abs(values), axis=0)


def capped_squares(values: Array, sigmas: float = 6) -> Array:
    """Squares that one strange value cannot dominate. Gaussian ones never reach the default."""
    return np.minimum(values**2, (sigmas * robust_sigma(values)) ** 2)


class Groups:
    """Runs of rows that share a label."""

    def __init__(self, labels: Array) -> None:
        self.starts = np.flatnonzero(np.diff(labels, prepend=labels[0] - 1))
        self.sizes = np.diff(self.starts, append=len(labels))

    def spread(self, values: Array) -> Array:
        return np.repeat(values, self.sizes, 0)

    def total(self, values: Array) -> Array:
        """Each row's group sum."""
        return self.spread(np.add.reduceat(values, self.starts, 0))

    def scaled(self, times: Array) -> Array:
        """Times mapped onto -1 to 1 within each group."""
        low, high = (self.spread(f.reduceat(times, self.starts)) for f in (np.minimum, np.maximum))
        return (2 * (times - low) - (high - low)) / np.where(high > low, high - low, 1)


class Projection:
    """Takes a weighted least-squares fit of `columns` (n, p) out of values.

    The coefficients of any `random` columns have a unit normal prior, as in a Gaussian process.
    """

    def __init__(self, columns: Array, weights: Array, random: Array | None = None) -> None:
        self.root = np.sqrt(weights)
        scaled = columns * self.root[:, None]
        scaled /= np.maximum(np.linalg.norm(scaled, axis=0), 1e-300)
        vectors, singular, _ = np.linalg.svd(scaled, full_matrices=False)
        self.basis = vectors[:, singular > _INDEPENDENT]
        if random is not None:
            vectors, singular, _ = np.linalg.svd(self.whitened(random), full_matrices=False)
            self.basis = np.hstack([self.basis, vectors * singular / np.hypot(singular, 1)])

    @property
    def freedom(self) -> Array:
        """The fraction of each row's variance that removing the fit leaves."""
        return np.maximum(1 - self._taken(), 0)

    def _taken(self) -> Array:
        """A term that the prior shrinks leaves the square of what it keeps."""
        return self.basis**2 @ (2 - np.sum(self.basis**2, 0))

    def whitened(self, values: Array) -> Array:
        """Residuals (n,) or (n, columns) times the root of their weights."""
        return (self.remove(values).T * self.root).T

    def remove(self, values: Array) -> Array:
        """`values` (n,) or (n, columns), less the fit to each column."""
        fitted = self.basis @ (self.basis.T @ (values.T * self.root).T)
        return values - (fitted.T / self.root).T

    def normalised(self, values: Array) -> Array:
        """Whitened residuals, restored to their full variance."""
        return (self.whitened(values).T / np.sqrt(np.maximum(self.freedom, LEAST_FREEDOM))).T


class Trend(Projection):
    """A weighted polynomial in time for each group.

    It is a line, or up to a cubic for a group in which `guide` clearly calls for one.
    """

    def __init__(self, labels: Array, times: Array, weights: Array, guide: Array) -> None:
        self.groups = groups = Groups(labels)
        self.root = np.sqrt(weights)
        position, sizes = groups.scaled(times), groups.spread(groups.sizes)
        columns: list[Array] = []
        for degree in range(_MAX_DEGREE + 1):
            column = self.root * position**degree
            for earlier in columns:
                column = column - earlier * groups.total(earlier * column)
            norm = groups.total(column**2)
            allowed = norm > 1e-12 * groups.total(weights)
            if degree > 1:
                allowed &= sizes >= _ROWS_PER_DEGREE * degree
            columns.append(np.where(allowed, column / np.sqrt(np.where(allowed, norm, 1)), 0))
        self.basis = np.stack(columns, 1)
        scatter = self.remove(guide) * self.root
        variance = np.sum(scatter**2) / max(self.freedom.sum(), 1) + _ROUNDING**2 * weights.mean()
        strength = groups.total(self.basis * (guide * self.root)[:, None]) ** 2
        wanted = np.logical_or.accumulate(strength[:, :1:-1] > _DEGREE_CHI2 * variance, 1)[:, ::-1]
        self.basis[:, 2:] *= wanted

    def _taken(self) -> Array:
        return np.sum(self.basis**2, 1)

    def shares_in(self, row: int) -> Array:
        """Each row's in the value of the trend at this one, if all are of one group."""
        return self.basis @ self.basis[row] * self.root / self.root[row]

    def remove(self, values: Array) -> Array:
        result = values.reshape(len(values), -1) * self.root[:, None]
        for column in self.basis.T[:, :, None]:
            if column.any():
                result -= column * self.groups.total(column * result)
        return (result / self.root[:, None]).reshape(values.shape)


def _unwrap(shifts: Array, labels: Array, times: Array) -> Array:
    """Add whole turns so that each group follows its best line, of up to four turns of drift."""
    groups = Groups(labels)
    position = groups.scaled(times)
    slopes = np.linspace(-2, 2, 65)
    slopes = slopes[np.argsort(np.abs(slopes), kind="stable")]
    waves = np.exp(1j * TWO_PI * (shifts[:, None] - position[:, None] * slopes))
    sums = np.add.reduceat(waves, groups.starts)
    # A few rows fit many steep lines equally well, so the gentlest good one wins.
    best = np.argmax(np.abs(sums) > _GOOD_LINE * np.abs(sums).max(1, keepdims=True), 1)
    offsets = np.angle(sums[np.arange(len(best)), best]) / TWO_PI
    line = groups.spread(offsets) + groups.spread(slopes[best]) * position
    return line + wrap(shifts - line)


def robust_trend(shifts: Array, weights: Array, labels: Array, times: Array) -> Array:
    """Each group's `Trend` through shifts that may wrap, of which some may be wild."""
    shifts = _unwrap(shifts, labels, times)
    left = Trend(labels, times, weights, 0 * shifts).remove(shifts)
    for _ in range(_ROBUST_ROUNDS):
        sizes = left * np.sqrt(weights)
        kept = weights / (1 + (sizes / (_CAUCHY_SIGMAS * robust_sigma(sizes) + 1e-300)) ** 2)
        left = Trend(labels, times, kept, shifts).remove(shifts)
    return shifts - left
