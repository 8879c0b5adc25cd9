"""Train a model on archives.

A bounded sample chooses and validates the model. If the archives hold more than that, a second
pass streams through all of them and refines it.
"""

import hashlib
import os
from collections import Counter
from collections.abc import Generator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before its threads are limited)

from pint_jitter.archives.psrfits.loader import Source
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.core.evidence import Training
from pint_jitter.core.fourier import off_pulse_level, resize, synthesize
from pint_jitter.core.shape import MAX_MODEL_BINS
from pint_jitter.core.template import Template
from pint_jitter.core.training.principal import Moments
from pint_jitter.core.training.refinement import refine_model
from pint_jitter.core.training.segments import Segment
from pint_jitter.core.training.steps import Folds, train_segments
from pint_jitter.core.training.validation import band_correlation
from pint_jitter.model.jitter_model import Band, JitterModel
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.pairing import same_pulsar, surely_two_pulsars
from pint_jitter.pipeline.timing.plan import CrossFit, Reading
from pint_jitter.pipeline.training.one_archive import (
    Facts,
    Sampling,
    add_sums,
    glance,
    sample,
    sample_rows,
    sums,
)
from pint_jitter.pipeline.workers import ONE_THREAD, Task, run_tasks

MAX_BANDS = 64
_GLANCES = 8
_MAX_RUNS = 512

Result = TypeVar("Result")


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
        if not 1 <= self.bands <= MAX_BANDS:
            raise JitterError(
                f"the number of bands must be from 1 to {MAX_BANDS}, not {self.bands}"
            )


@dataclass
class _Run:
    """Sub-integrations that were sampled, and every file that holds these same ones."""

    subints: range
    segments: list[Segment | None]
    paths: list[str]


def _pulsar(facts: Facts) -> str:
    return f"{facts.pulsar or 'an unnamed pulsar'} ({1e3 * facts.period:.5g} ms)"


@dataclass
class _Trainer:
    sources: list[Source]
    sampling: Sampling
    listener: Listener
    executor: Executor | None
    facts: dict[str, Facts] = field(default_factory=dict)
    originals: dict[str, str] = field(default_factory=dict)  # paths, by fingerprint
    examples: dict[str, tuple[str, Facts]] = field(default_factory=dict)  # by pulsar's name
    overlapping: set[str] = field(default_factory=set)  # paths that repeat a run of another's
    whole: bool = True

    @property
    def given(self) -> int:
        return sum(self.facts[path].subints for path in self.originals.values())

    def admit(self, source: Source, facts: Facts) -> bool:
        """Record an archive. False for a copy, which must not count twice."""
        self.examples.setdefault(facts.pulsar, (source.name, facts))
        for name, other in self.examples.values():
            if surely_two_pulsars(facts.pulsar, facts.period, other.pulsar, other.period):
                raise JitterError(
                    f"{name} is of {_pulsar(other)}, but {source.name} is of {_pulsar(facts)}; "
                    "train a model for each pulsar"
                )
        self.facts[source.path] = facts
        return self.originals.setdefault(facts.fingerprint, source.path) == source.path

    def each(
        self, activity: str, task: Task[Result], *, here: bool = False, bulky: bool = False
    ) -> Generator[tuple[Source, Result], None, None]:
        self.listener.begin(activity, len(self.sources))
        with closing(
            run_tasks(task, self.sources, None if here else self.executor, bulky=bulky)
        ) as results:
            for source, found in results:
                for result in found:
                    if isinstance(result, FileError):
                        self.listener.fail(result)
                    else:
                        yield source, result
                self.listener.advance(source.name)

    def look(self) -> tuple[Array, int]:
        """Set the edges of the bands, and guess a template, from the first few archives."""
        with closing(self.each("Looking", partial(glance, self.sampling), here=True)) as results:
            seen = [result for _, result in islice(results, _GLANCES)]
        if not seen:
            raise JitterError("no archive could be read, so there is nothing to train on")
        low, high = min(f.low_mhz for f, _, _ in seen), max(f.high_mhz for f, _, _ in seen)
        edges = np.linspace(low, high, self.sampling.bands + 1)[1:-1]
        self.sampling = replace(self.sampling, edges_mhz=tuple(edges.tolist()))
        facts, guess, _ = max(seen, key=lambda found: found[2])
        return guess, min(facts.nbin, MAX_MODEL_BINS)

    def collect(self, reference: Array, template: Template | None) -> list[_Run]:
        """Runs in order of time, until the sample is full."""
        runs: dict[bytes, _Run] = {}
        rows = 0
        with closing(
            self.each("Reading", partial(sample, self.sampling, reference, template), bulky=True)
        ) as results:
            for source, found in results:
                if not self.admit(source, found.facts):
                    continue
                self.whole &= found.whole
                for note in found.notes:
                    self.listener.note(source.name, note)
                for subints, segments in found.runs:
                    # Files that share a run would put the same profiles on both sides of a fold.
                    content = b"".join(s.aligned.tobytes() for s in segments if s and len(s.rows))
                    key = hashlib.sha256(content).digest()
                    if content and key in runs:
                        self.overlapping.add(source.path)
                        runs[key].paths.append(source.path)
                    elif rows >= sample_rows(found.facts.nbin):
                        self.whole = False
                    elif content:
                        runs[key] = _Run(subints, segments, [source.path])
                        rows += len(subints)
                if rows >= sample_rows(found.facts.nbin) or len(runs) >= _MAX_RUNS:
                    self.whole &= source is self.sources[-1]
                    break
        if not self.facts:
            raise JitterError("no archive could be read, so there is nothing to train on")

        def start(key: bytes) -> tuple[float, bytes]:
            return min(s.times[0] for s in runs[key].segments if s and len(s.rows)), key

        return [runs[key] for key in sorted(runs, key=start)]

    def refine(self, reference: Array, pilots: list[Training]) -> list[Training]:
        totals: list[Moments | None] = [None] * len(pilots)
        for source, (facts, more) in self.each(
            "Refining", partial(sums, self.sampling, reference, pilots)
        ):
            if self.admit(source, facts) and source.path not in self.overlapping:
                totals = add_sums(totals, more)
        return [
            replace(
                pilot,
                model=refine_model(pilot.model, total),
                census=replace(pilot.census, given=self.given, trained=total.count),
            )
            if total
            else pilot
            for pilot, total in zip(pilots, totals, strict=True)
        ]


