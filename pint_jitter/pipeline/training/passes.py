"""Training's passes over its archives, and the record of which ones they found."""

import hashlib
import os
from collections import Counter
from collections.abc import Generator, Hashable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.training.segments import Segment
from pint_jitter.core.training.steps import Pilot
from pint_jitter.core.training.zero_point import GUESSES, TrainingTemplate
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.pairing import surely_two_pulsars
from pint_jitter.pipeline.training import tasks
from pint_jitter.pipeline.training.runs import Run, RunGroup, choose_compared, group_runs
from pint_jitter.pipeline.training.survey import Facts, Sampling, survey_archive
from pint_jitter.pipeline.training.tasks import Gleanings
from pint_jitter.pipeline.workers import Item, Result, Task, run_tasks

_MAX_RUNS = 512  # in the sample, because each keeps the mean profiles of its channels in memory
# Workers read about this many more samples while one is fitted, from at most so many groups.
_SAMPLES_AHEAD, _GROUPS_AHEAD = 3, 64
_NOTHING_READ = "no archive could be read, so there is nothing to train on"


@dataclass
class SampledRun:
    """A segment for each band, and every run that holds these same profiles."""

    start_mjd: float
    segments: list[Segment | None]
    copies: list[Run]

    @property
    def observation(self) -> int:
        return self.copies[0].observation


def _pulsar(facts: Facts) -> str:
    return f"{facts.pulsar or 'an unnamed pulsar'} ({1e3 * facts.period:.5g} ms)"


class Passes:
    """Surveys the archives when it is made. `archives` are the readable ones, in order of name.

    `originals` leaves out copies, and `whole` says that the sample left nothing out.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        sampling: Sampling,
        given: Template | None,
        listener: Listener,
        executor: Executor | None,
    ) -> None:
        self.sampling, self.listener, self.executor, self.whole = sampling, listener, executor, True
        self._overlapping: set[str] = set()  # paths that repeat a run of another's
        self._reading = ExitStack()
        self._ahead: Iterable[tuple[RunGroup, list[list[Segment | None] | None]]] = ()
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

    def close(self) -> None:
        self._reading.close()

    def _results(
        self,
        activity: str,
        task: Task[Item, Result],
        items: Sequence[Item],
        executor: Executor | None,
        **options: Any,
    ) -> Generator[tuple[Item, Result], None, None]:
        self.listener.begin(activity, len(items))
        with closing(run_tasks(task, items, executor, **options)) as results:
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

    def read_sample(self, template: TrainingTemplate, *, read_on: bool) -> list[SampledRun]:
        """Runs in order of observation and time, until the sample is full.

        With `read_on`, workers go on with further groups, for `glean`, while the sample is used.
        """
        sample: dict[bytes, SampledRun] = {}
        rows, full, task = 0, False, partial(tasks.sample_runs, self.sampling, template)
        largest = max(sum(map(len, b.runs)) / tasks.sample_rows(b) for b in self.groups)
        room = min(int(_SAMPLES_AHEAD / largest), _GROUPS_AHEAD) if read_on else 0
        options = {"room": room, "enough": lambda: full}
        reading = self._results("Reading", task, self.groups, self.executor, **options)
        self._ahead = self._reading.enter_context(closing(reading))
        for group, found in reading:
            most = tasks.sample_rows(group)
            for run, segments in zip(group.runs, found, strict=True):
                # Files that share a run would put the same profiles on both sides of a fold.
                filled = [s for s in segments or () if s and len(s.rows)]
                key = hashlib.sha256(b"".join(s.aligned.tobytes() for s in filled)).digest()
                if key in sample:
                    self._overlapping.add(group.source.path)
                    sample[key].copies.append(run)
                elif segments is None or rows >= most or len(sample) >= _MAX_RUNS:
                    self.whole = False
                elif filled:
                    start = min(segment.times[0] for segment in filled)
                    sample[key] = SampledRun(start, segments, [run])
                    rows += len(run)
            if full := rows >= most or len(sample) >= _MAX_RUNS:
                self.whole &= group is self.groups[-1]
                break
        order = sorted((run.observation, run.start_mjd, key) for key, run in sample.items())
        return [sample[key] for _, _, key in order]

    def glean(
        self,
        template: TrainingTemplate,
        sample: Sequence[SampledRun],
        pilots: Sequence[Pilot],
        to_refine: Sequence[Training | None],
    ) -> list[Gleanings]:
        """For each band: the observations' mean profiles, and the sums of all trusted profiles."""
        totals = [Gleanings() for _ in pilots]
        distinct = [group for group in self.groups if group.source.path not in self._overlapping]
        known: dict[Hashable, Any] = {run.copies[0].key: run.segments for run in sample}
        for group, ahead in self._ahead:
            known.update(zip((run.key for run in group.runs), ahead, strict=True))
        groups = [
            RunGroup(tuple(replace(run, segments=known.get(run.key)) for run in group.runs))
            for group in choose_compared(distinct, keep_trends=any(to_refine))
        ]
        task = partial(tasks.glean_bundle, self.sampling, template, pilots, to_refine)
        for _, found in self._results("Refining", task, groups, self.executor):
            for total, more in zip(totals, found, strict=True):
                total.add(more)
        return totals
