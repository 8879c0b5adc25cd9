"""Whether to use a model's correction at a given length, and what its user must know."""

from collections.abc import Iterator, Sequence

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Training
from pint_jitter.core.prediction import predict_length
from pint_jitter.core.shapes.model import GTM, MIN_OBSERVATIONS
from pint_jitter.core.shapes.unexplained import unexplained_variance
from pint_jitter.model.record import ModelRecord

_GAIN_SIGMAS = 2  # chance gives a useless model this much about once in 40 trainings
_LEAST_GAIN = 0.03  # about what a predicted gain is good to


def duration(seconds: float) -> str:
    if seconds < 1000:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.0f} h"


def observation_seconds(model: ModelRecord) -> float:
    return model.period_s * model.bands[0].training.observation_pulses


def crossover(jitter: float, changes: float, seconds: float) -> str:
    """Where changes outweigh a jitter that has this size in `seconds`."""
    length = seconds * (jitter / changes) ** 2
    return f"in TOAs longer than {duration(length)}" if length > 1 else "at any length"


def _unseen_shift(training: Training) -> float:
    """That of a change as large as an observation's jitter and noise, which would hide it."""
    model, jitter = training.model, training.model.visible
    inside = jitter.variances / training.observation_pulses
    outside, sharpness = np.array(model.changes.leftover), model.sharpness
    return float(np.sqrt(unexplained_variance(outside, inside, jitter.couplings, sharpness)))


def _between_observations(training: Training, period_s: float) -> Iterator[str]:
    model, count = training.model, training.model.changes.observations
    size = float(np.sqrt(model.changes.shift_variance + model.changes.allowance))
    if not count:
        yield "This model never compared observations; train it again before timing long ones."
    elif count < MIN_OBSERVATIONS:
        yield (
            f"{count} observation{'s are' if count > 1 else ' is'} too few to tell how the shape "
            "changes between them, so long TOAs may gain less, with errors that are too small."
        )
    elif not size:
        yield (
            f"No change of shape was seen between {count} observations; one too small to see "
            f"could still move TOAs by {1e6 * period_s * _unseen_shift(training):.2g} us."
        )
    if size and not model.changes.pulses:
        where = crossover(model.jitter, size, period_s)
        yield f"Changes between observations outweigh jitter {where}."
        if not len(training.timing_fit.times):
            yield (
                "The errors allow for them, but may be several times off; train with --par to "
                "measure and correct them."
            )


def _numbered(chosen: Array) -> str:
    *most, last = map(str, np.flatnonzero(chosen) + 1)
    return f"shapes {', '.join(most)} and {last}" if most else f"shape {last}"


def remarks(training: Training, period_s: float) -> Iterator[str]:
    """Sentences on the changes between observations."""
    yield from _between_observations(training, period_s)
    fit, model, microseconds = training.timing_fit, training.model, 1e6 * period_s
    if (learned := fit.learned > 0).any():
        yield f"The timing model measured the effect of {_numbered(learned)}, of {len(learned)}."
    if fit.slow:
        which = f" ({_numbered(fit.learned < 0)})" if len(fit.learned) else ""
        yield (
            f"The correction of {fit.slow} shape{'s' * (fit.slow > 1)} was not learned{which}: a "
            "change this slow cannot be told from a timing signal, which the correction could "
            f"absorb. The errors allow {microseconds * fit.slow_allowance**0.5:.2g} us for it."
        )
    for period, size, _ in model.uncertainty.sinusoids:
        yield (
            f"Part of the change repeats every {period:.4g} days, and cannot be told from a signal "
            f"that does. The errors allow {microseconds * size:.2g} us for it."
        )
    if model.coupling_variance:
        yield (
            f"The correction is uncertain by {microseconds * model.coupling_variance**0.5:.2g} us "
            "in a way that all TOAs share, so fit them with JITSCALE."
        )
    if fit.chromatic:
        yield (
            "The changes differ across the band, though their shapes do not show it. Through a "
            "fitted DM they "
            f"move TOAs by {microseconds * fit.chromatic:.2g} us that the errors lack."
        )


