"""Profiles with PSRCHIVE's rounding.

PSRCHIVE keeps samples in single precision with their baseline on. Where the baseline is many
thousands of times the noise, its rounding is a visible part of a profile, and so of pat's TOA.
These functions round at the same steps, so that such profiles give pat's TOAs too. Every other
profile is spared this loss.
"""

import numpy as np

from pint_jitter.core.fourier import Array, phasors, power, to_profiles, to_spectra

# Baselines, in units of the noise, above which rounding shows. Scrunching rounds many times.
_READ_LIMIT, _SCRUNCHED_LIMIT = 1e5, 1e4
_VECTOR_RADIX, _VECTOR_BINS = 64, 1024


def rounding_shows(spectra: Array, nbin: int, *, scrunched: bool) -> Array:
    upper = spectra[..., nbin // 4 :][..., :32]
    noise = np.sqrt(power(upper) / upper.shape[-1] * nbin)
    limit = _SCRUNCHED_LIMIT if scrunched else _READ_LIMIT
    return (np.abs(spectra[..., 0].real) > limit * noise) & (noise > 0)


def _inverse(spectra: Array, nbin: int) -> Array:
    """An inverse FFT that adds terms to the baseline in the order that FFTW does on x86.

    Short transforms all share one order. A long one ends in a vector stage of radix 64, which
    adds the cosine terms, one power of two at a time, and then all the sine terms.
    """
    if nbin < _VECTOR_BINS or nbin & (nbin - 1):
        return to_profiles(spectra, nbin)
    shape = (*spectra.shape[:-1], _VECTOR_RADIX, nbin // _VECTOR_RADIX)
    total = to_profiles(spectra[..., ::_VECTOR_RADIX], shape[-1])[..., None, :]
    k, mirror = np.arange(spectra.shape[-1]), -np.arange(_VECTOR_RADIX)
    sines = np.zeros(shape, np.float32)
    for step in (32, 16, 8, 4, 2, 1):
        terms = to_profiles(spectra * (k % (2 * step) == step), nbin).reshape(shape)
        cosines = (terms + terms[..., mirror, :]) / 2
        total, sines = total + cosines, sines + (terms - cosines)
    return (total + sines).reshape(*shape[:-2], nbin)


def rotate(samples: Array, turns: Array) -> Array:
    """Advance profiles, as `Profile::rotate_phase` does."""
    if not turns.any():
        return samples
    nbin = samples.shape[-1]
    ramps = phasors(turns, nbin // 2 + 1, first=0)
    if nbin % 2 == 0:
        ramps[..., -1] = 1
    moved = _inverse((to_spectra(samples) * ramps).astype(np.complex64), nbin)
    return np.where(turns[..., None] != 0, moved, samples)


def accumulate(mean: Array, total: Array, samples: Array, weights: Array) -> None:
    """Add one profile to each running `mean`, whose weights so far are `total`."""
    combined = total + np.abs(weights)
    summed = mean * total[..., None] + samples * weights[..., None]
    mean[...] = summed * (1 / np.where(combined > 0, combined, 1))[..., None]
    total[...] = combined


def join_bins(samples: Array, factor: int) -> Array:
    runs = samples.reshape(*samples.shape[:-1], -1, factor)
    return np.cumsum(runs, -1)[..., -1] * np.float32(1 / factor)
