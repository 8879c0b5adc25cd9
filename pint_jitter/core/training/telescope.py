"""Learn how well the telescope is calibrated, and keep that as a prior if it gains."""

from dataclasses import replace

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.evidence import StokesEvidence
from pint_jitter.core.extrapolation import positive_mean
from pint_jitter.core.polarisation import jones
from pint_jitter.core.polarisation.jones_prior import JonesEstimate, departures, prior_effect
from pint_jitter.core.shapes.model import FREE_WIDTH, MIN_OBSERVATIONS, Polarisation, ShapeModel
from pint_jitter.core.shapes.stokes import transform
from pint_jitter.core.timing.corrected.estimators import Batch
from pint_jitter.core.training.holdout import Timed, contiguous_blocks
from pint_jitter.core.training.series import Series

_LARGE = 0.1  # radians; past this the parameters mix, and a prior would tell nothing anyway
_LEAST_GAIN = 0.03  # of the error, to be worth a prior's risk


def measure_spread(found: JonesEstimate) -> tuple[Array, Array]:
    """The centre of the parameters, and their rms about it beyond the errors."""
    centre, count = found.parameters.mean(0), len(found.parameters)
    centre[5] = np.angle(np.exp(1j * found.parameters[:, 5]).sum())
    total = np.sum(departures(found.parameters, centre) ** 2, 0) / (count - 1)
    noise = np.einsum("nkk->k", found.covariance) / count
    excess = positive_mean(total - noise, np.maximum(total, noise) * np.sqrt(2 / (count - 1)))
    return centre, np.sqrt(excess + total / count)


def _prior(found: JonesEstimate) -> tuple[Array, Array]:
    centre, widths = measure_spread(found)
    free = widths > _LARGE
    free[3:] |= np.hypot(centre, widths)[3:5].max() > _LARGE
    return centre, np.where(free, FREE_WIDTH, widths)


def _held_out_ratio(found: JonesEstimate, variances: Array) -> float:
    """The error with a prior from other observations, over the error without, whose are given.

    This is Stein's estimate, which needs no true shifts: an offset gains twice its expected
    covariance with the noise, and costs its own square. It is never below what the errors claim.
    """
    folds, (claimed, costs) = contiguous_blocks(len(variances)), np.zeros((2, len(variances)))
    for fold in np.unique(folds):
        effect = prior_effect(
            take_rows(found, folds == fold), *_prior(take_rows(found, folds != fold))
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
    measured = model.changes.allowance + model.excess.at("GTM", batch.pulses)
    shared = batch.band_variance(plain.shared + plain.lasting)
    return batch.band_radiometer(plain.variance) + shared + measured


def learn_calibration(
    series: Series, usual: Array, transformations: Array, model: ShapeModel, template: Array
) -> tuple[ShapeModel, StokesEvidence]:
    """Each observation's mean profile is timed as it was before training calibrated it."""
    known = usual & np.isfinite(transformations).all(1)
    if model.npol == 1 or not known.any():
        return model, StokesEvidence()
    series = series.take(known)
    raw = transform(series.profiles, jones.to_matrices(transformations[known])[:, None])
    timed = Timed(replace(series, profiles=raw), [model], template)
    found = timed.each(_estimate)
    evidence = StokesEvidence(series.times, found.parameters)
    if len(series) > 1:
        evidence = replace(evidence, widths=measure_spread(found)[1])
    if len(series) < max(MIN_OBSERVATIONS, usual.sum()):
        return model, evidence
    ratio = _held_out_ratio(found, timed.each(_variance))
    if ratio < 1 - _LEAST_GAIN:
        prior = Polarisation(model.npol, *_prior(found), float(np.median(series.pulses)))
        model = replace(model, polarisation=prior)
    return model, replace(evidence, prior_ratio=ratio)
