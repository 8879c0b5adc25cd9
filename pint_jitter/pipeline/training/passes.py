"""Training's passes over its archives, and the record of which ones they found."""

import hashlib
import os
from collections import Counter
from collections.abc import Generator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.training.evolution import choose_spline
from pint_jitter.core.training.jitter_fit import FirstFit
from pint_jitter.core.training.series import MIN_PER_ARCHIVE
from pint_jitter.core.training.zero_point import GUESSES, TrainingTemplate
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.pairing import surely_two_pulsars
from pint_jitter.pipeline.training import tasks
from pint_jitter.pipeline.training.runs import (
    Run,
    RunGroup,
    compared_observations,
    group_runs,
)
from pint_jitter.pipeline.training.survey import Facts, Sampling, survey_archive
from pint_jitter.pipeline.training.tasks import Averaged, Summary
from pint_jitter.pipeline.workers import Item, Result, Task, run_tasks

_MAX_RUNS = 512  # in the sample, because each keeps the mean profiles of its channels in memory
_NOTHING_READ = "no archive could be read, so there is nothing to train on"


@dataclass
class SampledRun:
    """Its `copies` are every run that holds these same profiles."""

    start_mjd: float
    averaged: Averaged
    copies: list[Run]

    @property
    def observation(self) -> int:
        return self.copies[0].observation


def _pulsar(facts: Facts) -> str:
    return f"{facts.pulsar or 'an unnamed pulsar'} ({1e3 * facts.period:.5g} ms)"


class Passes:
    """Surveys the archives when it is made. `archives` are the readable ones, in order of name.

    `originals` leaves out copies.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        sampling: Sampling,
        given: Template | None,
        listener: Listener,
        executor: Executor | None,
    ) -> None:
        self.sampling, self.listener, self.executor = sampling, listener, executor
        self._overlapping: set[str] = set()  # paths that repeat a run of another's
        self.archives = self._survey(sources, given)
        self.originals = [*{f.fingerprint: (s, f) for s, f in self.archives[::-1]}.values()][::-1]
        self.groups = group_runs(self.originals, listener)
        names = Counter(facts.pulsar for _, facts in self.originals)
        self.pulsar = max(sorted(names), key=names.__getitem__)
        self.subints = sum(facts.subints for _, facts in self.originals)
        self.low_mhz = min(facts.low_mhz for _, facts in self.originals)
        self.high_mhz = max(facts.high_mhz for _, facts in self.originals)
        edges = np.linspace(self.low_mhz, self.high_mhz, sampling.bands + 1)[1:-1]
        self.sampling = replace(sampling, edges_mhz=tuple(edges.tolist()))

    def _results(
        self,
        activity: str,
        task: Task[Item, Result],
        items: Sequence[Item],
        executor: Executor | None,
        bulky: bool = False,
    ) -> Generator[tuple[Item, Result], None, None]:
        self.listener.begin(activity, len(items))
        with closing(run_tasks(task, items, executor, bulky=bulky)) as results:
            for item, found in results:
                for result in found:
                    if isinstance(result, FileError):
                        self.listener.fail(result)
                    else:
                        yield item, result
                self.listener.advance(item.name)

    def _survey(
        self, sources: Sequence[Source], given: Template | None
    ) -> list[tuple[Source, Facts]]:
        unique = {os.path.realpath(s.path): s for s in sorted(sources, key=lambda s: s.name)}
        task, archives = partial(survey_archive, self.sampling, given), []
        examples: dict[str, tuple[str, Facts]] = {}  # an archive of each pulsar's name
        for source, (facts, notes) in self._results(
            "Looking", task, [*unique.values()], self.executor
        ):
            examples.setdefault(facts.pulsar, (source.name, facts))
            for name, other in examples.values():
                if surely_two_pulsars(facts.pulsar, facts.period, other.pulsar, other.period):
                    raise JitterError(
                        f"{name} is of {_pulsar(other)}, but {source.name} is of "
                        f"{_pulsar(facts)}; train a model for each pulsar"
                    )
            for note in notes:
                self.listener.note(source.name, note)
            archives.append((source, facts))
        if not archives:
            raise JitterError(_NOTHING_READ)
        return archives

    def guess_template(self) -> TrainingTemplate:
        task = partial(tasks.guess_from_runs, self.sampling)
        with closing(self._results("Guessing", task, self.groups, None)) as results:
            guesses = [guess for _, guess in islice(results, GUESSES)]
        if not guesses:
            raise JitterError(_NOTHING_READ)
        return max(guesses, key=lambda guess: guess[1])[0]

    def read_sample(self, template: TrainingTemplate) -> list[SampledRun]:
        """It is read a second time if it shows that a band needs knots."""
        runs = self._read_sample(template)
        by_band = ([run.averaged.segments[b] for run in runs] for b in range(self.sampling.bands))
        splines = tuple(choose_spline(segments, template) for segments in by_band)
        if all(spline.size == 1 for spline in splines):
            return runs
        del runs
        self.sampling = replace(self.sampling, splines=splines)
        return self._read_sample(template)

    def _read_sample(self, template: TrainingTemplate) -> list[SampledRun]:
        """Runs in order of observation and time, until the sample is full."""
        sample: dict[bytes, SampledRun] = {}
        rows, task = 0, partial(tasks.sample_runs, self.sampling, template)
        with closing(
            self._results("Reading", task, self.groups, self.executor, bulky=True)
        ) as read:
            for group, found in read:
                # Files that share a run would put the same profiles on both sides of a fold.
                filled = [s for s in found.segments if s and len(s.rows)]
                key = hashlib.sha256(b"".join(s.aligned.tobytes() for s in filled)).digest()
                if key in sample:
                    self._overlapping.add(group.source.path)
                    sample[key].copies.append(found.run)
                elif rows >= tasks.sample_rows(self.sampling, group) or len(sample) >= _MAX_RUNS:
                    break
                elif filled:
                    start = min(segment.times[0] for segment in filled)
                    sample[key] = SampledRun(start, found, [found.run])
                    rows += len(found.run)
        order = sorted((run.observation, run.start_mjd, key) for key, run in sample.items())
        return [sample[key] for _, _, key in order]

    def summarise(
        self,
        template: TrainingTemplate,
        sample: Sequence[SampledRun],
        fits: Sequence[FirstFit],
        *,
        read_on: bool,
    ) -> list[Summary]:
        """For each band, of the sample, and with `read_on` of whatever else there is."""
        compared = (
            compared_observations(self.groups) if read_on else {r.observation for r in sample}
        )
        runs = (run.averaged for run in sample if run.observation in compared)
        totals = tasks.summarise_bands(fits, compared, runs, moments=False)
        sampled = {copy.key for run in sample for copy in run.copies}

        def is_needed(run: Run) -> bool:
            has_jitter = any(fit.has_jitter for fit in fits) and len(run) >= MIN_PER_ARCHIVE
            return run.key not in sampled and (has_jitter or run.observation in compared)

        distinct = (group for group in self.groups if group.source.path not in self._overlapping)
        groups = [
            RunGroup(rest) for group in distinct if (rest := tuple(filter(is_needed, group.runs)))
        ]
        if read_on and groups:
            task = partial(tasks.summarise_runs, self.sampling, template, fits, compared)
            for _, found in self._results("Refining", task, groups, self.executor):
                for total, more in zip(totals, found, strict=True):
                    total.add(more)
        return totals
