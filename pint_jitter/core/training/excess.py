"""Give a level the errors that its held-out profiles call for: step 6 in docs/method.md."""

from dataclasses import replace

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.evidence import HeldOut
from pint_jitter.core.shapes.model import FIXED, GTM, METHODS, ShapeModel
from pint_jitter.core.training import unmeasured
from pint_jitter.core.training.learn import Learned
from pint_jitter.core.training.observations import NotConnected
from pint_jitter.core.training.validation import fitted_with

_LEAST_GAIN = 0.01  # of the held-out scatter, for jitter to be corrected at all
# A timing model that leaves this much, in turns and over the errors, predicts nothing of use.
_LOOSE_TURNS, _LOOSE_ERRORS = 0.02, 10


def _offsets(learned: Learned, template: Array) -> Array:
    """Each estimator's mean shift of the training profiles, which comes of second-order terms."""
    fits = fitted_with(take_rows(learned.fit.profiles, ~learned.bad), learned.model, template)
    shifts, variances = fits.timed().band_means()
    return np.average(shifts, 0, 1 / variances.max(1)) * (np.arange(len(METHODS)) != FIXED)


def without_jitter_correction(model: ShapeModel) -> ShapeModel:
    plain = model.calibration.unseen[[FIXED] * len(METHODS)]
    return replace(
        model,
        jitter=model.jitter.uncoupled(),
        skewness=replace(model.skewness, slope=0.0),
        calibration=replace(model.calibration, offsets=np.zeros(len(METHODS)), unseen=plain),
    )


def with_excess_of_jitter(learned: Learned, template: Array) -> tuple[Learned, HeldOut]:
    """Jitter is left uncorrected unless the evidence, which comes second, shows a gain."""
    assert learned.residuals
    model, fit = learned.model, learned.fit
    offsets = _offsets(learned, template)
    residuals = learned.residuals.less(offsets)
    each = [
        residuals.excess(m, ~learned.bad, len(model.jitter.shapes)) for m in range(len(METHODS))
    ]
    excess = np.array([own.covariance for own in each])
    unseen = np.array([own.error[0, 0] for own in each])
    calibration = replace(
        model.calibration,
        offsets=offsets,
        noise=float(np.median(fit.profiles.pulses / fit.seen.weights.sum(1))),
        unseen=unseen + unmeasured.of_faint_shapes(model, fit.amplitudes(model)),
    )
    learned = replace(learned, residuals=residuals).with_each_model(
        lambda own: replace(own, jitter=replace(own.jitter, excess=excess), calibration=calibration)
    )
    evidence = learned.evidence()
    ratio, error = evidence.gain
    # A Jones fit may leave nothing to gain, yet the couplings tell its prior how the jitter looks.
    if ratio > (1 - _LEAST_GAIN if model.npol == 1 else 1 + _LEAST_GAIN + 2 * error):
        learned = learned.with_each_model(without_jitter_correction)
        evidence = evidence if learned.model.corrects else evidence.uncorrected()
    return learned, evidence


def with_excess_of_changes(learned: Learned, periods: tuple[float, ...]) -> Learned:
    """With no timing model, it is an allowance. One may have these `periods`."""
    model, good = learned.model, ~learned.bad
    fit = learned.fit.of(good)
    if not learned.residuals:
        noise = float(np.median(1 / fit.seen.weights.sum(1)))
        changes = unmeasured.with_allowance(model, noise, float(np.median(fit.profiles.pulses)))
        return replace(learned, model=replace(model, changes=changes))
    measured = learned.residuals.excess(GTM, good, len(model.changes.shapes))
    stated = np.median(learned.timed.band_means()[1][:, FIXED])
    if (left := measured.covariance[0, 0]) > max(_LOOSE_TURNS**2, _LOOSE_ERRORS**2 * stated):
        raise NotConnected(f"even refitted, the residuals' rms is {left**0.5:.2f} turns")
    excess = np.array([measured.covariance + measured.error / 2] * len(METHODS))
    amplitudes = fit.amplitudes(model).means[:, model.blocks[1]]
    sinusoids = [*unmeasured.sinusoids(model, fit.profiles.times, amplitudes, periods)]
    model = replace(
        model,
        changes=replace(model.changes, excess=excess),
        uncertainty=replace(model.uncertainty, sinusoids=np.reshape(sinusoids, (-1, 3))),
    )
    return replace(learned, model=model)