def _canonical(sources: Sequence[Source]) -> list[Source]:
    """Each file once, in a shuffled order that does not depend on the order given."""
    unique = {os.path.realpath(s.path): s for s in sorted(sources, key=lambda s: s.name)}

    def key(source: Source) -> tuple[bytes, str]:
        return hashlib.sha256(os.fsencode(Path(source.path).name)).digest(), source.path

    return sorted(unique.values(), key=key)


def _built_template(trainings: list[Training], pulsar: str, centre_mhz: float) -> Template:
    nbin = min(training.model.nbin for training in trainings)
    profile = synthesize(np.mean([resize(t.template, nbin // 4) for t in trainings], 0), nbin)
    profile -= off_pulse_level(profile)
    frequencies = np.array([centre_mhz])
    return Template(
        "trained", pulsar, centre_mhz, profile[None] / profile.max(), frequencies, np.ones(1)
    )


def _cross_fit(
    trainer: _Trainer, runs: list[_Run], found: list[tuple[Training, Folds]]
) -> CrossFit:
    blocks: dict[str, Array] = {}
    for band, (training, folds) in enumerate(found):
        for label, run in enumerate(runs):
            own = training.held_out.segments == label
            for path in run.paths:
                facts = trainer.facts[path]
                if facts.fingerprint not in blocks:
                    blocks[facts.fingerprint] = np.full((len(found), facts.subints), -1)
                table = blocks[facts.fingerprint]
                table[band, run.subints.start + training.held_out.rows[own]] = folds.blocks[own]
    return CrossFit(tuple(folds.models for _, folds in found), blocks)


def train_archives(
    sources: Sequence[Source],
    template: Template | None,
    reading: Reading,
    choices: Choices,
    listener: Listener,
    *,
    executor: Executor | None = None,
) -> tuple[JitterModel, CrossFit]:
    """The model, and with `choices.cross_fit` the models that left each profile out."""
    sampling = Sampling(reading, choices.bands, choices.comparing)
    trainer = _Trainer(_canonical(sources), sampling, listener, executor)
    if template is None or choices.bands > 1:
        reference, reference_nbin = trainer.look()
    band_template = template and template.scrunched(1)
    if band_template:
        reference, reference_nbin = band_template.harmonics[0], band_template.nbin
    if not reference.any():
        raise JitterError("no pulse stands out in these archives; give a template with -s")
    runs = trainer.collect(reference, band_template)
    found = []
    with ONE_THREAD:
        for band in range(choices.bands):
            segments = [run.segments[band] for run in runs]
            if choices.bands > 1 and runs and not any(segments):
                raise JitterError(
                    f"band {band + 1} of {choices.bands} has no channels; use fewer bands"
                )
            found.append(
                train_segments(
                    segments,
                    reference,
                    given=trainer.given,
                    reference_nbin=reference_nbin,
                    build_template=template is None,
                    cross_fit=choices.cross_fit,
                    components=choices.components,
                    harmonics=choices.harmonics,
                )
            )
        trainings = [training for training, _ in found]
        if not (choices.comparing or choices.cross_fit) and not trainer.whole:
            trainings = trainer.refine(reference, trainings)

    facts = [trainer.facts[path] for path in trainer.originals.values()]
    pulsar = min(Counter(f.pulsar for f in facts).items(), key=lambda item: (-item[1], item[0]))[0]
    used = sorted(
        (s.name, trainer.facts[s.path]) for s in trainer.sources if s.path in trainer.facts
    )
    for name, own in used:
        if not same_pulsar(own.pulsar, pulsar):
            listener.note(name, f"it is of {own.pulsar}, but the model is for {pulsar}")
    low, high = min(f.low_mhz for f in facts), max(f.high_mhz for f in facts)
    edges = [low, *trainer.sampling.edges_mhz, high]
    jobs = (
        job.letter + f" {'x' * job.by_factor}{job.size}" * (job.letter in "TFB")
        for job in reading.jobs
    )
    settings = {"jobs": ",".join(jobs), "bands": str(choices.bands)}
    settings |= {
        name: str(getattr(choices, name)).replace("None", "auto")
        for name in ("components", "harmonics")
    }
    model = JitterModel(
        pulsar,
        float(np.median([f.period for f in facts])),
        template or _built_template(trainings, pulsar, (low + high) / 2),
        tuple(Band(edges[i], edges[i + 1], training) for i, training in enumerate(trainings)),
        band_correlation([training.held_out for training in trainings]),
        tuple(name for name, _ in used),
        settings,
    )
    return model, _cross_fit(trainer, runs, found) if choices.cross_fit else CrossFit()
