"""The skewness coefficient: a measure of asymmetry that no shift can change."""

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import TWO_PI, power, synthesize, to_spectra

_FIT_RANGE = 0.06  # turns on each side of zero lag, as in the paper's simulations


def skewness(harmonics: Array, level: float) -> Array:
    """The cubic term of the skewness function K of profiles whose mean is `level`.

    K, the paper's eq. 32, is the odd part of the correlation between a profile and its square,
    over the mean cube. Its linear term vanishes, so the fit takes the lag's powers 3 and 5.
    """
    count = harmonics.shape[-1]
    # Four bins for each harmonic keep the square and the cube from aliasing onto what we use.
    profiles = synthesize(harmonics, 4 * count) + level
    squares = to_spectra(profiles**2)[..., 1 : count + 1]
    lags = np.linspace(0, 1, 33)
    sines = np.sin(TWO_PI * _FIT_RANGE * np.outer(lags, np.arange(1, count + 1)))
    cubic = np.linalg.lstsq(lags[:, None] ** [3, 5], sines)[0][0] / _FIT_RANGE**3
    odd = 4 * (squares * np.conj(harmonics)).imag @ cubic
    return odd / np.maximum(np.abs(np.mean(profiles**3, -1)), 1e-300)


def skewness_gain(mean: Array, level: float) -> float:
    """The variance of the coefficient for unit noise, near the profile `mean`."""
    step = 1e-6 * np.sqrt(power(mean))
    nudges = step * np.concatenate([np.eye(len(mean)), 1j * np.eye(len(mean))])
    return float(np.sum(((skewness(mean + nudges, level) - skewness(mean, level)) / step) ** 2))
