"""Train and measure on plain arrays of profiles."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.evidence import Training
from pint_jitter.core.fourier import bin_offset, resize, to_spectra, wrap
from pint_jitter.core.shape import MAX_MODEL_BINS, METHODS, MIN_MODEL_BINS
from pint_jitter.core.timing.basis import lay_out_model
from pint_jitter.core.timing.estimators import Batch
from pint_jitter.core.timing.fixed import fit_fixed, shift_of
from pint_jitter.core.timing.measurement import goodness_of_fit, measure_batch
from pint_jitter.core.timing.posterior import correlate
from pint_jitter.core.training.segments import average_band, segment_bounds
from pint_jitter.core.training.steps import guess_template, train_segments


@dataclass(frozen=True)
class Estimate:
    """What any estimator returns. Shifts are in turns, and positive for a late pulse.

    Per-profile arrays have the shape of the input without its last axis, and are NaN for a flat
    or non-finite profile. `amplitudes`, `amplitude_errors` (n, components), `shared_error`,
    `misfit` and `trusted` (n,) belong to a whole sub-integration.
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


def _prepare(profiles: ArrayLike) -> tuple[Array, Array, int]:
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


def _template(template: ArrayLike) -> Array:
    values = np.asarray(template, float)
    if values.ndim != 1 or not np.isfinite(values).all() or not np.ptp(values) > 0:
        raise JitterError("the template must be one finite profile that is not flat")
    return values


def _each(values: ArrayLike, count: int, name: str, *, positive: bool = False) -> Array:
    result = np.asarray(values, float)
    if result.shape not in ((), (count,)) or not np.isfinite(result).all():
        raise JitterError(f"{name} must be one finite number, or {count} of them")
    if positive and not (result > 0).all():
        raise JitterError(f"{name} must be positive")
    return np.broadcast_to(result, count)


