"""The shapes that a profile is likeliest to change in: itself, times a smooth function."""

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes import fourier
from pint_jitter.core.shapes.fourier import from_parts, parts

SMOOTH_SHAPES = 64  # far more than the sharpest real profiles need


def leading_axes(rows: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues of `rows`' `rows`, and their axes, or 0 past its rank."""
    few = len(rows) < rows.shape[1]
    gram = rows @ rows.T if few else rows.T @ rows
    found = min(count, len(gram))
    values, axes = np.zeros(count), np.zeros((count, rows.shape[1]))
    if found:
        own, vectors = scipy.linalg.eigh(gram, subset_by_index=(len(gram) - found, len(gram) - 1))
        vectors = vectors.T[::-1] @ rows if few else vectors.T[::-1]
        values[:found] = own[::-1]
        axes[:found] = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    return values, axes


def smooth_shapes(mean: Array, npol: int) -> Array:
    """Axes (m, 2K) for the mean profile times a smooth function, the smoothest first."""
    intensity = mean[::npol]
    count = len(intensity)
    profile = fourier.synthesize(intensity, 4 * count)
    window = np.maximum(profile - fourier.off_pulse_level(profile), 0)
    spectrum = np.diag(np.sqrt(np.cumsum(np.abs(intensity[::-1]) ** 2)[::-1]))
    waves = fourier.synthesize(np.vstack([spectrum, 1j * spectrum]), 4 * count)
    products = parts(fourier.to_spectra(window * waves)[:, 1 : count + 1])
    axes = leading_axes(products, min(SMOOTH_SHAPES, 2 * count))[1]
    return parts(np.kron(from_parts(axes), np.eye(npol)))
