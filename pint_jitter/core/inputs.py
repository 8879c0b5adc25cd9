"""Check the arrays that users give to `core.train` and `core.measure`."""

import numpy as np
from numpy.typing import ArrayLike

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.fourier import to_spectra
from pint_jitter.core.shape import MIN_MODEL_BINS


def checked_spectra(profiles: ArrayLike) -> tuple[Array, Array, int]:
    """Spectra (n, channels, nbin // 2 + 1), which of them are usable, and nbin."""
    values = np.asarray(profiles, float)
    if values.ndim not in (2, 3) or values.shape[-1] < MIN_MODEL_BINS or not values.size:
        raise JitterError(
            "profiles must be (n_profiles, n_bins) or (n_profiles, n_channels, n_bins), with at "
            f"least {MIN_MODEL_BINS} bins, not {values.shape}"
        )
    values = values.reshape(len(values), -1, values.shape[-1])
    valid = np.isfinite(values).all(-1) & (values != values[..., :1]).any(-1)
    return to_spectra(np.where(valid[..., None], values, 0)), valid, values.shape[-1]


def checked_template(template: ArrayLike) -> Array:
    values = np.asarray(template, float)
    if values.ndim != 1 or not np.isfinite(values).all() or not np.ptp(values) > 0:
        raise JitterError("the template must be one finite profile that is not flat")
    return values


def broadcast_numbers(values: ArrayLike, count: int, name: str, *, positive: bool = False) -> Array:
    result = np.asarray(values, float)
    if result.shape not in ((), (count,)) or not np.isfinite(result).all():
        raise JitterError(f"{name} must be one finite number, or {count} of them")
    if positive and not (result > 0).all():
        raise JitterError(f"{name} must be positive")
    return np.broadcast_to(result, count)
