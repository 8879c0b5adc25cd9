"""The marginal likelihood of the couplings, for sub-integrations and for observations.

It is that of r = M beta + F a + X c + white noise: "The couplings" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.trend import Projection, capped_squares
from pint_jitter.core.training.band_covariance import KnotProjection

# The prior on the couplings' width: leakage into real templates gives a median of 0.46, and a
# range of 0.04 to 1.8, which is about 1 in the logarithm.
_USUAL_WIDTH = 0.5
_LEAST_EVIDENCE = 1.0  # the log of a Bayes factor; below it, Jeffreys' "bare mention"
_OUTLIER_SIGMAS = 3  # beyond which a row's own residual sets its weight
_BACKGROUND_INDEX = 13 / 3  # of gravitational waves from black-hole binaries
# Across a band, couplings depart from their mean by about this share of it, with an error of this
# in the logarithm: from a fiftieth for jitter, to as much as the mean for a profile event.
_USUAL_DEPARTURE, _DEPARTURE_ERROR = 0.3, 2.0
# The logarithms of the white scale, the width and the red amplitude, and the red index. Then the
# logarithm of the departures' share, and the amplitude and index of the DM's red noise.
_BOUNDS = (-30, 3), (-6, 6), (-12, 4), (2, 7), (-8, 3), (-12, 4), (2, 7)


@dataclass(frozen=True)
class Posterior:
    """The mean and the `covariance` of the `couplings` (m,).

    At the peak of the likelihood, each coefficient has the rms `prior` (m + red terms,), and the
    white variances the factor `scale`.
    """

    couplings: Array
    covariance: Array
    prior: Array
    scale: float
    peak: Array
    find_evidence: Callable[[], float]

    @property
    def dm_index(self) -> float:
        return float(self.peak[-1])

    @property
    def evidence(self) -> float:
        """The log of the Bayes factor for any couplings. It takes a second fit, without them."""
        return self.find_evidence()

    @property
    def if_supported(self) -> Array:
        """The couplings, or zeros without evidence for them."""
        return self.couplings * (self.evidence > _LEAST_EVIDENCE)


class _Likelihood:
    """Of `residuals` on `columns`, which are so many `counts` of four kinds in turn.

    Those are the couplings, their departures, red noise, and red noise in the DM.
    """

    def __init__(
        self, residuals: Array, columns: Array, counts: tuple[int, ...], freedom: float
    ) -> None:
        triangle = np.linalg.qr(np.column_stack([columns, residuals])).R
        self.columns, self.residuals = triangle[:, :-1], triangle[:, -1]
        self.freedom = freedom
        kinds = np.repeat(np.arange(4), counts)
        log_cycles = np.log(np.concatenate([np.arange(count) // 2 + 1 for count in counts]))
        red, dm = kinds == 2, kinds == 3
        self.has_red = red.any()
        self.background = (red | dm) * np.exp(-_BACKGROUND_INDEX * log_cycles)
        # The logarithm of each column's free variance is linear in the parameters.
        exponents = [0 * kinds, 2 * (kinds < 2), 2 * red, -log_cycles * red]
        self.exponents = np.column_stack([*exponents, 2 * (kinds == 1), 2 * dm, -log_cycles * dm])

    def solve(self, point: Array) -> tuple[float, Array, Array, Array, Array]:
        """Minus its logarithm and the gradient, then the prior's rms and the posterior over it."""
        log_scale, free = point[0], np.exp(self.exponents @ point)
        prior = np.sqrt(free + self.background)
        columns = self.columns * prior / np.exp(log_scale / 2)
        residuals = self.residuals / np.exp(log_scale / 2)
        root = np.linalg.qr(np.vstack([columns, np.eye(len(prior))]), mode="r")
        inverse = np.linalg.inv(root)
        covariance = inverse @ inverse.T
        mean = inverse @ (residuals @ (columns @ inverse))
        chi2 = np.sum((residuals - columns @ mean) ** 2) + mean @ mean
        log_determinant = np.log(np.diag(root) ** 2).sum()
        errors = np.array([1, _DEPARTURE_ERROR])
        odd = (point[[1, 4]] - np.log([_USUAL_WIDTH, _USUAL_DEPARTURE])) / errors
        value = (chi2 + log_determinant + self.freedom * log_scale + odd @ odd) / 2
        by_term = (1 - np.diag(covariance) - mean**2) / 2
        gradient = by_term * free / prior**2 @ self.exponents
        gradient[0] = (self.freedom - chi2) / 2 - by_term.sum()
        gradient[[1, 4]] += odd / errors
        return value, gradient, prior, mean, covariance

    def peak(self, least_scale: float, near: Array | None = None) -> Array:
        """Red noise and couplings can stand in for each other, so it climbs from each."""
        total = np.log(self.residuals @ self.residuals / self.freedom + 1e-200)
        bounds = np.array(_BOUNDS, float)
        bounds[0] = np.maximum(bounds[0] + total, np.log(least_scale))
        starts = [
            [total, np.log(_USUAL_WIDTH), log_red, 3, np.log(_USUAL_DEPARTURE), log_red, 3]
            for log_red in ((-3, 1) if self.has_red else (0,))
        ]
        climbs = (
            scipy.optimize.minimize(
                lambda point: self.solve(point)[:2], start, jac=True, bounds=bounds
            )
            for start in (starts if near is None else [[0.0, *near[1:]]])
        )
        return np.asarray(min(climbs, key=lambda climb: climb.fun).x)


