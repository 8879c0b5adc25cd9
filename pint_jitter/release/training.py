"""A group's template and model, and the injections into it. The public functions are tasks.

Each leaves its result in the folder of steps, where a run that resumes finds it.
"""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from pint_jitter.archives.templates.loading import load_template
from pint_jitter.common.atomic import make_folder, write_text
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.core.shapes.template import Template
from pint_jitter.model.jitter_model import JitterModel, read_model
from pint_jitter.model.verdict import held_out_gain, verdict_in_full
from pint_jitter.output.tim.style import extra_flags
from pint_jitter.pipeline import tying
from pint_jitter.pipeline.injection import inject
from pint_jitter.pipeline.listener import Collector
from pint_jitter.pipeline.modelling import simplest
from pint_jitter.pipeline.template.build import build_portrait
from pint_jitter.pipeline.timing.plan import Plan
from pint_jitter.pipeline.training.arrivals import ExtraFlags
from pint_jitter.pipeline.training.train_archives import Choices, train_archives
from pint_jitter.release.jobs import GroupJob, Places
from pint_jitter.release.record import recorded
from pint_jitter.release.summary import File, Group, from_json, to_json


def group_template(places: Places, group: Group, folder: Path) -> Template:
    """One that was built lies in the pulsar's `folder`."""
    assert group.template
    name, npol = group.template.name, places.reading(group).npol
    path = places.entry.path(name) if group.settings.template else folder / name
    template = load_template(str(path), reader=places.reader, channels=True, npol=npol)
    return replace(template, name=name)


def previous_plan(job: GroupJob, *, as_released: bool) -> Plan | None:
    """That of the last release's plain TOAs, or its released ones, with today's jobs.

    It is None if there is nothing left to compare with.
    """
    places, old = job.places, job.previous
    if not (old and old.template and job.old):
        return None
    reading = replace(places.reading(job.group), npol=places.reading(old).npol)
    if old.model:
        model = read_model(places.released / old.model.name)
        if as_released and old.released == "corrected":
            return tying.corrected_plan(model, reading)
        return tying.plain_plan(model.template, reading)
    if old.settings.template:
        if not job.group.has_template_of(old):
            return None
        old = replace(old, template=job.group.template)
    return tying.plain_plan(group_template(places, old, places.released), reading)


def make_portrait(job: GroupJob, earlier: Plan | None, listener: Collector) -> File:
    """Its plain TOAs keep the zeros that an `earlier` plan gave."""
    reading, tie = job.places.reading(job.group), earlier.templates[0] if earlier else None
    tie = tie if tie is None or reading.npol > 1 else tie.intensity()
    without_fd = replace(reading, signal=job.less_fd)
    portrait = simplest(build_portrait(job.sources, without_fd, listener, tie=tie), tie)
    if earlier:
        plan = tying.plain_plan(portrait.template, reading)
        moves = tying.measure_moves(job.old, earlier, plan, least_snr=job.group.settings.min_snr)
        portrait = replace(portrait, template=tying.tie_template(portrait.template, moves))
    name = f"groups/{job.group.name}.portrait.fits"
    make_folder(job.places.staged / "groups")
    portrait.write(path := job.places.staged / name)
    portrait.plot(path.with_suffix(".png"))
    return recorded(name, path)


def _choices(job: GroupJob) -> Choices:
    names = defaultdict(list)
    for source in job.sources:
        names[job.flags(source)].append(source.name)
    extra = tuple(ExtraFlags(frozenset(own), extra_flags(flags)) for flags, own in names.items())
    return Choices(par=job.places.par_for_ours(), extra=extra, checked=True)


def _step(job: GroupJob, suffix: str) -> Path:
    return job.places.steps / f"{job.group.name}.{suffix}"


def trained_model(job: GroupJob) -> JitterModel | None:
    """As training left it, without a tie."""
    return read_model(path) if (path := _step(job, "fits")).exists() else None


def _saved(job: GroupJob, path: Path, group: Group, listener: Collector) -> Group:
    """With its warnings, and rounded as a run that resumes will find it."""
    warnings = [*group.warnings, *map(job.places.portable, listener.warnings)]
    write_text(path, to_json(replace(group, warnings=list(dict.fromkeys(warnings)))))
    return from_json(Group, path.read_text())


def give_template(job: GroupJob) -> Group:
    """One that the user gave is read, and otherwise a portrait is built."""
    if (done := _step(job, "template.json")).exists():
        return from_json(Group, done.read_text())
    group, listener = job.group, Collector()
    if not group.template:
        earlier = previous_plan(job, as_released=False)
        group = replace(group, template=make_portrait(job, earlier, listener))
    group_template(job.places, group, job.places.staged)
    return _saved(job, done, group, listener)


def train_group(job: GroupJob) -> Group:
    """Data that are too few for a model are no failure, but a timing model that is wrong is one."""
    if (done := _step(job, "json")).exists():
        return from_json(Group, done.read_text())
    group, listener, reading = job.group, Collector(), job.places.reading(job.group)
    template, choices = group_template(job.places, group, job.places.staged), _choices(job)
    try:
        trained = train_archives(job.sources, template, reading, choices, listener)
    except FileError:
        raise
    except JitterError as error:
        group = replace(group, reason=f"No model could be trained: {error}.")
    else:
        trained.model.write(_step(job, "fits"))
        gain = held_out_gain(trained.model)
        group = replace(
            group,
            verdict=verdict_in_full(trained.model),
            held_out_ratio=1 - gain.share,
            held_out_error=gain.error,
            injections=list(inject(trained)),
        )
    return _saved(job, done, group, listener)
