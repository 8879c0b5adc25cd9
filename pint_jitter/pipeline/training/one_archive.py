"""What training takes from one archive. The public functions are tasks for workers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pint_jitter.archives.arrays import load_array, observation_from_array
from pint_jitter.archives.formats import open_archive
from pint_jitter.archives.jobs import apply_jobs
from pint_jitter.archives.observation import Observation, Source, block_index, usable_spectra
from pint_jitter.archives.scrunch import dedisperse, scrunch_frequency
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.evidence import Training
from pint_jitter.core.shape import MAX_MODEL_BINS, MIN_MODEL_BINS
from pint_jitter.core.template import Template
from pint_jitter.core.training.principal import Moments
from pint_jitter.core.training.refinement import segment_moments
from pint_jitter.core.training.segments import Segment, average_band, segment_bounds
from pint_jitter.core.training.series import MIN_PER_ARCHIVE
from pint_jitter.core.training.template import TrainingTemplate, guess_template
from pint_jitter.pipeline.pairing import nearest_bands, template_notes
from pint_jitter.pipeline.reading import Reading

_CHANNELS = 32  # to a band; finer channels add nothing to what training learns
_GAP_SECONDS = 3600.0  # start a new observation within one file; few scans are longer

# Consecutive sub-integrations, with a segment for each band that has a profile among them.
Run = tuple[range, list[Segment | None]]


def sample_rows(nbin: int) -> int:
    """How many sub-integrations are held in memory to choose and validate a model."""
    return int(np.clip(2**23 // min(nbin, MAX_MODEL_BINS), 4096, 2**14))


@dataclass(frozen=True)
class Sampling:
    """`edges_mhz` lie between the bands. With `arrays`, a .npy file is taken as single pulses."""

    reading: Reading
    bands: int
    arrays: bool = False
    edges_mhz: tuple[float, ...] = ()


@dataclass(frozen=True)
class Facts:
    """An archive's description. Its band is that of the channels that have weight."""

    fingerprint: str
    pulsar: str
    period: float
    nbin: int
    subints: int
    low_mhz: float
    high_mhz: float


def _facts(archive: Observation, fingerprint: str) -> Facts:
    centres, half = archive.channel_centres_mhz(), abs(archive.bandwidth_mhz) / archive.nchan / 2
    centres = centres[archive.weights.any(0)] if archive.weights.any() else centres
    period, band = float(np.median(archive.periods)), (centres.min() - half, centres.max() + half)
    return Facts(fingerprint, archive.labels.name, period, archive.nbin, archive.nsub, *band)


