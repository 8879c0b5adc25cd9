"""Train a shape model, and validate it on profiles that it has not seen."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core import evidence
from pint_jitter.core.evidence import Census, TimingFit, Training
from pint_jitter.core.extrapolation import Extrapolation
from pint_jitter.core.shapes.model import GTM, METHODS, ShapeModel
from pint_jitter.core.timing.corrected.estimators import Batch
from pint_jitter.core.timing.corrected.measurement import change_amplitudes, measure_batch
from pint_jitter.core.training.changes import ChangeEstimator
from pint_jitter.core.training.holdout import Timed, contiguous_blocks, tolerating
from pint_jitter.core.training.jitter_fit import JitterFit
from pint_jitter.core.training.means import Means, whole_observations
from pint_jitter.core.training.principal import Moments
from pint_jitter.core.training.residuals import Prefit, Residuals, connect
from pint_jitter.core.training.telescope import learn_calibration
from pint_jitter.core.training.timing_fit import CouplingEstimator
from pint_jitter.core.training.validation import Validation, choose_blocks

_AS_MEASURED = Extrapolation(1.0, np.zeros(len(METHODS)))


@dataclass(frozen=True)
class Folds:
    """Models that each left out one block, and the block of every row of `Training.held_out`."""

    models: tuple[ShapeModel, ...] = ()
    blocks: Array = field(default_factory=partial(np.zeros, 0, int))


@dataclass(frozen=True)
class _Written:
    """Observations as their TOAs would be written.

    `shifts` are (n, knots, METHODS). The rest are of the band's mean, and `errors` (n, METHODS).
    """

    shifts: Array
    errors: Array
    corrections: Array
    radiometer: Array
    misfits: Array


def _as_written(batch: Batch) -> _Written:
    alone = np.full(len(batch.pulses), batch.basis.is_flat)
    found = [measure_batch(batch, method, alone, _AS_MEASURED) for method in METHODS]
    common = found[GTM].coupling_errors @ found[GTM].coupling_errors.mT
    variances = [
        batch.band_radiometer(f.error**2) + batch.band_variance(f.shared + f.lasting + common)
        for f in found
    ]
    return _Written(
        np.dstack([batch.fixed.shift + each.correction for each in found]),
        np.sqrt(variances).T,
        np.vecdot(batch.fit.shares, found[GTM].correction),
        np.sqrt(batch.band_radiometer(batch.correct("GTM").variance)),
        batch.misfit,
    )


def _validate_changes(
    changes: ChangeEstimator,
    model: ShapeModel,
    residuals: Residuals | None,
    periods: Array,
    *,
    judged: bool,
) -> tuple[ShapeModel, _Written, TimingFit]:
    """Fit all the observations, and time each block of them with a fit of the others."""
    series, usual, template = changes.series, changes.usual, changes.template
    blocks = contiguous_blocks(len(series))
    every, *others = (blocks != block for block in (-1, *np.unique(blocks)))
    models = [changes.fit(model, usual & rows) for rows in (every, *others)]
    model, *folds = tolerating(series, usual, models, template, blocks, between=True)
    if residuals is None:
        return model, Timed(series, folds, template, blocks).each(_as_written), TimingFit()
    couplings = CouplingEstimator(series, residuals, model, template, periods)
    whole, pairs = couplings.fit(model, every), zip(folds, others, strict=True)
    folds = [couplings.fit(fold, rows).model if judged else whole.model for fold, rows in pairs]
    written = Timed(series, folds, template, blocks).each(_as_written)
    model, fit = couplings.finish(whole, written.shifts, written.errors)
    return model, written, fit


def _scrunched_evidence(
    changes: ChangeEstimator, written: _Written, fit: TimingFit, given: int
) -> tuple[Census, evidence.Spectrum, evidence.HeldOut, evidence.Scores, evidence.Scaling]:
    """With no sub-integrations, the held-out profiles are whole observations."""
    series, shapes = changes.series, changes.shapes(changes.usual)
    held_out = evidence.HeldOut(
        series.labels,
        series.rows,
        series.times,
        fit.residuals if len(fit.times) else np.full_like(written.errors, np.nan),
        written.errors,
        written.radiometer,
        written.corrections,
        written.misfits,
    )
    return (
        Census(given, int(changes.usual.sum()), len(series)),
        shapes.spectrum if shapes else evidence.Spectrum(np.zeros(0), 1.0),
        held_out,
        evidence.Scores(fit.scatter, fit.ratio, fit.ratio_error, fit.after_dm),
        evidence.Scaling(np.ones(1, int), np.ones((1, len(METHODS))), np.sqrt([2 / len(series)])),
    )


def finish_training(
    jitter: JitterFit,
    observations: Array,
    further: list[Moments],
    means: Means,
    prefit: Prefit | None,
    given: int,
    *,
    cross_fit: bool = False,
    scrunched_later: bool = False,
    judged: bool = True,
) -> tuple[Training, Folds]:
    """Steps 5 to 9 of "Training" in docs/method.md.

    `observations` labels the sample's segments. Step 4 gave the `further` moments and the `means`,
    from `given` sub-integrations, and a timing model may give those `prefit` residuals. The folds
    have their models only with `cross_fit`, and where they can, they divide no observation that
    will be `scrunched_later`. A model that will not be `judged` has the same corrections sooner,
    but its timing model's residuals are not held out.
    """
    data, model, folds = jitter.data, jitter.first.model, Folds()
    template = data.template.harmonics
    series, shares = whole_observations(means.series, template)
    residuals = connect(prefit, means, shares, series.times) if prefit else None

    wanted = jitter.wanted if data.scrunched else None
    compare = partial(ChangeEstimator, series, data.template, jitter.smooth, wanted)

    if not data.scrunched:
        # 5. Fit the jitter, with all the profiles and without each block of the sample.
        blocks = choose_blocks(data, observations[data.series.labels], whole=scrunched_later)
        models, spectrum = jitter.models(blocks, further)
        # 6. Compare the observations.
        changes = compare(models[0], to_learn=False)
        # 7. Validate the jitter, and calibrate its errors.
        validation = Validation(data, blocks, models := changes.added_to(models))
        model, held_out, scaling = validation.calibrate(models[0])
        trained = len(data.sample) + sum(moments.count for moments in further)
        census = Census(given, trained, len(data.series))
        found = census, spectrum, held_out, validation.scores, scaling

    # 8. Validate the changes, and with a timing model learn their couplings.
    if data.scrunched or residuals:
        changes = compare(model, to_learn=bool(residuals))
        model = changes.model
    periods = np.array(prefit.periods if prefit else ())
    model, written, fit = _validate_changes(changes, model, residuals, periods, judged=judged)
    amplitudes = Timed(series, [model], template).each(change_amplitudes).mean(1)
    seen = evidence.Observations(series.times, series.pulses, amplitudes, written.misfits)

    # 9. Learn how well the polarisation is calibrated.
    transformations = means.transformations[shares[0].argmax(1)]
    model, stokes = learn_calibration(series, changes.usual, transformations, model, template)

    if data.scrunched:
        found = _scrunched_evidence(changes, written, fit, given)
    elif cross_fit:
        own = changes.added_to([validation.calibrate(fold)[0] for fold in models[1:]])
        shared = (replace(model.changes, couplings=fold.changes.couplings) for fold in own)
        folds = Folds(
            tuple(replace(f, changes=c) for f, c in zip(own, shared, strict=True)), blocks
        )
    return Training(model, template, data.template.nbin, *found, seen, fit, stokes), folds