def train(
    profiles: ArrayLike,
    template: ArrayLike | None = None,
    *,
    pulses: ArrayLike = 1.0,
    groups: ArrayLike | None = None,
    times: ArrayLike | None = None,
    frequencies_mhz: ArrayLike | None = None,
    components: int | None = None,
    harmonics: int | None = None,
) -> Training:
    """Train on `profiles` (n, n_bins) or (n, n_channels, n_bins).

    The profiles must keep the phases at which they were folded: aligning each on its own TOA
    destroys what there is to learn. Each holds `pulses` pulses. Profiles with one value of
    `groups` share an unknown offset and trend in `times` (by default, their order).
    Channels must be dedispersed if they are very faint, or if there is no template.
    """
    spectra, valid, nbin = _prepare(profiles)
    count, channels = valid.shape
    nbin = min(nbin, MAX_MODEL_BINS)
    data = spectra[..., 1 : (nbin + 1) // 2]
    labels = np.zeros(count) if groups is None else np.asarray(groups)
    if labels.shape != (count,):
        raise JitterError(f"groups must have one label for each of the {count} profiles")
    clock = _each(np.arange(count) if times is None else times, count, "times")
    lengths = _each(pulses, count, "pulses", positive=True)
    band = _each(0.0 if frequencies_mhz is None else frequencies_mhz, channels, "frequencies_mhz")
    runs = [
        rows[start:stop]
        for rows in (np.flatnonzero(labels == label) for label in np.unique(labels))
        for start, stop in segment_bounds(len(rows), channels)
    ]
    if template is None:
        guesses = (guess_template(data[rows], valid[rows]) for rows in runs[:8])
        reference, reference_nbin = max(guesses, key=lambda guess: guess[1])[0], nbin
    else:
        values = _template(template)
        reference, reference_nbin = to_spectra(values)[1:], len(values)
    segments = [
        average_band(
            data[rows],
            valid[rows],
            reference,
            nbin=nbin,
            times=clock[rows],
            pulses=lengths[rows],
            frequencies_mhz=band,
        )
        for rows in runs
    ]
    return train_segments(
        segments,
        reference,
        given=count,
        reference_nbin=reference_nbin,
        build_template=template is None,
        components=components,
        harmonics=harmonics,
    )[0]


def _batch(
    profiles: ArrayLike, trained: Training, pulses: ArrayLike | None, frequencies: ArrayLike | None
) -> tuple[Batch, Array, int]:
    spectra, valid, nbin = _prepare(profiles)
    count, channels = valid.shape
    model = trained.model
    band = None if frequencies is None else _each(frequencies, channels, "frequencies_mhz")
    basis = lay_out_model(model, nbin, band, channels=channels)
    template = trained.template[: nbin // 4]
    data = spectra[..., 1 : (nbin + 1) // 2]
    fixed = fit_fixed(data[..., : len(template)], template)
    lengths = _each(model.pulses if pulses is None else pulses, count, "pulses", positive=True)
    return Batch(data, basis, fixed, shift_of(basis.means, template), lengths, valid), spectra, nbin


def measure(
    profiles: ArrayLike,
    model: Training | ArrayLike,
    *,
    method: str | None = None,
    pulses: ArrayLike | None = None,
    frequencies_mhz: ArrayLike | None = None,
) -> Estimate:
    """Time `profiles` with a trained model, or with a bare template (n_bins,).

    `method` is FDM (fixed template), SKW, PCR, GML or GTM, the default with a model. Errors
    include the jitter that the model expects in `pulses` pulses (by default, as in training).
    """
    if isinstance(model, Training):
        if (method := method or "GTM") not in METHODS:
            raise JitterError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
        batch, spectra, nbin = _batch(profiles, model, pulses, frequencies_mhz)
        fixed, valid = batch.fixed, batch.valid
        found = measure_batch(batch, method, valid.sum(1) == 1, model.extrapolation)
        level, offset = model.model.level, bin_offset(nbin, model.template_nbin)
        correction, error, goodness = found.correction, found.error, found.goodness
        scale, scale_error, noise = found.scale, found.scale_error, batch.fit.noise
        shared = [found.amplitudes, found.amplitude_errors, found.shared_error]
        shared += [found.misfit, found.trusted]
    else:
        if method not in (None, "FDM"):
            raise JitterError(f"{method} needs a trained model; a bare template serves only FDM")
        spectra, valid, nbin = _prepare(profiles)
        values = _template(model)
        count = min(nbin, len(values)) // 4
        template = resize(to_spectra(values)[1:], count)
        fixed = fit_fixed(spectra[..., 1 : count + 1], template, integrate=True)
        level, offset = float(values.mean()), bin_offset(nbin, len(values))
        correction, error, noise = np.zeros(valid.shape), fixed.shift_error, fixed.noise
        scale, scale_error = fixed.amplitude, fixed.amplitude_error
        goodness = goodness_of_fit(noise, spectra[..., count + 1 :])
        none, zeros = np.zeros((len(valid), 0)), np.zeros(len(valid))
        shared = [none, none, zeros, zeros, np.ones(len(valid), bool)]
    # The mean of a profile has twice the noise of one part of a harmonic.
    baseline_error = np.sqrt(2 * noise + (level * scale_error) ** 2)
    baseline = spectra[..., 0].real - level * scale
    shift = wrap(fixed.shift + correction + offset)
    columns = shift, error, correction, scale, scale_error, baseline, baseline_error, goodness
    shape = np.shape(profiles)[:-1]
    return Estimate(*(np.where(valid, c, np.nan).reshape(shape) for c in columns), *shared)


def posterior(
    profiles: ArrayLike, model: Training, *, pulses: ArrayLike | None = None, points: int = 401
) -> tuple[Array, Array]:
    """GTM's posterior for each of `profiles` (n, n_bins): shifts and densities, both (n, points).

    The grid spans ten errors on each side of the estimate, or the whole turn. Pure phase jitter,
    which no profile can reveal, is not in it; `Estimate.shift_error` adds that in quadrature.
    """
    batch, _, nbin = _batch(profiles, model, pulses, None)
    if batch.valid.shape[1] != 1 or not batch.valid.all():
        raise JitterError("the posterior needs finite, single-channel profiles that are not flat")
    found = batch.correct("GTM")
    rows = np.arange(len(batch.valid))
    marginal = batch.marginal(found, rows, np.zeros_like(rows))
    reach = np.minimum(10 * np.sqrt(batch.widened(found, "GTM")[:, 0] + found.shared), 0.5)
    offsets = reach[:, None] * np.linspace(-1, 1, points)
    values = np.stack([correlate(*pair) for pair in zip(marginal.cross, offsets, strict=True)])
    log = marginal.log_density(values, rows)
    density = np.exp(log - log.max(1, keepdims=True))
    centre = wrap(batch.fixed.shift + found.offset + bin_offset(nbin, model.template_nbin))
    return centre + offsets, density / np.trapezoid(density, offsets)[:, None]
