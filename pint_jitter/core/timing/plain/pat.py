"""pat's fixed-template fits, with the harmonics that it uses for each."""

from dataclasses import replace

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import power, resize, to_profiles, wrap
from pint_jitter.core.shapes.stokes import STOKES
from pint_jitter.core.timing.plain.correlation import gaussian_peak, parabolic_peak
from pint_jitter.core.timing.plain.fixed import FixedFit, fit_fixed
from pint_jitter.core.timing.plain.matrix import MatrixFit, fit_matrix, upper_half

# pat's PGS refines its shift with this many terms, then with twice as many, and so on.
_FIRST_REFINEMENT = 32
# Errors are scaled by the residual, and this many harmonics fix its level to about 10%.
_FEWEST_CHOSEN = 32
_SIGNIFICANT_POWER = 4  # over the noise's, which three harmonics in a row reach once in 160,000


def fdm_harmonics(nbin: int, template_nbin: int, limit: int | None = None) -> int:
    return min(limit or template_nbin // 4, template_nbin // 2 - 1, nbin // 2 - 1)


def fit_fdm(
    spectra: Array,
    nbin: int,
    template: Array,
    template_nbin: int,
    *,
    limit: int | None = None,
    integrate: bool = False,
) -> FixedFit:
    """`spectra` (n, channels, nbin // 2 + 1) against `template` harmonics (1 or channels, any)."""
    count = fdm_harmonics(nbin, template_nbin, limit)
    # pat scales by the template's power over all its harmonics, even if the data have fewer.
    norm = power(template[:, : fdm_harmonics(template_nbin, template_nbin, limit)])
    data = spectra[..., 1 : count + 1]
    return fit_fixed(data, template[:, :count], integrate=integrate, template_power=norm)


def pgs_terms(nbin: int, template_nbin: int, limit: int | None = None) -> int:
    """PGS counts the mean among its terms, so it uses one harmonic fewer than this."""
    return min(limit or nbin, nbin // 2, template_nbin // 2)


def fit_pgs(
    spectra: Array, nbin: int, template: Array, template_nbin: int, *, limit: int | None = None
) -> FixedFit:
    """The shift comes from a power of two of terms, and its error from all of them."""
    terms = pgs_terms(nbin, template_nbin, limit)
    data, template = spectra[..., 1:terms], template[:, : terms - 1]
    refined = 1 << (terms.bit_length() - 1)
    shift = None
    if _FIRST_REFINEMENT <= refined < terms:
        shift = fit_fixed(data[..., : refined - 1], template[:, : refined - 1]).shift
    return fit_fixed(data, template, shift=shift)


def fit_interpolated(
    algorithm: str, spectra: Array, nbin: int, template: Array, template_nbin: int
) -> FixedFit:
    """SIS, GIS, PIS or ZPS. The first and the last find the correlation's own peak."""
    count = pgs_terms(nbin, template_nbin) - 1
    fit = fit_fixed(spectra[..., 1 : count + 1], template[:, :count])
    if algorithm == "SIS":
        return fit
    if algorithm == "ZPS":
        return replace(fit, shift_error=np.full(fit.shift.shape, 1 / nbin))
    cross = spectra * np.conj(resize(np.pad(template, ((0, 0), (1, 0))), nbin // 2 + 1))
    correlations = to_profiles(cross, nbin).reshape(-1, nbin)
    found = (gaussian_peak if algorithm == "GIS" else parabolic_peak)(correlations)
    shift, error = np.reshape(found, (2, *fit.shift.shape)) / nbin
    return replace(fit, shift=wrap(shift), shift_error=error)


def fit_mtm(
    spectra: Array, nbin: int, template: Array, template_nbin: int, *, limit: int | None = None
) -> tuple[MatrixFit, Array]:
    """The fit of -p, over as many harmonics as PGS, and its reduced chi-squared.

    A bad match can be many errors off, so its error includes how far total intensity disagrees.
    """
    end = STOKES * pgs_terms(nbin, template_nbin, limit)
    upper = upper_half(spectra[..., STOKES : STOKES * ((nbin + 1) // 2)])
    fit = fit_matrix(spectra[..., STOKES:end], template[:, : end - STOKES], upper)
    doubt = fit.mismatched * wrap(fit.shift - fit.intensity_shift)
    fit = replace(fit, shift_error=np.hypot(fit.shift_error, doubt))
    return fit, fit.noise / np.maximum(power(upper) / (2 * upper.shape[-1]), 1e-30 * fit.noise)


def last_harmonic(template: Array) -> int:
    """For -c: the end of the last run of three harmonics that stand above the noise."""
    spectrum = np.sum(np.abs(template) ** 2, 0)
    # The noise is that of the quietest 15% of the spectrum, and no less than rounding error.
    window = np.ones(max(round(0.15 * len(spectrum)), 1))
    quietest = np.convolve(spectrum, window / len(window), "valid").min()
    above = spectrum > _SIGNIFICANT_POWER * max(quietest, 1e-16 * spectrum.max())
    runs = np.flatnonzero(above[2:] & above[1:-1] & above[:-2])
    return max(int(runs[-1]) + 3 if len(runs) else len(spectrum), _FEWEST_CHOSEN)
