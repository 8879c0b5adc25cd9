"""Train a shape model, and validate it on profiles that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core import shape
from pint_jitter.core.evidence import Census, Training
from pint_jitter.core.fourier import off_pulse_level, synthesize
from pint_jitter.core.shape import METHODS, ShapeModel
from pint_jitter.core.training.components import ShapeFit, fit_shape, fit_skewness
from pint_jitter.core.training.couplings import contiguous_folds
from pint_jitter.core.training.screening import TrainingSet, screen
from pint_jitter.core.training.segments import Segment
from pint_jitter.core.training.template import TrainingTemplate, anchor_mean
from pint_jitter.core.training.validation import Validation


@dataclass(frozen=True)
class Folds:
    """Models that each left out one block, and the block of every row of `Training.held_out`."""

    models: tuple[ShapeModel, ...]
    blocks: Array


def _draft_model(data: TrainingSet, rows: Array, fit: ShapeFit) -> ShapeModel:
    """A model whose errors are not calibrated yet, with the tolerance that sampling implies."""
    series = data.sample(rows)
    level = -float(off_pulse_level(synthesize(fit.mean, data.nbin)))
    pulses, size = float(np.median(series.pulses)), 2 * len(fit.mean)
    modes = len(fit.components.variances)
    # Each component is tilted by noise, and others may hide below the noise edge.
    leftover = float(fit.noise * pulses * (modes * size + 2 * np.sqrt(size * fit.count)))
    mean_error = float(fit.noise * size * (1 + len(data.evolution.terms)))
    return ShapeModel(
        data.nbin,
        pulses,
        level,
        fit.mean,
        fit.components,
        data.evolution,
        fit_skewness(series, fit.mean, level),
        shape.Excess(np.array([pulses]), np.zeros((1, len(METHODS)))),
        shape.Calibration(np.zeros(len(METHODS)), np.ones(len(METHODS)), data.channel_scale),
        shape.Tolerance(leftover, mean_error, pulses * fit.count, np.zeros(3), np.zeros(3)),
    )


def train_segments(
    segments: Sequence[Segment | None],
    template: TrainingTemplate,
    given: int,
    components: int | None,
    harmonics: int | None,
    *,
    cross_fit: bool = False,
) -> tuple[Training, Folds]:
    """The steps of "Training" in docs/method.md, after `average_band` has done the first.

    `given` counts the sub-integrations that the segments came from, usable or not. The folds
    have their models only with `cross_fit`.
    """
    # 2. Screen.
    data = screen(segments, template, given, components, harmonics)
    sample, template = data.sample(), data.template

    # 3 to 5. Align on the trend, find components, and regress. Every later fit keeps the mean
    # profile of this one, so that all have one zero point.
    fit = fit_shape(sample, template.harmonics[: data.harmonics], wanted=components)
    mean = anchor_mean(fit, template, data.nbin, float(np.median(sample.pulses)))
    blocks = contiguous_folds(len(data.series))
    subsets = [data.usual, *(data.usual & (blocks != block) for block in np.unique(blocks))]
    fits = [fit_shape(data.sample(s), mean, wanted=components, keep_mean=True) for s in subsets]
    draft, *fold_drafts = (_draft_model(data, *pair) for pair in zip(subsets, fits, strict=True))

    # 6. Validate: time each block with the model that left it out, and calibrate the errors.
    validation = Validation(data, blocks, draft, fold_drafts)
    model, held_out, scaling = validation.calibrate(draft)
    census = Census(given, len(sample), len(data.series))
    evidence = census, fits[0].spectrum, held_out, validation.scores, scaling
    fold_models = tuple(validation.calibrate(fold)[0] for fold in fold_drafts if cross_fit)
    return Training(model, template.harmonics, template.nbin, *evidence), Folds(fold_models, blocks)
