"""Choose between a full-Stokes model and a total-intensity one of the same data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Training
from pint_jitter.core.gaussian.trend import capped_squares
from pint_jitter.core.prediction import predict_length
from pint_jitter.core.shapes.directions import jones_directions
from pint_jitter.core.shapes.fourier import parts, power, resize
from pint_jitter.core.shapes.model import FIXED, GTM

_LEAST_GAIN = 0.02  # about what the two predictions can be compared to


def _with_leakage(intensity: Training, stokes: Training) -> Training:
    """Allow for the shifts of the measured boosts, which total intensity may not show at all."""
    model, pulses, widths = intensity.model, stokes.observation_pulses, stokes.stokes.widths
    if not len(widths):
        return intensity
    leaks = resize(jones_directions(stokes.model.mean, 4)[:3, ::4], len(model.mean))
    leaks = parts(leaks) * np.sqrt(power(model.mean) / power(stokes.model.intensity))
    # Faraday rotation mixes the first two.
    variances = np.append([np.mean(widths[:2] ** 2)] * 2, widths[2] ** 2)
    unaware = replace(model, changes=replace(model.changes, allowance=0.0))
    least = predict_length(replace(intensity, model=unaware), pulses, (leaks.T * variances**0.5).T)
    lacking = least.bound**2 - predict_length(intensity, pulses).bound ** 2
    changes = replace(model.changes, allowance=model.changes.allowance + max(lacking, 0))
    return replace(intensity, model=replace(model, changes=changes))


def _observation_error(training: Training, pulses: float) -> float:
    """As a timing model measured it, or as predicted, scaled by how held-out TOAs bore that out."""
    fit, held_out = training.timing_fit, training.held_out
    if len(fit.times):
        return float(np.sqrt(fit.scatter[GTM] ** 2 + fit.slow_allowance))
    sizes = (held_out.residuals / held_out.errors)[:, GTM if training.model.corrects else FIXED]
    scale = np.sqrt(capped_squares(sizes).mean()) if np.isfinite(sizes).all() else 1.0
    return float(scale * predict_length(training, pulses).bound)


def _scatter(training: Training) -> Array:
    return (training.timing_fit if len(training.timing_fit.times) else training.scores).scatter


def choose_polarisation(
    intensity: Sequence[Training], stokes: Sequence[Training]
) -> list[Training]:
    """For each band, whichever kind of model times a whole observation better over all bands."""
    pairs, errors = [], []
    for plain, full in zip(intensity, stokes, strict=True):
        # A timing model has measured what the calibration errors do.
        pair = plain if len(plain.timing_fit.times) else _with_leakage(plain, full), full
        errors.append([_observation_error(each, full.observation_pulses) for each in pair])
        scatter = np.array(list(map(_scatter, pair)))
        evidence = replace(full.stokes, errors=np.array(errors[-1]), scatter=scatter)
        pairs.append([replace(each, stokes=evidence) for each in pair])
    without, with_stokes = np.sum(np.array(errors) ** -2, 0) ** -0.5
    return [pair[int(with_stokes < (1 - _LEAST_GAIN) * without)] for pair in pairs]
