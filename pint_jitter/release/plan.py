"""Compare a pulsar's inputs with its last release, and decide what has to be done."""

from collections.abc import Container, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

from pint_jitter.archives.archive import Source
from pint_jitter.common.errors import FileError
from pint_jitter.common.words import first_few
from pint_jitter.pipeline.workers import run_tasks
from pint_jitter.release.checks import setting_changes
from pint_jitter.release.jobs import GroupJob, PulsarJob
from pint_jitter.release.record import digest, is_intact, recorded, software
from pint_jitter.release.summary import ArchiveRecord, File, Pulsar


def _checksum(source: Source) -> Iterator[str]:
    """A task."""
    yield recorded(source.name, Path(source.path)).sha256


def _checksums(sources: Sequence[Source], executor: Executor | None) -> dict[str, str]:
    checksums = {}
    for source, (checksum,) in run_tasks(_checksum, sources, executor):
        if isinstance(checksum, FileError):
            raise checksum
        checksums[source.name] = checksum
    return checksums


def _zapped(source: Source) -> str:
    return digest(source.zapped) if source.zapped else ""


def _archives(job: PulsarJob, checksums: Mapping[str, str], before: Pulsar) -> list[ArchiveRecord]:
    """Earlier ones keep their order and their records, wherever they now lie."""
    today: dict[str, dict[str, Any]] = {
        source.name: {
            "name": source.name,
            "group": own.group.name,
            "flags": own.ruled(source),
            "zapped": _zapped(source),
        }
        for own in job.groups
        for source in own.sources
    }
    released = {archive.sha256: archive for archive in before.archives}
    order = {key: n for n, a in enumerate(before.archives) for key in (a.name, a.sha256)}
    records = (
        replace(
            released.get(checksum, ArchiveRecord(name, checksum, "", trained=False)), **today[name]
        )
        for name, checksum in checksums.items()
    )
    return sorted(records, key=lambda a: order.get(a.sha256, order.get(a.name, len(order))))


def _additions(before: Pulsar, checksums: Mapping[str, str]) -> Iterator[str]:
    known = {each for archive in before.archives for each in (archive.name, archive.sha256)}
    if added := [name for name, checksum in checksums.items() if not {name, checksum} & known]:
        yield f"new archives: {first_few(added)}"


def _archive_changes(
    before: Pulsar, checksums: Mapping[str, str], cut: Container[str]
) -> Iterator[str]:
    old_names = {archive.sha256: archive.name for archive in before.archives}
    present = set(checksums.values())
    if moved := [name for name, own in checksums.items() if old_names.get(own, name) != name]:
        yield f"some archives have moved, and their lines have the new names: {first_few(moved)}"
    for name in (name for checksum, name in old_names.items() if checksum not in present):
        if name in checksums:
            yield f"the archive {name} has changed, so it is timed again"
        elif name in cut:
            yield f"the archive {name} is cut, so its TOAs are taken out"
        else:
            yield f"the archive {name} is gone or cannot be used, so its TOAs are taken out"


def _rewritten(before: Pulsar, archives: Sequence[ArchiveRecord]) -> dict[str, list[str]]:
    """Those whose released lines no longer hold, by the cause."""
    old = {archive.sha256: archive for archive in before.archives}
    pairs = [(old[archive.sha256], archive) for archive in archives if archive.sha256 in old]
    return {
        "flags": [new.name for was, new in pairs if was.flags != new.flags],
        "cuts": [new.name for was, new in pairs if was.zapped != new.zapped],
    }


def _with_cut_training(job: GroupJob, before: Pulsar, cut: Container[str]) -> GroupJob:
    """One that learned from what is now `cut` has a warning, until it is trained again."""
    members = (each for each in before.archives if each.group == job.group.name and each.trained)
    names = [each.name for each in members if each.name in cut]
    if job.trained or not names or (job.group.settings.template and not job.group.model):
        return job
    warning = (
        f"the portrait or the model of {job.group.name} learned from data of {first_few(names)} "
        "that are now cut. Both stay, so that no other TOA moves; give --retrain to forget those"
    )
    return replace(job, group=replace(job.group, warnings=[*job.group.warnings, warning]))


