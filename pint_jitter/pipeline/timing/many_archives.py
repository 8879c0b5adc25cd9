"""Time many archives."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from pint_jitter.archives.archive import Source
from pint_jitter.common.errors import FileError
from pint_jitter.output.results import ArchiveTOAs
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.timing.one_archive import time_archive
from pint_jitter.pipeline.timing.plan import Plan
from pint_jitter.pipeline.workers import Task, run_tasks

if TYPE_CHECKING:
    from concurrent.futures import Executor


def _fell_back(subints: list[int]) -> str:
    from pint_jitter.core.timing.corrected.misfit import MISFIT_LIMIT

    listed = ", ".join(map(str, subints[:8])) + ", ..." * (len(subints) > 8)
    return (
        f"{len(subints)} sub-integration{'s' * (len(subints) > 1)} ({listed}) outside the model "
        f"(misfit over {MISFIT_LIMIT:g}) fell back to fixed-template TOAs with the full "
        "jitter error"
    )


def time_archives(
    sources: Sequence[Source],
    plan: Plan,
    listener: Listener,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> Generator[tuple[Source, ArchiveTOAs], None, None]:
    """TOAs in input order. Failures, fallbacks and skipped profiles go to the listener."""
    task: Task[Source, ArchiveTOAs] = partial(time_archive, plan)
    if cache is not None:
        from pint_jitter.pipeline.timing.cache import CachedTiming

        task = CachedTiming.create(plan, cache)
    campaign = None
    if plan.model:
        from pint_jitter.pipeline.timing.whole_errors import Campaign

        campaign = Campaign(plan.model, sources)
    skipped: Counter[str] = Counter()
    listener.begin("Timing", len(sources))
    with closing(run_tasks(task, sources, executor)) as results:
        for source, parts in results:
            outside: set[int] = set()
            for part in parts:
                if isinstance(part, FileError):
                    listener.fail(part)
                    continue
                for note in part.notes:
                    listener.note(source.name, note)
                skipped.update(part.skipped)
                if part.corrections:
                    outside.update(part.columns.subint[~part.corrections.trusted].tolist())
                if campaign and part.corrections and len(part):
                    yield source, replace(part, whole_errors=campaign.whole_errors(part))
                else:
                    yield source, part
            if outside:
                listener.say("warning", f"{source.name}: {_fell_back(sorted(outside))}")
            listener.advance(source.name)
    if skipped:
        counts = ", ".join(f"{count} {reason}" for reason, count in sorted(skipped.items()))
        listener.say("note", f"profiles skipped: {counts}")
