"""A first pass over the archives, and the record of which ones it found."""

import os
from collections import Counter
from collections.abc import Generator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from functools import partial

from pint_jitter.archives.archive import Source
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.core.shapes.template import Template
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.pairing import surely_two_pulsars
from pint_jitter.pipeline.survey.facts import Facts, Sampling, survey_archive
from pint_jitter.pipeline.survey.runs import group_runs
from pint_jitter.pipeline.workers import Item, Result, Task, run_tasks

NOTHING_READ = "no archive could be read, so there is nothing to work on"


def _pulsar(facts: Facts) -> str:
    return f"{facts.pulsar or 'an unnamed pulsar'} ({1e3 * facts.period:.5g} ms)"


class Survey:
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
        self.archives = self._survey(sources, given)
        self.originals = [*{f.fingerprint: (s, f) for s, f in self.archives[::-1]}.values()][::-1]
        self.groups = group_runs(self.originals, listener)
        names = Counter(facts.pulsar for _, facts in self.originals)
        self.pulsar = max(sorted(names), key=names.__getitem__)
        self.subints = sum(facts.subints for _, facts in self.originals)
        self.low_mhz = min(facts.low_mhz for _, facts in self.originals)
        self.high_mhz = max(facts.high_mhz for _, facts in self.originals)

    def results(
        self,
        activity: str,
        task: Task[Item, Result],
        items: Sequence[Item],
        *,
        bulky: bool = False,
    ) -> Generator[tuple[Item, Result], None, None]:
        self.listener.begin(activity, len(items))
        with closing(run_tasks(task, items, self.executor, bulky=bulky)) as results:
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
        for source, (facts, notes) in self.results("Looking", task, [*unique.values()]):
            examples.setdefault(facts.pulsar, (source.name, facts))
            for name, other in examples.values():
                if surely_two_pulsars(facts.pulsar, facts.period, other.pulsar, other.period):
                    raise JitterError(
                        f"{name} is of {_pulsar(other)}, but {source.name} is of "
                        f"{_pulsar(facts)}; make a template and a model for each pulsar"
                    )
            for note in notes:
                self.listener.note(source.name, note)
            archives.append((source, facts))
        if not archives:
            raise JitterError(NOTHING_READ)
        return archives
