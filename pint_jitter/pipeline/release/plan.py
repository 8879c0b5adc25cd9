"""Compare a pulsar's inputs with its last release, and decide what has to be done."""

from collections.abc import Container, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import fields, replace
from functools import partial

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.output.summary import ArchiveRecord, Failure, Group, Pulsar, Settings
from pint_jitter.pipeline.pairing import surely_two_pulsars
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.release.file import Entry
from pint_jitter.pipeline.release.folder import ReleaseFolder
from pint_jitter.pipeline.release.groups import Seen, look_at, sort_archives
from pint_jitter.pipeline.release.jobs import GroupJob, Places, PulsarJob
from pint_jitter.pipeline.release.record import digest, is_intact, recorded, software
from pint_jitter.pipeline.workers import run_tasks

_OF_LINES_ALONE = ("flags", "min_snr")  # settings that leave every TOA's value as it is
_MOST_NAMED = 5  # archives, in one sentence


def find_sources(entry: Entry, folder: ReleaseFolder) -> tuple[list[Source], list[Failure]]:
    """Each file once, and a failure for each pattern that matches none."""
    templates = (layer.values["template"] for layer in entry.layers if "template" in layer.values)
    taken = {entry.path(name).resolve() for name in (entry.par, *templates)}
    outputs, sources, failures = (folder.path / entry.name).resolve(), [], []
    for pattern in entry.patterns:
        if not (names := entry.matches(pattern)):
            failures.append(Failure(pattern, f"{entry.key}.archives: it matches no file"))
        for name in names:
            path = entry.path(name).resolve()
            if path not in taken and not path.is_relative_to(outputs / "groups"):
                taken.add(path)
                sources.append(Source(name, str(entry.path(name))))
    return sources, failures


def _survey(
    places: Places, sources: Sequence[Source], executor: Executor | None
) -> tuple[list[Seen], list[Failure]]:
    """The archives that can be read and are of this pulsar, in order of time."""
    par, found, failures = places.open_par(), [], []
    for _, results in run_tasks(partial(look_at, Reading(reader=places.reader)), sources, executor):
        for seen in results:
            if isinstance(seen, FileError):
                failures.append(Failure(seen.name, seen.cause))
                continue
            period = float(1 / par.spin_hz(np.array(seen.mjd)))
            if surely_two_pulsars(seen.pulsar, seen.period_s, par.pulsar, period):
                cause = f"is of {seen.pulsar} ({1e3 * seen.period_s:.5g} ms), but {par.name} is of "
                failures.append(
                    Failure(seen.source.name, f"{cause}{par.pulsar} ({1e3 * period:.5g} ms)")
                )
            else:
                found.append(seen)
    return sorted(found, key=lambda seen: (seen.mjd, seen.source.name)), failures


def _without_copies(found: list[Seen], warnings: list[str]) -> list[Seen]:
    first: dict[str, Seen] = {}
    for seen in found:
        if (other := first.setdefault(seen.sha256, seen)) is not seen:
            warnings.append(f"{seen.source.name} is a copy of {other.source.name}, and is left out")
    return list(first.values())


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


def _archive_changes(previous: Pulsar, found: Sequence[Seen]) -> Iterator[str]:
    old = {archive.name: archive.sha256 for archive in previous.archives}
    new = {seen.source.name: seen.sha256 for seen in found}
    if added := [name for name in new if name not in old]:
        yield f"new archives: {_listed(added)}"
    for name, checksum in old.items():
        if name not in new:
            yield f"the archive {name} is gone or cannot be used, so its TOAs are taken out"
        elif new[name] != checksum:
            yield f"the archive {name} has changed, so it is timed again"


def _setting_changes(old: Group, new: Group) -> Iterator[tuple[str, str]]:
    """Each key that differs, and a sentence."""
    for key in (item.name for item in fields(Settings)):
        before, after = (getattr(group.settings, key) for group in (old, new))
        if before != after:
            yield key, f"the setting {key} of {new.name} has changed from {before!r} to {after!r}"
    if new.settings.template == old.settings.template != "" and new.template != old.template:
        yield "template", f"the template {new.settings.template} of {new.name} has changed"


def _as_wanted(entry: Entry, group: Group, members: Sequence[Seen], par: str) -> Group:
    """Before any training, with today's settings."""
    settings = entry.settings(group.receiver, group.name)
    given = (
        recorded(settings.template, entry.path(settings.template)) if settings.template else None
    )
    checksums = sorted(seen.sha256 for seen in members)
    inputs = digest(checksums, replace(settings, min_snr=0.0), given, par, software()[0])
    place = group.name, group.site, group.receiver, group.low_mhz, group.high_mhz
    return Group(*place, settings, template=given, software=software()[0], trained_on=inputs)


