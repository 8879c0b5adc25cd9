"""Make a release: the steps of "What a run does" in docs/release.md."""

import gc
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from pint_jitter.common.errors import FileError
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.workers import Item, Result, run_tasks
from pint_jitter.release.checks import check_pulsar, find_sources, unused_settings
from pint_jitter.release.connection import check_par
from pint_jitter.release.file import Entry, SettingsError
from pint_jitter.release.folder import SUMMARY, ReleaseFolder, open_folder, read_pulsar
from pint_jitter.release.jobs import GroupJob, Places, PulsarJob
from pint_jitter.release.pages.index_page import index_page
from pint_jitter.release.plan import plan_pulsar
from pint_jitter.release.pulsar import release_pulsar
from pint_jitter.release.record import digest, failure_of, is_intact, recorded
from pint_jitter.release.summary import SCHEMA_VERSION, Failure, Group, Pulsar, Release
from pint_jitter.release.training import give_template, train_group

_ONE_AT_A_TIME = threading.Lock()  # in a process, since PINT and matplotlib have global state

State = PulsarJob | Pulsar  # A pulsar's record, once nothing more is to be done for it.


def _guarded(task: Callable[[Item], Result], item: Item) -> Iterator[Result | Failure]:
    with _ONE_AT_A_TIME:
        try:
            result: Result | Failure = task(item)
        except Exception as error:
            result = failure_of(error, item.name)
        gc.collect()  # PINT's TOAs refer to themselves, and would outlive their pulsar.
    yield result


def _tell(pulsar: Pulsar, listener: Listener) -> None:
    """The listener repeats nothing, so each is told as soon as it is known."""
    for failure in pulsar.failures:
        listener.fail(FileError(failure.file, failure.cause))
    for message in pulsar.warnings + [own for group in pulsar.groups for own in group.warnings]:
        listener.note("", f"{pulsar.name}: {message}")
    for archive in pulsar.archives:
        for message in archive.warnings:
            listener.note(archive.name, message)


def _with_groups(job: PulsarJob, results: Mapping[str, Group | Failure]) -> State:
    """A new group that failed is left out. One that was released must not lose its TOAs."""
    groups, failures, fault, lost = [], list(job.record.failures), job.fault, False
    for own in job.groups:
        result = results.get(own.name, own.group)
        if isinstance(result, Group):
            groups.append(replace(own, group=result))
        elif result.file == job.places.entry.par:
            groups.append(own)
            fault = result
        else:
            failures.append(replace(result, cause=f"{result.cause} (in {own.group.name})"))
            lost |= own.previous is not None
    failed = job.places.failed(job.previous, failures)
    if lost or not groups:
        return failed
    record = replace(job.record, failures=failed.failures)
    return replace(job, groups=groups, record=record, fault=fault)


def _jobs(states: Iterable[State]) -> list[PulsarJob]:
    return [state for state in states if isinstance(state, PulsarJob)]


def _to_train(states: Iterable[State]) -> list[GroupJob]:
    return [own for job in _jobs(states) if not job.fault for own in job.groups if own.trained]


