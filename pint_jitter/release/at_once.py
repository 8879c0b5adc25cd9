"""Back ends that record one band at once see the same pulses, and so share their jitter."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.archives.epochs import DAY
from pint_jitter.output.tim.flags import GROUP_FLAG, SYSTEM_FLAG, duration_of
from pint_jitter.release.lines import ArchiveLines, flag_of

_SHARED = re.compile(r"(?<= -jitsub )\S+|(?<= -jitobs )[^_]+")  # a sub-integration, or a set-up


@dataclass(frozen=True)
class _Subint:
    """It has the `labels` by which its corrected TOAs share errors."""

    archive: int
    system: str
    start: float
    end: float
    labels: list[str]


def _subints(archives: Sequence[ArchiveLines], group: str) -> Iterator[_Subint]:
    for number, own in enumerate(archives):
        lines = own.corrected if own.record.group == group else ()
        for line in {flag_of(line, "subint"): line for line in lines}.values():
            middle, half = float(line.split()[2]), duration_of(flag_of(line, "tobs")) / (2 * DAY)
            system = flag_of(line, SYSTEM_FLAG)
            yield _Subint(number, system, middle - half, middle + half, _SHARED.findall(line))


def _leaders(subints: Sequence[_Subint]) -> dict[int, dict[str, str]]:
    """By archive, the labels that it takes from one that is earlier in the files.

    Any that overlap are one observation, and those that mostly coincide are one sub-integration.
    """
    starts, ends = np.reshape([(own.start, own.end) for own in subints], (-1, 2)).T
    systems = np.unique([own.system for own in subints], return_inverse=True)[1]
    taken: dict[int, dict[str, str]] = {}
    for number, own in enumerate(subints):
        shared = np.minimum(ends, own.end) - np.maximum(starts, own.start)
        shares = (shared / np.maximum(ends - starts, max(own.end - own.start, 1 / DAY)))[:number]
        shares[systems[:number] == systems[number]] = 0
        if shares.max(initial=0) > 0:
            other = subints[int(shares.argmax())]
            theirs = [taken.get(other.archive, {}).get(label, label) for label in other.labels]
            pairs = list(zip(own.labels, theirs, strict=True))
            taken.setdefault(own.archive, {}).update(pairs if shares.max() > 1 / 2 else pairs[1:])
    return taken


def _relabelled(line: str, labels: dict[str, str]) -> str:
    return _SHARED.sub(lambda match: labels.get(match[0], match[0]), line)


def sharing_jitter(archives: Sequence[ArchiveLines]) -> tuple[list[ArchiveLines], set[str]]:
    """And the groups that have such back ends. Their lines name the group, for an ECORR."""
    archives, groups = list(archives), set()
    for group in {own.record.group for own in archives}:
        systems = {
            flag_of(own.plain[0], SYSTEM_FLAG)
            for own in archives
            if own.plain and own.record.group == group
        }
        if len(systems) < 2 or not (taken := _leaders(list(_subints(archives, group)))):
            continue
        groups.add(group)
        flag = f" -{GROUP_FLAG} {group}"
        for number, own in enumerate(archives):
            if own.record.group == group:
                corrected = [
                    _relabelled(line, taken.get(number, {})) + flag for line in own.corrected
                ]
                archives[number] = replace(
                    own, plain=[line + flag for line in own.plain], corrected=corrected
                )
    return archives, groups