def polarisation_gain(trainings: Sequence[Training], period_s: float) -> Iterator[str]:
    """A sentence on what four Stokes parameters do for these bands, if training tried them."""
    if not len(trainings[0].stokes.errors):
        return
    precisions = np.sum([training.stokes.errors**-2 for training in trainings], 0)
    intensity, stokes = 1e6 * period_s * precisions**-0.5
    length = duration(period_s * trainings[0].observation_pulses)
    errors = f"a TOA of {length} has an error of {stokes:.3g} us with -p, and {intensity:.3g} us"
    if trainings[0].model.npol > 1:
        yield f"Polarisation helps: {errors} without."
    else:
        yield f"Polarisation does not help, so the model uses total intensity: {errors} without."


def held_out_gain(model: ModelRecord) -> tuple[float, float, str, float]:
    """The gain, its error, what was scored (observations if they show one) and its seconds."""
    trainings = [band.training for band in model.bands]
    if all(len(t.timing_fit.times) for t in trainings):
        scores = [(t.timing_fit.ratio[GTM], t.timing_fit.ratio_error[GTM]) for t in trainings]
        ratio, error = np.mean(scores, 0)
        if 1 - ratio > _GAIN_SIGMAS * error or trainings[0].model.changes.pulses:
            return 1 - ratio, error, "observations", observation_seconds(model)
    scores = [t.gain if t.model.components.corrects else (1.0, 0.0) for t in trainings]
    ratio, error = np.mean(scores, 0)
    return 1 - ratio, error, "TOAs", model.period_s * trainings[0].model.pulses


def advice(model: ModelRecord, seconds: float) -> str:
    """It begins with "Use" unless it is against the correction."""
    if not any(band.training.model.corrects for band in model.bands):
        return (
            "Do not expect a gain: this model corrects nothing, and only adds the variation that "
            "it measured to the errors."
        )
    gain, error, kind, length = held_out_gain(model)
    scored = f"{kind} of {duration(length)}"
    measured = f"{gain:.1%} ± {error:.1%}"
    polarised = model.bands[0].training.model.npol > 1
    if gain <= _GAIN_SIGMAS * error and polarised:
        return "Use this model, although it does no measurably better than matrix matching."
    if gain <= _GAIN_SIGMAS * error:
        shown = f"its gain on held-out {scored} is {measured}"
        return f"Train on more data before using this correction: {shown}."
    pulses = max(seconds / model.period_s, 1)
    errors = [predict_length(band.training, pulses) for band in model.bands]
    expected = 1 - np.mean([found.bound / found.fixed for found in errors])
    beyond = "beyond matrix matching, " * polarised
    lowers = f"{beyond}it lowers the scatter of held-out {scored} by {measured}"
    if expected < min(_LEAST_GAIN, gain / 2) and polarised:
        return f"Use this model, although in TOAs of {duration(seconds)} -p gives all the gain."
    if expected < min(_LEAST_GAIN, gain / 2):
        return f"Do not expect a gain in TOAs of {duration(seconds)}, although {lowers}."
    if duration(length) == duration(seconds):
        return f"Use the correction: {lowers}."
    return f"Use the correction: {lowers}. A gain should remain in {duration(seconds)} TOAs."


def verdict(model: ModelRecord, seconds: float | None = None) -> str:
    """For TOAs of `seconds`, or of a whole observation, with the remarks of the worst band."""
    trainings = [band.training for band in model.bands]
    worst = max(trainings, key=lambda t: (t.timing_fit.slow, t.model.changes.allowance))
    first = advice(model, seconds or observation_seconds(model))
    stokes = polarisation_gain(trainings, model.period_s)
    return " ".join([first, *stokes, *remarks(worst, model.period_s)])
