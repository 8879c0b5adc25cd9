"""A group's final template and model, and the lines of a pulsar's archives."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from pint_jitter.archives.dispersion import dispersion_delay
from pint_jitter.common.atomic import make_folder, write_text
from pint_jitter.common.errors import FileError
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.core.shapes.zero import median_line
from pint_jitter.model.jitter_model import JitterModel, read_model
from pint_jitter.output.report.page import TOO_MANY_OUTSIDE, report_page
from pint_jitter.output.tim.flags import safe_name
from pint_jitter.pipeline import tying
from pint_jitter.pipeline.listener import Collector
from pint_jitter.pipeline.timing.plan import Plan
from pint_jitter.pipeline.workers import failures_as_values
from pint_jitter.release import training
from pint_jitter.release.folder import recorded_files
from pint_jitter.release.jobs import GroupJob, PulsarJob
from pint_jitter.release.lines import ArchiveLines, as_timed, time_one, with_shapes
from pint_jitter.release.record import is_intact, recorded
from pint_jitter.release.summary import Failure, Group, Move


@dataclass(frozen=True)
class Ready:
    """A `group` whose files are staged, and how its archives are timed."""

    group: Group
    plain: Plan
    corrected: Plan | None

    @property
    def released(self) -> Plan:
        return (
            self.corrected if self.corrected and self.group.released == "corrected" else self.plain
        )


def _ready(job: GroupJob, group: Group, model: JitterModel | None) -> Ready:
    reading = job.places.reading(group)
    plain = tying.plain_plan(training.group_template(job.places, group, job.places.staged), reading)
    return Ready(group, plain, tying.corrected_plan(model, reading) if model else None)


def _as_released(job: GroupJob, group: Group) -> Ready:
    places = job.places
    for file in recorded_files(places.released):
        if file.name.startswith(f"groups/{group.name}.") and is_intact(file, places.released):
            make_folder(places.staged / "groups")
            shutil.copyfile(places.released / file.name, places.staged / file.name)
    return _ready(job, group, read_model(places.staged / group.model.name) if group.model else None)


def _move(moves: tying.Moves, period_s: float) -> Move:
    line = median_line(moves.turns, moves.frequencies_mhz)
    sizes = 1e6 * period_s * wrap(moves.turns)
    unit = float(dispersion_delay(1.0, line.reference_mhz)) or np.inf
    dm = line.dispersion * period_s / unit
    return Move(
        *map(float, (np.median(sizes), np.sqrt(np.mean(sizes**2)), np.abs(sizes).max(), dm))
    )


def _as_trained(job: GroupJob, group: Group) -> Ready:
    """The TOAs that are released keep the zeros of those that were, unless a template sets them."""
    places, old, model = job.places, job.previous, training.trained_model(job)
    earlier, cut = training.previous_plan(job, as_released=True), group.settings.min_snr
    if earlier and earlier.model and group.released == "plain" and not group.settings.template:
        group = replace(group, template=training.make_portrait(job, earlier, Collector()))
    if model:
        model = replace(model, template=training.group_template(places, group, places.staged))
        new_template = old and group.settings.template and not group.has_template_of(old)
        if earlier and not new_template:
            plan = tying.corrected_plan(model, places.reading(group))
            model = tying.tie_model(model, tying.measure_moves(job.old, earlier, plan, None, cut))
        name = f"groups/{group.name}.model.fits"
        model.write(make_folder(places.staged / "groups").parent / name)
        write_text(places.staged / f"groups/{group.name}.html", report_page(model, [], [], None))
        group = replace(group, model=recorded(name, places.staged / name))
    ready = _ready(job, group, model)
    if not earlier:
        return ready
    moves = tying.measure_moves(job.old, earlier, ready.released, None, cut)
    period = float(1 / places.open_par().spin_hz(np.array(50000.0)))
    return replace(ready, group=replace(group, moved=_move(moves, period)))


def make_ready(job: GroupJob, group: Group) -> Ready:
    return _as_trained(job, group) if job.trained else _as_released(job, group)


def _released_lines(job: PulsarJob) -> dict[str, ArchiveLines]:
    """Those of the archives that are kept, which end the files in the order of the record."""
    if not (job.previous and job.kept):
        return {}
    plain = job.places.released / f"{job.name}.plain.tim"
    corrected = plain.with_name(f"{job.name}.corrected.tim")
    has_both = any(file.name == corrected.name for file in job.previous.files)
    texts = (path.read_bytes().decode() for path in (plain, corrected if has_both else plain))
    count = sum(archive.toas for archive in job.previous.archives)
    first, second = (map(as_timed, text.split("\n")[-count - 1 :]) for text in texts)
    kept = {each.sha256: each for each in job.record.archives if each.name in job.kept}
    lines = {}
    for old in job.previous.archives:
        both = [[*islice(each, old.toas)] for each in (first, second)]
        if new := kept.get(old.sha256):
            start = len(safe_name(old.name))
            renamed = ([safe_name(new.name) + line[start:] for line in own] for own in both)
            lines[new.name] = ArchiveLines(new, *renamed)
    return lines


def archive_lines(job: PulsarJob, groups: Mapping[str, Ready]) -> Iterator[ArchiveLines | Failure]:
    """Only archives that are new, or whose lines no longer hold, are timed."""
    kept = _released_lines(job)
    sources = {source.name: source for source in job.sources}
    for record in job.record.archives:
        if record.name in kept:
            own = groups[record.group]
            yield with_shapes(
                kept[record.name], own.group, own.corrected or own.plain, sources[record.name]
            )
        elif ready := groups.get(record.group):
            task = partial(time_one, record, ready.group, ready.plain, ready.corrected)
            (found,) = failures_as_values(task, sources[record.name])
            yield Failure(found.name, found.cause) if isinstance(found, FileError) else found


def misfit_changes(job: PulsarJob, archives: Sequence[ArchiveLines]) -> Iterator[str]:
    """A sentence for each group whose new archives lie outside the model that it kept."""
    for own in (own for own in job.groups if not own.trained):
        old = {source.name for source in own.old}
        new = [
            a.record
            for a in archives
            if a.record.group == own.group.name and a.record.name not in old
        ]
        outside = sum(len(each.channels) for record in new for each in record.flagged)
        if outside > TOO_MANY_OUTSIDE * (total := sum(record.toas for record in new)):
            yield (
                f"the new data of {own.group.name} no longer fit its model: {outside} of {total} "
                "TOAs lie outside it. Look at them, and then give --retrain"
            )
