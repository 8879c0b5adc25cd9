"""Make a release: the steps of "What a run does" in docs/release.md."""

import gc
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path

from pint_jitter.archives.archive import Source
from pint_jitter.common.errors import FileError, JitterError, unforeseen
from pint_jitter.core.fitting.injection import SIGNALS
from pint_jitter.output.report.index_page import index_page
from pint_jitter.output.summary import SCHEMA_VERSION, Failure, Pulsar, Release, to_json
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.release.file import Entry
from pint_jitter.pipeline.release.folder import (
    PAGE,
    SUMMARY,
    ReleaseFolder,
    open_folder,
    read_pulsar,
)
from pint_jitter.pipeline.release.jobs import GroupJob, InjectionJob, Places, PulsarJob
from pint_jitter.pipeline.release.plan import find_sources, plan_pulsar
from pint_jitter.pipeline.release.pulsar import release_pulsar
from pint_jitter.pipeline.release.record import digest, is_intact, recorded
from pint_jitter.pipeline.release.training import inject_signal, train_group
from pint_jitter.pipeline.workers import Item, Result, run_tasks

_ONE_AT_A_TIME = threading.Lock()  # in a process, since PINT and matplotlib have global state


def _failure(error: Exception, name: str) -> Failure:
    if isinstance(error, FileError):
        return Failure(error.name, error.cause)
    return Failure(name, str(error) if isinstance(error, JitterError) else unforeseen(error))


def _guarded(task: Callable[[Item], Result], item: Item) -> Iterator[Result | Failure]:
    with _ONE_AT_A_TIME:
        try:
            result: Result | Failure = task(item)
        except Exception as error:
            result = _failure(error, item.name)
        gc.collect()  # PINT's TOAs refer to themselves, and would outlive their pulsar.
    yield result


def _each(
    activity: str,
    task: Callable[[Item], Result],
    items: Sequence[Item],
    listener: Listener,
    executor: Executor | None,
) -> dict[str, Result | Failure]:
    """By the items' names."""
    listener.begin(activity, len(items), "steps")
    results: dict[str, Result | Failure] = {}
    for item, (result,) in run_tasks(partial(_guarded, task), items, executor):
        results[item.name] = (
            _failure(result, item.name) if isinstance(result, FileError) else result
        )
        listener.advance(item.name)
    return results


def _failed(places: Places, previous: Pulsar | None, failures: list[Failure]) -> Pulsar:
    """Its last release stays, if it has one."""
    failures = [Failure(places.portable(f.file), places.portable(f.cause)) for f in failures]
    record = previous or Pulsar(places.entry.name)
    return replace(record, status="failed", failures=failures, changes=[])


def _plan(
    entry: Entry,
    found: tuple[list[Source], list[Failure]],
    folder: ReleaseFolder,
    reader: str,
    executor: Executor | None,
    retrain: bool,
) -> PulsarJob | Pulsar:
    """The pulsar's record, if there is nothing to do or nothing can be done."""
    places, previous = Places(entry, folder.path / entry.name, folder.path, reader), None
    try:
        previous = read_pulsar(places.released)
        job = plan_pulsar(places, previous, found, executor, retrain=retrain)
    except JitterError as error:
        return _failed(places, previous, [*found[1], _failure(error, entry.name)])
    record = job.record
    if not job.groups:
        none = Failure(entry.name, "has no archive that can be used")
        return _failed(places, previous, record.failures or [none])
    is_same = previous and (previous.inputs, previous.failures) == (record.inputs, record.failures)
    if previous and is_same and all(is_intact(file, places.released) for file in previous.files):
        return previous
    key = digest(record.inputs, previous and previous.files, sorted(job.kept))
    places = replace(places, steps=folder.work_place(entry.name, key))
    return replace(job, places=places, groups=[replace(g, places=places) for g in job.groups])


def _train(
    jobs: Sequence[GroupJob], listener: Listener, executor: Executor | None
) -> dict[str, GroupJob | Failure]:
    """Each with its template, its verdict and its injections."""
    trained = _each("Training", train_group, jobs, listener, executor)
    good = [job for job in jobs if not isinstance(trained[job.name], Failure)]
    tasks = [InjectionJob(job, signal) for job in good for signal in SIGNALS]
    injected = _each("Injecting", inject_signal, tasks, listener, executor)
    results: dict[str, GroupJob | Failure] = {}
    for job in jobs:
        group, injections = trained[job.name], []
        for found in (injected.get(InjectionJob(job, signal).name, []) for signal in SIGNALS):
            group = found if isinstance(found, Failure) else group
            injections += [] if isinstance(found, Failure) else found
        if isinstance(group, Failure):
            results[job.name] = replace(group, cause=f"{group.cause} (in {job.group.name})")
        else:
            results[job.name] = replace(job, group=replace(group, injections=injections))
    return results


