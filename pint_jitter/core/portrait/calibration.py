"""Turn the full-Stokes profiles of a training segment into the frame of the template."""

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.core.shapes.fourier import parts, power, separate
from pint_jitter.core.shapes.stokes import STOKES
from pint_jitter.core.timing.plain.band_jones import BandJones, fit_band
from pint_jitter.core.timing.plain.matrix import fit_matrix, noise_shape, off_pulse, upper_half

# A drift of this share of the profile has a square that bright data show as a false component.
_LARGE_DRIFT = 0.02
_DRIFT_TERMS, _DRIFT_SIGMAS = 4, 4  # a cubic in time, and how far it must stand above the jitter


def segment_jones(means: Array, valid: Array, template: Array, frequencies_mhz: Array) -> BandJones:
    """The matrices of the channels' `means` (channels, H) over time, as a single row.

    One for the whole segment leaves in its profiles the jitter that looks like a Jones matrix.
    """
    noise = noise_shape(off_pulse(upper_half(means)))[0] + 1e-14 * power(means)
    lower = means[None, :, : template.shape[-1]]
    return fit_band(lower, template, noise[None], valid[None], frequencies_mhz)


def drifting_jones(rows: Array, times: Array, template: Array) -> Array | None:
    """Each band-averaged row's own matrix if those drift, as with the parallactic angle."""
    if len(rows) < 2 * _DRIFT_TERMS or not np.ptp(times):
        return None
    fit = fit_matrix(rows[:, None, : len(template)], template[None], upper_half(rows[:, None]))
    shape = parts(separate(template, STOKES)) / np.sqrt(power(template))
    effects = (fit.matrices[:, 0] @ np.linalg.qr(shape.T).R.T).reshape(len(rows), -1)
    position = (times - times.mean()) / np.ptp(times)
    cubic = Projection(position[:, None] ** np.arange(_DRIFT_TERMS), np.ones(len(rows)))
    scatter = np.sum(cubic.remove(effects) ** 2) / cubic.freedom.sum()
    drift = np.sum(np.var(effects - cubic.remove(effects), 0))
    chance = _DRIFT_SIGMAS**2 * scatter * _DRIFT_TERMS / len(rows)
    return fit.matrices[:, 0] if drift > max(_LARGE_DRIFT**2, chance) else None
