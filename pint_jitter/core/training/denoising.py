"""Take out of a full-Stokes model the noise that a fit would mistake for information."""

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.directions import split_changes
from pint_jitter.core.shapes.fourier import from_parts, interleave, parts, separate
from pint_jitter.core.shapes.model import Components


def without_noise(harmonics: Array, noise: float, npol: int) -> Array:
    """Wiener-filtered, each Stokes parameter by itself: Q, U and V may be noise where I is not."""
    each = separate(harmonics, npol)
    local = scipy.ndimage.uniform_filter1d(np.abs(each) ** 2, 5)
    return interleave(each * (1 - 2 * noise / np.maximum(local, 2 * noise)))


def denoised(components: Components, mean: Array, noise: float, npol: int) -> Components:
    """Filter what tells the components from a Jones matrix. One pulse's have this `noise`.

    Where jitter looks just like a Jones matrix, a fit would tell them apart by that noise alone.
    """
    if npol == 1 or not len(components.variances):
        return components
    sizes = np.sqrt(components.variances)
    typical = sizes[:, None] * components.shapes
    rest = split_changes(typical, mean, npol)[1]
    mixtures = np.linalg.svd(parts(rest), full_matrices=False)[0]
    clean = mixtures @ without_noise(mixtures.T @ rest, noise, npol)
    typical = typical - rest + split_changes(clean, mean, npol)[1]
    mixtures, kept, axes = np.linalg.svd(parts(typical), full_matrices=False)
    real = kept > 1e-6 * sizes.max()
    couplings = (sizes * components.couplings) @ mixtures[:, real] / kept[real]
    return Components(from_parts(axes[real]), kept[real] ** 2, couplings)
