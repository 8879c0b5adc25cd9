"""All that a pulsar's par file, headers and last release can show before any work starts."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.interop.pint.calling import check_site
from pint_jitter.interop.pint.selections import Selections, untagged
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.output.tim.flags import SYSTEM_FLAG, safe_name
from pint_jitter.pipeline.pairing import surely_two_pulsars
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.training.arrivals import parse_extra, site_and_flags
from pint_jitter.pipeline.workers import run_tasks
from pint_jitter.release.copies import without_copies
from pint_jitter.release.cuts import read_cuts
from pint_jitter.release.cutting import Cutting
from pint_jitter.release.file import Entry, FlagRule, SettingsError
from pint_jitter.release.groups import Seen, look_at, sort_archives
from pint_jitter.release.jobs import GroupJob, Places, PulsarJob, asked_flags
from pint_jitter.release.older_toas import OlderToas, read_older, with_archives
from pint_jitter.release.record import failure_of, is_intact, recorded, software
from pint_jitter.release.summary import Failure, Group, Pulsar, Settings

_OF_LINES_ALONE = ("flags", "min_snr", "use")  # settings that need no new template or model
_FD_KNOTS = 128  # across a band, between which a line follows FD terms to a few nanoseconds


def find_sources(places: Places) -> tuple[list[Source], list[Failure]]:
    """Each file once, and a failure for each pattern that matches none."""
    entry, outputs = places.entry, places.released.resolve() / "groups"
    templates = (layer.values["template"] for layer in entry.layers if "template" in layer.values)
    taken = {
        entry.path(name).resolve() for name in (entry.par, *templates, *entry.cuts, *entry.legacy)
    }
    sources, failures = [], []
    for pattern in entry.patterns:
        if not (names := entry.matches(pattern)):
            failures.append(Failure(pattern, f"{entry.key}.archives: it matches no file"))
        for name in names:
            path = entry.path(name).resolve()
            if path not in taken and not path.is_relative_to(outputs):
                taken.add(path)
                sources.append(Source(name, str(entry.path(name))))
    return sources, failures


def _check_header(seen: Seen, par: TimingModel) -> None:
    check_site(seen.source.name, seen.site)
    period = float(1 / par.spin_hz(seen.mjds[0]))
    if surely_two_pulsars(seen.pulsar, seen.period_s, par.pulsar, period):
        raise FileError(
            seen.source.name,
            f"is of {seen.pulsar} ({1e3 * seen.period_s:.5g} ms), but {par.name} is of "
            f"{par.pulsar} ({1e3 * period:.5g} ms)",
        )


def _read_headers(
    places: Places, par: TimingModel, sources: Sequence[Source], executor: Executor | None
) -> tuple[list[Seen], list[Failure]]:
    """The archives that can be read and are of this pulsar, in order of time."""
    usable, failures = [], []
    task = partial(look_at, Reading(reader=places.reader))
    for _, (seen,) in run_tasks(task, sources, executor):
        try:
            if isinstance(seen, FileError):
                raise seen
            _check_header(seen, par)
            usable.append(seen)
        except FileError as error:
            failures.append(Failure(error.name, error.cause))
    return sorted(usable, key=lambda seen: (seen.mjds[0], seen.source.name)), failures


def setting_changes(old: Group, new: Group) -> Iterator[tuple[str, str]]:
    """Each key that differs, and a sentence. A template is the same wherever its file lies."""
    for key in (item.name for item in fields(Settings)):
        before, after = (getattr(group.settings, key) for group in (old, new))
        if key == "template" and new.has_template_of(old):
            continue
        if before != after:
            yield key, f"the setting {key} of {new.name} has changed from {before!r} to {after!r}"
        elif key == "template" and after:
            yield key, f"the template {after} of {new.name} has changed"


def _check_released(places: Places, old: Group, wanted: Group, *, retrain: bool) -> None:
    """A group that is not trained again must be able to go on as it was."""
    for file in filter(None, (old.model, None if old.settings.template else old.template)):
        if not is_intact(file, places.released):
            raise FileError(
                f"{places.entry.name}/{file.name}",
                "is missing or has changed, and the TOAs' zero points with it; restore it, or "
                "remove this pulsar's folder to start afresh",
            )
    for key, sentence in setting_changes(old, wanted):
        if key not in _OF_LINES_ALONE and not retrain:
            raise JitterError(
                f"{sentence}, which would change released TOAs; undo that, or give --retrain"
            )


def _as_wanted(entry: Entry, group: Group) -> Group:
    """Before any training, with today's settings. One that was released keeps its least S/N."""
    settings = entry.settings(group.receiver, group.name, min_snr=group.settings.min_snr)
    name = settings.template
    given = recorded(name, entry.path(name)) if name else None
    place = group.name, group.site, group.receiver, group.low_mhz, group.high_mhz
    return Group(*place, settings, template=given, software=software()[0])


