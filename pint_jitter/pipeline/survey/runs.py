"""Sort surveyed archives into observations, and into the groups that are read together."""

import hashlib
import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.archives.scans import Span, is_one_band, label_observations
from pint_jitter.core.training.profiles import MIN_PER_SEGMENT
from pint_jitter.core.training.reduce import segment_bounds
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.survey.facts import Facts

# Observations are compared through an even selection of them, which bounds the memory. It has as
# many as give this many mean profiles, within these limits.
_MOST_MEANS, _LEAST_OBSERVATIONS, _MOST_OBSERVATIONS = 4096, 64, 1024


@dataclass(frozen=True, slots=True)
class Part:
    """Consecutive sub-integrations of one archive."""

    source: Source
    facts: Facts
    subints: range

    @property
    def span(self) -> Span:
        """That of its archive's part of its observation."""
        return next(span for rows, span in self.facts.scans.items() if self.subints[0] in rows)

    @property
    def band_mhz(self) -> tuple[float, float]:
        return self.facts.low_mhz, self.facts.high_mhz


@dataclass(frozen=True, slots=True)
class Run:
    """Sub-integrations of one `observation` that share a trend, from one archive or several."""

    observation: int
    parts: tuple[Part, ...]
    is_sampled: bool = False

    def __len__(self) -> int:
        return sum(len(part.subints) for part in self.parts)

    @property
    def key(self) -> tuple[str, range]:
        return self.parts[0].source.path, self.parts[0].subints


@dataclass(frozen=True, slots=True)
class RunGroup:
    """What one task reads: the runs of one archive, or one run of short archives."""

    runs: tuple[Run, ...]

    @property
    def source(self) -> Source:
        return self.runs[0].parts[0].source

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def has_trend(self) -> bool:
        return any(len(run) >= MIN_PER_SEGMENT for run in self.runs)


def _order(group: RunGroup) -> tuple[bool, bytes, str]:
    """Those that can show jitter first, in an order that spreads a sample over the epochs."""
    path = group.source.path
    return not group.has_trend, hashlib.sha256(os.fsencode(Path(path).name)).digest(), path


def _join_short(label: int, parts: list[Part], listener: Listener) -> Iterator[RunGroup]:
    """Runs of the short archives of one observation, as DSPSR writes a file for each."""
    kept: list[Part] = []
    for part in sorted(
        parts, key=lambda part: (part.facts.scans[part.subints].start, part.source.path)
    ):
        span = part.facts.scans[part.subints]
        if kept and (span.start + span.end) / 2 <= kept[-1].facts.scans[kept[-1].subints].end:
            message = "it covers the same time as another archive, so training leaves it out"
            listener.note(part.source.name, message)
        else:
            kept.append(part)
    for start, stop in segment_bounds(len(kept), kept[0].facts.width):
        yield RunGroup((Run(label, tuple(kept[start:stop])),))


def group_runs(archives: Sequence[tuple[Source, Facts]], listener: Listener) -> list[RunGroup]:
    """Their order, and what they hold, do not depend on the order of the `archives`."""
    scans = [Part(source, facts, rows) for source, facts in archives for rows in facts.scans]
    labels = label_observations([part.facts.scans[part.subints] for part in scans])
    long: dict[str, list[Run]] = defaultdict(list)
    short: dict[tuple[int, int, int], list[Part]] = defaultdict(list)
    for label, part in zip(labels, scans, strict=True):
        if part.facts.subints < MIN_PER_SEGMENT:
            short[label, part.facts.width, part.facts.nbin].append(part)
            continue
        for start, stop in segment_bounds(len(part.subints), part.facts.width):
            piece = replace(part, subints=part.subints[start:stop])
            long[part.source.path].append(Run(label, (piece,)))
    groups = [RunGroup(tuple(runs)) for runs in long.values()]
    for (label, _, _), parts in short.items():
        groups += _join_short(label, parts, listener)
    return sorted(groups, key=_order)


def distinct_observations(groups: Sequence[RunGroup]) -> set[int]:
    """Of back ends that record one band at once, each in its turn.

    They have the same pulses and mostly the same noise, so one would vouch for the other.
    """
    parts = ((run.observation, part) for own in groups for run in own.runs for part in run.parts)
    observations: dict[int, list[Part]] = defaultdict(list)
    for label, part in sorted(parts, key=lambda pair: (pair[0], pair[1].span.start)):
        observations[label].append(part)
    kept: dict[int, list[Part]] = {}
    running: list[int] = []
    counts: Counter[Hashable] = Counter()
    for label, own in observations.items():
        span = own[0].span
        running = [n for n in running if n in kept and kept[n][-1].span.end > span.start]
        twins = [n for n in running if is_one_band(kept[n][0].band_mhz, own[0].band_mhz)]
        if all(counts[kept[n][0].span.setup] > counts[span.setup] + 1 for n in twins):
            counts.subtract(kept.pop(n)[0].span.setup for n in twins)
            kept[label], running = own, [*running, label]
            counts[span.setup] += 1
    return set(kept)


def compared_observations(groups: Sequence[RunGroup]) -> set[int]:
    labels, distinct = (
        (run.observation for own in groups for run in own.runs),
        distinct_observations(groups),
    )
    sizes = Counter(label for label in labels if label in distinct)
    count = np.clip(
        _MOST_MEANS * len(sizes) // sizes.total(), _LEAST_OBSERVATIONS, _MOST_OBSERVATIONS
    )
    return set(np.array(sorted(sizes))[np.linspace(0, len(sizes) - 1, count).round().astype(int)])
