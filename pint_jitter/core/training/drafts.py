"""Models whose errors are not calibrated yet, with the tolerance that sampling implies."""

from dataclasses import replace

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Spectrum
from pint_jitter.core.shapes import model as shape
from pint_jitter.core.shapes.fourier import off_pulse_level, synthesize
from pint_jitter.core.shapes.model import METHODS, ShapeModel
from pint_jitter.core.training.components import ShapeFit, aligned_mean, fit_shape, fit_skewness
from pint_jitter.core.training.screening import TrainingSet
from pint_jitter.core.training.series import Series
from pint_jitter.core.training.zero_point import anchor_mean


def _draft_model(data: TrainingSet, series: Series, fit: ShapeFit) -> ShapeModel:
    level = -float(off_pulse_level(synthesize(fit.mean[:: series.npol], data.nbin)))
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
        shape.Skewness(0.0, 1.0),
        shape.Excess(np.array([pulses]), np.zeros((1, len(METHODS)))),
        shape.Calibration(np.zeros(len(METHODS)), np.ones(len(METHODS)), data.channel_scale),
        shape.Tolerance(leftover, mean_error, pulses * fit.count, np.zeros(3), np.zeros(3)),
        polarisation=shape.Polarisation(series.npol),
    )


def _zero_point(fit: ShapeFit, data: TrainingSet) -> Array:
    found = _draft_model(data, data.sample(), fit).visible
    if not found.corrects:
        return fit.mean
    pulses = np.median(data.sample().pulses) * fit.count
    errors = np.diag(found.variances / pulses + fit.noise)
    return anchor_mean(fit.mean, found.shapes, found.couplings, errors, data.template, data.nbin)


def draft_jitter(
    data: TrainingSet, blocks: Array, components: int | None
) -> tuple[list[ShapeModel], Spectrum]:
    """The model of all the usual profiles, then those that leave out each block.

    All keep the mean profile of a first fit, so that they have one zero point.
    """
    first = fit_shape(data.sample(), data.template.harmonics[: data.count], wanted=components)
    mean, drafts, spectra = _zero_point(first, data), [], []
    for rows in (data.usual, *(data.usual & (blocks != block) for block in np.unique(blocks))):
        series = data.sample(rows)
        fit = fit_shape(series, mean, wanted=components, keep_mean=True)
        draft = _draft_model(data, series, fit)
        drafts.append(replace(draft, skewness=fit_skewness(series, mean, draft.level)))
        spectra.append(fit.spectrum)
    return drafts, spectra[0]


def draft_scrunched(data: TrainingSet) -> ShapeModel:
    """A mean profile and no jitter, which is left to show among the changes."""
    series = data.series.take(data.usual)
    fit = aligned_mean(series, data.template.harmonics[: data.count])
    draft = _draft_model(data, series, fit)
    tolerance = replace(draft.tolerance, leftover=0.0)
    return replace(draft, tolerance=tolerance, changes=replace(draft.changes, pulses=draft.pulses))
