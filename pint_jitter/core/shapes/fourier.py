"""Profiles as Fourier harmonics.

A *spectrum* is the real FFT of a profile divided by its number of bins, so it starts with the
mean. *Harmonics* are a spectrum from k = 1 on. Inner products run over the real and imaginary
parts of the harmonics, and a *noise* is the variance of one such part.

With `npol` = 4 polarisations, the last axis holds I, Q, U and V for each harmonic in turn. Inner
products and cuts at a harmonic then work just as they do for one, and a *count* is a length of
that axis.
"""

import numpy as np
from numpy.typing import DTypeLike

from pint_jitter.common.arrays import Array

TWO_PI = 2 * np.pi
_FEW_PHASORS = 4096  # for which one running product costs less than the calls that doubling makes


def by_stokes(harmonics: Array, npol: int) -> Array:
    """(..., npol K) -> (..., K, npol)."""
    return harmonics.reshape(*harmonics.shape[:-1], harmonics.shape[-1] // npol, npol)


def separate(harmonics: Array, npol: int) -> Array:
    """(..., npol K) -> (..., npol, K)."""
    return by_stokes(harmonics, npol).mT


def interleave(harmonics: Array) -> Array:
    """(..., npol, K) -> (..., npol K)."""
    return harmonics.mT.reshape(*harmonics.shape[:-2], -1)


def to_spectra(profiles: Array) -> Array:
    """Spectra along the last axis, in the precision of the profiles."""
    return np.fft.rfft(np.ascontiguousarray(profiles), norm="forward")


def to_profiles(spectra: Array, nbin: int) -> Array:
    profiles = np.fft.irfft(np.ascontiguousarray(spectra), nbin)
    profiles *= nbin  # With norm="forward" in its place, NumPy would work in double precision.
    return profiles


def synthesize(harmonics: Array, nbin: int) -> Array:
    """Zero-mean profiles of `nbin` bins."""
    kept = min(harmonics.shape[-1], (nbin - 1) // 2)
    spectra = np.zeros((*harmonics.shape[:-1], nbin // 2 + 1), harmonics.dtype)
    spectra[..., 1 : kept + 1] = harmonics[..., :kept]
    return to_profiles(spectra, nbin)


def resize(harmonics: Array, count: int) -> Array:
    """Cut, or pad with zeros, to `count` harmonics."""
    result = np.zeros((*harmonics.shape[:-1], count), complex)
    result[..., : harmonics.shape[-1]] = harmonics[..., :count]
    return result


def wavenumbers(count: int, npol: int = 1) -> Array:
    return np.arange(count) // npol + 1


def phasors(
    shifts: Array | float, count: int, npol: int = 1, *, first: int = 1, dtype: DTypeLike = complex
) -> Array:
    """exp(2 pi i k shift) from k = `first` on, along a new last axis of length `count`.

    Multiplying by these moves a profile *earlier* by the shift. Each doubling of the table
    costs one product, where a direct evaluation would cost an exponential for each entry.
    """
    if npol > 1:
        return phasors(shifts, count // npol, first=first, dtype=dtype).repeat(npol, -1)
    step = np.exp(1j * TWO_PI * wrap(np.asarray(shifts, float)))[..., None]
    small = step.size * count <= _FEW_PHASORS
    table = step.repeat(count, -1) if small else np.empty((*step.shape[:-1], count), dtype)
    table[..., :1] = step**first
    if small:
        return np.multiply.accumulate(table, -1).astype(dtype, copy=False)
    filled = 1
    while filled < count:
        more = min(filled, count - filled)
        np.multiply(table[..., :more], step.astype(dtype), out=table[..., filled : filled + more])
        step = step * step
        filled += more
    return table


def advance(harmonics: Array, shifts: Array | float, npol: int = 1) -> Array:
    """Move each profile earlier by its shift, which aligns it with the template."""
    table = phasors(shifts, harmonics.shape[-1], npol)
    return np.multiply(harmonics, table, out=table if table.shape == harmonics.shape else None)


def derivative(harmonics: Array, npol: int = 1) -> Array:
    """The derivative with respect to phase in turns."""
    return harmonics * (1j * TWO_PI * wavenumbers(harmonics.shape[-1], npol))


def parts(harmonics: Array) -> Array:
    """Real and imaginary parts, interleaved, so that inner products are plain dot products."""
    return np.ascontiguousarray(harmonics, complex).view(float)


def from_parts(values: Array) -> Array:
    return np.ascontiguousarray(values, float).view(complex)


def dot(first: Array, second: Array) -> Array:
    return np.vecdot(parts(first), parts(second))


def power(harmonics: Array) -> Array:
    values = parts(harmonics)
    return np.vecdot(values, values)


def rough_power(harmonics: Array) -> Array:
    """`power`, summed in the precision of the harmonics: enough for a level of noise."""
    if harmonics.strides[-1] != harmonics.itemsize:
        return power(harmonics)
    values = harmonics.view(harmonics.real.dtype)
    with np.errstate(over="ignore"):
        result = np.vecdot(values, values).astype(float)
    # Squares can leave the range of single precision where the samples do not.
    return result if np.all((result > 1e-25) & (result < 1e35)) else power(harmonics)


def wrap(turns: Array) -> Array:
    return turns - np.rint(turns)


def bin_offset(nbin: int, template_nbin: int) -> float:
    """What a shift gains when the centres of the first bins, not their edges, are compared."""
    return 0.5 / nbin - 0.5 / template_nbin


def bin_response(count: int, nbin: int, reference_nbin: int, npol: int = 1) -> Array:
    """How folding into `nbin` bins, in place of `reference_nbin`, scales each harmonic."""
    k = wavenumbers(count, npol)
    return np.sinc(k / nbin) / np.sinc(k / reference_nbin)


def off_pulse_level(profiles: Array) -> Array:
    """The lowest mean over 15% of a turn, which is PSRCHIVE's baseline."""
    nbin = profiles.shape[-1]
    width = max(1, round(0.15 * nbin))
    sums = np.cumsum(np.concatenate([profiles, profiles[..., :width]], -1), -1, dtype=float)
    return (sums[..., width:] - sums[..., :-width]).min(-1) / width


def without_baseline(stokes: Array) -> Array:
    """Profiles (..., npol, nbin), less the mean of each where the total intensity is lowest."""
    intensity = stokes[..., :1, :]
    quiet = intensity <= np.quantile(intensity, 0.15, -1, keepdims=True)
    levels = np.mean(stokes, -1, where=quiet, keepdims=True)
    levels[..., 0, 0] = off_pulse_level(stokes[..., 0, :])
    return stokes - levels
