"""Whether to use a model's correction at a given length, and what its user must know."""

from collections.abc import Iterator

import numpy as np

from pint_jitter.core.evidence import Training
from pint_jitter.core.fourier import derivative, power
from pint_jitter.core.prediction import predict_length
from pint_jitter.core.shape import GTM, MIN_OBSERVATIONS
from pint_jitter.core.unexplained import unexplained_variance
from pint_jitter.model.record import ModelRecord

_GAIN_SIGMAS = 2  # chance gives a useless model this much about once in 40 trainings
_LEAST_GAIN = 0.03  # about what a predicted gain is good to


def duration(seconds: float) -> str:
    if seconds < 1000:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.0f} h"


def observation_seconds(model: ModelRecord) -> float:
    """The length of a typical training observation, or failing that of a sub-integration."""
    training = model.bands[0].training
    lengths = training.observations.pulses
    return model.period_s * float(np.median(lengths) if len(lengths) else training.model.pulses)


def crossover(jitter: float, changes: float, seconds: float) -> str:
    """Where changes outweigh a jitter that has this size in `seconds`."""
    length = seconds * (jitter / changes) ** 2
    return f"in TOAs longer than {duration(length)}" if length > 1 else "at any length"


def _unseen_shift(training: Training) -> float:
    """That of a change as large as an observation's jitter and noise, which would hide it."""
    model, jitter = training.model, training.model.components
    inside = jitter.variances / np.median(training.observations.pulses)
    outside, sharpness = np.array(model.changes.leftover), float(power(derivative(model.mean)))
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


def remarks(training: Training, period_s: float) -> Iterator[str]:
    """Sentences on the changes between observations."""
    yield from _between_observations(training, period_s)
    fit, microseconds = training.timing_fit, 1e6 * period_s
    if fit.slow:
        yield (
            f"The correction of {fit.slow} shape{'s' * (fit.slow > 1)} was not learned: a change "
            "this slow cannot be told from a timing signal, which the correction could absorb. "
            f"The errors allow {microseconds * fit.slow_allowance**0.5:.2g} us for it."
        )
    if fit.chromatic:
        yield (
            "The changes differ across the band, as scattering does, and through a fitted DM they "
            f"move TOAs by {microseconds * fit.chromatic:.2g} us that the errors lack; try --bands."
        )


def _held_out_gain(model: ModelRecord) -> tuple[float, float, str]:
    """The gain, its error, and what was scored: observations if they show one, else TOAs."""
    trainings = [band.training for band in model.bands]
    if all(len(t.timing_fit.times) for t in trainings):
        scores = [(t.timing_fit.ratio[GTM], t.timing_fit.ratio_error[GTM]) for t in trainings]
        ratio, error = np.mean(scores, 0)
        if 1 - ratio > _GAIN_SIGMAS * error or trainings[0].model.changes.pulses:
            return 1 - ratio, error, "observations"
    scores = [t.gain if t.model.components.corrects else (1.0, 0.0) for t in trainings]
    ratio, error = np.mean(scores, 0)
    return 1 - ratio, error, "TOAs"


def _advice(model: ModelRecord, seconds: float) -> str:
    if not any(band.training.model.corrects for band in model.bands):
        return (
            "Do not expect a gain: this model corrects nothing, and only adds the variation that "
            "it measured to the errors."
        )
    gain, error, scored = _held_out_gain(model)
    measured = f"{gain:.1%} ± {error:.1%}"
    if gain <= _GAIN_SIGMAS * error:
        return f"Train on more data before using this correction: its held-out gain is {measured}."
    pulses = max(seconds / model.period_s, 1)
    errors = [predict_length(band.training, pulses) for band in model.bands]
    expected = 1 - np.mean([found.bound / found.fixed for found in errors])
    lowers = f"it lowers the scatter of held-out {scored} by {measured}"
    if expected < min(_LEAST_GAIN, gain / 2):
        return f"Do not expect a gain in TOAs of {duration(seconds)}, although {lowers}."
    return (
        f"Use the correction: {lowers}, and should lower that of {duration(seconds)} TOAs by "
        f"{expected:.0%}."
    )


def verdict(model: ModelRecord, seconds: float | None = None) -> str:
    """For TOAs of `seconds`, or of a whole observation, with the remarks of the worst band."""
    trainings = (band.training for band in model.bands)
    worst = max(trainings, key=lambda t: (t.timing_fit.slow, t.model.changes.allowance))
    advice = _advice(model, seconds or observation_seconds(model))
    return " ".join([advice, *remarks(worst, model.period_s)])
