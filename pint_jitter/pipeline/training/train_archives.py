"""Train a model on archives: sort them into observations, reduce them, and fit each band."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before its threads are limited)

from pint_jitter.archives.archive import Source
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.core.shapes.model import MIN_OBSERVATIONS
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.training.inputs import Overrides, Reduction, TooFewSubintegrations
from pint_jitter.core.training.observations import MIN_FREEDOM, NotConnected, TooFewObservations
from pint_jitter.core.training.steps import Trained, train_reduced
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.model.record import Band
from pint_jitter.model.verdict import doubts
from pint_jitter.pipeline.bands import MAX_BANDS, Bands, band_correlation
from pint_jitter.pipeline.cross_fit import CrossFit
from pint_jitter.pipeline.listener import Collector, Listener
from pint_jitter.pipeline.pairing import same_pulsar
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.survey.archives import Survey
from pint_jitter.pipeline.survey.facts import Sampling
from pint_jitter.pipeline.survey.profiles import SubintHeaders
from pint_jitter.pipeline.survey.runs import Part, compared_observations
from pint_jitter.pipeline.training.arrivals import ExtraFlags, arrivals_tim, prediction
from pint_jitter.pipeline.training.connection import check_spin, likely_cause
from pint_jitter.pipeline.training.cross_fitting import make_cross_fit
from pint_jitter.pipeline.training.ephemeris import FREED, own_ephemerides
from pint_jitter.pipeline.training.reduction import reduce_archives
from pint_jitter.pipeline.workers import ONE_THREAD

if TYPE_CHECKING:
    from pint_jitter.interop.pint.timing_model import TimingModel

_CHANNELS = 32  # to a band; finer ones add nothing to what training learns
_USE_PAR = "a timing model: run 'pint-jitter train' with --par FILE, or give par= in Python"
_BAD = (
    "training left this observation out, because the others do not predict its shape or its "
    "arrival; the model gives it a fixed-template TOA"
)


@dataclass(frozen=True)
class Choices:
    """The user's overrides, and a timing model as `par`: a path, or PINT's.

    Its JUMPs may select by the `extra` flags. The caller has warned of one that is `checked`. For
    `comparing` methods, .npy files are accepted too. `cross_fit` prepares to time the same archives
    without fitting a TOA to itself.
    """

    bands: int = 1
    components: int | None = None
    harmonics: int | None = None
    comparing: bool = False
    cross_fit: bool = False
    par: Any = None
    extra: tuple[ExtraFlags, ...] = ()
    checked: bool = False

    def __post_init__(self) -> None:
        if not 1 <= (bands := self.bands) <= MAX_BANDS:
            raise JitterError(f"the number of bands must be from 1 to {MAX_BANDS}, not {bands}")
        if self.extra and self.par is None:
            raise JitterError(f"extra flags are for the JUMPs of {_USE_PAR}")


@dataclass(frozen=True)
class TrainedArchives:
    """The `model`, what each of its `bands` was fitted from, and any timing model that was used."""

    model: JitterModel
    bands: list[Trained]
    cross_fit: CrossFit
    par: "TimingModel | None"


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


@dataclass(frozen=True)
class _Fitter:
    """Of each band's `data`, whose means have the headers beside them."""

    survey: Survey
    data: list[tuple[Reduction, SubintHeaders]]
    choices: Choices

    def _fit(self, data: Reduction) -> Trained:
        whole = any(facts.scrunched_later for _, facts in self.survey.originals)
        return train_reduced(
            data, Overrides(self.choices.components, self.choices.harmonics, whole_folds=whole)
        )

    def against(self, par: "TimingModel", listener: Listener, freed: str) -> Iterator[Trained]:
        for data, headers in self.data:
            check_spin(par, headers, self.survey.pulsar)
            tim = arrivals_tim(data.means, headers, self.choices.extra)
            try:
                yield self._fit(
                    replace(data, prediction=prediction(par, tim, data.means, freed, listener))
                )
            except NotConnected as error:
                one_each = "\n".join(["FORMAT 1", *tim.splitlines()[1::2], ""])
                cause = likely_cause(par, one_each, headers.setups, self.survey.pulsar)
                raise FileError(par.name, f"{error}. {cause}") from None

    def alone(self) -> list[Trained]:
        try:
            return [self._fit(data) for data, _ in self.data]
        except TooFewSubintegrations as error:
            if not any(group.has_trend for group in self.survey.groups):
                raise TooFewSubintegrations(
                    "these archives are scrunched in time, so no observation has the 3 "
                    "sub-integrations that would show its jitter. Training on them needs "
                    f"{_USE_PAR}"
                ) from None
            if len(np.unique(self.data[0][0].means.observations)) >= MIN_OBSERVATIONS:
                raise TooFewSubintegrations(
                    f"{error}. Or scrunch them in time, and train with {_USE_PAR}"
                ) from None
            raise

    def with_par(self, par: "TimingModel") -> tuple[list[Trained], "TimingModel | None"]:
        """Sub-integrations can do without it, if there are too few observations."""
        listener = self.survey.listener
        try:
            told = Collector() if self.choices.checked else listener
            return [*self.against(par, told, r"JUMP\d+")], par
        except TooFewObservations as error:
            try:
                trained = self.alone()
            except TooFewSubintegrations:
                raise error from None
            listener.note(par.name, f"it was not used, because there are {error}")
            return trained, None

    def with_own_ephemeris(self) -> tuple[list[Trained], "TimingModel | None"]:
        """That which the archives were folded with, if there is one and it connects them."""
        observations = len(np.unique(self.data[0][0].means.observations))
        if self.choices.cross_fit or observations <= MIN_FREEDOM:
            return self.alone(), None
        cause = ""
        for name, text in own_ephemerides(self.survey):
            from pint_jitter.interop.pint.timing_model import TimingModel

            try:
                par = TimingModel(name, text=text)
                return [*self.against(par, Collector(), FREED)], par
            except JitterError as error:
                cause = f"the archives' own ephemeris cannot serve as a timing model: {error}"
        if cause:
            self.survey.listener.note("", cause)
        return self.alone(), None


