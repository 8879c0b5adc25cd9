"""Check the arrays that users give to `core.train` and `core.measure`."""

import numpy as np
from numpy.typing import ArrayLike

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.fourier import interleave, to_spectra
from pint_jitter.core.shapes.model import MIN_MODEL_BINS


def total_intensity(profiles: ArrayLike) -> Array:
    values = np.asarray(profiles)
    if values.ndim not in (3, 4) or values.shape[-2] != 4:
        raise JitterError(
            "full-Stokes profiles must be (n_profiles, 4, n_bins) or (n_profiles, n_channels, 4, "
            f"n_bins), not {values.shape}"
        )
    return values[..., 0, :]


def checked_spectra(profiles: ArrayLike, npol: int) -> tuple[Array, Array, int]:
    """Spectra (n, channels, npol (nbin // 2 + 1)), which of them are usable, and nbin."""
    given = np.asarray(profiles, float)
    values = total_intensity(given) if npol > 1 else given
    if values.ndim not in (2, 3) or values.shape[-1] < MIN_MODEL_BINS or not values.size:
        raise JitterError(
            "profiles must be (n_profiles, n_bins) or (n_profiles, n_channels, n_bins), with at "
            f"least {MIN_MODEL_BINS} bins, not {values.shape}"
        )
    values = given.reshape(len(values), -1, npol, values.shape[-1])
    valid = np.isfinite(values).all((2, 3)) & (values[:, :, 0] != values[:, :, 0, :1]).any(-1)
    spectra = to_spectra(np.where(valid[..., None, None], values, 0))
    return interleave(spectra), valid, values.shape[-1]


def checked_template(template: ArrayLike, npol: int) -> Array:
    """(npol, nbin)."""
    values = np.asarray(template, float)
    if npol > 1 and values.shape[:-1] != (npol,):
        raise JitterError(f"a full-Stokes template must be (4, n_bins), not {values.shape}")
    stokes = values if npol > 1 else values[None]
    if stokes.ndim != 2 or not np.isfinite(stokes).all() or not np.ptp(stokes[0]) > 0:
        raise JitterError("the template must be one finite profile that is not flat")
    return stokes


def broadcast_numbers(values: ArrayLike, count: int, name: str, *, positive: bool = False) -> Array:
    result = np.asarray(values, float)
    if result.shape not in ((), (count,)) or not np.isfinite(result).all():
        raise JitterError(f"{name} must be one finite number, or {count} of them")
    if positive and not (result > 0).all():
        raise JitterError(f"{name} must be positive")
    return np.broadcast_to(result, count)
