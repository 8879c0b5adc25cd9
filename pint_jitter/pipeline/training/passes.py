"""Training's passes over its archives, and the record of which ones they found."""

import hashlib
import os
from collections.abc import Generator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from pint_jitter.archives.observation import Source
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.core.evidence import Training
from pint_jitter.core.template import Template
from pint_jitter.core.training.principal import Moments
from pint_jitter.core.training.segments import Segment
from pint_jitter.core.training.template import GUESSES, TrainingTemplate
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.pairing import surely_two_pulsars
from pint_jitter.pipeline.training import one_archive
from pint_jitter.pipeline.training.one_archive import Facts, Sampling
from pint_jitter.pipeline.workers import Result, Task, run_tasks

_MAX_RUNS = 512  # in the sample, because each keeps the mean profiles of its channels in memory
_NOTHING_READ = "no archive could be read, so there is nothing to train on"


@dataclass
class SampledRun:
    """Sub-integrations with a segment for each band, and every archive that holds them."""

    start_mjd: float
    subints: range
    segments: list[Segment | None]
    archives: list[Facts]


def _shuffled(source: Source) -> tuple[bytes, str]:
    """An order that does not depend on the one given, and spreads a sample over the epochs."""
    return hashlib.sha256(os.fsencode(Path(source.path).name)).digest(), source.path


def _pulsar(facts: Facts) -> str:
    return f"{facts.pulsar or 'an unnamed pulsar'} ({1e3 * facts.period:.5g} ms)"


class Passes:
    """`facts` has each archive read so far, by path. `whole` says the sample left nothing out."""

    def __init__(
        self,
        sources: Sequence[Source],
        sampling: Sampling,
        listener: Listener,
        executor: Executor | None,
    ) -> None:
        unique = {os.path.realpath(s.path): s for s in sorted(sources, key=lambda s: s.name)}
        self.sources = sorted(unique.values(), key=_shuffled)
        self.sampling, self.listener, self.executor, self.whole = sampling, listener, executor, True
        self.facts: dict[str, Facts] = {}
        self._originals: dict[str, str] = {}  # paths, by fingerprint
        self._examples: dict[str, tuple[str, Facts]] = {}  # an archive of each pulsar's name
        self._overlapping: set[str] = set()  # paths that repeat a run of another's

    @property
    def originals(self) -> list[Facts]:
        """The archives that are not copies."""
        return [self.facts[path] for path in self._originals.values()]

    @property
    def subints(self) -> int:
        return sum(facts.subints for facts in self.originals)

    def _admit(self, source: Source, facts: Facts) -> bool:
        """Record an archive. False for a copy, which must not count twice."""
        self._examples.setdefault(facts.pulsar, (source.name, facts))
        for name, other in self._examples.values():
            if surely_two_pulsars(facts.pulsar, facts.period, other.pulsar, other.period):
                raise JitterError(
                    f"{name} is of {_pulsar(other)}, but {source.name} is of {_pulsar(facts)}; "
                    "train a model for each pulsar"
                )
        self.facts[source.path] = facts
        return self._originals.setdefault(facts.fingerprint, source.path) == source.path

    def _results(
        self, activity: str, task: Task[Result], executor: Executor | None, *, bulky: bool = False
    ) -> Generator[tuple[Source, Result], None, None]:
        self.listener.begin(activity, len(self.sources))
        with closing(run_tasks(task, self.sources, executor, bulky=bulky)) as results:
            for source, found in results:
                for result in found:
                    if isinstance(result, FileError):
                        self.listener.fail(result)
                    else:
                        yield source, result
                self.listener.advance(source.name)

    def survey_first_archives(self) -> TrainingTemplate:
        """Set the edges of the bands, and guess a template."""
        task = partial(one_archive.guess_from_archive, self.sampling)
        with closing(self._results("Looking", task, None)) as results:
            seen = [result for _, result in islice(results, GUESSES)]
        if not seen:
            raise JitterError(_NOTHING_READ)
        low, high = min(f.low_mhz for f, _, _ in seen), max(f.high_mhz for f, _, _ in seen)
        edges = np.linspace(low, high, self.sampling.bands + 1)[1:-1]
        self.sampling = replace(self.sampling, edges_mhz=tuple(edges.tolist()))
        return max(seen, key=lambda found: found[2])[1]

    def read_sample(self, template: TrainingTemplate, given: Template | None) -> list[SampledRun]:
        """Runs in order of time, until the sample is full."""
        runs: dict[bytes, SampledRun] = {}
        rows, task = 0, partial(one_archive.sample_archive, self.sampling, template, given)
        with closing(self._results("Reading", task, self.executor, bulky=True)) as results:
            for source, sample in results:
                if not self._admit(source, sample.facts):
                    continue
                self.whole &= sample.whole
                for note in sample.notes:
                    self.listener.note(source.name, note)
                most = one_archive.sample_rows(sample.facts.nbin)
                for subints, segments in sample.runs:
                    # Files that share a run would put the same profiles on both sides of a fold.
                    filled = [s for s in segments if s and len(s.rows)]
                    key = hashlib.sha256(b"".join(s.aligned.tobytes() for s in filled)).digest()
                    if key in runs:
                        self._overlapping.add(source.path)
                        runs[key].archives.append(sample.facts)
                    elif rows >= most:
                        self.whole = False
                    elif filled:
                        start = min(segment.times[0] for segment in filled)
                        runs[key] = SampledRun(start, subints, segments, [sample.facts])
                        rows += len(subints)
                if rows >= most or len(runs) >= _MAX_RUNS:
                    self.whole &= source is self.sources[-1]
                    break
        if not self.facts:
            raise JitterError(_NOTHING_READ)
        return [runs[key] for key in sorted(runs, key=lambda key: (runs[key].start_mjd, key))]

    def sum_moments(
        self, template: TrainingTemplate, pilots: list[Training]
    ) -> list[Moments | None]:
        """Each band's moments over all the archives, of the profiles that its pilot trusts."""
        totals: list[Moments | None] = [None] * len(pilots)
        task = partial(one_archive.archive_moments, self.sampling, template, pilots)
        for source, (facts, more) in self._results("Refining", task, self.executor):
            if self._admit(source, facts) and source.path not in self._overlapping:
                totals = one_archive.add_moments(totals, more)
        return totals
