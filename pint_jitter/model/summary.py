"""A model's worth, in words."""

import numpy as np

from pint_jitter.core.shape import FIXED, GTM
from pint_jitter.core.timing.misfit import MISFIT_LIMIT
from pint_jitter.model.record import Band, ModelRecord
from pint_jitter.model.schema import model_hash

_GAIN_SIGMAS = 2  # chance gives a useless model this much about once in 40 trainings


def verdict(model: ModelRecord) -> str:
    """One sentence on whether to use the correction."""
    if not any(band.training.model.corrects for band in model.bands):
        return (
            "Do not expect a gain: shape predicts nothing here, so this model corrects nothing "
            "and only adds the measured jitter to the errors."
        )
    gains = [b.training.gain if b.training.model.corrects else (1.0, 0.0) for b in model.bands]
    ratio, error = np.mean(gains, 0)
    gain = f"{100 * (1 - ratio):.1f}% ± {100 * error:.1f}%"
    if 1 - ratio < _GAIN_SIGMAS * error:
        return f"Train on more data before using this correction: its held-out gain is {gain}."
    return f"Use the correction: it lowers the scatter of held-out TOAs by {gain}."


def band_facts(model: ModelRecord, band: Band) -> dict[str, str]:
    training, shape = band.training, band.training.model
    census, microseconds = training.census, 1e6 * model.period_s
    fixed, corrected = training.scores.scatter[[FIXED, GTM]] * microseconds
    ratio, error = training.gain
    per_pulse = shape.jitter * microseconds
    per_hour = np.sqrt(shape.excess.at("FDM", np.array(3600 / model.period_s))) * microseconds
    flagged = int(np.sum(training.held_out.misfits > MISFIT_LIMIT))
    facts = {
        "Sub-integrations": f"{census.trained} of {census.given} used",
        "Pulses in each": f"{shape.pulses:.0f}",
        "Model": f"{len(shape.mean)} harmonics, {len(shape.components.variances)} components",
        "Held-out scatter": f"{fixed:.4g} us with the fixed template, {corrected:.4g} us corrected",
        "Cross-validated gain": f"scatter ratio {ratio:.3f} ± {error:.3f}",
        "Jitter": f"{per_pulse:.5g} us per pulse, {per_hour:.4g} us per hour",
        "Outside the model": f"{flagged} of {census.scored} held-out sub-integrations",
    }
    longest = training.scaling.factors[-1]
    if not training.scaling.holds:
        facts["Scaling"] = (
            "jitter does NOT average down as 1/N, so train on sub-integrations as long as those "
            "you time"
        )
    elif longest > 1:
        facts["Scaling"] = f"jitter averages down as 1/N in sums of up to {longest}"
    else:
        facts["Scaling"] = "1/N is assumed; the archives are too short to test it"
    if (scale := shape.calibration.channel_scale) > 1:
        facts["Channels"] = (
            f"they disagree by {scale:.2f} times their errors, which are raised to match; "
            "if the band is wide, try --bands"
        )
    return facts


def band_name(band: Band) -> str:
    return f"{band.low_mhz:.0f} to {band.high_mhz:.0f} MHz"


def summarise_model(model: ModelRecord) -> str:
    count, pulsar = len(model.files), model.pulsar or "an unnamed pulsar"
    lines = [f"Model {model_hash(model)} for {pulsar}, from {count} archive{'s' * (count != 1)}"]
    for band in model.bands:
        lines.append(band_name(band))
        lines += [f"  {name + ':':22} {fact}" for name, fact in band_facts(model, band).items()]
    if len(model.bands) > 1:
        correlation = f"{model.band_correlation:.2f}"
        lines.append(f"Correlation of the remaining jitter between bands: {correlation}")
    return "\n".join([*lines, verdict(model)])
