"""Whether to use a model's correction at a given length, and what its user must know."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.words import first_few
from pint_jitter.core.evidence import Training
from pint_jitter.core.prediction import predict_length
from pint_jitter.core.shapes.fourier import power
from pint_jitter.core.shapes.model import FIXED, MIN_OBSERVATIONS
from pint_jitter.model.record import ModelRecord

_GAIN_SIGMAS = 2  # chance gives a useless model this much about once in 40 trainings
_LEAST_GAIN = 0.03  # about what a predicted gain is good to
_UNMEASURED = 0.3  # of a shape's own size: a coupling's error that its prior all but sets
# One pulse's jitter, over the pulse's width. A pulse arrives within the mean profile, so real ones
# stay under 2 even where a few bright ones dominate each sum.
_WILDEST_JITTER = 3
# In turns. A pulse that drifts so far in one observation leaves no profile once it is scrunched,
# and arrivals that scatter so much are a third of the way to being random.
_MOST_DRIFT, _MOST_SCATTER = 0.5, 0.1


class Advice(Enum):
    """Each value is a sentence with the fields of `Verdict.sentence`."""

    USE = "Use the correction: {lowers}.{remains}"
    USE_FOR_STOKES = "Use this model, although it does no measurably better than matrix matching."
    USE_FOR_STOKES_AT_LENGTH = "Use this model, although in TOAs of {length} -p gives all the gain."
    NO_GAIN_AT_LENGTH = "Do not expect a gain in TOAs of {length}, although {lowers}."
    TRAIN_MORE = (
        "Train on more data before using this correction: its gain on held-out {scored} is {gain}."
    )
    NO_CORRECTION = (
        "Do not expect a gain: this model corrects nothing, and only adds the variation that it "
        "measured to the errors."
    )
    NO_PULSAR = (
        "Do not use this model: what it took for a pulse does not keep its phase through an "
        "observation, so the archives hold interference alone, or were folded at a wrong period."
    )


@dataclass(frozen=True)
class Gain:
    """By how much held-out `profiles` of these `seconds` scatter less, and the `error` of that."""

    share: float
    error: float
    profiles: str
    seconds: float

    @property
    def is_measured(self) -> bool:
        return self.share > _GAIN_SIGMAS * self.error


@dataclass(frozen=True)
class Verdict:
    """For TOAs of these `seconds`."""

    advice: Advice
    gain: Gain
    seconds: float
    polarised: bool

    @property
    def is_for_use(self) -> bool:
        return self.advice in (Advice.USE, Advice.USE_FOR_STOKES, Advice.USE_FOR_STOKES_AT_LENGTH)

    @property
    def sentence(self) -> str:
        length = duration(self.seconds)
        scored = f"{self.gain.profiles} of {duration(self.gain.seconds)}"
        gain = f"{self.gain.share:z.1%} ± {self.gain.error:.1%}"
        beyond = "beyond matrix matching, " * self.polarised
        lowers = f"{beyond}it lowers the scatter of held-out {scored} by {gain}"
        remains = f" A gain should remain in {length} TOAs." * (
            length != duration(self.gain.seconds)
        )
        return self.advice.value.format(
            length=length, scored=scored, gain=gain, lowers=lowers, remains=remains
        )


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


def pulse_jitter(training: Training) -> float:
    """The rms jitter of fixed-template TOAs for one pulse, in turns."""
    return float(np.sqrt(training.model.jitter.excess[FIXED, 0, 0]))


def _keeps_no_phase(training: Training) -> bool:
    if training.observations.is_scored or not training.subints.is_scored:
        return False
    return training.drift > _MOST_DRIFT or training.subints.scores.scatter[FIXED] > _MOST_SCATTER


def doubts(model: ModelRecord) -> Iterator[str]:
    """Warnings that the archives hold something other than a pulsar."""
    if (verdict := judge(model)).advice is Advice.NO_PULSAR:
        yield verdict.sentence
    widths = max(
        pulse_jitter(own) * np.sqrt(power(own.model.slope) / power(own.model.mean))
        for own in (band.training for band in model.bands)
    )
    if widths > _WILDEST_JITTER:
        yield (
            f"the jitter of one pulse comes out at {widths:.0f} times the pulse's width, which no "
            "pulsar has, so most of it is interference or a fault of the instrument"
        )


def held_out_gain(model: ModelRecord) -> Gain:
    """That of observations if they show one, or else of the profiles that were given."""
    trainings = [band.training for band in model.bands]
    if all(each.observations.is_scored for each in trainings):
        ratio, error = np.mean([each.observations.gain for each in trainings], 0).tolist()
        gain = Gain(1 - ratio, error, "observations", observation_seconds(model))
        if gain.is_measured or trainings[0].model.scrunched:
            return gain
    scores = [each.gain if each.model.jitter.corrects else (1.0, 0.0) for each in trainings]
    ratio, error = np.mean(scores, 0).tolist()
    return Gain(1 - ratio, error, "TOAs", model.period_s * trainings[0].model.pulses)


def _advice(model: ModelRecord, gain: Gain, seconds: float, *, polarised: bool) -> Advice:
    trainings = [band.training for band in model.bands]
    if any(map(_keeps_no_phase, trainings)):
        return Advice.NO_PULSAR
    if not any(training.model.corrects for training in trainings):
        return Advice.NO_CORRECTION
    if not gain.is_measured:
        return Advice.USE_FOR_STOKES if polarised else Advice.TRAIN_MORE
    errors = [predict_length(each, max(seconds / model.period_s, 1)) for each in trainings]
    if 1 - np.mean([each.bound / each.fixed for each in errors]) < min(_LEAST_GAIN, gain.share / 2):
        return Advice.USE_FOR_STOKES_AT_LENGTH if polarised else Advice.NO_GAIN_AT_LENGTH
    return Advice.USE


def judge(model: ModelRecord, seconds: float | None = None) -> Verdict:
    """For TOAs of `seconds`, or of a whole observation."""
    seconds = observation_seconds(model) if seconds is None else seconds
    gain = held_out_gain(model)
    polarised = model.bands[0].training.model.npol > 1
    return Verdict(_advice(model, gain, seconds, polarised=polarised), gain, seconds, polarised)


def _between_observations(training: Training, period_s: float) -> Iterator[str]:
    model, count = training.model, training.observations.trained
    size = float(np.sqrt(model.changes.shift_covariance[0, 0] + model.allowance[0, 0]))
    if count < MIN_OBSERVATIONS:
        yield (
            f"{count} observation{' is' if count == 1 else 's are'} too few to tell how the shape "
            "changes between them, so long TOAs may gain less, with errors that are too small."
        )
    elif not len(model.changes.shapes):
        yield f"No change of shape was seen between {count} observations."
    if len(model.changes.shapes) and not model.scrunched:
        where = crossover(pulse_jitter(training), size, period_s)
        yield f"Changes between observations outweigh jitter {where}."
        if not training.observations.is_scored:
            yield (
                "The errors allow for them, and may be several times too large; train with --par "
                "to measure and correct them."
            )


def _numbered(chosen: Array) -> str:
    *most, last = map(str, np.flatnonzero(chosen) + 1)
    return f"shapes {', '.join(most)} and {last}" if most else f"shape {last}"


def unmeasured_shapes(training: Training) -> Array:
    """Which changes have a coupling that is all but unknown, and that matters."""
    model = training.model
    factor = model.uncertainty.factor
    if not factor.size:
        return np.zeros(len(model.changes.shapes), bool)
    errors = model.changes.members @ (model.changes.variances * np.sum(factor[:, 0] ** 2, 1))
    sizes = model.changes.members @ model.changes.variances / model.sharpness
    return (errors > _UNMEASURED**2 * sizes) & (
        errors > np.median(training.observations.errors) ** 2 / 4
    )


def remarks(training: Training, period_s: float) -> Iterator[str]:
    """Sentences on the changes between observations."""
    yield from _between_observations(training, period_s)
    model, microseconds = training.model, 1e6 * period_s
    if (slow := unmeasured_shapes(training)).any():
        yield (
            f"The correction of {_numbered(slow)} was hardly learned: a change this slow cannot be "
            "told from a timing signal, which the correction could absorb."
        )
    for period, size, _ in model.uncertainty.sinusoids:
        yield (
            f"Part of the change repeats every {period:.4g} days, and cannot be told from a signal "
            f"that does. The errors allow {microseconds * size:.2g} us for it."
        )
    if model.coupling_variance:
        yield (
            f"The correction is uncertain by {microseconds * model.coupling_variance**0.5:.2g} us "
            "in a way that all TOAs share. Their errors allow for that."
        )


def polarisation_gain(trainings: Sequence[Training], period_s: float) -> Iterator[str]:
    """A sentence on what four Stokes parameters do for these bands, if training had them."""
    if not len(trainings[0].stokes.errors):
        return
    precisions = np.sum([training.stokes.errors**-2 for training in trainings], 0)
    intensity, stokes = 1e6 * period_s * precisions**-0.5
    length = duration(period_s * trainings[0].observation_pulses)
    helps = "helps" if stokes < (1 - _LEAST_GAIN) * intensity else "does not help"
    yield (
        f"Polarisation {helps}: a TOA of {length} has an error of {stokes:.3g} us with -p, and "
        f"{intensity:.3g} us without."
    )


def verdict_in_full(model: ModelRecord, seconds: float | None = None) -> str:
    """With the remarks of the worst band."""
    trainings = [band.training for band in model.bands]
    worst = max(trainings, key=lambda t: t.model.coupling_variance + t.model.allowance[0, 0])
    sentences = [judge(model, seconds).sentence, *polarisation_gain(trainings, model.period_s)]
    if model.bad_files:
        sentences.append(f"Bad observations were left out: {first_few(model.bad_files)}.")
    return " ".join([*sentences, *remarks(worst, model.period_s)])