def _planned(
    job: GroupJob, checksums: Mapping[str, str], before: Pulsar, par: File, *, retrain: bool
) -> GroupJob:
    """It is trained if it is new, or on `retrain` if anything that training sees has changed."""
    wanted, old, released = job.group, job.previous, {archive.sha256 for archive in before.archives}
    members = sorted(
        (checksums[source.name], job.ruled(source), source.zapped) for source in job.sources
    )
    settings = replace(wanted.settings, min_snr=0.0, use="")
    inputs = digest(members, settings, wanted.template, par.sha256, software()[0])
    same = [source for source in job.sources if checksums[source.name] in released]
    if old is None or (retrain and old.trained_on != inputs):
        return replace(job, group=replace(wanted, trained_on=inputs), old=same, trained=True)
    kept = replace(old, settings=wanted.settings, template=wanted.template or old.template)
    return replace(job, group=kept, old=same)


def _kept_archives(job: GroupJob) -> list[str]:
    """Those whose released lines still hold."""
    if (
        job.trained
        or not job.previous
        or dict(setting_changes(job.previous, job.group)).keys() - {"use"}
    ):
        return []
    return [source.name for source in job.old]


def plan_pulsar(job: PulsarJob, executor: Executor | None, *, retrain: bool) -> PulsarJob:
    """For one that has been checked. Its places have no folder for the steps yet."""
    entry, before = job.places.entry, job.previous or Pulsar(job.name)
    par, checksums = recorded(entry.par, entry.path(entry.par)), _checksums(job.sources, executor)
    archives = _archives(job, checksums, before)
    groups = [_planned(own, checksums, before, par, retrain=retrain) for own in job.groups]
    rewritten = _rewritten(before, archives)
    cut = {name for each in job.record.cuts for name in each.archives}
    newly_cut = cut - (checksums.keys() - rewritten["cuts"])
    groups = [_with_cut_training(own, before, newly_cut) for own in groups]
    trained = {own.group.name for own in groups if own.trained}
    archives = [replace(each, trained=each.trained or each.group in trained) for each in archives]
    additions = [*_additions(before, checksums)] if job.previous else []
    changes = [*additions, *_archive_changes(before, checksums, cut)] if job.previous else []
    if before.par and before.par.sha256 != par.sha256:
        changes.append(f"the par file {entry.par} has changed")
    legacy = job.older.files, job.older.read_as
    if job.previous and legacy != (
        (before.legacy.files, before.legacy.read_as) if before.legacy else ([], "")
    ):
        changes.append("the older TOAs have changed")
    for own in job.groups:
        changes += dict(setting_changes(own.previous, own.group)).values() if own.previous else []
    kept = {name for own in groups for name in _kept_archives(own)}
    for cause, names in rewritten.items():
        changes += [
            f"the {cause} of {first_few(names)} have changed, and so have their lines"
        ] * bool(names)
        kept -= set(names)
    for file in before.files:
        if file.name.endswith(".tim") and not is_intact(file, job.places.released):
            changes.append(
                f"{file.name} was edited or removed, so its TOAs are made again; only the cuts in "
                "a file of cuts last"
            )
            kept = set() if file.name.endswith((".plain.tim", ".corrected.tim")) else kept
    states = [(own.group.name, own.group.trained_on, own.group.settings) for own in groups]
    identities = [(each.name, each.sha256, each.flags, each.zapped) for each in archives]
    record = job.record
    inputs = digest(
        identities,
        states,
        par,
        legacy,
        record.failures,
        record.warnings,
        record.cuts,
        software()[0],
    )
    if inputs == before.inputs and len(kept) == len(before.archives):
        changes, additions = before.changes, before.additions
    record = replace(
        record, changes=changes, additions=additions, par=par, archives=archives, inputs=inputs
    )
    return replace(job, record=record, groups=groups, kept=frozenset(kept))