def _check_one_kind(entry: Entry, groups: Sequence[Group]) -> None:
    kinds = {group.settings.wideband: group for group in groups}
    if len(kinds) > 1:
        names = {name for group in kinds.values() for name in (group.name, group.receiver)}
        layers = (own for own in entry.layers if own.receiver in names and "wideband" in own.values)
        raise SettingsError(
            f"{[*layers][-1].key}.wideband: {entry.name} would have wideband TOAs in "
            f"{kinds[True].name} but not in {kinds[False].name}, and PINT cannot fit both kinds "
            "at once; set wideband for the whole pulsar"
        )


def _check_older(entry: Entry, older: OlderToas, groups: Sequence[Group]) -> None:
    flags = [
        toa.in_pint
        for row, toa in enumerate(older.toas)
        if row not in older.cut and row not in older.same
    ]
    kinds = {"pp_dm" in own for own in flags} | {group.settings.wideband for group in groups}
    if len(kinds) > 1:
        cause = "PINT cannot fit wideband TOAs beside others; set wideband to suit these"
        raise FileError(entry.legacy[0], cause)
    if both := _groups_of(flags) & {group.name for group in groups}:
        cause = f"has TOAs of a group named {min(both)}, as this release has; use another folder"
        raise FileError(entry.legacy[0], cause)


def _groups_of(flags: Iterable[Mapping[str, str]]) -> set[str]:
    """Those of an earlier release, whose templates had zeros of their own."""
    return {own.get(SYSTEM_FLAG, "").partition(".")[0] for own in flags}


def _of_older(par: TimingModel, older: OlderToas, jobs: Sequence[GroupJob]) -> frozenset[str]:
    rows = Selections(list(map(str, older.used)), par.is_tempo2)
    others = set(map(untagged, par.selections.values())) - asked_flags(jobs)
    return frozenset(words for words in others if rows.meant(words).any())


def _rules(entry: Entry, group: Group, seen: Seen) -> list[FlagRule]:
    receivers = group.receiver, group.name
    return [rule for rule in entry.rules if rule.covers(receivers, seen.back_end, seen.mjds.min())]


def unused_settings(entry: Entry, jobs: Sequence[GroupJob], *, own: bool) -> Iterator[str]:
    """Of the pulsar's `own`, or else of those for all."""
    names = {name for job in jobs for name in (job.group.name, job.group.receiver)}
    for layer in entry.layers:
        if layer.receiver not in ("", *names) and layer.key.startswith(entry.key) == own:
            yield f"{layer.key} is none of the receivers or groups: {', '.join(sorted(names))}"
    used = {rule for job in jobs for rules in job.rules.values() for rule in rules}
    for rule in entry.rules:
        if rule not in used and rule.key.startswith(entry.key) == own:
            yield f"{rule.key} selects no archive"


def _trial_tim(toas: Iterable[tuple[GroupJob, Seen, float]]) -> str:
    """With a TOA of each archive at some frequency."""
    return "FORMAT 1\n" + "".join(
        f"{safe_name(seen.source.name)} {mhz} {seen.mjds[0]:.6f} 1 "
        f"{site_and_flags(seen.labels, parse_extra(job.flags(seen.source)))}\n"
        for job, seen, mhz in toas
    )