def _with_groups(job: PulsarJob, trained: dict[str, GroupJob | Failure]) -> PulsarJob | Pulsar:
    """A new group that failed is left out. One that was released must not lose its TOAs."""
    found = [trained.get(own.name, own) for own in job.groups]
    groups = [each for each in found if isinstance(each, GroupJob)]
    failures = job.record.failures + [each for each in found if isinstance(each, Failure)]
    failed = _failed(job.places, job.previous, failures)
    lost = (own.previous for own in job.groups if isinstance(trained.get(own.name), Failure))
    if not groups or any(lost):
        return failed
    return replace(job, groups=groups, record=replace(job.record, failures=failed.failures))


def _loose_ends(entries: Sequence[Entry], pulsars: Sequence[Pulsar], folder: Path) -> Iterator[str]:
    names = {name for each in pulsars for g in each.groups for name in (g.name, g.receiver)}
    for layer in entries[0].layers:
        if layer.receiver not in ("", *names) and layer.key.startswith("receiver."):
            yield f"{layer.key} is no pulsar's receiver or group"
    for path in sorted(folder.glob(f"*/{SUMMARY}")):
        if path.parent.name not in {entry.name for entry in entries}:
            yield f"{path.parent.name} is not in the release file; its folder is left as it was"


def _tell(release: Release, listener: Listener) -> None:
    for warning in release.warnings:
        listener.note("", warning)
    for pulsar in release.pulsars:
        for failure in pulsar.failures:
            listener.fail(FileError(failure.file, failure.cause))
        own = [warning for group in pulsar.groups for warning in group.warnings]
        for message in pulsar.warnings + own:
            listener.note("", f"{pulsar.name}: {message}")
        for archive in pulsar.archives:
            for message in archive.warnings:
                listener.note(archive.name, message)


def make_release(
    path: str | os.PathLike[str],
    entries: Sequence[Entry],
    output: str | os.PathLike[str],
    reader: str,
    listener: Listener,
    executor: Executor | None,
    *,
    retrain: bool,
) -> Release:
    """Of the `entries` of the file at `path`."""
    given = recorded(Path(path).name, Path(path))
    with open_folder(output) as folder:
        # 1. Sort the archives, and compare them with the last release.
        found = [find_sources(entry, folder) for entry in entries]
        for failure in (failure for _, failures in found for failure in failures):
            listener.fail(FileError(failure.file, failure.cause))
        pairs = zip(entries, found, strict=True)
        states = [_plan(*pair, folder, reader, executor, retrain) for pair in pairs]
        # 2 and 3. Build templates, train, and inject signals.
        groups = [
            g for job in states if isinstance(job, PulsarJob) for g in job.groups if g.trained
        ]
        trained = _train(groups, listener, executor)
        states = [_with_groups(s, trained) if isinstance(s, PulsarJob) else s for s in states]
        # 4 to 6. Time, fit, decide and write each pulsar.
        jobs = {job.name: job for job in states if isinstance(job, PulsarJob)}
        made = _each("Fitting", release_pulsar, [*jobs.values()], listener, executor)
        pulsars = [state for state in states if isinstance(state, Pulsar)]
        for name, result in made.items():
            job = jobs[name]
            if isinstance(result, Failure):
                result = _failed(job.places, job.previous, [*job.record.failures, result])
                del jobs[name]
            pulsars.append(result)
            for change in result.changes:
                listener.say("note" if change.startswith("new") else "warning", f"{name}: {change}")
        pulsars.sort(key=lambda pulsar: [entry.name for entry in entries].index(pulsar.name))
        ok = all(pulsar.status == "released" for pulsar in pulsars)
        warnings = list(_loose_ends(entries, pulsars, folder.path))
        release = Release(SCHEMA_VERSION, ok, given, warnings, pulsars)
        # 7. Put it all in place.
        folders = [(name, job.places.staged) for name, job in jobs.items()]
        folder.publish(folders, {PAGE: index_page(release), SUMMARY: to_json(release)})
    _tell(release, listener)
    return release
