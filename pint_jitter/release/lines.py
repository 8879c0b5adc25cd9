"""The lines of one archive in a release's tim files, plain and corrected."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.common.arrays import Array, join_rows, take_rows
from pint_jitter.core.timing.corrected.misfit import MISFIT_LIMIT
from pint_jitter.output.results import ArchiveTOAs
from pint_jitter.output.tim.flags import (
    CUT_FLAG,
    GROUP_FLAG,
    LEVEL_FLAG,
    SELECTED_FLAG,
    SYSTEM_FLAG,
    commented_out,
)
from pint_jitter.output.tim.lines import format_toas, reader_notes
from pint_jitter.output.tim.style import TimStyle, parse_style
from pint_jitter.pipeline.timing.one_archive import time_archive
from pint_jitter.pipeline.timing.plan import Plan
from pint_jitter.pipeline.toas import DEFAULT_FORMAT, DEFAULT_KEYS
from pint_jitter.release.file import added_up
from pint_jitter.release.groups import system_name
from pint_jitter.release.record import software
from pint_jitter.release.shapes import shapes_of
from pint_jitter.release.summary import ArchiveRecord, Group, Listed, as_stored

_ADDED = re.compile(rf"^C | -({GROUP_FLAG} |{SELECTED_FLAG}\d).*| -{CUT_FLAG} outlier$")
_LEVELS_PER_OCTAVE = 2  # so that one ECORR is within 19% of each TOA's shared error
_OUTSIDE = f"outside the model (misfit over {MISFIT_LIMIT:g}), so not corrected"


@dataclass(frozen=True)
class ArchiveLines:
    """Both have the same profiles. Where there is no model, the `corrected` lines are plain."""

    record: ArchiveRecord
    plain: list[str]
    corrected: list[str]


def as_released(line: str, is_kept: bool) -> str:
    return line if is_kept else commented_out(line, "outlier")


def as_timed(line: str) -> str:
    """One of a tim file, without what depends on the other archives."""
    return _ADDED.sub("", line)


def flag_of(line: str, name: str) -> str:
    return line.partition(f" -{name} ")[2].partition(" ")[0]


def profile_of(line: str) -> tuple[int, int]:
    return int(flag_of(line, "subint")), int(flag_of(line, "chan"))


def listed(places: Iterable[tuple[int, int]], reason: str) -> list[Listed]:
    found: dict[int, list[int]] = defaultdict(list)
    for subint, channel in places:
        found[int(subint)].append(int(channel))
    return [Listed(subint, own, reason) for subint, own in found.items()]


def _listed(toas: ArchiveTOAs, chosen: Array, reason: str) -> list[Listed]:
    return listed(zip(toas.columns.subint[chosen], toas.columns.chan[chosen], strict=True), reason)


def _whole(source: Source, plan: Plan, group: Group) -> ArchiveTOAs:
    if group.settings.wideband:
        fitting = replace(plan.fitting, per_channel=True, wideband=1, dm_frame="barycentric")
        plan = replace(plan, fitting=fitting)
    parts = list(time_archive(plan, source))
    corrections = [part.corrections for part in parts if part.corrections]
    return replace(
        parts[0],
        columns=join_rows([part.columns for part in parts]),
        corrections=join_rows(corrections) if corrections else None,
        skipped=dict(sum((Counter(part.skipped) for part in parts), Counter())),
        notes=tuple(note for part in parts for note in part.notes),
    )


def _keys(toas: ArchiveTOAs) -> Array:
    return toas.columns.subint + 1j * toas.columns.chan


def _only(toas: ArchiveTOAs, keys: Array) -> ArchiveTOAs:
    rows = np.isin(_keys(toas), keys)
    corrections = toas.corrections and take_rows(toas.corrections, rows)
    return replace(toas, columns=take_rows(toas.columns, rows), corrections=corrections)


def _lines(toas: ArchiveTOAs, style: TimStyle) -> list[str]:
    """Each has the size of its shared error as a level, which an ECORR of tempo2's can select."""
    lines = format_toas(toas, style).split("\n")[:-1]
    if not (found := toas.corrections):
        return lines
    variances = found.jiterr_us**2 + int(toas.header.nsubint) * found.jitobserr_us**2
    levels = np.rint(_LEVELS_PER_OCTAVE * np.log2(np.maximum(1e6 * variances, 1)) / 2)
    flags = np.where(variances > 0, np.char.mod(f" -{LEVEL_FLAG} %d", levels), "")
    return list(map(str.__add__, lines, flags.tolist()))


def system_style(flags: str, system: str) -> TimStyle:
    return parse_style(DEFAULT_FORMAT, DEFAULT_KEYS, f"{flags} -{SYSTEM_FLAG} {system}")


def with_shapes(kept: ArchiveLines, group: Group, plan: Plan, source: Source) -> ArchiveLines:
    """One that was released before the record had them."""
    if kept.record.shapes is not None:
        return kept
    keys = np.array([complex(*profile_of(line)) for line in kept.plain])
    shapes = shapes_of(_only(_whole(source, plan, group), keys))
    return replace(kept, record=as_stored(replace(kept.record, shapes=shapes)))


def time_one(
    record: ArchiveRecord, group: Group, plain: Plan, corrected: Plan | None, source: Source
) -> Iterator[ArchiveLines]:
    """A task."""
    first = _whole(source, plain, group)
    second = _whole(source, corrected, group) if corrected else first
    reasons = {
        f"S/N under {group.settings.min_snr:g}": first.columns.snr < group.settings.min_snr,
        "the correction found no fit": ~np.isin(_keys(first), _keys(second)),
    }
    cut: list[Listed] = []
    kept = np.ones(len(first), bool)
    for reason, chosen in reasons.items():
        cut += _listed(first, kept & chosen, reason)
        kept &= ~chosen
    first, second = (_only(each, _keys(first)[kept]) for each in (first, second))
    flags = added_up(group.settings.flags, record.flags)
    style = system_style(flags, system_name(group.name, first.header.backend))
    released = second if group.released == "corrected" else first
    record = replace(
        record,
        software=software()[0],
        toas=len(first),
        skipped=dict(sorted(first.skipped.items())),
        cut=cut,
        shapes=shapes_of(second),
        flagged=_listed(second, ~second.corrections.trusted, _OUTSIDE)
        if second.corrections
        else [],
        warnings=list(dict.fromkeys([*released.notes, *reader_notes(released, style)])),
    )
    lines = _lines(first, style)
    yield ArchiveLines(as_stored(record), lines, _lines(second, style) if corrected else lines)
