"""The marginal likelihood of the couplings, for sub-integrations and for observations.

It is that of r = M beta + F a + X c + white noise: "The couplings" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.training.trend import Projection, capped_squares

# The prior on the couplings' width: leakage into real templates gives a median of 0.46, and a
# range of 0.04 to 1.8, which is about 1 in the logarithm.
_USUAL_WIDTH = 0.5
_LEAST_EVIDENCE = 1.0  # the log of a Bayes factor; below it, Jeffreys' "bare mention"
_OUTLIER_SIGMAS = 3  # beyond which a row's own residual sets its weight
_BACKGROUND_INDEX = 13 / 3  # of gravitational waves from black-hole binaries
# The logarithms of the white scale, the width and the red amplitude, and the red index.
_BOUNDS = (-30, 3), (-6, 6), (-12, 4), (2, 7)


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
    find_evidence: Callable[[], float]

    @property
    def evidence(self) -> float:
        """The log of the Bayes factor for any couplings. It takes a second fit, without them."""
        return self.find_evidence()

    @property
    def if_supported(self) -> Array:
        """The couplings, or zeros without evidence for them."""
        return self.couplings * (self.evidence > _LEAST_EVIDENCE)


class _Likelihood:
    """Of `residuals` on `count` amplitudes and then the red terms, which make up the `columns`."""

    def __init__(self, residuals: Array, columns: Array, count: int, freedom: float) -> None:
        triangle = np.linalg.qr(np.column_stack([columns, residuals])).R
        self.columns, self.residuals = triangle[:, :-1], triangle[:, -1]
        self.count = count
        self.freedom = freedom
        self.log_cycles = np.log(np.arange(columns.shape[1] - count) // 2 + 1)

    def solve(self, point: Array) -> tuple[float, Array, Array, Array, Array]:
        """Minus its logarithm and the gradient, then the prior's rms and the posterior over it."""
        log_scale, log_width, log_red, index = point
        free = np.exp(2 * log_red - index * self.log_cycles)
        red = free + np.exp(-_BACKGROUND_INDEX * self.log_cycles)
        prior = np.append(np.full(self.count, np.exp(log_width)), np.sqrt(red))
        columns = self.columns * prior / np.exp(log_scale / 2)
        residuals = self.residuals / np.exp(log_scale / 2)
        root = np.linalg.qr(np.vstack([columns, np.eye(len(prior))]), mode="r")
        inverse = np.linalg.inv(root)
        covariance = inverse @ inverse.T
        mean = inverse @ (residuals @ (columns @ inverse))
        chi2 = np.sum((residuals - columns @ mean) ** 2) + mean @ mean
        log_determinant = np.log(np.diag(root) ** 2).sum()
        odd = log_width - np.log(_USUAL_WIDTH)
        value = (chi2 + log_determinant + self.freedom * log_scale + odd**2) / 2
        by_term = (1 - np.diag(covariance) - mean**2) / 2
        by_red = by_term[self.count :] * free / red
        gradient = [
            (self.freedom - chi2) / 2 - by_term.sum(),
            2 * by_term[: self.count].sum() + odd,
            2 * by_red.sum(),
            -by_red @ self.log_cycles,
        ]
        return value, np.array(gradient), prior, mean, covariance

    def peak(self, least_scale: float) -> Array:
        """Red noise and couplings can stand in for each other, so it climbs from each."""
        start = (
            np.log(self.residuals @ self.residuals / self.freedom + 1e-200),
            np.log(_USUAL_WIDTH),
        )
        bounds = np.array(_BOUNDS, float)
        bounds[0] = np.maximum(bounds[0] + start[0], np.log(least_scale))
        climbs = (
            scipy.optimize.minimize(
                lambda point: self.solve(point)[:2], [*start, log_red, 3], jac=True, bounds=bounds
            )
            for log_red in ((-3, 1) if len(self.log_cycles) else (0,))
        )
        return np.asarray(min(climbs, key=lambda climb: climb.fun).x)


def fit_couplings(
    residuals: Array,
    amplitudes: Array,
    freedom: float,
    red: Array | None = None,
    least_scale: float = 1e-300,
) -> Posterior:
    """All three are whitened, with M taken out. One unit of `amplitudes` is as large as a shift.

    `red` has a sine and a cosine for each harmonic of the span. A background with the size of
    these columns is always allowed for, beside the red noise that is fitted. The white
    noise is at least `least_scale` times what they were whitened for.
    """
    count = amplitudes.shape[1]
    red = amplitudes[:, :0] if red is None else red
    full = _Likelihood(residuals, np.hstack([amplitudes, red]), count, freedom)
    peak = full.peak(least_scale)
    value, _, prior, mean, covariance = full.solve(peak)

    def find_evidence() -> float:
        without = _Likelihood(residuals, red, 0, freedom)
        return without.solve(without.peak(least_scale))[0] - value

    couplings = (prior * mean)[:count]
    covariance = (np.outer(prior, prior) * covariance)[:count, :count]
    return Posterior(couplings, covariance, prior, float(np.exp(peak[0])), find_evidence)


def excess_variance(
    fit: Projection, values: Array, known: Array, scale: Array, counted: Array | bool = True
) -> float:
    """The V for which the residuals of `values` have the variances `known` + V `scale`."""
    squares = capped_squares(fit.normalised(values)) / fit.root**2
    freedom = fit.freedom * counted

    def surplus(excess: float) -> float:
        return float(freedom @ (squares / (known + excess * scale) - 1))

    if surplus(0) <= 0:
        return 0.0
    top = float(np.max(squares / scale))
    return top * scipy.optimize.brentq(lambda fraction: surplus(fraction * top), 0, 1, xtol=1e-16)


def robust_weights(fit: Projection, values: Array, variances: Array) -> Array:
    """The inverse of the `variances`, but less for an outlier."""
    return 1 / np.maximum(variances, (fit.normalised(values) / fit.root / _OUTLIER_SIGMAS) ** 2)