def _kept(old: Group, wanted: Group) -> Group:
    """A group that is not trained again must be able to go on as it was."""
    for key, sentence in _setting_changes(old, wanted):
        if key not in _OF_LINES_ALONE:
            raise JitterError(
                f"{sentence}, which would change released TOAs; undo that, or give --retrain"
            )
    return replace(old, settings=wanted.settings)


def _check_intact(places: Places, old: Group) -> None:
    for file in filter(None, (old.model, None if old.settings.template else old.template)):
        if not is_intact(file, places.released):
            raise FileError(
                f"{places.entry.name}/{file.name}",
                "is missing or has changed, and the TOAs' zero points with it; restore it, or "
                "remove this pulsar's folder to start afresh",
            )


def _group_job(
    places: Places,
    group: Group,
    wanted: Group,
    members: Sequence[Seen],
    released: Container[tuple[str, str]],
    *,
    retrain: bool,
) -> GroupJob:
    """`released` has the names and checksums of the last release's archives."""
    old = group if group.released else None
    trained = old is None or (retrain and old.trained_on != wanted.trained_on)
    if old:
        _check_intact(places, old)
        wanted = wanted if trained else _kept(old, wanted)
    same = [each.source for each in members if (each.source.name, each.sha256) in released]
    return GroupJob(places, wanted, [each.source for each in members], trained, old, same)


def _unused_receivers(entry: Entry, groups: Sequence[Group]) -> Iterator[str]:
    names = {name for group in groups for name in (group.name, group.receiver)}
    for layer in entry.layers:
        if layer.receiver not in ("", *names) and layer.key.startswith(entry.key):
            yield f"{layer.key} is none of its receivers or groups: {', '.join(sorted(names))}"


def _kept_archives(job: GroupJob) -> list[str]:
    """Those whose released lines still hold."""
    same = job.previous is not None and job.previous.settings == job.group.settings
    return [source.name for source in job.old] if same and not job.trained else []


def plan_pulsar(
    places: Places,
    previous: Pulsar | None,
    found: tuple[list[Source], list[Failure]],
    executor: Executor | None,
    *,
    retrain: bool,
) -> PulsarJob:
    """Its places have no folder for the steps yet. Earlier archives keep their order and groups."""
    entry, before = places.entry, previous or Pulsar(places.entry.name)
    par, warnings = recorded(entry.par, entry.path(entry.par)), list[str]()
    seen, failures = _survey(places, found[0], executor)
    order = {archive.name: number for number, archive in enumerate(before.archives)}
    seen.sort(key=lambda each: order.get(each.source.name, len(order)))
    seen = _without_copies(seen, warnings)
    groups, names = sort_archives(seen, before.groups)
    released = {(archive.name, archive.sha256): archive for archive in before.archives}
    archives = [
        released.get(
            (each.source.name, each.sha256), ArchiveRecord(each.source.name, each.sha256, name)
        )
        for each, name in zip(seen, names, strict=True)
    ]
    changes = [*_archive_changes(before, seen)] if previous else []
    changes += [f"the par file {entry.par} has changed"] * (before.par not in (None, par))
    jobs = []
    for group in groups:
        members = [each for each, a in zip(seen, archives, strict=True) if a.group == group.name]
        if not members and seen and not retrain:
            raise JitterError(
                f"every archive of {group.name} is gone, so its model would be lost; restore them, "
                "or give --retrain"
            )
        if members:
            wanted = _as_wanted(entry, group, members, par.sha256)
            jobs.append(_group_job(places, group, wanted, members, released, retrain=retrain))
            if group.released:
                changes += [sentence for _, sentence in _setting_changes(group, wanted)]
    warnings += _unused_receivers(entry, groups)
    kept = {name for job in jobs for name in _kept_archives(job)}
    for file in before.files:
        if file.name.endswith(".tim") and not is_intact(file, places.released):
            changes.append(f"{file.name} was edited or removed, so its TOAs are made again")
            kept = kept if file.name == f"{entry.name}.tim" else set()
    states = [(job.group.name, job.group.trained_on, job.group.settings) for job in jobs]
    identities = [(archive.name, archive.sha256) for archive in archives]
    failures = found[1] + failures
    inputs = digest(identities, states, par, failures, warnings, software()[0])
    if inputs == before.inputs and len(kept) == len(released):
        changes = before.changes
    record = Pulsar(
        entry.name, "", failures, warnings, changes, par, archives=archives, inputs=inputs
    )
    return PulsarJob(places, record, jobs, previous, frozenset(kept))
