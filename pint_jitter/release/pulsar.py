"""Time and fit one pulsar, and write its folder."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.atomic import make_folder, write_text
from pint_jitter.common.errors import JitterError
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.release import decision, timing, training
from pint_jitter.release.at_once import sharing_jitter
from pint_jitter.release.fits import trends
from pint_jitter.release.fits.fitted_set import FittedSet
from pint_jitter.release.fits.par_changes import par_changes
from pint_jitter.release.fits.pint_par import for_pint
from pint_jitter.release.fits.tempo2_par import for_tempo2
from pint_jitter.release.folder import PAGE, SUMMARY
from pint_jitter.release.jobs import GroupJob, PulsarJob, asked_flags
from pint_jitter.release.lines import ArchiveLines
from pint_jitter.release.older_toas import OlderToas
from pint_jitter.release.outliers import with_outliers
from pint_jitter.release.pages.pulsar_page import Drawn, pulsar_page, unfitted_page
from pint_jitter.release.record import failure_of, recorded, software
from pint_jitter.release.sets import Sets, lines_of, tim_text
from pint_jitter.release.shapes import Series, new_changes
from pint_jitter.release.summary import (
    Failure,
    File,
    Fit,
    Group,
    Pulsar,
    from_json,
    to_json,
)

_KEPT_US = 0.01  # how far training again may move the median TOA before that is a warning


@dataclass(frozen=True)
class _Timed:
    """The `older` TOAs lack those that these `archives` replace."""

    groups: dict[str, Group]
    archives: list[ArchiveLines]
    failures: list[Failure]
    older: OlderToas
    series: dict[str, Series]


def _time(job: PulsarJob, groups: Mapping[str, Group]) -> _Timed:
    ready = {own.group.name: timing.make_ready(own, groups[own.group.name]) for own in job.groups}
    results = list(timing.archive_lines(job, ready))
    archives = [each for each in results if isinstance(each, ArchiveLines)]
    failures = [each for each in results if isinstance(each, Failure)]
    if not any(each.plain for each in archives):
        first = f": {failures[0].file}: {failures[0].cause}" if failures else "; check min_snr"
        raise JitterError(f"no archive gave a TOA{first}")
    archives, at_once = sharing_jitter(archives, groups)
    records = [each.record for each in archives]
    series = {name: Series.of(own.group, records) for name, own in ready.items()}
    groups = {
        name: replace(own.group, at_once=name in at_once, profile_changes=series[name].changes())
        for name, own in ready.items()
    }
    older = job.older.less_replaced({each.record.name for each in archives if each.plain})
    return _Timed(groups, archives, failures, older, series)


def _onsets(timed: _Timed) -> Array:
    """Which lines are of the start of a change of profile."""
    groups = np.array([own.record.group for own in timed.archives for _ in own.plain])
    mjds = np.array([line.split()[2] for own in timed.archives for line in own.plain], float)
    return np.any([(groups == name) & own.onsets(mjds) for name, own in timed.series.items()], 0)


def _fit(job: PulsarJob, timed: _Timed, par: TimingModel) -> Sets:
    built = any(not group.settings.template for group in timed.groups.values())
    lines = lines_of(timed.archives, timed.groups)
    return Sets(
        par,
        timed.older,
        lines,
        asked_flags(job.groups),
        _onsets(timed),
        new_portrait=built,
    )


def _records(job: PulsarJob, sets: Mapping[str, FittedSet]) -> dict[str, Fit]:
    last = job.previous.fits if job.previous else {}
    return {name: fit.record(sets["plain"], last.get(name)) for name, fit in sets.items()}


def _retraining_changes(job: PulsarJob, groups: Mapping[str, Group]) -> Iterator[str]:
    for own in (own for own in job.groups if own.trained and job.previous):
        group = groups[own.group.name]
        if not own.previous:
            yield f"{group.name} is a new group"
            continue
        if own.previous.released != group.released:
            yield f"{group.name} now has {group.released} TOAs, unlike before"
        if not (moved := group.moved):
            yield f"{group.name} was trained again, and has new zero points"
            continue
        lost = "; ITS ZERO POINT WAS NOT KEPT" * (abs(moved.median_us) > _KEPT_US)
        yield (
            f"{group.name} was trained again. Its earlier TOAs moved by a median of "
            f"{moved.median_us:z.4f} us, an rms of {moved.rms_us:.3g} us and at most "
            f"{moved.largest_us:.3g} us{lost}"
        )


def _record(job: PulsarJob, timed: _Timed) -> Pulsar:
    """Without what the fits give."""
    record, groups, archives = job.record, timed.groups, [each.record for each in timed.archives]
    changes = [*timing.misfit_changes(job, timed.archives), *_retraining_changes(job, groups)]
    changes += [
        f"back ends of {own.group.name} record at once, so its lines now share their jitter"
        for own in job.groups
        if own.previous and groups[own.group.name].at_once > own.previous.at_once
    ]
    versions = (job.previous.software if job.previous else {}) | dict([software()])
    used = {software()[0], *(archive.software for archive in archives)}
    used |= {group.software for group in groups.values()}
    profiles = [
        text for own in job.groups for text in new_changes(groups[own.group.name], own.previous)
    ]
    unmet = [
        f"{group.name} has no model, so its TOAs are plain although use is corrected"
        for group in groups.values()
        if group.settings.use == "corrected" and not group.model
    ]
    return replace(
        record,
        warnings=profiles + record.warnings + unmet,
        status="partial" if record.failures or timed.failures else "released",
        failures=record.failures + timed.failures,
        changes=list(dict.fromkeys(record.changes + changes)),
        groups=list(groups.values()),
        archives=archives,
        software={name: versions[name] for name in sorted(used)},
    )


def _staged_files(folder: Path) -> list[File]:
    paths = sorted(path for path in folder.rglob("*") if path.is_file() and path.name[0] != ".")
    return [recorded(str(path.relative_to(folder)), path) for path in paths]


def _write_fitted(job: PulsarJob, timed: _Timed, fitted: Sets, par: TimingModel) -> Pulsar:
    sets = fitted.fits
    fit, record = sets["released"], _record(job, timed)
    pint = for_pint(fit)
    tempo2 = for_tempo2(fit, par, fitted.released)
    record = replace(
        record,
        warnings=list(
            dict.fromkeys(record.warnings + fit.notes + fitted.warnings + tempo2.warnings)
        ),
        fits=_records(job, sets),
        legacy=fitted.legacy,
        ephemeris=fit.model.EPHEM.value,
        clock=fit.model.CLOCK.value,
        par_changes=list(par_changes(par, fit, pint.text)),
        stock_pint=pint.parameters,
        tempo2=tempo2.parameters,
        tempo2_lacks=tempo2.lacks,
    )
    record = with_outliers(record, job.previous, timed.archives, fitted.outliers)
    texts = {f".{kind}.tim".removeprefix(".released"): text for kind, text in fitted.tims.items()}
    texts |= {".par": pint.text, ".tempo2.par": tempo2.text, ".tempo2.tim": tempo2.tim}
    averages = {kind: own.averages for kind, own in sets.items()}
    corrections = sets["corrected"].corrections(par.orbit_days) if "corrected" in sets else None
    drawn = Drawn(
        averages,
        trends.dm_against_time(fit),
        trends.residuals_against_frequency(fit),
        corrections,
        timed.series,
    )
    page = pulsar_page(record, sorted(texts), drawn)
    folder = make_folder(job.places.staged)
    write_text(folder / PAGE, page)
    for suffix, text in texts.items():
        write_text(folder / f"{job.name}{suffix}", text)
    return replace(record, files=_staged_files(folder))


def _write_unfitted(job: PulsarJob, timed: _Timed, fault: Failure) -> Pulsar:
    """Plain TOAs, to which the par file can be refitted. Any earlier release stays beside them."""
    folder, old, record = make_folder(job.places.staged), job.previous, _record(job, timed)
    groups = [replace(group, released="", advised="", reason="") for group in record.groups]
    record = job.places.failed(old or replace(record, groups=groups), [*record.failures, fault])
    names = [job.name + end for end in ([".unfitted.tim"] if old else [".tim", ".plain.tim"])]
    ours = lines_of(timed.archives, timed.groups)["plain"]
    for name in names:
        write_text(folder / name, tim_text(timed.older.lines([*map(str, timed.older.used)]) + ours))
    pages = (job.places.released / own.name for own in record.files if own.name == PAGE)
    earlier = next((path.read_text("utf-8") for path in pages if path.is_file()), "")
    write_text(folder / PAGE, unfitted_page(record, names[0], earlier))
    files = {own.name: own for own in (record.files or _staged_files(folder))}
    files |= {name: recorded(name, folder / name) for name in (*names, PAGE)}
    return replace(record, files=list(files.values()))


def _decided(job: GroupJob) -> Group:
    if not job.trained:
        return decision.as_set(job.group, has_model=bool(job.group.model))
    model = training.trained_model(job)
    return decision.as_set(decision.decide(job.group, model), has_model=bool(model))


def _checked(job: PulsarJob, group: Group, timed: _Timed, sets: Sets) -> Group:
    """One whose corrected TOAs scatter more becomes plain, if the whole fit is then likelier.

    With a DM for each epoch, a fit can give one band's scatter to another.
    """
    if group.advised != "corrected" or not any(
        own.trained and own.group.name == group.name for own in job.groups
    ):
        return group
    plain, corrected = (
        sets.fits[kind].record(sets.fits["plain"]) for kind in ("plain", "corrected")
    )
    if (doubted := decision.after_fits(group, plain, corrected)) == group:
        return group
    choices = (
        timed.groups | {group.name: replace(group, released=kind)}
        for kind in ("plain", "corrected")
    )
    as_plain, as_corrected = (
        sets.fit_of(lines_of(timed.archives, own)["released"]).solution.deviance for own in choices
    )
    return decision.as_set(doubted, has_model=True) if as_plain < as_corrected else group


def _write(job: PulsarJob) -> Pulsar:
    groups = {own.group.name: _decided(own) for own in job.groups}
    timed = _time(job, groups)
    if job.fault:
        return _write_unfitted(job, timed, job.fault)
    try:
        par = job.places.open_par()
        sets = _fit(job, timed, par)
        checked = {name: _checked(job, group, timed, sets) for name, group in groups.items()}
        if checked != groups:
            del sets
            sets = _fit(job, timed := _time(job, checked), par)
        return _write_fitted(job, timed, sets, par)
    except Exception as error:
        return _write_unfitted(job, timed, failure_of(error, job.name))


def release_pulsar(job: PulsarJob) -> Pulsar:
    """A task, once its groups are trained. The summary comes last, and marks a whole folder."""
    if not (done := job.places.staged / SUMMARY).exists():
        write_text(done, to_json(_write(job)))
    return from_json(Pulsar, done.read_text())