@contextmanager
def _open(sampling: Sampling, source: Source) -> Iterator[tuple[Observation, Facts]]:
    reading = sampling.reading
    if sampling.arrays and source.name.endswith(".npy"):
        pulses = observation_from_array(load_array(source.name), source.name)
        archive = apply_jobs(pulses, reading.jobs)
        yield archive, _facts(archive, pulses.fingerprint())
        return
    with open_archive(source, reader=reading.reader, total=reading.total) as whole:
        archive = apply_jobs(whole, reading.jobs)
        if archive.nbin < MIN_MODEL_BINS:
            raise JitterError(f"has {archive.nbin} bins, and training needs {MIN_MODEL_BINS}")
        factor = -(-archive.nchan // (_CHANNELS * sampling.bands))
        archive = dedisperse(scrunch_frequency(archive, factor))
        yield archive, _facts(archive, whole.fingerprint())


def _segment_ranges(archive: Observation, shortest: int = MIN_PER_ARCHIVE) -> list[range]:
    """None spans two observations, so that no signal between epochs can enter."""
    steps = archive.epochs[1:].since(archive.epochs[:-1])
    breaks = np.flatnonzero(np.abs(steps) > _GAP_SECONDS + 2 * archive.durations[1:]) + 1
    return [
        range(first + start, first + stop)
        for first, last in pairwise([0, *breaks.tolist(), archive.nsub])
        for start, stop in segment_bounds(last - first, archive.nchan)
        if stop - start >= shortest
    ]


def _read_harmonics(archive: Observation, subints: range) -> tuple[Array, Array]:
    """Harmonics (n, channels, H) and which of them are usable."""
    count = (min(archive.nbin, MAX_MODEL_BINS) - 1) // 2
    harmonics = np.empty((len(subints), archive.nchan, count), np.complex64)
    valid = archive.weights[subints.start : subints.stop] != 0
    for rows, channels in archive.blocks(subints):
        spectra = archive.read(rows, channels)
        place = block_index(range(rows.start - subints.start, rows.stop - subints.start), channels)
        harmonics[place] = spectra[..., 1 : count + 1]
        valid[place] &= usable_spectra(spectra)[1]
    return harmonics, valid


def _average_bands(
    sampling: Sampling, archive: Observation, ranges: list[range], template: TrainingTemplate
) -> Iterator[Run]:
    times, centres = archive.epochs.mjd, archive.channel_centres_mhz()
    if not np.all(np.diff(times) > 0):  # Some writers leave every OFFS_SUB at zero.
        times = times[0] + np.cumsum(np.maximum(archive.durations, archive.periods)) / 86400
    bands = nearest_bands(np.array(sampling.edges_mhz), centres)
    pulses, nbin = np.nan_to_num(archive.pulses, nan=1.0), min(archive.nbin, MAX_MODEL_BINS)
    for subints in ranges:
        harmonics, valid = _read_harmonics(archive, subints)
        common = template.harmonics, nbin, times[subints], pulses[subints]
        segments = [
            average_band(harmonics[:, own], valid[:, own], *common, centres[own])
            if valid[:, own].any()
            else None
            for own in (bands == band for band in range(sampling.bands))
        ]
        yield subints, segments


def guess_from_archive(
    sampling: Sampling, source: Source
) -> Iterator[tuple[Facts, TrainingTemplate, float]]:
    """An archive's facts, a rough template from it, and that template's score."""
    with _open(sampling, source) as (archive, facts):
        longest = _read_harmonics(archive, max(_segment_ranges(archive, 1), key=len))
        yield facts, *guess_template(*longest, min(archive.nbin, MAX_MODEL_BINS))


@dataclass(frozen=True)
class Sample:
    """An archive's runs, or if they are not the `whole` of it, an even selection."""

    facts: Facts
    runs: list[Run]
    whole: bool
    notes: list[str]


def sample_archive(
    sampling: Sampling, template: TrainingTemplate, given: Template | None, source: Source
) -> Iterator[Sample]:
    """`given` is the user's template, which the archive should suit."""
    with _open(sampling, source) as (archive, facts):
        ranges = _segment_ranges(archive)
        step = max(1, -(-sum(map(len, ranges)) // sample_rows(archive.nbin)))
        notes = [*archive.notes, *(template_notes(archive, given) if given else ())]
        if np.isnan(archive.pulses).any():
            notes.append("it has no sub-integration length (TSUBINT), so each counts as one pulse")
        runs = list(_average_bands(sampling, archive, ranges[::step], template))
        yield Sample(facts, runs, step == 1, notes)


def add_moments(totals: list[Moments | None], more: list[Moments | None]) -> list[Moments | None]:
    return [a + b if a and b else a or b for a, b in zip(totals, more, strict=True)]


def archive_moments(
    sampling: Sampling, template: TrainingTemplate, pilots: list[Training], source: Source
) -> Iterator[tuple[Facts, list[Moments | None]]]:
    """The whole archive's moments in each band, in memory that does not grow with it."""
    totals: list[Moments | None] = [None] * len(pilots)
    with _open(sampling, source) as (archive, facts):
        for _, segments in _average_bands(sampling, archive, _segment_ranges(archive), template):
            totals = add_moments(totals, list(map(segment_moments, segments, pilots)))
        yield facts, totals
