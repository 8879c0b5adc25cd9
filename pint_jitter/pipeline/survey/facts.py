"""Open one archive as training sees it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pint_jitter.archives.archive import Archive, Source
from pint_jitter.archives.jobs import apply_jobs
from pint_jitter.archives.npy import archive_from_array, load_array
from pint_jitter.archives.polarisation import needs_four
from pint_jitter.archives.scans import Span, find_scans
from pint_jitter.archives.scrunch import dedisperse, defaraday, scrunch_frequency
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.core.shapes.model import MIN_MODEL_BINS
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.training.profiles import MIN_PER_SEGMENT
from pint_jitter.pipeline.pairing import template_notes
from pint_jitter.pipeline.reading import Reading


@dataclass(frozen=True)
class Sampling:
    """Archives are scrunched to so many `channels`. With `arrays`, a .npy file is single pulses.

    Unless it can use `scrunched` profiles, training skips a job that would leave only those.
    """

    reading: Reading
    channels: int
    arrays: bool = False
    scrunched: bool = False


@dataclass(frozen=True, slots=True)
class Facts:
    """An archive's description. Its band is that of the channels that have weight.

    Its `width` is its channels times its polarisations.
    It is `scrunched_later` if timing will run a job in time that training skips. Its `setup` is its
    centre frequency and its bandwidth, and after its jobs it has `channels_mhz`.
    """

    fingerprint: str
    pulsar: str
    period: float
    subints: int
    width: int
    nbin: int
    low_mhz: float
    high_mhz: float
    scans: Mapping[range, Span]
    scrunched_later: bool
    setup: tuple[float, float]
    channels_mhz: Array
    ephemeris: str


@dataclass(frozen=True)
class Opened:
    """After its jobs it had `channels_mhz`, which `archive` may have fewer of."""

    as_read: Archive
    archive: Archive
    scrunched_later: bool
    channels_mhz: Array


def _run_jobs(sampling: Sampling, as_read: Archive) -> tuple[Archive, bool]:
    jobs = sampling.reading.jobs
    archive = apply_jobs(as_read, jobs)
    if sampling.scrunched or archive.nsub >= min(MIN_PER_SEGMENT, as_read.nsub):
        return archive, False
    return apply_jobs(as_read, (job for job in jobs if job.letter != "T")), True


@contextmanager
def open_for_training(sampling: Sampling, source: Source) -> Iterator[Opened]:
    reading = sampling.reading
    if sampling.arrays and source.name.endswith(".npy"):
        if reading.npol > 1:
            raise FileError(source.name, str(needs_four(1)))
        pulses = archive_from_array(load_array(source.name), source.name)
        yield Opened(pulses, *_run_jobs(sampling, pulses), np.zeros(1))
        return
    with reading.open(source) as as_read:
        archive, scrunched_later = _run_jobs(sampling, as_read)
        if archive.nbin < MIN_MODEL_BINS:
            raise JitterError(f"has {archive.nbin} bins, and training needs {MIN_MODEL_BINS}")
        archive = reading.with_signal(archive)
        factor = -(-archive.nchan // sampling.channels)
        reduced = dedisperse(defaraday(scrunch_frequency(archive, factor)))
        yield Opened(as_read, reduced, scrunched_later, archive.channel_centres_mhz())


def survey_archive(
    sampling: Sampling, given: Template | None, source: Source
) -> Iterator[tuple[Facts, list[str]]]:
    """A task: the archive's facts, and warnings. It should suit the template that was `given`."""
    with open_for_training(sampling, source) as opened:
        archive, fingerprint = opened.archive, opened.as_read.fingerprint()
    centres, half = archive.channel_centres_mhz(), abs(archive.bandwidth_mhz) / archive.nchan / 2
    centres = centres[archive.weights.any(0)] if archive.weights.any() else centres
    notes = [*archive.notes, *(template_notes(archive, given) if given else ())]
    if np.isnan(archive.pulses).any():
        notes.append("it has no sub-integration length (TSUBINT), so each counts as one pulse")
    facts = Facts(
        fingerprint,
        archive.labels.name,
        float(np.median(archive.periods)),
        archive.nsub,
        archive.nchan * archive.npol,
        archive.nbin,
        centres.min() - half,
        centres.max() + half,
        find_scans(archive),
        opened.scrunched_later,
        (archive.centre_mhz, archive.bandwidth_mhz),
        opened.channels_mhz,
        opened.as_read.ephemeris,
    )
    yield facts, notes
