"""From the stored polarisations of any format to spectra of total intensity or Stokes parameters.

Damaged numbers become NaN or infinite here, and their profiles are skipped later.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pint_jitter.archives.archive import Reader
from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import interleave, to_spectra

# Takes a polarisation, sub-integrations and channels to the samples (n, channels, nbin) above a
# baseline (n, channels), and that. In the transform, the baseline would use up single precision.
Stored = Callable[[int, range, range], tuple[Array, Array]]


def above_baseline(cells: Array, scale: Array, offset: Array) -> tuple[Array, Array]:
    """What `Stored` gives, for values of `cells` times `scale` plus `offset`."""
    samples: Array = cells.astype(np.float64 if cells.itemsize > 4 else np.float32)
    base = samples[..., 0].copy()
    samples -= base[..., None]
    samples *= scale[..., None]
    return samples, base * scale + offset


@np.errstate(all="ignore")
def _read_total(stored: Stored, summed: int, subints: range, channels: range) -> Array:
    """The spectra of the sum of the first `summed` polarisations."""
    samples, level = stored(0, subints, channels)
    for more, above in (stored(pol, subints, channels) for pol in range(1, summed)):
        samples, level = samples + more, level.astype(float) + above
    spectra = to_spectra(samples)
    spectra[..., 0] += level
    return spectra


@np.errstate(all="ignore")
def _read_stokes(stored: Stored, matrix: Array, subints: range, channels: range) -> Array:
    """The spectra of all four, which `matrix` takes to Stokes parameters."""
    samples, levels = zip(*(stored(pol, subints, channels) for pol in range(4)), strict=True)
    spectra = to_spectra(matrix.astype(samples[0].dtype) @ np.stack(samples, -2))
    spectra[..., 0] += np.stack(levels, -1) @ matrix.T
    return interleave(spectra)


def make_reader(stored: Stored, summed: int, matrix: Array | None) -> Reader:
    """Of Stokes parameters if there is a `matrix`, and otherwise of a sum."""
    if matrix is None:
        return partial(_read_total, stored, summed)
    return partial(_read_stokes, stored, matrix)
