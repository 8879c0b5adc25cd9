"""Sort a pulsar's archives by receiver and band."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.common.arrays import Array
from pint_jitter.output.tim.flags import safe_value
from pint_jitter.output.tim.sites import find_site
from pint_jitter.pipeline.reading import Reading
from pint_jitter.release.record import digest
from pint_jitter.release.summary import Group

_SAME_BAND = 0.5  # of two bands together: more than zapping takes, and less than sub-bands share
_LEAST_WIDTH = 0.01  # of the frequency, for a header that gives no bandwidth
_NAME_PART = 10  # characters, so that a system's name fits in a flag of tempo2's


@dataclass(frozen=True)
class Seen:
    """What an archive's header says. `labels` are its name, telescope, receiver and back end."""

    source: Source
    fingerprint: str
    labels: tuple[str, str, str, str]
    pulsar: str
    period_s: float
    mjds: Array
    durations_s: Array
    channels_mhz: Array
    band_mhz: tuple[float, float]

    @property
    def site(self) -> str:
        return safe_value(find_site(self.labels[1], self.back_end).code)

    @property
    def receiver(self) -> str:
        return self.labels[2]

    @property
    def back_end(self) -> str:
        return self.labels[3]


def look_at(reading: Reading, source: Source) -> Iterator[Seen]:
    """A task."""
    with reading.open(source) as archive:
        labels, centre = archive.labels, archive.centre_mhz
        half = max(abs(archive.bandwidth_mhz), _LEAST_WIDTH * abs(centre), 1e-3) / 2
        yield Seen(
            source,
            archive.fingerprint(),
            (source.name, labels.telescope, labels.rcvr, labels.backend),
            labels.name,
            float(np.median(archive.periods)),
            archive.epochs.mjd,
            np.array(archive.durations),
            archive.channel_centres_mhz(),
            (float(f"{centre - half:.6g}"), float(f"{centre + half:.6g}")),
        )


def _word(text: str) -> str:
    """Safe in a file's name and in a flag."""
    return re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_") or "unknown"


def system_name(group: str, back_end: str) -> str:
    """Each back end has a delay of its own, so each gets a JUMP."""
    word = _word(back_end)
    return (
        f"{group}.{word if len(word) <= _NAME_PART else word[: _NAME_PART - 4] + digest(word)[:4]}"
    )


def _overlap(group: Group, seen: Seen) -> float:
    if (group.site, group.receiver) != (seen.site, seen.receiver):
        return 0.0
    lows, highs = zip((group.low_mhz, group.high_mhz), seen.band_mhz, strict=True)
    return (min(highs) - max(lows) + 1e-9) / (max(highs) - min(lows) + 1e-9)


def _new_group(seen: Seen, others: Iterable[str]) -> Group:
    stem = f"{_word(seen.receiver)[:_NAME_PART]}_{abs(np.mean(seen.band_mhz)):.0f}"
    taken = {name.lower() for name in others}
    names = (stem + f"_{number}" * (number > 1) for number in count(1))
    name = next(name for name in names if name.lower() not in taken)
    return Group(name, seen.site, seen.receiver, *seen.band_mhz)


def sort_archives(
    archives: Sequence[Seen], known: Sequence[Group], taken: Iterable[str] = ()
) -> tuple[list[Group], list[str]]:
    """The `known` groups and any new ones, and each archive's. The commonest set-ups lead.

    No new one has a name that is `taken`.
    """
    groups, setups = list(known), [(seen.site, seen.receiver, seen.band_mhz) for seen in archives]
    examples, sizes, names = dict(zip(setups, archives, strict=True)), Counter(setups), {}
    for setup in sorted(sizes, key=lambda setup: (-sizes[setup], setup)):
        overlaps = [_overlap(group, examples[setup]) for group in groups]
        if max(overlaps, default=0) <= _SAME_BAND:
            groups.append(_new_group(examples[setup], [*taken, *(group.name for group in groups)]))
            overlaps.append(1.0)
        names[setup] = groups[int(np.argmax(overlaps))].name
    return groups, [names[setup] for setup in setups]