@dataclass(frozen=True)
class _Run:
    folder: ReleaseFolder
    reader: str
    listener: Listener
    executor: Executor | None
    retrain: bool

    def _each(
        self, activity: str, task: Callable[[Item], Result], items: Sequence[Item]
    ) -> dict[str, Result | Failure]:
        """By the items' names."""
        self.listener.begin(activity, len(items), "steps")
        results: dict[str, Result | Failure] = {}
        for item, (result,) in run_tasks(partial(_guarded, task), items, self.executor):
            results[item.name] = (
                failure_of(result, item.name) if isinstance(result, FileError) else result
            )
            self.listener.advance(item.name)
        return results

    def _told(self, state: State) -> State:
        _tell(state if isinstance(state, Pulsar) else state.record, self.listener)
        if isinstance(state, PulsarJob) and state.fault:
            self.listener.fail(FileError(state.fault.file, state.fault.cause))
        return state

    def _after(self, states: list[State], results: Mapping[str, Group | Failure]) -> list[State]:
        return [
            s if isinstance(s, Pulsar) else self._told(_with_groups(s, results)) for s in states
        ]

    def check(self, entry: Entry) -> State:
        """TOAs that were never fitted are no release, so nothing is kept of them."""
        places = Places(entry, self.folder.path / entry.name, self.folder.path, self.reader)
        sources, previous = find_sources(places), None
        try:
            previous = read_pulsar(places.released)
            previous = previous if previous and previous.fits else None
            job = check_pulsar(places, previous, sources, self.executor, retrain=self.retrain)
        except SettingsError:
            raise
        except Exception as error:
            return self._told(places.failed(previous, [*sources[1], failure_of(error, entry.name)]))
        none = [Failure(entry.name, "has no archive that can be used")]
        return self._told(
            job if job.groups else places.failed(previous, job.record.failures or none)
        )

    def plan(self, job: PulsarJob) -> State:
        try:
            job = plan_pulsar(job, self.executor, retrain=self.retrain)
        except FileError as error:
            return job.places.failed(job.previous, [*job.record.failures, failure_of(error, "")])
        old, new = job.previous, job.record
        is_same = old and (old.inputs, old.failures) == (new.inputs, new.failures)
        if old and is_same and all(is_intact(file, job.places.released) for file in old.files):
            return old
        key = digest(new.inputs, old and old.files, sorted(job.kept), job.fault)
        places = replace(job.places, steps=self.folder.work_place(job.name, key))
        return replace(job, places=places, groups=[replace(g, places=places) for g in job.groups])

    def give_templates(self, states: list[State]) -> list[State]:
        groups = [own for job in _jobs(states) for own in job.groups if own.trained]
        return self._after(states, self._each("Aligning", give_template, groups))

    def check_pars(self, states: list[State]) -> list[State]:
        faults = self._each(
            "Connecting", check_par, [job for job in _jobs(states) if not job.fault]
        )
        return [
            self._told(replace(state, fault=faults[state.name]))
            if isinstance(state, PulsarJob) and faults.get(state.name)
            else state
            for state in states
        ]

    def train(self, states: list[State]) -> list[State]:
        return self._after(states, self._each("Training", train_group, _to_train(states)))

    def write(self, states: list[State]) -> tuple[list[Pulsar], list[tuple[str, Path]]]:
        """Every pulsar's record, and the folders that were made."""
        made, pulsars, folders = self._each("Fitting", release_pulsar, _jobs(states)), [], []
        for state in states:
            if isinstance(state, Pulsar):
                pulsars.append(state)
            elif isinstance(result := made[state.name], Failure):
                pulsars.append(
                    state.places.failed(state.previous, [*state.record.failures, result])
                )
            else:
                pulsars.append(result)
                folders.append((state.name, state.places.staged))
                for change in result.changes:
                    level = "note" if change in result.additions else "warning"
                    self.listener.say(level, f"{state.name}: {change}")
        return pulsars, folders


def _loose_ends(entries: Sequence[Entry], states: Sequence[State], folder: Path) -> Iterator[str]:
    """The receivers of a pulsar that has failed are unknown."""
    if len(jobs := _jobs(states)) == len(states):
        groups = [own for job in jobs for own in job.groups]
        yield from unused_settings(entries[0], groups, own=False)
    for path in sorted(folder.glob(f"*/{SUMMARY}")):
        if path.parent.name not in {entry.name for entry in entries}:
            yield f"{path.parent.name} is not in the release file; its folder is left as it was"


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
    with open_folder(output, listener) as folder:
        run = _Run(folder, reader, listener, executor, retrain)
        # 1. Check and sort every pulsar's inputs, and then compare them with the last release.
        try:
            states = [run.check(entry) for entry in entries]
        except SettingsError as error:
            raise SettingsError(f"{os.fspath(path)}: {error}") from None
        warnings = list(_loose_ends(entries, states, folder.path))
        for warning in warnings:
            listener.note("", warning)
        states = [run.plan(state) if isinstance(state, PulsarJob) else state for state in states]
        # 2. Build templates, and try each par file on some plain TOAs.
        states = run.check_pars(run.give_templates(states))
        # 3. Train, and inject signals.
        states = run.train(states)
        # 4 to 6. Time, fit, decide and write each pulsar.
        pulsars, folders = run.write(states)
        # 7. Put it all in place.
        ok = all(pulsar.status == "released" for pulsar in pulsars)
        release = Release(SCHEMA_VERSION, ok, given, warnings, pulsars)
        release = folder.publish(folders, release, index_page(release))
    for pulsar in release.pulsars:
        _tell(pulsar, listener)
    return release