def fit_couplings(
    residuals: Array,
    amplitudes: Array,
    freedom: float,
    red: Array | None = None,
    least_scale: float = 1e-300,
    *,
    departures: int = 0,
    dm: Array | None = None,
    start: Posterior | None = None,
) -> Posterior:
    """All are whitened, with M taken out. One unit of `amplitudes` is as large as a shift.

    The last so many of those are for `departures`. `red` and `dm` have a sine and a cosine for each
    harmonic of the span. A background with the size of these columns is always allowed for, beside
    the red noise that is fitted. The white noise is at least `least_scale` times what they were
    whitened for. The fit may `start` from that of much the same data.
    """
    count = amplitudes.shape[1]
    slow = [amplitudes[:, :0] if columns is None else columns for columns in (red, dm)]
    counts = tuple(columns.shape[1] for columns in slow)
    columns = np.hstack([amplitudes, *slow])
    full = _Likelihood(residuals, columns, (count - departures, departures, *counts), freedom)
    peak = full.peak(least_scale, start.peak if start else None)
    value, _, prior, mean, covariance = full.solve(peak)

    def find_evidence() -> float:
        without = _Likelihood(residuals, columns[:, count:], (0, 0, *counts), freedom)
        return without.solve(without.peak(least_scale))[0] - value

    couplings = (prior * mean)[:count]
    covariance = (np.outer(prior, prior) * covariance)[:count, :count]
    return Posterior(couplings, covariance, prior, float(np.exp(peak[0])), peak, find_evidence)


def excess_variance(
    fit: Projection | KnotProjection,
    values: Array,
    known: Array,
    scale: Array,
    counted: Array | bool = True,
) -> float:
    """The V for which the residuals of `values` have the variances `known` + V `scale`."""
    squares = capped_squares(fit.normalised(values)) / fit.root**2
    freedom = fit.freedom * counted

    def surplus(excess: float) -> float:
        return float(np.vdot(freedom, squares / (known + excess * scale) - 1))

    if surplus(0) <= 0:
        return 0.0
    top = float(np.max(squares / scale))
    return top * scipy.optimize.brentq(lambda fraction: surplus(fraction * top), 0, 1, xtol=1e-16)


def robust_weights(fit: Projection | KnotProjection, values: Array, variances: Array) -> Array:
    """The inverse of the `variances`, but less for an outlier."""
    return 1 / np.maximum(variances, (fit.normalised(values) / fit.root / _OUTLIER_SIGMAS) ** 2)
