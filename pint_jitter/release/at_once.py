"""Back ends that record one band at once see the same pulses, and so share their jitter."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from pint_jitter.archives.epochs import DAY
from pint_jitter.archives.scans import is_one_band
from pint_jitter.output.tim.flags import GROUP_FLAG, SYSTEM_FLAG, duration_of
from pint_jitter.release.lines import ArchiveLines, flag_of
from pint_jitter.release.summary import Group

_SHARED = re.compile(r"(?<= -jitsub )\S+|(?<= -jitobs )[^_]+")  # a sub-integration, or a set-up


@dataclass(frozen=True)
class _Subint:
    """It has the `labels` by which its corrected TOAs share errors."""

    archive: int
    group: Group
    system: str
    start: float
    end: float
    labels: list[str]


_Pair = tuple[_Subint, _Subint, float]  # the later in the files, the earlier, and their overlap


def _subints(archives: Sequence[ArchiveLines], groups: Mapping[str, Group]) -> Iterator[_Subint]:
    for number, own in enumerate(archives):
        for line in {flag_of(line, "subint"): line for line in own.corrected}.values():
            middle, half = float(line.split()[2]), duration_of(flag_of(line, "tobs")) / (2 * DAY)
            owners = number, groups[own.record.group], flag_of(line, SYSTEM_FLAG)
            yield _Subint(*owners, middle - half, middle + half, _SHARED.findall(line))


def _pairs(subints: Iterable[_Subint]) -> Iterator[_Pair]:
    running: list[_Subint] = []
    for own in sorted(subints, key=lambda own: own.start):
        running = [other for other in running if other.end > own.start]
        for other in (other for other in running if other.system != own.system):
            if is_one_band(*((g.low_mhz, g.high_mhz) for g in (own.group, other.group))):
                longer = max(own.end - own.start, other.end - other.start)
                share = (min(own.end, other.end) - own.start) / longer
                yield (own, other, share) if own.archive > other.archive else (other, own, share)
        running.append(own)


def _leaders(pairs: Iterable[_Pair]) -> dict[int, dict[str, str]]:
    """By archive, the labels that it takes from one of its group that is earlier in the files.

    Any that overlap are one observation, and those that mostly coincide are one sub-integration.
    Two groups have two models, whose errors are not multiples of each other.
    """
    taken: dict[int, dict[str, str]] = {}
    for own, other, share in sorted(pairs, key=lambda pair: (pair[0].archive, pair[2])):
        if own.group is other.group:
            theirs = [taken.get(other.archive, {}).get(label, label) for label in other.labels]
            labels = list(zip(own.labels, theirs, strict=True))
            taken.setdefault(own.archive, {}).update(labels if share > 1 / 2 else labels[1:])
    return taken


def _joined(pairs: Iterable[_Pair]) -> dict[str, str]:
    """For each group, the first name among those that it has recorded with."""
    names: dict[str, str] = {}
    for both in {(own.group.name, other.group.name) for own, other, _ in pairs}:
        first, last = sorted(names.setdefault(name, name) for name in both)
        names = {name: first if joined == last else joined for name, joined in names.items()}
    return names


def _shared(own: ArchiveLines, labels: Mapping[str, str], group: str) -> ArchiveLines:
    flag = f" -{GROUP_FLAG} {group}"
    corrected = (_SHARED.sub(lambda m: labels.get(m[0], m[0]), line) for line in own.corrected)
    return ArchiveLines(own.record, *([line + flag for line in s] for s in (own.plain, corrected)))


def sharing_jitter(
    archives: Sequence[ArchiveLines], groups: Mapping[str, Group]
) -> tuple[list[ArchiveLines], set[str]]:
    """And the groups that have such back ends, whose lines get a flag for an ECORR."""
    pairs = list(_pairs(_subints(archives, groups)))
    taken, names = _leaders(pairs), _joined(pairs)
    return [
        _shared(own, taken.get(n, {}), name) if (name := names.get(own.record.group)) else own
        for n, own in enumerate(archives)
    ], set(names)
