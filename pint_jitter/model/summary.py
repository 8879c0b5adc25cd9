"""A model's worth, in figures."""

import textwrap

import numpy as np

from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.model import FIXED, GTM
from pint_jitter.core.timing.corrected.misfit import MISFIT_LIMIT
from pint_jitter.model.record import Band, ModelRecord
from pint_jitter.model.schema import model_hash
from pint_jitter.model.verdict import pulse_jitter, verdict_in_full


def plain_name(training: Training) -> str:
    """What the correction is compared with."""
    return "matrix matching" if training.model.npol > 1 else "the fixed template"


def _before_and_after(training: Training, fixed_us: float, corrected_us: float) -> str:
    return f"{fixed_us:.4g} us with {plain_name(training)}, {corrected_us:.4g} us corrected"


def _jitter_facts(training: Training, period_s: float) -> dict[str, str]:
    shape, held_out, microseconds = training.model, training.subints, 1e6 * period_s
    fixed, corrected = held_out.scores.scatter[[FIXED, GTM]] * microseconds
    ratio, error = training.gain
    per_pulse = pulse_jitter(training) * microseconds
    per_hour = np.sqrt(shape.excess("FDM", np.array([3600 / period_s]))[0, 0, 0]) * microseconds
    flagged = int(np.sum(held_out.misfits > MISFIT_LIMIT))
    facts = {
        "Sub-integrations": f"{held_out.trained} of {held_out.given} used",
        "Pulses in each": f"{shape.pulses:.0f}",
        "Model": f"{len(shape.intensity)} harmonics, {len(shape.jitter.shapes)} components",
        "Held-out scatter": _before_and_after(training, fixed, corrected),
        "Cross-validated gain": f"scatter ratio {ratio:.3f} ± {error:.3f}",
        "Jitter": f"{per_pulse:.5g} us per pulse, {per_hour:.4g} us per hour",
        "Outside the model": f"{flagged} of {len(held_out.misfits)} held-out sub-integrations",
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
    return facts


def _observation_facts(training: Training, period_s: float) -> dict[str, str]:
    model, held_out, microseconds = training.model, training.observations, 1e6 * period_s
    count = len(model.changes.shapes)
    facts = {}
    if held_out.trained > 1:
        flagged = np.sum(held_out.misfits > MISFIT_LIMIT)
        facts["Observations"] = (
            f"{held_out.trained} of {held_out.given} used; {flagged} outside the model"
        )
        facts["Between them"] = (
            f"{count} shape{'s' * (count != 1)}{', jitter included' * model.scrunched}; "
            f"the errors allow {microseconds * model.allowance[0, 0] ** 0.5:.3g} us"
        )
    if len(model.back_ends) > 1:
        facts["Back ends"] = f"{', '.join(model.back_ends)}, each with its own mean profile"
    if held_out.is_scored:
        fixed, corrected = held_out.scores.scatter[[FIXED, GTM]] * microseconds
        ratio, error = held_out.gain
        facts["Held-out residuals"] = (
            f"{_before_and_after(training, fixed, corrected)}; ratio {ratio:.3f} ± {error:.3f}"
        )
    return facts


def _stokes_facts(training: Training) -> dict[str, str]:
    found = training.stokes
    if training.model.npol == 1:
        return {}
    facts = {"Polarisation": "I, Q, U and V"}
    if len(found.widths):
        boost = np.sqrt(np.mean(found.widths[:3] ** 2))
        prior = "free"
        if len(training.model.polarisation.widths):
            prior = f"a prior lowers held-out errors by {1 - found.prior_ratio:.0%}"
        facts["Calibration"] = f"boosts vary by {boost:.2%} rms; Jones matrix: {prior}"
    return facts


def _chromatic_facts(training: Training) -> dict[str, str]:
    if (terms := training.model.terms) == 1:
        return {}
    facts = {"Across the band": f"polynomials of degree {terms - 1}"}
    levels = {"observations": training.observations, "sub-integrations": training.subints}
    scored = {name: level.scores.after_dm for name, level in levels.items()}
    ratios = [f"{r[0]:.3f} ± {r[1]:.3f} in {name}" for name, r in scored.items() if len(r)]
    return facts | ({"After a DM fit": f"scatter ratio {', '.join(ratios)}"} if ratios else {})


def band_facts(model: ModelRecord, band: Band) -> dict[str, str]:
    training, shape = band.training, band.training.model
    if shape.scrunched:
        facts = {
            "Model": f"{len(shape.intensity)} harmonics, from profiles of {shape.pulses:.0f} pulses"
        }
    else:
        facts = _jitter_facts(training, model.period_s)
    facts |= _observation_facts(training, model.period_s) | _stokes_facts(training)
    facts |= _chromatic_facts(training)
    if shape.zero.delay:
        facts["Zero point"] = (
            f"tied to an earlier model's, by {1e6 * model.period_s * shape.zero.delay:.3g} us"
        )
    if (scale := shape.calibration.channel_scale) > 1:
        facts["Channels"] = (
            f"they disagree by {scale:.2f} times their errors, which are raised to match"
        )
    return facts


def band_name(band: Band) -> str:
    return f"{band.low_mhz:.0f} to {band.high_mhz:.0f} MHz"


def summarise_model(model: ModelRecord, seconds: float | None) -> str:
    count, pulsar = len(model.files), model.pulsar or "an unnamed pulsar"
    lines = [f"Model {model_hash(model)} for {pulsar}, from {count} archive{'s' * (count != 1)}"]
    if carrier := model.settings.get("ephemeris"):
        lines.append(
            f"Timing model: the ephemeris in {carrier}, with its spin, position and orbit free"
        )
    for band in model.bands:
        lines.append(band_name(band))
        lines += [f"  {name + ':':22} {fact}" for name, fact in band_facts(model, band).items()]
    if len(model.bands) > 1:
        correlation = f"{model.band_correlation:.2f}"
        lines.append(f"Correlation of the remaining jitter between bands: {correlation}")
    return "\n".join(
        [*lines, textwrap.fill(verdict_in_full(model, seconds), 100, break_on_hyphens=False)]
    )
