"""A model's worth, in figures."""

import textwrap

import numpy as np

from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.model import FIXED, GTM
from pint_jitter.core.timing.corrected.misfit import MISFIT_LIMIT
from pint_jitter.model.record import Band, ModelRecord
from pint_jitter.model.schema import model_hash
from pint_jitter.model.verdict import verdict


def plain_name(training: Training) -> str:
    """What the correction is compared with."""
    return "matrix matching" if training.model.npol > 1 else "the fixed template"


def _before_and_after(training: Training, fixed_us: float, corrected_us: float) -> str:
    return f"{fixed_us:.4g} us with {plain_name(training)}, {corrected_us:.4g} us corrected"


def _jitter_facts(training: Training, period_s: float) -> dict[str, str]:
    shape, census, microseconds = training.model, training.census, 1e6 * period_s
    fixed, corrected = training.scores.scatter[[FIXED, GTM]] * microseconds
    ratio, error = training.gain
    per_pulse = shape.jitter * microseconds
    per_hour = np.sqrt(shape.excess.at("FDM", np.array(3600 / period_s))) * microseconds
    flagged = int(np.sum(training.held_out.misfits > MISFIT_LIMIT))
    facts = {
        "Sub-integrations": f"{census.trained} of {census.given} used",
        "Pulses in each": f"{shape.pulses:.0f}",
        "Model": f"{len(shape.intensity)} harmonics, {len(shape.components.variances)} components",
        "Held-out scatter": _before_and_after(training, fixed, corrected),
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
    return facts


def _observation_facts(training: Training, period_s: float) -> dict[str, str]:
    changes, fit, microseconds = training.model.changes, training.timing_fit, 1e6 * period_s
    misfits, count = training.observations.misfits, len(changes.variances)
    facts = {}
    if changes.observations > 1:
        flagged = np.sum(misfits > MISFIT_LIMIT)
        facts["Observations"] = (
            f"{changes.observations} of {len(misfits)} used; {flagged} outside the model"
        )
        facts["Between them"] = (
            f"{count} shape{'s' * (count != 1)}{', jitter included' * bool(changes.pulses)}; "
            f"the errors allow {microseconds * changes.allowance**0.5:.3g} us"
        )
    if len(names := training.model.back_ends.known) > 1:
        facts["Back ends"] = f"{', '.join(names)}, each with its own mean profile"
    if len(fit.times):
        fixed, corrected = fit.scatter[[FIXED, GTM]] * microseconds
        facts["Held-out residuals"] = (
            f"{_before_and_after(training, fixed, corrected)}; "
            f"ratio {fit.ratio[GTM]:.3f} ± {fit.ratio_error[GTM]:.3f}"
        )
    return facts


def _stokes_facts(training: Training) -> dict[str, str]:
    found, kept = training.stokes, training.model.npol > 1
    if not len(found.errors):
        return {}
    facts = {"Polarisation": "I, Q, U and V" if kept else "tried, but total intensity does as well"}
    if len(found.widths):
        boost = np.sqrt(np.mean(found.widths[:3] ** 2))
        prior = "free"
        if len(training.model.polarisation.widths):
            prior = f"a prior lowers held-out errors by {1 - found.prior_ratio:.0%}"
        facts["Calibration"] = f"boosts vary by {boost:.2%} rms" + kept * f"; Jones matrix: {prior}"
    return facts


def _chromatic_facts(training: Training) -> dict[str, str]:
    if not len(knots := training.model.spline.knots_mhz):
        return {}
    facts = {"Across the band": f"splines with knots at {', '.join(f'{k:.0f}' for k in knots)} MHz"}
    scored = {"observations": training.timing_fit.after_dm}
    if not training.model.changes.pulses:
        scored["sub-integrations"] = training.scores.after_dm
    ratios = [f"{r[0]:.3f} ± {r[1]:.3f} in {name}" for name, r in scored.items() if len(r)]
    return facts | ({"After a DM fit": f"scatter ratio {', '.join(ratios)}"} if ratios else {})


def band_facts(model: ModelRecord, band: Band) -> dict[str, str]:
    training, shape = band.training, band.training.model
    if shape.changes.pulses:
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
    for band in model.bands:
        lines.append(band_name(band))
        lines += [f"  {name + ':':22} {fact}" for name, fact in band_facts(model, band).items()]
    if len(model.bands) > 1:
        correlation = f"{model.band_correlation:.2f}"
        lines.append(f"Correlation of the remaining jitter between bands: {correlation}")
    return "\n".join([*lines, textwrap.fill(verdict(model, seconds), 100, break_on_hyphens=False)])
