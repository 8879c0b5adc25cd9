"""Find a par file that does not phase-connect its archives, before anything is trained."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.common.arrays import take_rows
from pint_jitter.common.errors import FileError
from pint_jitter.core.training.observations import NotConnected, centred, check_connection
from pint_jitter.output.tim.lines import format_toas
from pint_jitter.pipeline.timing.one_archive import time_archive
from pint_jitter.pipeline.timing.plan import Plan
from pint_jitter.pipeline.training.connection import likely_cause
from pint_jitter.pipeline.tying import plain_plan
from pint_jitter.pipeline.workers import failures_as_values
from pint_jitter.release.groups import system_name
from pint_jitter.release.jobs import GroupJob, PulsarJob
from pint_jitter.release.lines import system_style
from pint_jitter.release.training import group_template

_MOST_ARCHIVES = 40  # of a group; with no connection, 20 ± 3 of them are far off
_LEAST_SNR = 8.0  # of a TOA that is surely of the pulse


def _one_toa(plan: Plan, job: GroupJob, side: int, source: Source) -> Iterator[tuple[str, str]]:
    """A task: the system and the line of a bright TOA, on this `side` of the band if any is."""
    toas = next(time_archive(plan, source))
    group = job.group
    own, middle = toas.columns, (group.low_mhz + group.high_mhz) / 2
    rows = np.flatnonzero(own.snr >= max(_LEAST_SNR, group.settings.min_snr))
    if len(rows):
        on_side = side * (own.frequency_mhz[rows] - middle) > 0
        order = np.lexsort([own.snr[rows], on_side])
        best = replace(toas, columns=take_rows(own, rows[order[-1:]]))
        system = system_name(group.name, toas.header.backend)
        yield system, format_toas(best, system_style(job.flags(source), system))


def _sample(job: GroupJob) -> Iterator[tuple[str, str]]:
    """The sides take turns, which shows a wrong DM. Timing will name any archive that fails."""
    template = group_template(job.places, job.group, job.places.staged)
    plan = plain_plan(template, job.places.reading(job.group))
    for number, source in enumerate(job.sources[:: -(-len(job.sources) // _MOST_ARCHIVES)]):
        toas = failures_as_values(partial(_one_toa, plan, job, (-1) ** number), source)
        yield from (toa for toa in toas if not isinstance(toa, FileError))


def check_par(job: PulsarJob) -> None:
    """A task, once the groups that are to be trained have their templates."""
    if not (toas := [toa for own in job.groups if own.trained for toa in _sample(own)]):
        return
    systems, lines = map(np.array, zip(*toas, strict=True))
    par, tim = job.places.par_for_ours(), "".join(["FORMAT 1\n", *lines])
    try:
        check_connection(centred(par.compare(tim, freed=None).turns, systems))
    except NotConnected as error:
        cause = likely_cause(par, tim, systems, par.pulsar)
        raise FileError(par.name, f"{error}. {cause}") from None