def _bad_parts(survey: Survey, trained: Sequence[Trained]) -> list[Part]:
    """Those of the observations that were compared, and that some band did not learn from."""
    good = [
        set(own.training.observations.segments[~own.training.observations.bad]) for own in trained
    ]
    bad = compared_observations(survey.groups) - set.intersection(*good)
    return [
        part
        for group in survey.groups
        for run in group.runs
        if run.observation in bad
        for part in run.parts
    ]


def _assemble_model(
    survey: Survey,
    bands: Bands,
    trained: list[Trained],
    given: Template,
    choices: Choices,
    par: "TimingModel | None",
) -> JitterModel:
    """The bands' models, with the record of where they came from."""
    names = [(source.name, own.pulsar) for source, own in survey.archives]
    for name, own in names + ([(par.name, par.pulsar)] if par else []):
        if not same_pulsar(own, survey.pulsar):
            survey.listener.note(name, f"it is of {own}, but the model is for {survey.pulsar}")
    settings = {
        "jobs": ",".join(map(str, survey.sampling.reading.jobs)),
        "bands": str(choices.bands),
    }
    for name, count in (("components", choices.components), ("harmonics", choices.harmonics)):
        settings[name] = "auto" if count is None else str(count)
    if par:
        settings["ephemeris" if choices.par is None else "par"] = par.name
    bad = _bad_parts(survey, trained)
    return JitterModel(
        survey.pulsar,
        float(np.median([facts.period for _, facts in survey.originals])),
        given,
        tuple(
            Band(*edges, own.training) for edges, own in zip(bands.ranges_mhz, trained, strict=True)
        ),
        band_correlation([own.training.held_out for own in trained]),
        tuple(name for name, _ in names),
        settings,
        tuple(sorted({part.source.name for part in bad})),
        tuple(sorted({str(part.span) for part in bad})),
    )


def train_archives(
    sources: Sequence[Source],
    given: Template,
    reading: Reading,
    choices: Choices,
    listener: Listener,
    executor: Executor | None = None,
) -> TrainedArchives:
    """A model that keeps the zero point of the `given` template."""
    par = open_par(choices.par, listener)
    sampling = Sampling(reading, _CHANNELS * choices.bands, choices.comparing, scrunched=bool(par))
    survey = Survey(sources, sampling, given.scrunched(1), listener, executor)
    for added in () if choices.checked else choices.extra:
        if not any(added.covers(source.name) for source, _ in survey.archives):
            raise JitterError(f"no archive matches {added.pattern}, the pattern of some flags")
    bands = Bands.equal(survey.low_mhz, survey.high_mhz, choices.bands)
    with ONE_THREAD:
        data = reduce_archives(survey, bands, given)
        compared = compared_observations(survey.groups)
        fitter = _Fitter(survey, [own.joined(survey.subints, compared) for own in data], choices)
        trained, par = fitter.with_par(par) if par else fitter.with_own_ephemeris()
    model = _assemble_model(survey, bands, trained, given, choices, par)
    for name in model.bad_files:
        listener.note(name, _BAD)
    for doubt in doubts(model):
        listener.note("", doubt)
    cross_fit = make_cross_fit(data, trained, listener) if choices.cross_fit else CrossFit()
    return TrainedArchives(model, trained, cross_fit, par)
