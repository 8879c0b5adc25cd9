"""Validate the changes between observations, and gather the evidence for them."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core import evidence
from pint_jitter.core.shapes.model import GTM, METHODS, ShapeModel
from pint_jitter.core.training.holdout import Holdout, Timed
from pint_jitter.core.training.observations import ObservationSet
from pint_jitter.core.training.regression import prepare_regression
from pint_jitter.core.training.residuals import Residuals
from pint_jitter.core.training.telescope import learn_calibration
from pint_jitter.core.training.timing_fit import fit_residuals
from pint_jitter.core.training.zero_point import TrainingTemplate


@dataclass(frozen=True)
class Between:
    """The model with its changes, and the evidence. Observations `scored` are the fit's rows."""

    model: ShapeModel
    observations: evidence.Observations
    timing_fit: evidence.TimingFit
    stokes: evidence.StokesEvidence
    timed: Timed
    scored: Array


def validate_changes(
    data: ObservationSet, model: ShapeModel, template: Array, residuals: Residuals | None = None
) -> Between:
    """With timing `residuals`, the couplings are learned too."""
    holdout, series = Holdout(data, model, template), data.series
    if residuals:
        model, timed, fit, scored = fit_residuals(holdout, residuals)
    else:
        model, timed = holdout.model, holdout.time(holdout.models)
        fit, scored = evidence.TimingFit(), np.flatnonzero(data.usual)
    amplitudes = prepare_regression(series, np.zeros(len(series)), model).amplitudes
    observations = evidence.Observations(series.times, series.pulses, amplitudes, timed.misfits)
    model, stokes = learn_calibration(data, model, template)
    return Between(model, observations, fit, stokes, timed, scored)


def scrunched_training(
    found: Between, data: ObservationSet, template: TrainingTemplate, given: int
) -> evidence.Training:
    """A model with no sub-integrations, whose held-out profiles are whole observations."""
    series, timed = data.series.take(found.scored), take_rows(found.timed, found.scored)
    fit = found.timing_fit
    residuals, errors = fit.residuals, fit.errors
    if not len(fit.times):
        residuals, errors = np.full_like(timed.variances, np.nan), np.sqrt(timed.variances)
    held_out = evidence.HeldOut(
        series.labels,
        series.rows,
        series.times,
        residuals,
        errors,
        timed.radiometer,
        timed.corrections[:, GTM],
        timed.misfits,
    )
    untested = np.ones(1, int), np.ones((1, len(METHODS))), np.sqrt([2 / len(series)])
    return evidence.Training(
        found.model,
        template.harmonics,
        template.nbin,
        evidence.Census(given, int(data.usual.sum()), len(series)),
        data.shapes(found.model).spectrum,
        held_out,
        evidence.Scores(fit.scatter, fit.ratio, fit.ratio_error),
        evidence.Scaling(*untested),
        found.observations,
        fit,
        found.stokes,
    )
