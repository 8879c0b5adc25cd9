"""Final shifts and errors: an estimator's correction, calibrated, or the fallback."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.extrapolation import Extrapolation
from pint_jitter.core.shapes.model import METHODS
from pint_jitter.core.shapes.spline import channel_variances, without_negative
from pint_jitter.core.shapes.unexplained import unexplained_variance
from pint_jitter.core.timing.corrected.estimators import Batch, Correction
from pint_jitter.core.timing.corrected.misfit import MISFIT_LIMIT
from pint_jitter.core.timing.corrected.noise_level import corrected_goodness


@dataclass(frozen=True)
class Measurement:
    """Per-channel arrays are (n, channels); the others are (n,) or (n, m). Shifts are in turns.

    `correction` is added to the fixed-template shift. `error` is independent between channels
    and the covariance `shared` (n, knots, knots) common to them; with one channel, `error` holds
    both. Neither has the covariance `lasting`, which is common to every sub-integration of an
    observation, nor the signed `coupling_errors` (n, knots, k), of which each column is common to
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


def unknown_covariance(batch: Batch) -> Array:
    """What the power that the model cannot make adds to the shifts, where the misfit shows some."""
    modes = batch.basis.modes
    couplings = batch.model.couplings[modes.shapes[modes.blocks[0]]]
    outside = np.maximum(batch.statistics.outside, 0)
    inside = batch.fit.amplitudes[:, : len(couplings)] ** 2
    unknown = unexplained_variance(outside, inside, couplings, batch.model.sharpness)
    # Nothing says that a change of unknown origin is the same all across the band.
    across = 1 + np.eye(batch.model.spline.size) - 1 / batch.model.spline.size
    return (unknown * (batch.misfit > MISFIT_LIMIT))[:, None, None] * across


def _fallback_covariance(batch: Batch, jitter: Array) -> Array:
    """That of the usual changes, or that of the correction withheld if that is more."""
    usual = batch.correct("FDM").lasting
    withheld = np.vecdot(batch.fit.leverage, batch.fit.amplitudes[:, None])
    return usual + without_negative(withheld[:, None] * withheld[..., None] - jitter - usual)


def change_amplitudes(batch: Batch) -> Array:
    """Those of the changes between observations, at the knots: (n, knots, shapes)."""
    modes = batch.basis.modes
    by_shape = modes.by_shape(modes.gains)[:, batch.model.blocks[1]]
    return np.tensordot(batch.fit.amplitudes, by_shape, (1, 2))


def _coupling_errors(batch: Batch) -> Array:
    factor, knots = batch.model.uncertainty.factor, batch.model.spline.size
    factor = factor.reshape(len(factor) // knots, knots, factor.shape[1])
    return np.einsum("nbj,jbk->nbk", change_amplitudes(batch)[..., : len(factor)], factor)


def _band_amplitudes(batch: Batch, found: Correction) -> tuple[Array, Array]:
    """And their errors."""
    if not found.amplitudes.size:
        return found.amplitudes, found.amplitudes
    shapes = slice(batch.model.blocks[2].start)
    if batch.basis.is_flat:
        return found.amplitudes[:, shapes], np.einsum("nkk->nk", found.covariance)[:, shapes] ** 0.5
    by_shape = batch.basis.modes.by_shape(batch.fit.shares @ batch.basis.gains)[:, shapes]
    errors = np.sqrt(np.vecdot(by_shape @ found.covariance, by_shape))
    return np.vecdot(by_shape, found.amplitudes[:, None]), errors


def _lasting(batch: Batch, found: Correction, jitter: Array) -> Array:
    """What the changes between observations leave, apart from the allowance."""
    model, lasting = batch.model, found.lasting
    if model.changes.observations and not batch.trusted.all():
        fallback = _fallback_covariance(batch, jitter)
        lasting = np.where(batch.trusted[:, None, None], lasting, fallback)
    if model.changes.observations and not batch.ordinary.all():
        lasting = lasting + unknown_covariance(batch)
    return lasting


def measure_batch(batch: Batch, method: str, alone: Array, brighter: Extrapolation) -> Measurement:
    """Step 4 of "Timing" in docs/method.md.

    `alone` (n,) marks the sub-integrations that have only one TOA, counting other bands.
    """
    model, trusted, spline = batch.model, batch.trusted, batch.basis.spline
    found = batch.correct(method)
    jitter = model.excess.covariance("FDM", batch.pulses)
    left = model.excess.covariance(method, batch.pulses) if model.corrects else jitter
    index = METHODS.index(method)
    shared = model.calibration.scales[index] * found.shared + left
    shared = np.where(trusted[:, None, None], shared, jitter)
    doubts = (brighter.variance(m, batch.fit.band_noise, batch.pulses) for m in (method, "FDM"))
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
    growth = model.changes.growth(batch.pulses)[:, None, None]
    allowance = model.changes.unpredicted * batch.tail_scale[:, None, None]
    lasting = _lasting(batch, found, jitter) / growth + allowance
    shared += lasting * (growth - 1)
    variance[~alone] *= model.calibration.channel_scale**2
    extrapolated = doubt > batch.band_variance(shared + lasting) + batch.band_radiometer(variance)
    shared += doubt[:, None, None] * model.components.band_correlations(model.spline.size)
    variance[alone] += channel_variances(shared[alone], spline)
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
