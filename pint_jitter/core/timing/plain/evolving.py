"""Tell when a single profile fits a wide band badly enough to bias the DM."""

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import advance, power
from pint_jitter.core.timing.plain.fixed import DETECTION_SNR, FixedFit

_HARMONICS = 48  # in which evolution shows best; more would add their noise, and cost time
_SIGMAS = 6  # by which its chi-squared must stand out: an archive in a million has that by chance
_LEAST_CHI2 = 36  # A change of shape moves a TOA by about half its size, so this is 3 sigma of DM.
# It must also be more, as a share of the profile's power, than calibration errors of 1% give, and
# than the jitter of a pulse would if it were all different across the band.
_CALIBRATION_POWER, _PULSE_POWER = 2e-5, 1.0


def biases_dm(
    harmonics: Array, template: Array, fit: FixedFit, used: Array, squares: Array, pulses: float
) -> bool:
    """Whether what a `fit` leaves of `harmonics` (n, channels, K) changes across the band.

    `squares` (channels,) are those of the wavelengths, and only the `used` profiles count. Together
    the rows have so many `pulses`.
    """
    rows, channels = at = np.nonzero(used & (fit.snr > DETECTION_SNR))
    if len(np.unique(squares[channels])) < 2:
        return False
    template = template[:_HARMONICS]
    left = advance(harmonics[..., : len(template)][at], fit.shift[at]) / fit.amplitude[at][:, None]
    left -= template
    weights = (fit.amplitude**2 / fit.noise)[at]
    centres = np.bincount(rows, weights * squares[channels]) / (np.bincount(rows, weights) + 1e-300)
    gaps = squares[channels] - centres[rows]
    information = weights @ gaps**2 + 1e-300
    excess = power(weights * gaps @ left) / information - 2 * len(template)
    needed = max(_SIGMAS * np.sqrt(4 * len(template)), _LEAST_CHI2)
    chance = _CALIBRATION_POWER + _PULSE_POWER / pulses
    return bool(excess > max(needed, chance * power(template) * weights.sum()))
