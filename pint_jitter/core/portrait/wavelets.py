"""Take the noise out of a profile, by shrinking its wavelet coefficients."""

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import interleave, separate

# The power of a scale is averaged over this many of its coefficients, and noise then passes this
# many times its mean in under 1% of a turn.
_NEIGHBOURS, _THRESHOLD = 3, 3.0


def _octaves(count: int) -> Array:
    """Windows (scales, count) over the harmonics, which sum to one."""
    logs = np.log2(np.arange(1, count + 1)).clip(1)
    centres = np.arange(1, np.ceil(logs[-1]) + 1)[:, None]
    return np.cos(np.pi / 2 * np.clip(logs - centres, -1, 1)) ** 2


def shrunk(harmonics: Array, noise: Array | float, npol: int) -> Array:
    """A profile (K,) with this `noise` in all its harmonics, or in each.

    No phase is favoured, so a shift passes through.
    What stands above the noise at each scale and phase gives a first estimate, and that gives the
    Wiener filter for the second.
    """
    each = separate(harmonics, npol)
    noise = separate(np.broadcast_to(noise, harmonics.shape), npol)
    count, result = each.shape[-1], np.zeros(each.shape, complex)
    for window in _octaves(count):
        waves = np.fft.ifft(each * window, 2 * count, norm="forward")
        level = 2 * (noise @ window**2)[:, None] + 1e-300
        reach = min(round(_NEIGHBOURS * count / max(window.sum(), 1)) * 2 + 1, 2 * count)
        local = scipy.ndimage.uniform_filter1d(np.abs(waves) ** 2, reach, mode="wrap")
        signal = local * (1 - _THRESHOLD * level / np.maximum(local, _THRESHOLD * level)) ** 2
        result += np.fft.fft(waves * signal / (signal + level), norm="forward")[:, :count]
    return interleave(result)
