"""The errors that an observer can expect, from a recipe or a trained model."""

from dataclasses import replace

import numpy as np

from pint_jitter.core.prediction import predict_from_model, trained_snr
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.model.summary import band_name
from pint_jitter.model.verdict import crossover, polarisation_gain, remarks
from pint_jitter.simulation.recipe import Recipe, in_intensity, in_stokes
from pint_jitter.simulation.theory import expected_errors, multicomponent_jitter
from pint_jitter.studies.tables import Forecast


def _scaled_snr(snr: float, time_ratio: float, bin_ratio: float) -> float:
    """The radiometer equation: noise in a bin falls as the root of the time spent in it."""
    return float(snr * np.sqrt(time_ratio / bin_ratio))


def forecast_recipe(
    recipe: Recipe, *, snr: float | None, seconds: float | None, nbin: int | None
) -> Forecast:
    """`snr` is that of the summed band."""
    pulses = max(round(seconds / recipe.period_s), 1) if seconds else recipe.pulses
    nbin, channels = nbin or recipe.bins, recipe.channels**0.5
    snr = snr or _scaled_snr(recipe.snr * channels, pulses / recipe.pulses, nbin / recipe.bins)
    asked = replace(recipe, pulses=pulses, bins=nbin, snr=snr / channels)
    errors, appendix = expected_errors(in_intensity(asked)), multicomponent_jitter(asked)
    stokes = expected_errors(full) if (full := in_stokes(asked)) else None
    notes: tuple[str, ...] = ()
    if errors.changes:
        where = crossover(errors.jitter, errors.changes, pulses * recipe.period_s)
        notes = (f"Changes between observations outweigh jitter {where}.",)
    conditions = recipe.name, recipe.period_s, pulses, snr, nbin
    return Forecast(*conditions, errors, notes, appendix, stokes)


def forecast_model(
    model: JitterModel, *, snr: float | None, seconds: float | None, nbin: int | None
) -> list[Forecast]:
    """One forecast for each band; `snr` is that of the band."""
    forecasts = []
    for band in model.bands:
        training, shape = band.training, band.training.model
        pulses = max(seconds / model.period_s, 1) if seconds else shape.pulses
        bins = nbin or shape.nbin
        level = snr or _scaled_snr(trained_snr(training), pulses / shape.pulses, bins / shape.nbin)
        errors = predict_from_model(training, snr=level, nbin=bins, pulses=pulses)
        title = f"{model.pulsar}, {band_name(band)}{', with -p' * (shape.npol > 1)}"
        if shape.scrunched:  # Scrunched profiles showed their jitter among the changes.
            errors = replace(errors, jitter=0.0)
        notes = *polarisation_gain([training], model.period_s), *remarks(training, model.period_s)
        forecasts.append(Forecast(title, model.period_s, pulses, level, bins, errors, notes))
    return forecasts
