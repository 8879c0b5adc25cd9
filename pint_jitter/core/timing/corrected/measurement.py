"""Final shifts and errors: an estimator's correction, calibrated, or the fallback."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.model import METHODS
from pint_jitter.core.shapes.polynomials import channel_variances, padded, without_negative
from pint_jitter.core.timing.corrected.estimators import Batch, Correction
from pint_jitter.core.timing.corrected.misfit import MISFIT_LIMIT
from pint_jitter.core.timing.corrected.noise_level import corrected_goodness


@dataclass(frozen=True)
class Measurement:
    """Per-channel arrays are (n, channels); the others are (n,) or (n, m). Shifts are in turns.

    `correction` is added to the fixed-template shift. `error` is independent between channels
    and the covariance `shared` (n, terms, terms) common to them; with one channel, `error` holds
    both. Neither has the covariance `lasting`, which is common to every sub-integration of an
    observation, nor the signed `coupling_errors` (n, terms, k), of which each column is common to
    all that the model times. `amplitudes` are the band's means, for each shape.
    `extrapolated` marks errors that are mostly an allowance for what training could not measure.
    `transformations` (n, channels, 6 or 0) are the parameters of the Jones matrices. Their slope
    in frequency gives each `error` a signed part that the band shares, the `slope_error`.
    """

    correction: Array
    error: Array
    shared: Array
    lasting: Array
    coupling_errors: Array
    scale: Array
    scale_error: Array
    goodness: Array
    amplitudes: Array
    amplitude_errors: Array
    misfit: Array
    trusted: Array
    extrapolated: Array
    transformations: Array
    slope_error: Array


def _unknown_covariance(batch: Batch) -> Array:
    """That of the shift which a change outside the model may bring: "The misfit" in the method."""
    model = batch.model
    outside = np.maximum(batch.statistics.outside, 0) * (batch.misfit > MISFIT_LIMIT)
    inside = np.sum(batch.fit.amplitudes[:, model.blocks[0]] ** 2, 1)
    unknown = (outside + np.sqrt(outside * inside) / 2) / model.sharpness
    # Nothing says that a change of unknown origin is the same all across the band.
    return unknown[:, None, None] * np.diag([1] + [1 / model.terms] * (model.terms - 1))


def _fallback_covariance(batch: Batch, jitter: Array) -> Array:
    """That of the usual changes, or that of the correction withheld if that is more."""
    usual = batch.correct("FDM").lasting
    withheld = np.vecdot(batch.fit.leverage, batch.fit.amplitudes[:, None])
    return usual + without_negative(withheld[:, None] * withheld[..., None] - jitter - usual)


def _coupling_errors(batch: Batch) -> Array:
    factor = padded(batch.model.uncertainty.factor, batch.model.terms, (1,))
    return np.tensordot(batch.fit.amplitudes[:, batch.model.blocks[1]][:, : len(factor)], factor, 1)


def _band_amplitudes(batch: Batch, found: Correction) -> tuple[Array, Array]:
    """And their errors."""
    if not found.amplitudes.size:
        return found.amplitudes, found.amplitudes
    shapes = slice(len(batch.model.jitter.shapes) + len(batch.model.changes.shapes))
    if batch.basis.is_flat:
        return found.amplitudes[:, shapes], np.einsum("nkk->nk", found.covariance)[:, shapes] ** 0.5
    by_shape = batch.basis.by_shape(batch.fit.shares @ batch.basis.gains)[:, shapes]
    errors = np.sqrt(np.vecdot(by_shape @ found.covariance, by_shape))
    return np.vecdot(by_shape, found.amplitudes[:, None]), errors


def _lasting(batch: Batch, found: Correction, jitter: Array) -> Array:
    """What the changes between observations leave, apart from the allowance."""
    trusted = batch.trusted[:, None, None]
    lasting = found.lasting
    if not trusted.all():
        lasting = np.where(trusted, lasting, _fallback_covariance(batch, jitter))
    return lasting if batch.ordinary.all() else lasting + _unknown_covariance(batch)


def measure_batch(batch: Batch, method: str, alone: Array) -> Measurement:
    """Step 4 of "Timing" in docs/method.md.

    `alone` (n,) marks the sub-integrations that have only one TOA, counting other bands.
    """
    model, trusted, polynomials = batch.model, batch.trusted, batch.basis.polynomials
    found = batch.correct(method)
    jitter = model.excess("FDM", batch.pulses)
    left = model.excess(method, batch.pulses) if model.corrects else jitter
    index = METHODS.index(method)
    shared = found.shared + left
    shared = np.where(trusted[:, None, None], shared, jitter)
    doubts = (
        model.calibration.for_brighter(m, batch.fit.band_noise, batch.pulses)
        for m in (method, "FDM")
    )
    doubt = np.where(trusted, *doubts)
    # The mean correction is of second order in the jitter, so it falls as 1/N.
    offset = model.corrects * model.calibration.offsets[index]
    bias = offset * np.minimum(model.pulses / batch.pulses, 1)
    variance = batch.widened(found, method)
    if not trusted.all():
        plain = batch.widened(batch.correct("FDM"), "FDM")
        # Outside the model, what it explains of the residual proves nothing.
        variance[~trusted] = np.maximum(batch.fixed.shift_error**2, plain)[~trusted]
    # What grows in a short integration is jitter, which the next one does not share.
    growth = model.growth(batch.pulses)[:, None, None]
    allowance = model.allowance * batch.excess_scale[:, None, None]
    lasting = _lasting(batch, found, jitter) / growth + allowance
    shared += lasting * (growth - 1)
    variance *= model.calibration.channel_scale**2
    extrapolated = doubt > batch.band_variance(shared + lasting) + batch.band_radiometer(variance)
    shared += doubt[:, None, None] * model.jitter.padded(model.terms).band_covariance
    variance[alone] += channel_variances(shared[alone], polynomials)
    zero = model.zero.at(batch.basis.frequencies_mhz) * (method != "FDM")
    fit = found.fit
    through_shape = np.vecdot(fit.scale_leverage @ fit.covariance, fit.scale_leverage)
    return Measurement(
        np.where(trusted[:, None], found.offset - bias[:, None], 0.0) + zero,
        np.sqrt(variance),
        ~alone[:, None, None] * shared,
        lasting,
        _coupling_errors(batch),
        fit.scale,
        np.sqrt(fit.scale_variance + through_shape),
        corrected_goodness(fit.noise, batch.harmonics[..., batch.lower.shape[-1] :], model.npol),
        *_band_amplitudes(batch, found),
        batch.misfit,
        trusted,
        extrapolated,
        batch.transformations(found),
        batch.calibrated.band.slope_error if batch.calibrated else np.zeros_like(variance),
    )
