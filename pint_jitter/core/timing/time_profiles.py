"""Timing on plain arrays of profiles."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.checks import (
    broadcast_numbers,
    checked_spectra,
    checked_template,
    total_intensity,
)
from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.fourier import bin_offset, interleave, to_spectra, wrap
from pint_jitter.core.shapes.model import METHODS
from pint_jitter.core.shapes.polynomials import channel_factors, channel_variances, constant
from pint_jitter.core.timing.corrected.basis import lay_out_model
from pint_jitter.core.timing.corrected.estimators import Batch, best_fitting
from pint_jitter.core.timing.corrected.measurement import measure_batch
from pint_jitter.core.timing.plain.fixed import fit_fixed, goodness_of_fit
from pint_jitter.core.timing.plain.matrix import (
    fit_template,
    fitted_transformations,
    template_shifts,
)
from pint_jitter.core.timing.plain.pat import fit_mtm
from pint_jitter.core.timing.plain.posterior import correlate


@dataclass(frozen=True)
class Estimate:
    """What any estimator returns.

    The first eight attributes have the shape of the input without its bins and polarisations, and
    are NaN for a flat or non-finite profile. The rest have a row for each sub-integration.

    Attributes
    ----------
    shift, shift_error : ndarray
        In turns, and positive for a late pulse. The error is independent between channels.
    correction : ndarray
        The shift less the fixed template's.
    scale, scale_error, baseline, baseline_error : ndarray
        The fitted size and level of the profile.
    goodness : ndarray
        The reduced chi-squared.
    amplitudes, amplitude_errors : ndarray
        Those of the jitter's components, then of the changes between observations: (n, shapes).
    shared_error : ndarray
        The error that the channels share, in their weighted mean. It is zero for one channel, whose
        own holds everything.
    misfit : ndarray
        The distance from the model, in standard deviations.
    trusted : ndarray of bool
        False where the shift fell back to the fixed template's.
    observation_error : ndarray
        The part of the errors above that every sub-integration of an observation shares, and
        which therefore does not average down.
    boost, rotation : ndarray
        The Jones matrix of each profile, with a last axis of Q, U and V that is empty for total
        intensity.
    coupling_errors : ndarray
        The part of the errors above that comes from couplings which a timing model taught:
        (n, k). It is correlated between all profiles, as this matrix times its transpose.
    shared_factor : ndarray
        What `shared_error` sums up, for each channel: (n, n_channels, k). The channels' covariance
        is this matrix times its transpose, which a fit of the DM needs in a wide band.
    """

    shift: Array
    shift_error: Array
    correction: Array
    scale: Array
    scale_error: Array
    baseline: Array
    baseline_error: Array
    goodness: Array
    amplitudes: Array
    amplitude_errors: Array
    shared_error: Array
    misfit: Array
    trusted: Array
    observation_error: Array
    boost: Array
    rotation: Array
    coupling_errors: Array = field(default_factory=partial(np.zeros, (0, 0)))
    shared_factor: Array = field(default_factory=partial(np.zeros, (0, 0, 0)))


def _to_batch(
    profiles: ArrayLike,
    trained: Training,
    pulses: ArrayLike | None,
    frequencies: ArrayLike | None = None,
    back_end: str | None = None,
) -> tuple[Batch, Array, int]:
    model, npol = trained.model, trained.model.npol
    spectra, valid, nbin = checked_spectra(profiles, npol)
    count, channels = valid.shape
    band = broadcast_numbers(0 if frequencies is None else frequencies, channels, "frequencies_mhz")
    template = trained.template[: npol * (nbin // 4)]
    data = spectra[..., npol : npol * ((nbin + 1) // 2)]
    fixed = fit_template(data, template, npol)
    pulses = model.pulses if pulses is None else pulses
    lengths = broadcast_numbers(pulses, count, "pulses", positive=True)

    def against(number: int) -> Batch:
        basis = lay_out_model(model, nbin, number, band)
        zero = template_shifts(basis.means, template, npol)
        return Batch(data, basis, fixed, zero, lengths, valid)

    return best_fitting(map(against, model.candidates(back_end))), spectra, nbin


def _as_model_takes(profiles: ArrayLike, trained: Training) -> ArrayLike:
    """A total-intensity model that was offered four polarisations takes those too."""
    declined = len(trained.stokes.errors) and trained.model.npol == 1
    return total_intensity(profiles) if declined else profiles


def measure(
    profiles: ArrayLike,
    model: Training | ArrayLike,
    *,
    method: str | None = None,
    pulses: ArrayLike | None = None,
    frequencies_mhz: ArrayLike | None = None,
    back_end: str | None = None,
) -> Estimate:
    """Time an array of profiles.

    Parameters
    ----------
    profiles : array_like
        (n, n_bins) or (n, n_channels, n_bins). For a model that was trained as `polarised`, or a
        full-Stokes template, an axis of I, Q, U and V comes before the bins.
    model : Training or array_like
        A trained model, whose errors include the jitter, or a bare template: (n_bins,), or
        (4, n_bins) for matrix template matching.
    method : {"GTM", "GML", "PCR", "SKW", "FDM"}, optional
        By default GTM. A bare template serves only FDM.
    pulses : array_like, optional
        The number of pulses in every profile, or in each. By default, as in training.
    frequencies_mhz : array_like, optional
        The channels' frequencies, for a profile that evolves across the band.
    back_end : str, optional
        One of the `back_ends` of training. By default, the one that fits these profiles best.

    Returns
    -------
    Estimate
        Shifts in turns, and their errors.
    """
    if isinstance(model, Training):
        if (method := method or "GTM") not in METHODS:
            raise JitterError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
        profiles, npol = _as_model_takes(profiles, model), model.model.npol
        if method == "SKW" and npol > 1:
            raise JitterError("SKW works on total intensity alone; use GTM, GML or PCR")
        batch, spectra, nbin = _to_batch(profiles, model, pulses, frequencies_mhz, back_end)
        fixed, valid = batch.fixed, batch.valid
        alone = valid.sum(1) == 1
        found = measure_batch(batch, method, alone)
        coupling_errors = (batch.term_shares[:, None] @ found.coupling_errors)[:, 0]
        periodic = np.sum(model.model.uncertainty.sinusoids[:, 1] ** 2)
        lasting = found.lasting + found.coupling_errors @ found.coupling_errors.mT
        lasting += constant(periodic, model.model.terms)
        common = found.shared + ~alone[:, None, None] * lasting
        factor = channel_factors(common, batch.basis.polynomials)
        level, offset = model.model.flux, bin_offset(nbin, model.template_nbin)
        correction, goodness = found.correction, found.goodness
        error = np.sqrt(
            found.error**2 + alone[:, None] * channel_variances(lasting, batch.basis.polynomials)
        )
        scale, scale_error, noise = found.scale, found.scale_error, batch.fit.noise
        shared = [found.amplitudes, found.amplitude_errors]
        shared += [np.sqrt(batch.band_variance(common)), found.misfit, found.trusted]
        shared += [np.sqrt(batch.band_variance(lasting))]
        transformations = found.transformations
    else:
        if method not in (None, "FDM"):
            raise JitterError(f"{method} needs a trained model; a bare template serves only FDM")
        npol = 4 if np.shape(model)[:-1] == (4,) else 1
        spectra, valid, nbin = checked_spectra(profiles, npol)
        values = checked_template(model, npol)
        template, bins = interleave(to_spectra(values)[:, 1:]), values.shape[1]
        if npol > 1:
            fixed, goodness = fit_mtm(spectra, nbin, template[None], bins)
        else:
            count = min(nbin, bins) // 4
            fixed = fit_fixed(spectra[..., 1 : count + 1], template[:count], integrate=True)
            goodness = goodness_of_fit(fixed.noise, spectra[..., count + 1 :])
        level, offset = float(values[0].mean()), bin_offset(nbin, bins)
        transformations = fitted_transformations(fixed)
        correction, error, noise = np.zeros(valid.shape), fixed.shift_error, fixed.noise
        scale, scale_error = fixed.amplitude, fixed.amplitude_error
        none, zeros = np.zeros((len(valid), 0)), np.zeros(len(valid))
        coupling_errors, factor = none, np.zeros((*valid.shape, 0))
        shared = [none, none, zeros, zeros, np.ones(len(valid), bool), zeros]
    # The mean of a profile has twice the noise of one part of a harmonic.
    baseline_error = np.sqrt(2 * noise + (level * scale_error) ** 2)
    baseline = spectra[..., 0].real - level * scale
    shift = wrap(fixed.shift + correction + offset)
    columns = shift, error, correction, scale, scale_error, baseline, baseline_error, goodness
    shape = np.shape(profiles)[: -2 if npol > 1 else -1]
    transformations = transformations.reshape(*shape, transformations.shape[-1])
    shared += [transformations[..., :3], transformations[..., 3:], coupling_errors, factor]
    return Estimate(*(np.where(valid, c, np.nan).reshape(shape) for c in columns), *shared)


def posterior(
    profiles: ArrayLike, model: Training, *, pulses: ArrayLike | None = None, points: int = 401
) -> tuple[Array, Array]:
    """Compute GTM's posterior over the shift of each profile.

    Pure phase jitter, which no profile can reveal, is not in it. The errors of `measure` add that.

    Parameters
    ----------
    profiles : array_like
        (n, n_bins).
    model : Training
        A trained model.
    pulses : array_like, optional
        The number of pulses in every profile, or in each. By default, as in training.
    points : int, optional
        The size of the grid, which spans ten errors each way or else the whole turn.

    Returns
    -------
    shifts, densities : ndarray
        Both (n, points).
    """
    if model.model.npol > 1:
        raise JitterError("the posterior needs a total-intensity model")
    model = replace(model, model=model.model.flattened())
    batch, _, nbin = _to_batch(_as_model_takes(profiles, model), model, pulses)
    if batch.valid.shape[1] != 1 or not batch.valid.all():
        raise JitterError("the posterior needs finite, single-channel profiles that are not flat")
    found = batch.correct("GTM")
    rows = np.arange(len(batch.valid))
    marginal = batch.marginal(found, rows, np.zeros_like(rows))
    variance = batch.widened(found, "GTM")[:, 0] + (found.shared + found.lasting)[:, 0, 0]
    reach = np.minimum(10 * np.sqrt(variance), 0.5)
    offsets = reach[:, None] * np.linspace(-1, 1, points)
    values = np.stack([correlate(*pair) for pair in zip(marginal.cross, offsets, strict=True)])
    log = marginal.log_density(values, rows)
    density = np.exp(log - log.max(1, keepdims=True))
    zero = model.model.zero.delay + bin_offset(nbin, model.template_nbin)
    centre = wrap(batch.fixed.shift + found.offset + zero)
    return centre + offsets, density / np.trapezoid(density, offsets)[:, None]
