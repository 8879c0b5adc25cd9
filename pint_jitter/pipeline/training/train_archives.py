"""Train a model on archives.

A survey of their headers sorts them into observations. A bounded sample is held in memory, to
align profiles and to validate the model. A further pass sums up whatever else the archives hold.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before its threads are limited)

from pint_jitter.archives.archive import Source
from pint_jitter.common.arrays import join_rows
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.model import MIN_OBSERVATIONS
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.training.choice import choose_polarisation
from pint_jitter.core.training.jitter_fit import JitterFit
from pint_jitter.core.training.means import join_means
from pint_jitter.core.training.residuals import NotConnected, TooFewObservations
from pint_jitter.core.training.screening import TooFewSubintegrations, TrainingSet, screen
from pint_jitter.core.training.steps import Folds, finish_training
from pint_jitter.core.training.validation import band_correlation
from pint_jitter.core.training.zero_point import TrainingTemplate
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.model.record import Band
from pint_jitter.pipeline.cross_fit import CrossFit
from pint_jitter.pipeline.listener import Collector, Listener
from pint_jitter.pipeline.pairing import same_pulsar
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.survey.facts import Sampling
from pint_jitter.pipeline.training.arrivals import ExtraFlags, arrivals_tim, prefit_residuals
from pint_jitter.pipeline.training.connection import check_spin, likely_cause
from pint_jitter.pipeline.training.cross_fitting import make_cross_fit
from pint_jitter.pipeline.training.passes import Passes, SampledRun
from pint_jitter.pipeline.training.tasks import Summary
from pint_jitter.pipeline.workers import ONE_THREAD

if TYPE_CHECKING:
    from pint_jitter.interop.pint.timing_model import TimingModel

MAX_BANDS = 64  # far more than any receiver has bands of independent jitter
_USE_PAR = "a timing model: run 'pint-jitter train' with --par FILE, or give par= in Python"


@dataclass(frozen=True)
class Choices:
    """The user's overrides, and a timing model as `par`: a path, or PINT's.

    Its JUMPs may select by the `extra` flags.
    For `comparing` methods, .npy files are accepted too. `cross_fit` prepares to time the same
    archives without fitting a TOA to itself. Without a timing model, both stop at the sample.
    `judged` is as in `finish_training`. The caller has warned of a timing model that is `checked`.
    """

    bands: int = 1
    components: int | None = None
    harmonics: int | None = None
    comparing: bool = False
    cross_fit: bool = False
    par: Any = None
    extra: tuple[ExtraFlags, ...] = ()
    judged: bool = True
    checked: bool = False

    def __post_init__(self) -> None:
        if not 1 <= (bands := self.bands) <= MAX_BANDS:
            raise JitterError(f"the number of bands must be from 1 to {MAX_BANDS}, not {bands}")
        if self.extra and self.par is None:
            raise JitterError(f"extra flags are for the JUMPs of {_USE_PAR}")


def open_par(par: Any, listener: Listener) -> "TimingModel | None":
    if par is None:
        return None
    from pint_jitter.interop.pint.timing_model import TimingModel

    if isinstance(par, TimingModel):
        return par
    model = TimingModel(par)
    for note in model.notes:
        listener.note(model.name, note)
    return model


def _screen_band(
    passes: Passes, runs: list[SampledRun], band: int, template: TrainingTemplate, choices: Choices
) -> TrainingSet:
    segments = [run.averaged.segments[band] for run in runs]
    if choices.bands > 1 and runs and not any(segments):
        raise JitterError(f"band {band + 1} of {choices.bands} has no channels; use fewer bands")
    arguments = segments, template, passes.subints, choices.components, choices.harmonics
    try:
        return screen(*arguments)
    except TooFewSubintegrations as error:
        if choices.par is not None:
            return screen(*arguments, scrunched=True)
        if not any(group.has_trend for group in passes.groups):
            raise JitterError(
                "these archives are scrunched in time, so no observation has the 3 "
                f"sub-integrations that would show its jitter. Training on them needs {_USE_PAR}"
            ) from None
        if len({run.observation for run in runs}) >= MIN_OBSERVATIONS:
            raise JitterError(
                f"{error}. Or scrunch them in time, and train with {_USE_PAR}"
            ) from None
        raise


def _finish_band(
    passes: Passes,
    runs: list[SampledRun],
    jitter: JitterFit,
    found: Summary,
    par: "TimingModel | None",
    choices: Choices,
) -> tuple[Training, Folds]:
    if not found.means:
        raise JitterError("the archives could not be read a second time")
    means = join_means(found.means)
    finish = partial(
        finish_training,
        jitter,
        np.array([run.observation for run in runs]),
        found.moments.parts(),
        means,
        given=passes.subints,
        cross_fit=choices.cross_fit,
        judged=choices.judged,
        scrunched_later=any(facts.scrunched_later for _, facts in passes.originals),
    )
    if par:
        headers = join_rows(found.headers)
        check_spin(par, headers, passes.pulsar)
        tim = arrivals_tim(means.arrivals, headers, choices.extra)
        try:
            return finish(
                prefit_residuals(par, tim, Collector() if choices.checked else passes.listener)
            )
        except NotConnected as error:
            one_each = "\n".join(["FORMAT 1", *tim.splitlines()[1::2], ""])
            cause = likely_cause(par, one_each, headers.setups, passes.pulsar)
            raise FileError(par.name, f"{error}. {cause}") from None
        except TooFewObservations as error:
            if jitter.data.scrunched:
                raise
            passes.listener.note(par.name, f"it was not used, because there are {error}")
    return finish(None)


def _assemble_model(
    passes: Passes,
    trainings: list[Training],
    given: Template,
    par: "TimingModel | None",
    choices: Choices,
) -> JitterModel:
    """The bands' models, with the record of where they came from."""
    facts, sampling = [facts for _, facts in passes.originals], passes.sampling
    pulsar = passes.pulsar
    names = [(source.name, own.pulsar) for source, own in passes.archives]
    for name, own in names + ([(par.name, par.pulsar)] if par else []):
        if not same_pulsar(own, pulsar):
            passes.listener.note(name, f"it is of {own}, but the model is for {pulsar}")
    edges = [passes.low_mhz, *sampling.edges_mhz, passes.high_mhz]
    settings = {"jobs": ",".join(map(str, sampling.reading.jobs)), "bands": str(choices.bands)}
    for name, count in (("components", choices.components), ("harmonics", choices.harmonics)):
        settings[name] = "auto" if count is None else str(count)
    return JitterModel(
        pulsar,
        float(np.median([f.period for f in facts])),
        given,
        tuple(map(Band, edges, edges[1:], trainings)),
        band_correlation([training.held_out for training in trainings]),
        tuple(name for name, _ in names),
        settings | ({"par": par.name} if par else {}),
    )


