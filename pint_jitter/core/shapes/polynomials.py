"""The one basis in frequency, and covariances in it."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array

_REACH = 1.1  # of the band's half-width, past which a polynomial would swing too far to use
_GRID = 64  # points across the band, which is many for each of its terms
_RIDGE = 1e-6  # of a covariance's trace, so that rounding does not decide the signs of its factor


@dataclass(frozen=True)
class Polynomials:
    """Legendre's, of unit rms, in the logarithm of the frequency between two channels' centres.

    The first is 1. It is the only one for a single channel, or where frequencies are not known.
    """

    low_mhz: float = 0.0
    high_mhz: float = 0.0

    def at(self, frequencies_mhz: Array, count: int) -> Array:
        """(..., count). A little outside the band they stay constant."""
        if not 0 < self.low_mhz < self.high_mhz:
            return np.ones((*np.shape(frequencies_mhz), 1)) * np.eye(count)[0]
        places = np.log(np.maximum(frequencies_mhz, self.low_mhz / 2) / self.low_mhz)
        places = np.clip(2 * places / np.log(self.high_mhz / self.low_mhz) - 1, -_REACH, _REACH)
        return np.polynomial.legendre.legvander(places, count - 1) * np.sqrt(
            2 * np.arange(count) + 1
        )

    @property
    def grid_mhz(self) -> Array:
        return np.geomspace(max(self.low_mhz, 1e-9), max(self.high_mhz, 1e-9), _GRID)

    def fitted(self, values: Array, count: int) -> Array:
        """The coefficients (..., count) of `values` (..., grid) on `grid_mhz`."""
        return values @ np.linalg.pinv(self.at(self.grid_mhz, count)).T


def padded(values: Array, count: int, axes: tuple[int, ...] = (-1,)) -> Array:
    """Coefficients, with zeros for further polynomials along these axes."""
    if values.shape[axes[0]] == count:
        return values
    widths = np.zeros((values.ndim, 2), int)
    widths[list(axes), 1] = count - values.shape[axes[0]]
    return np.pad(values, widths)


def constant(variances: Array, count: int) -> Array:
    """The covariances (..., count, count) of quantities that are the same in all channels."""
    return padded(np.asarray(variances)[..., None, None], count, (-1, -2))


def channel_variances(covariances: Array, polynomials: Array) -> Array:
    """(n, channels), from the coefficients' covariances and the channels' `polynomials`."""
    return np.maximum(np.vecdot(polynomials @ covariances, polynomials), 0)


def without_negative(covariances: Array) -> Array:
    """The nearest matrices (..., size, size) that have no negative eigenvalue."""
    if covariances.shape[-1] == 1:
        return np.maximum(covariances, 0)
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.maximum(values, 0)[..., None, :] @ vectors.mT


def channel_factors(covariances: Array, polynomials: Array) -> Array:
    """Factors F (..., channels, count) of the covariances F F' that `channel_variances` stand for.

    The first column is the same in all channels, and as large as it can be.
    """
    count = covariances.shape[-1]
    if count == 1:
        return polynomials @ np.sqrt(np.maximum(covariances, 0))
    backwards = without_negative(covariances)[..., ::-1, ::-1]
    ridge = _RIDGE * np.trace(backwards, axis1=-2, axis2=-1)[..., None, None]
    lower = np.linalg.cholesky(backwards + np.where(ridge > 0, ridge, 1) * np.eye(count))
    upper = lower[..., ::-1, ::-1] * (ridge > 0)
    factors = polynomials @ upper
    factors[..., 0] = upper[..., :1, 0]  # Exactly, so that it is formatted only once.
    return factors
