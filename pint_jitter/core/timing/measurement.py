"""Final shifts and errors: an estimator's correction, calibrated, or the fallback."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.extrapolation import Extrapolation
from pint_jitter.core.shapes.model import METHODS
from pint_jitter.core.shapes.unexplained import unexplained_variance
from pint_jitter.core.timing.estimators import Batch
from pint_jitter.core.timing.misfit import MISFIT_LIMIT
from pint_jitter.core.timing.noise_level import corrected_goodness


@dataclass(frozen=True)
class Measurement:
    """Per-channel arrays are (n, channels); the others are (n,) or (n, m). Shifts are in turns.

    `correction` is added to the fixed-template shift. `error` is independent between channels
    and `shared_error` common to them; with one channel, `error` holds both. Neither has
    the `observation_error`, which is common to every sub-integration of an observation, nor the
    signed `coupling_errors` (n, k), of which each column is common to all that the model times.
    `extrapolated` marks errors that are mostly an allowance for what training could not measure.
    `transformations` (n, channels, 6 or 0) are the parameters of the Jones matrices. Their slope
    in frequency gives each `error` a signed part that the band shares, the `slope_error`.
    """

    correction: Array
    error: Array
    shared_error: Array
    observation_error: Array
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


def unknown_variance(batch: Batch) -> Array:
    """What the power that the model cannot make adds to a shift, where the misfit shows some."""
    couplings = batch.model.components.couplings
    outside = np.maximum(batch.statistics.outside, 0)
    inside = batch.fit.amplitudes[:, : len(couplings)] ** 2
    unknown = unexplained_variance(outside, inside, couplings, batch.model.sharpness)
    return unknown * (batch.misfit > MISFIT_LIMIT)


def _fallback_variance(batch: Batch, jitter: Array) -> Array:
    """That of the usual changes, or the square of the correction withheld if that is more."""
    withheld = np.vecdot(batch.fit.leverage, batch.fit.amplitudes) ** 2 - jitter
    return np.maximum(batch.correct("FDM").lasting, withheld)


def _coupling_errors(batch: Batch) -> Array:
    factor = batch.model.uncertainty.factor
    return batch.fit.amplitudes[:, batch.model.blocks[1]][:, : len(factor)] @ factor


def measure_batch(batch: Batch, method: str, alone: Array, brighter: Extrapolation) -> Measurement:
    """Step 4 of "Timing" in docs/method.md.

    `alone` (n,) marks the sub-integrations that have only one TOA, counting other bands.
    """
    model, trusted = batch.model, batch.trusted
    found = batch.correct(method)
    jitter = model.excess.at("FDM", batch.pulses)
    left = model.excess.at(method, batch.pulses) if model.corrects else jitter
    index = METHODS.index(method)
    shared = np.where(trusted, model.calibration.scales[index] * found.shared + left, jitter)
    doubts = (brighter.variance(m, batch.fit.band_noise, batch.pulses) for m in (method, "FDM"))
    doubt = np.where(trusted, *doubts)
    # The mean correction is of second order in the jitter, so it falls as 1/N.
    offset = model.corrects * model.calibration.offsets[index]
    bias = offset * np.minimum(model.pulses / batch.pulses, 1)
    variance, lasting = batch.widened(found, method), found.lasting
    if not trusted.all():
        plain = batch.widened(batch.correct("FDM"), "FDM")
        # Outside the model, what it explains of the residual proves nothing.
        variance[~trusted] = np.maximum(batch.fixed.shift_error**2, plain)[~trusted]
        if model.changes.observations:
            lasting = np.where(trusted, lasting, _fallback_variance(batch, jitter))
    if model.changes.observations and not batch.ordinary.all():
        lasting = lasting + unknown_variance(batch)
    # What grows in a short integration is jitter, which the next one does not share.
    growth = model.changes.growth(batch.pulses)
    lasting = lasting / growth + model.changes.allowance * batch.tail_scale
    shared += lasting * (growth - 1)
    variance[~alone] *= model.calibration.channel_scale**2
    fit = found.fit
    through_shape = np.vecdot(fit.scale_leverage @ fit.covariance, fit.scale_leverage)
    return Measurement(
        np.where(trusted[:, None], found.offset - bias[:, None], 0.0),
        np.sqrt(variance + (alone * (shared + doubt))[:, None]),
        np.sqrt(~alone * (shared + doubt)),
        np.sqrt(lasting),
        _coupling_errors(batch),
        fit.scale,
        np.sqrt(fit.scale_variance + through_shape),
        corrected_goodness(fit.noise, batch.harmonics[..., batch.lower.shape[-1] :], model.npol),
        found.amplitudes[:, : model.blocks[2].start],
        found.amplitude_errors[:, : model.blocks[2].start],
        batch.misfit,
        trusted,
        doubt > shared + lasting + 1 / np.maximum(np.sum(batch.valid / variance, 1), 1e-300),
        batch.transformations(found),
        batch.calibrated.band.slope_error if batch.calibrated else np.zeros_like(variance),
    )