def _train_once(
    sources: Sequence[Source],
    given: Template,
    reading: Reading,
    choices: Choices,
    listener: Listener,
    executor: Executor | None,
) -> tuple[JitterModel, CrossFit]:
    """The steps of "Training" in docs/method.md, on the polarisations that are read."""
    par = open_par(choices.par, listener)
    one_channel = given.scrunched(1)
    sampling = Sampling(reading, choices.bands, choices.comparing, scrunched=bool(par))
    passes = Passes(sources, sampling, one_channel, listener, executor)
    for added in choices.extra:
        if not any(added.covers(source.name) for source, _ in passes.archives):
            raise JitterError(f"no archive matches {added.pattern}, the pattern of some flags")
    template = TrainingTemplate.from_profiles(one_channel.stokes[0])
    if given.nchan > 1 and np.all(given.frequencies_mhz > 0):
        template = replace(template, portrait=given)
    read_on = bool(par) or not (choices.comparing or choices.cross_fit)
    with ONE_THREAD:
        # 1. Average the band.
        runs = passes.read_sample(template)
        # 2 and 3. Screen a sample, and align it.
        samples = (_screen_band(passes, runs, b, template, choices) for b in range(choices.bands))
        fits = [JitterFit(sample, choices.components) for sample in samples]
        # 4. Summarise all the data.
        summaries = passes.summarise(template, runs, [fit.first for fit in fits], read_on=read_on)
        # 5 to 9. Fit and validate.
        pairs = zip(fits, summaries, strict=True)
        bands = [_finish_band(passes, runs, *pair, par, choices) for pair in pairs]
    model = _assemble_model(passes, [training for training, _ in bands], given, par, choices)
    return model, make_cross_fit(runs, bands, listener) if choices.cross_fit else CrossFit()


def train_archives(
    sources: Sequence[Source],
    given: Template,
    reading: Reading,
    choices: Choices,
    listener: Listener,
    executor: Executor | None = None,
) -> tuple[JitterModel, CrossFit]:
    """A model that keeps the zero point of the `given` template.

    Four polarisations must do better than their total intensity, or that is used. With
    `choices.cross_fit`, the models that left each profile out come back too.
    """
    model, cross_fit = _train_once(sources, given, reading, choices, listener, executor)
    if reading.npol == 1:
        return model, cross_fit
    sources = [source for source in sources if source.name in model.files]
    intensity, reading = given.intensity(), replace(reading, npol=1)
    plain, plain_fit = _train_once(sources, intensity, reading, choices, listener, executor)
    chosen = choose_polarisation(*([b.training for b in m.bands] for m in (plain, model)))
    if chosen[0].model.npol == 1:
        model, cross_fit = replace(plain, template=model.template), plain_fit
    bands = (replace(b, training=t) for b, t in zip(model.bands, chosen, strict=True))
    return replace(model, bands=tuple(bands)), cross_fit
