"""Learn how well the telescope is calibrated, and keep that as a prior if it gains."""

from dataclasses import replace

import numpy as np
import scipy

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.evidence import StokesEvidence
from pint_jitter.core.polarisation import jones
from pint_jitter.core.polarisation.jones_prior import JonesEstimate, departures, prior_effect
from pint_jitter.core.shapes.model import FREE_WIDTH, MIN_OBSERVATIONS, ShapeModel
from pint_jitter.core.shapes.stokes import transform
from pint_jitter.core.timing.corrected.estimators import Batch
from pint_jitter.core.training.profiles import Profiles
from pint_jitter.core.training.validation import contiguous_blocks, fitted_with

_LARGE = 0.1  # radians; past this the parameters mix, and a prior would tell nothing anyway
_LEAST_GAIN = 0.03  # of the error, to be worth a prior's risk


def measure_spread(estimate: JonesEstimate) -> tuple[Array, Array]:
    """The centre of the parameters, and their rms about it beyond the errors."""
    centre, count = estimate.parameters.mean(0), len(estimate.parameters)
    centre[5] = np.angle(np.exp(1j * estimate.parameters[:, 5]).sum())
    total = np.sum(departures(estimate.parameters, centre) ** 2, 0) / (count - 1)
    noise = np.einsum("nkk->k", estimate.covariance) / count
    error = np.maximum(total, noise) * np.sqrt(2 / (count - 1))
    excess = scipy.stats.truncnorm.mean((noise - total) / error, np.inf, total - noise, error)
    return centre, np.sqrt(excess + total / count)


def _prior(estimate: JonesEstimate) -> tuple[Array, Array]:
    centre, widths = measure_spread(estimate)
    free = widths > _LARGE
    free[3:] |= np.hypot(centre, widths)[3:5].max() > _LARGE
    return centre, np.where(free, FREE_WIDTH, widths)


def _held_out_ratio(estimate: JonesEstimate, variances: Array) -> float:
    """The error with a prior from other observations, over the error without, whose are given.

    This is Stein's estimate, which needs no true shifts: an offset gains twice its expected
    covariance with the noise, and costs its own square. It is never below what the errors claim.
    """
    folds, (claimed, costs) = contiguous_blocks(len(variances)), np.zeros((2, len(variances)))
    for fold in np.unique(folds):
        effect = prior_effect(
            take_rows(estimate, folds == fold), *_prior(take_rows(estimate, folds != fold))
        )
        claimed[folds == fold] = effect.removed - effect.lasting
        costs[folds == fold] = effect.offset**2
    gain = min(np.mean((2 * claimed - costs) / variances), np.mean(claimed / variances))
    return float(np.sqrt(max(1 - gain, 0)))


def _estimate(batch: Batch) -> JonesEstimate:
    assert batch.calibrated
    plain = batch.generalized
    return batch.calibrated.estimate(plain.amplitudes, plain.covariance, plain.leverage)


def _variance(batch: Batch) -> Array:
    plain, model = batch.generalized, batch.model
    covariance = plain.shared + plain.lasting + model.allowance + model.excess("GTM", batch.pulses)
    return batch.band_radiometer(plain.variance) + batch.band_variance(covariance)


def learn_calibration(
    observations: Profiles, model: ShapeModel, template: Array
) -> tuple[ShapeModel, StokesEvidence]:
    """Each is timed as it was before training calibrated it."""
    known: Array = np.asarray(np.isfinite(observations.transformations).all(1))
    if model.npol == 1 or not known.any():
        return model, StokesEvidence()
    series = take_rows(observations, known)
    raw = transform(series.harmonics, jones.to_matrices(series.transformations)[:, None])
    timed = fitted_with(replace(series, harmonics=raw), model, template)
    estimate = timed.each(_estimate)
    evidence = StokesEvidence(series.times, estimate.parameters)
    if len(series) > 1:
        evidence = replace(evidence, widths=measure_spread(estimate)[1])
    if len(series) < max(MIN_OBSERVATIONS, len(known)):
        return model, evidence
    ratio = _held_out_ratio(estimate, timed.each(_variance))
    if ratio < 1 - _LEAST_GAIN:
        centre, widths = _prior(estimate)
        pulses = float(np.median(series.pulses))
        prior = replace(model.polarisation, centre=centre, widths=widths, pulses=pulses)
        model = replace(model, polarisation=prior)
    return model, replace(evidence, prior_ratio=ratio)