@dataclass(frozen=True)
class _Advance:
    """A `Reading`'s signal, which takes these delays out of the profiles."""

    frequencies_mhz: Array
    seconds: Array

    def __call__(self, mjds: Array, frequencies_mhz: Array) -> Array:
        return -np.interp(frequencies_mhz, self.frequencies_mhz, self.seconds)


def _less_fd(par: TimingModel, job: GroupJob, seen: Seen) -> Callable[[Array, Array], Array] | None:
    """A portrait would otherwise take up the delays that the par file's FD terms are for."""
    group = job.group
    if group.template or group.low_mhz <= 0 or not par.has_profile_delays:
        return None
    frequencies = np.geomspace(group.low_mhz, group.high_mhz, _FD_KNOTS)
    delays = par.profile_delays(_trial_tim((job, seen, mhz) for mhz in frequencies))
    return _Advance(frequencies, delays - np.median(delays))


def _try_pint(job: PulsarJob, par: TimingModel, members: Sequence[Sequence[Seen]]) -> PulsarJob:
    """On each group's first and last archive. It needs its ephemeris and clocks for that."""
    pairs = list(zip(job.groups, members, strict=True))
    ends = ((own, seen[end], own.group.high_mhz) for own, seen in pairs for end in (0, -1))
    try:
        warnings = par.compare(_trial_tim(ends), freed=None).clock_warnings if pairs else []
        groups = [replace(own, less_fd=_less_fd(par, own, seen[0])) for own, seen in pairs]
    except FileError as error:
        return replace(job, fault=failure_of(error, par.name))
    record = replace(job.record, warnings=job.record.warnings + warnings)
    return replace(job, groups=groups, record=record)


def check_pulsar(
    places: Places,
    previous: Pulsar | None,
    sources: tuple[list[Source], list[Failure]],
    executor: Executor | None,
    *,
    retrain: bool,
) -> PulsarJob:
    """A job that does not yet know its archives' checksums, or what it can keep."""
    entry, par, before = places.entry, places.open_par(), previous or Pulsar(places.entry.name)
    cutting = Cutting(places, list(read_cuts(entry)))
    usable, failures = _read_headers(places, par, [*cutting.unnamed(sources[0])], executor)
    usable, copies = without_copies(usable, {archive.name for archive in before.archives})
    program = before.legacy.read_as if before.legacy else "tempo2" if par.is_tempo2 else "PINT"
    older = with_archives(cutting.of_older(read_older(entry, program)), usable)
    groups, names = sort_archives(
        usable, before.groups, _groups_of(toa.in_pint for toa in older.toas)
    )
    jobs, members = [], []
    for group in groups:
        wanted = _as_wanted(entry, group)
        inside = (seen for seen, name in zip(usable, names, strict=True) if name == group.name)
        own = [left for seen in inside if (left := cutting.applied(wanted, seen))]
        if not own and usable and group.released and not retrain:
            raise JitterError(
                f"every archive of {group.name} is gone or cut, so its model would be lost; "
                "restore them, or give --retrain"
            )
        if own:
            old, archives = group if group.released else None, [seen.source for seen in own]
            rules = {seen.source.name: _rules(entry, group, seen) for seen in own}
            jobs.append(GroupJob(places, wanted, archives, old, rules=rules))
            members.append(own)
    _check_one_kind(entry, [job.group for job in jobs])
    _check_older(entry, older, [job.group for job in jobs])
    for job in jobs:
        if job.previous:
            _check_released(places, job.previous, job.group, retrain=retrain)
    warnings = [*par.notes, *copies, *older.warnings, *unused_settings(entry, jobs, own=True)]
    cuts = cutting.records()
    warnings += [
        f"{cut.place} selects nothing: {cut.line}"
        for cut in cuts
        if not (cut.archives or cut.older_toas)
    ]
    record = Pulsar(entry.name, "", sources[1] + failures, warnings, cuts=cuts)
    uncut = {source.name: source for job in jobs for source in job.sources}
    order = [uncut[seen.source.name] for seen in usable if seen.source.name in uncut]
    places = replace(places, of_older=_of_older(par, older, jobs))
    par.silence(places.of_older)
    return _try_pint(PulsarJob(places, record, order, jobs, previous, older), par, members)
