"""Train a model on archives.

A bounded sample chooses and validates the model. If the archives hold more than that, a second
pass streams through all of them and refines it.
"""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before its threads are limited)

from pint_jitter.archives.observation import Source
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.evidence import Training
from pint_jitter.core.fourier import off_pulse_level, resize, synthesize
from pint_jitter.core.template import Template
from pint_jitter.core.training.refinement import refine_training
from pint_jitter.core.training.steps import Folds, train_segments
from pint_jitter.core.training.template import TrainingTemplate
from pint_jitter.core.training.validation import band_correlation
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.model.record import Band
from pint_jitter.pipeline.cross_fit import CrossFit
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.pairing import same_pulsar
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.training.one_archive import Sampling
from pint_jitter.pipeline.training.passes import Passes, SampledRun
from pint_jitter.pipeline.workers import ONE_THREAD

MAX_BANDS = 64  # far more than any receiver has bands of independent jitter


@dataclass(frozen=True)
class Choices:
    """The user's overrides.

    For `comparing` methods, .npy files are accepted too. `cross_fit` prepares to time the same
    archives without fitting a TOA to itself. Both stop at the sample.
    """

    bands: int = 1
    components: int | None = None
    harmonics: int | None = None
    comparing: bool = False
    cross_fit: bool = False

    def __post_init__(self) -> None:
        if not 1 <= (bands := self.bands) <= MAX_BANDS:
            raise JitterError(f"the number of bands must be from 1 to {MAX_BANDS}, not {bands}")


def _starting_template(passes: Passes, given: Template | None) -> TrainingTemplate:
    if given is None or passes.sampling.bands > 1:
        template = passes.survey_first_archives()
    if given is not None:
        template = TrainingTemplate(given.harmonics[0], given.nbin)
    if not template.harmonics.any():
        raise JitterError("no pulse stands out in these archives; give a template with -s")
    return template


def _train_band(
    runs: list[SampledRun], band: int, template: TrainingTemplate, choices: Choices, subints: int
) -> tuple[Training, Folds]:
    segments = [run.segments[band] for run in runs]
    if choices.bands > 1 and runs and not any(segments):
        raise JitterError(f"band {band + 1} of {choices.bands} has no channels; use fewer bands")
    overrides = choices.components, choices.harmonics
    return train_segments(segments, template, subints, *overrides, cross_fit=choices.cross_fit)


def _built_template(trainings: list[Training], pulsar: str, centre_mhz: float) -> Template:
    nbin = min(training.model.nbin for training in trainings)
    profile = synthesize(np.mean([resize(t.template, nbin // 4) for t in trainings], 0), nbin)
    profile -= off_pulse_level(profile)
    profiles = profile[None] / profile.max()
    return Template("trained", pulsar, centre_mhz, profiles, np.array([centre_mhz]), np.ones(1))


def _assemble_model(
    passes: Passes, trainings: list[Training], given: Template | None, choices: Choices
) -> JitterModel:
    """The bands' models, with the record of where they came from."""
    facts, sampling = passes.originals, passes.sampling
    pulsar = min(Counter(f.pulsar for f in facts).items(), key=lambda item: (-item[1], item[0]))[0]
    used = sorted((s.name, s.path) for s in passes.sources if s.path in passes.facts)
    for name, path in used:
        if not same_pulsar(own := passes.facts[path].pulsar, pulsar):
            passes.listener.note(name, f"it is of {own}, but the model is for {pulsar}")
    edges = [min(f.low_mhz for f in facts), *sampling.edges_mhz, max(f.high_mhz for f in facts)]
    settings = {"jobs": ",".join(map(str, sampling.reading.jobs)), "bands": str(choices.bands)}
    for name, count in (("components", choices.components), ("harmonics", choices.harmonics)):
        settings[name] = "auto" if count is None else str(count)
    return JitterModel(
        pulsar,
        float(np.median([f.period for f in facts])),
        given or _built_template(trainings, pulsar, (edges[0] + edges[-1]) / 2),
        tuple(map(Band, edges, edges[1:], trainings)),
        band_correlation([training.held_out for training in trainings]),
        tuple(name for name, _ in used),
        settings,
    )


def _cross_fit(runs: list[SampledRun], results: list[tuple[Training, Folds]]) -> CrossFit:
    archives = {facts.fingerprint: facts.subints for run in runs for facts in run.archives}
    blocks: dict[str, Array] = {key: np.full((len(results), n), -1) for key, n in archives.items()}
    for band, (training, folds) in enumerate(results):
        for label, run in enumerate(runs):
            own = training.held_out.segments == label
            for facts in run.archives:
                rows = run.subints.start + training.held_out.rows[own]
                blocks[facts.fingerprint][band, rows] = folds.blocks[own]
    return CrossFit(tuple(folds.models for _, folds in results), blocks)


def train_archives(
    sources: Sequence[Source],
    given: Template | None,
    reading: Reading,
    choices: Choices,
    listener: Listener,
    executor: Executor | None = None,
) -> tuple[JitterModel, CrossFit]:
    """The steps of "Training" in docs/method.md, with the user's template if one is `given`.

    With `choices.cross_fit`, the models that left each profile out come back too.
    """
    sampling = Sampling(reading, choices.bands, choices.comparing)
    passes = Passes(sources, sampling, listener, executor)
    scrunched = given and given.scrunched(1)
    template = _starting_template(passes, scrunched)
    runs = passes.read_sample(template, scrunched)  # 1. Average the band.
    bands = range(choices.bands)
    with ONE_THREAD:
        # 2 to 6. Screen, align, find components, regress and validate.
        results = [_train_band(runs, band, template, choices, passes.subints) for band in bands]
        trainings = [training for training, _ in results]
        if not (passes.whole or choices.comparing or choices.cross_fit):  # 7. Refine.
            pairs = zip(trainings, passes.sum_moments(template, trainings), strict=True)
            trainings = [refine_training(pilot, sums, passes.subints) for pilot, sums in pairs]
    model = _assemble_model(passes, trainings, given, choices)
    return model, _cross_fit(runs, results) if choices.cross_fit else CrossFit()
