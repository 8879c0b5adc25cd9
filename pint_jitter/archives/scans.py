"""Which sub-integrations, of one file or of many, make up one observation."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pint_jitter.archives.archive import Archive
from pint_jitter.archives.epochs import DAY

_GAP_SECONDS = 3600.0  # without data starts a new observation; a telescope is recalibrated by then


@dataclass(frozen=True)
class Span:
    """A stretch of time, in MJD, with one `setup` of telescope, receiver, back end and band."""

    setup: Hashable
    start: float
    end: float

    def __str__(self) -> str:
        return f"{self.setup}_{self.start:.4f}_{(self.end - self.start) * DAY:.0f}"

    @classmethod
    def from_text(cls, text: str) -> "Span":
        setup, start, seconds = text.split("_")
        if not (np.isfinite(float(start)) and 0 <= float(seconds) < np.inf):
            raise ValueError(text)
        return cls(setup, float(start), float(start) + float(seconds) / DAY)


def back_end_name(archive: Archive) -> str:
    """With its receiver and site, which also leave their mark on a profile."""
    labels = archive.labels
    return " ".join(f"{labels.backend}/{labels.rcvr}/{labels.site}".split())


def setup_name(archive: Archive) -> str:
    labels = archive.labels
    band = round(archive.centre_mhz), round(archive.bandwidth_mhz)
    identity = ascii([labels.site, labels.rcvr, labels.backend, *band])
    return hashlib.sha256(identity.encode()).hexdigest()[:6]


def find_scans(archive: Archive) -> dict[range, Span]:
    """The archive's sub-integrations, cut wherever a new observation begins."""
    epochs, lengths, setup = archive.epochs, archive.durations, setup_name(archive)
    apart = np.abs(epochs[1:].since(epochs[:-1]))
    long = np.flatnonzero(apart > _GAP_SECONDS)
    cuts = long[apart[long] - (lengths[long] + lengths[long + 1]) / 2 > _GAP_SECONDS] + 1
    del apart
    scans = {}
    for first, last in pairwise([0, *cuts.tolist(), archive.nsub]):
        mjds, halves = epochs[first:last].mjd, lengths[first:last] / (2 * DAY)
        span = Span(setup, float((mjds - halves).min()), float((mjds + halves).max()))
        scans[range(first, last)] = span
    return scans


def is_one_band(first_mhz: tuple[float, float], second_mhz: tuple[float, float]) -> bool:
    """Whether either holds the other's centre, so that at one time both have the same jitter."""
    apart = abs(sum(first_mhz) - sum(second_mhz))
    return apart < max(high - low for low, high in (first_mhz, second_mhz))


def label_observations(spans: Sequence[Span]) -> list[int]:
    """The observation of each span, counted in order of time."""
    labels, count = [0] * len(spans), 0
    latest: dict[Hashable, tuple[int, float]] = {}  # each set-up's last observation, and its end
    for index in sorted(range(len(spans)), key=lambda index: spans[index].start):
        span = spans[index]
        label, end = latest.get(span.setup, (0, -np.inf))
        if (span.start - end) * DAY > _GAP_SECONDS:
            label, count = count, count + 1
        labels[index], latest[span.setup] = label, (label, max(end, span.end))
    return labels
