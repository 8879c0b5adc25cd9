"""The tasks of training: what is taken from one archive."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pint_jitter.archives.jobs import apply_jobs
from pint_jitter.archives.observation import Observation, block_index, usable_spectra
from pint_jitter.archives.psrfits.loader import Source, open_archive
from pint_jitter.archives.scrunch import dedisperse, scrunch_frequency
from pint_jitter.archives.templates.loading import load_array, observation_from_array
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.evidence import Training
from pint_jitter.core.shape import MAX_MODEL_BINS, MIN_MODEL_BINS
from pint_jitter.core.template import Template
from pint_jitter.core.training.principal import Moments
from pint_jitter.core.training.refinement import segment_moments
from pint_jitter.core.training.segments import Segment, average_band, segment_bounds
from pint_jitter.core.training.series import MIN_PER_ARCHIVE
from pint_jitter.core.training.steps import guess_template
from pint_jitter.pipeline.pairing import nearest_bands, template_notes
from pint_jitter.pipeline.timing.plan import Reading

_CHANNELS = 32  # to a band; finer channels add nothing to what training learns
_GAP = 3600.0  # seconds of silence that start a new observation within one file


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


@contextmanager
def _open(sampling: Sampling, source: Source) -> Iterator[tuple[Observation, "Facts"]]:
    reading = sampling.reading
    if sampling.arrays and source.name.endswith(".npy"):
        pulses = observation_from_array(load_array(source.name), source.name)
        archive = apply_jobs(pulses, reading.jobs)
        yield archive, _facts(archive, pulses.fingerprint())
        return
    with open_archive(source, reader=reading.reader, total=reading.total) as archive:
        fingerprint = archive.fingerprint()
        archive = apply_jobs(archive, reading.jobs)
        if archive.nbin < MIN_MODEL_BINS:
            raise JitterError(f"has {archive.nbin} bins, and training needs {MIN_MODEL_BINS}")
        archive = dedisperse(
            scrunch_frequency(archive, -(-archive.nchan // (_CHANNELS * sampling.bands)))
        )
        yield archive, _facts(archive, fingerprint)


def _runs(archive: Observation) -> list[range]:
    """Segments, none of which spans two observations: no signal between epochs may enter."""
    steps = archive.epochs[1:].since(archive.epochs[:-1])
    breaks = np.flatnonzero(np.abs(steps) > _GAP + 2 * archive.durations[1:]) + 1
    return [
        range(first + start, first + stop)
        for first, last in pairwise([0, *breaks.tolist(), archive.nsub])
        for start, stop in segment_bounds(last - first, archive.nchan)
    ]


def _read(archive: Observation, subints: range) -> tuple[Array, Array]:
    """Harmonics (n, channels, H) and which of them are usable."""
    count = (min(archive.nbin, MAX_MODEL_BINS) - 1) // 2
    harmonics = np.empty((len(subints), archive.nchan, count), np.complex64)
    valid = np.empty(harmonics.shape[:2], bool)
    for rows, channels in archive.blocks(subints):
        spectra = archive.read(rows, channels)
        place = block_index(range(rows.start - subints.start, rows.stop - subints.start), channels)
        harmonics[place] = spectra[..., 1 : count + 1]
        valid[place] = usable_spectra(spectra)[1] & (
            archive.weights[block_index(rows, channels)] != 0
        )
    return harmonics, valid


def _segments(
    sampling: Sampling, archive: Observation, runs: list[range], reference: Array
) -> Iterator[tuple[range, list[Segment | None]]]:
    times, centres = archive.epochs.mjd, archive.channel_centres_mhz()
    if not np.all(np.diff(times) > 0):  # Some writers leave every OFFS_SUB at zero.
        times = times[0] + np.cumsum(np.maximum(archive.durations, archive.periods)) / 86400
    bands = nearest_bands(np.array(sampling.edges_mhz), centres)
    pulses = np.nan_to_num(archive.pulses, nan=1.0)
    for run in runs:
        harmonics, valid = _read(archive, run)
        yield (
            run,
            [
                average_band(
                    harmonics[:, bands == band],
                    valid[:, bands == band],
                    reference,
                    nbin=min(archive.nbin, MAX_MODEL_BINS),
                    times=times[run.start : run.stop],
                    pulses=pulses[run.start : run.stop],
                    frequencies_mhz=centres[bands == band],
                )
                if valid[:, bands == band].any()
                else None
                for band in range(sampling.bands)
            ],
        )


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
    period, low, high = (
        float(np.median(archive.periods)),
        centres.min() - half,
        centres.max() + half,
    )
    return Facts(
        fingerprint,
        archive.labels["name"],
        period,
        archive.nbin,
        archive.nsub,
        float(low),
        float(high),
    )


def glance(sampling: Sampling, source: Source) -> Iterator[tuple[Facts, Array, float]]:
    """An archive's facts, a rough template from it, and that template's score."""
    with _open(sampling, source) as (archive, facts):
        yield facts, *guess_template(*_read(archive, max(_runs(archive), key=len)))


@dataclass(frozen=True)
class Sample:
    """Runs of sub-integrations with a segment for each band; `whole` if none was left out."""

    facts: Facts
    runs: list[tuple[range, list[Segment | None]]]
    whole: bool
    notes: tuple[str, ...]


def sample(
    sampling: Sampling, reference: Array, template: Template | None, source: Source
) -> Iterator[Sample]:
    with _open(sampling, source) as (archive, facts):
        runs = [run for run in _runs(archive) if len(run) >= MIN_PER_ARCHIVE]
        step = max(1, -(-sum(map(len, runs)) // sample_rows(archive.nbin)))
        notes = [*archive.notes, *(template_notes(archive, template) if template else ())]
        if np.isnan(archive.pulses).any():
            notes.append("it has no sub-integration length (TSUBINT), so each counts as one pulse")
        segments = list(_segments(sampling, archive, runs[::step], reference))
        yield Sample(facts, segments, step == 1, tuple(notes))


def add_sums(totals: list[Moments | None], more: list[Moments | None]) -> list[Moments | None]:
    return [a + b if a and b else a or b for a, b in zip(totals, more, strict=True)]


def sums(
    sampling: Sampling, reference: Array, pilots: list[Training], source: Source
) -> Iterator[tuple[Facts, list[Moments | None]]]:
    """The whole archive's moments in each band, in memory that does not grow with it."""
    totals: list[Moments | None] = [None] * len(pilots)
    with _open(sampling, source) as (archive, facts):
        runs = [run for run in _runs(archive) if len(run) >= MIN_PER_ARCHIVE]
        for _, segments in _segments(sampling, archive, runs, reference):
            pairs = zip(segments, pilots, strict=True)
            totals = add_sums(
                totals, [segment_moments(s, p.model, p.template) if s else None for s, p in pairs]
            )
        yield facts, totals
