"""Time and fit one pulsar, and write its folder."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.atomic import make_folder, write_text
from pint_jitter.common.errors import JitterError
from pint_jitter.interop.pint.release_fit import FittedSet, fit_set
from pint_jitter.interop.pint.tempo2_par import for_tempo2
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.output.report.pulsar_page import pulsar_page
from pint_jitter.output.summary import (
    ArchiveRecord,
    Failure,
    Fit,
    Group,
    Pulsar,
    from_json,
    to_json,
)
from pint_jitter.output.tim.flags import safe_name
from pint_jitter.pipeline.release import decision, timing, training
from pint_jitter.pipeline.release.folder import PAGE, SUMMARY
from pint_jitter.pipeline.release.jobs import PulsarJob
from pint_jitter.pipeline.release.lines import ArchiveLines, listed
from pint_jitter.pipeline.release.record import recorded, software

_KEPT_US = 0.01  # how far training again may move the median TOA before that is a warning
_OUTLIERS = ("over 5 sigma from the fit", "its whole observation is over 5 sigma from the fit")


@dataclass(frozen=True)
class _Outcome:
    """The `tims` and `sets` are by name: plain, any corrected ones, and those that are released."""

    groups: dict[str, Group]
    archives: list[ArchiveLines]
    failures: list[Failure]
    tims: dict[str, str]
    sets: dict[str, FittedSet]
    fits: dict[str, Fit]


def _tims(archives: Sequence[ArchiveLines], groups: Mapping[str, Group]) -> dict[str, str]:
    def text(corrected: set[str]) -> str:
        chosen = (a.corrected if a.record.group in corrected else a.plain for a in archives)
        return "\n".join(["FORMAT 1", *(line for lines in chosen for line in lines), ""])

    texts = {"plain": text(set())}
    if any(group.model for group in groups.values()):
        texts["corrected"] = text(set(groups))
    released = text({name for name, group in groups.items() if group.released == "corrected"})
    return texts | {"released": next((own for own in texts.values() if own == released), released)}


def _time_and_fit(job: PulsarJob, groups: Mapping[str, Group], par: TimingModel) -> _Outcome:
    ready = {own.group.name: timing.make_ready(own, groups[own.group.name]) for own in job.groups}
    found = list(timing.archive_lines(job, ready))
    archives = [each for each in found if isinstance(each, ArchiveLines)]
    failures = [each for each in found if isinstance(each, Failure)]
    if not any(each.plain for each in archives):
        first = f": {failures[0].file}: {failures[0].cause}" if failures else "; check min_snr"
        raise JitterError(f"no archive gave a TOA{first}")
    groups = {name: own.group for name, own in ready.items()}
    tims, sets = _tims(archives, groups), dict[str, FittedSet]()
    for name, text in tims.items():
        same = (fit for other, fit in sets.items() if tims[other] is text)
        sets[name] = next(same, None) or fit_set(par, text, sets.get("plain"))
    fits = {name: fit.record(sets["plain"]) for name, fit in sets.items()}
    return _Outcome(groups, archives, failures, tims, sets, fits)


def _with_outliers(archives: Sequence[ArchiveRecord], fit: FittedSet) -> Iterator[ArchiveRecord]:
    flags, found = fit.toas.table["flags"], defaultdict(list)
    for chosen, reason in zip(fit.outliers(), _OUTLIERS, strict=True):
        for row in (flags[index] for index in np.flatnonzero(chosen)):
            found[row["name"], reason].append((row["subint"], row["chan"]))
    for record in archives:
        outliers = (listed(found[safe_name(record.name), reason], reason) for reason in _OUTLIERS)
        yield replace(record, outliers=[each for rows in outliers for each in rows])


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


def _record(job: PulsarJob, found: _Outcome) -> Pulsar:
    record, fit, groups = job.record, found.sets["released"], found.groups
    archives = list(_with_outliers([each.record for each in found.archives], fit))
    changes = [*timing.misfit_changes(job, found.archives), *_retraining_changes(job, groups)]
    versions = (job.previous.software if job.previous else {}) | dict([software()])
    used = {software()[0], *(archive.software for archive in archives)}
    used |= {group.software for group in groups.values()}
    return replace(
        record,
        status="partial" if record.failures or found.failures else "released",
        failures=record.failures + found.failures,
        warnings=record.warnings + fit.notes,
        changes=list(dict.fromkeys(record.changes + changes)),
        groups=list(groups.values()),
        fits=found.fits,
        archives=archives,
        software={name: versions[name] for name in sorted(used)},
    )


def _write(job: PulsarJob, found: _Outcome, par: TimingModel) -> None:
    """The summary comes last, and so marks a folder that is whole."""
    folder, name, fit = make_folder(job.places.staged), job.name, found.sets["released"]
    for kind, text in found.tims.items():
        write_text(folder / f"{name}.{kind}.tim".replace(".released.tim", ".tim"), text)
    tempo2 = for_tempo2(fit, par, found.tims["released"])
    write_text(folder / f"{name}.par", fit.par_text)
    write_text(folder / f"{name}.tempo2.par", tempo2.text)
    record = replace(_record(job, found), tempo2=tempo2.parameters, tempo2_lacks=tempo2.lacks)
    averages = {kind: own.averages for kind, own in found.sets.items()}
    corrections = (
        found.sets["corrected"].corrections(par.orbit_days) if "corrected" in found.sets else None
    )
    write_text(folder / PAGE, pulsar_page(record, averages, corrections))
    paths = sorted(path for path in folder.rglob("*") if path.is_file() and path.name[0] != ".")
    files = [recorded(str(path.relative_to(folder)), path) for path in paths]
    write_text(folder / SUMMARY, to_json(replace(record, files=files)))


def release_pulsar(job: PulsarJob) -> Pulsar:
    """A task, once its groups are trained and have their injections."""
    if not (done := job.places.staged / SUMMARY).exists():
        par, new = job.places.open_par(), [own.group.name for own in job.groups if own.trained]
        groups = {
            own.group.name: decision.decide(own.group, training.trained_model(own))
            if own.trained
            else own.group
            for own in job.groups
        }
        found = _time_and_fit(job, groups, par)
        checked = dict(groups)
        for name in (name for name in new if groups[name].released == "corrected"):
            checked[name] = decision.after_fits(
                groups[name], found.fits["plain"], found.fits["corrected"]
            )
        if checked != groups:
            del found
            found = _time_and_fit(job, checked, par)
        _write(job, found, par)
    return from_json(Pulsar, done.read_text())
