"""Smooth functions of frequency: "Across the band" in docs/method.md."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pint_jitter.common.arrays import Array

_RIDGE = 1e-6  # of a covariance's trace, so that rounding does not decide the signs of its factor


@dataclass(frozen=True)
class Spline:
    """Cubic splines in the logarithm of the frequency, given by their values at knots.

    Training makes the end pieces `parabolic`. The straight ends of older models miss how
    scattering steepens past the last knot, and cubic ones swing too far there.

    With no knots, a function is a constant, which is then its only value.
    """

    knots_mhz: Array = field(default_factory=partial(np.zeros, 0))
    parabolic: bool = False

    @property
    def size(self) -> int:
        return max(len(self.knots_mhz), 1)

    def at(self, frequencies_mhz: Array) -> Array:
        """The weight (..., size) of each value. Well beyond the last knots, they stay constant."""
        if self.size == 1:
            return np.ones((*np.shape(frequencies_mhz), 1))
        knots = np.log(self.knots_mhz / self.knots_mhz[0])
        reach = self.knots_mhz[[0, -1]] ** 2 / self.knots_mhz[[1, -2]]
        places = np.log(np.clip(frequencies_mhz, *reach) / self.knots_mhz[0])

        def terms(logs: Array) -> Array:
            logs = logs[..., None]
            cubes = np.abs(logs - knots) ** 3
            if self.parabolic and self.size > 2:
                curves = [logs**2, np.diff(cubes[..., 1:-1])]
            else:
                curves = [np.diff(np.diff(cubes) / np.diff(knots))]
            return np.concatenate([logs**0, logs, *curves], -1)

        return terms(places) @ np.linalg.inv(terms(knots))

    def nearest(self, frequencies_mhz: Array) -> Array:
        """The index of each one's knot."""
        return np.searchsorted(np.sqrt(self.knots_mhz[1:] * self.knots_mhz[:-1]), frequencies_mhz)


def cosines(size: int) -> Array:
    """Orthogonal columns of values at the knots, of unit rms: a constant, then faster waves."""
    waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(size)) / size)
    return waves / np.sqrt(np.mean(waves**2, 0))


def channel_variances(covariances: Array, weights: Array) -> Array:
    """(n, channels), from covariances between the knots and the `weights` of `Spline.at`."""
    return np.maximum(np.vecdot(weights @ covariances, weights), 0)


def without_negative(covariances: Array) -> Array:
    """The nearest matrices (..., size, size) that have no negative eigenvalue."""
    if covariances.shape[-1] == 1:
        return np.maximum(covariances, 0)
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.maximum(values, 0)[..., None, :] @ vectors.mT


def channel_factors(covariances: Array, weights: Array) -> Array:
    """Factors F (..., channels, size) of the covariances F F' that `channel_variances` stand for.

    The first column is the same in all channels, and as large as it can be.
    """
    size = covariances.shape[-1]
    if size == 1:
        return weights @ np.sqrt(np.maximum(covariances, 0))
    waves = cosines(size)[:, ::-1]
    turned = without_negative(waves.T @ covariances @ waves / size**2)
    ridge = _RIDGE * np.trace(turned, axis1=-2, axis2=-1)[..., None, None]
    lower = np.linalg.cholesky(turned + np.where(ridge > 0, ridge, 1) * np.eye(size))
    lower = lower[..., ::-1] * (ridge > 0)
    factors = weights @ waves @ lower
    factors[..., 0] = lower[..., -1:, 0]  # Exactly, so that it is formatted only once.
    return factors
