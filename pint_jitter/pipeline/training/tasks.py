"""What training takes from one group of archives. The public functions are tasks for workers."""

from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from pint_jitter.archives.archive import Archive, block_index, usable_spectra
from pint_jitter.archives.epochs import DAY
from pint_jitter.archives.scans import back_end_name
from pint_jitter.common.arrays import Array, as_slice, join_rows, take_rows
from pint_jitter.core.shapes.model import MAX_MODEL_BINS
from pint_jitter.core.training.jitter_fit import FirstFit
from pint_jitter.core.training.means import Means, summarise
from pint_jitter.core.training.principal import MomentSum
from pint_jitter.core.training.segments import Segment, average_band
from pint_jitter.core.training.zero_point import TrainingTemplate, guess_template
from pint_jitter.pipeline.pairing import nearest_bands
from pint_jitter.pipeline.training.arrivals import SubintHeaders, subint_headers
from pint_jitter.pipeline.training.runs import Run, RunGroup
from pint_jitter.pipeline.training.survey import Sampling, open_for_training


def _model_bins(run: Run) -> int:
    return min(run.parts[0].facts.nbin, MAX_MODEL_BINS)


def sample_rows(sampling: Sampling, group: RunGroup) -> int:
    """How many sub-integrations like these are held in memory to choose and validate a model."""
    knots = max(sampling.spline(band).size for band in range(sampling.bands))
    return int(np.clip(2**23 // _model_bins(group.runs[0]), 4096, 2**14)) // min(knots, 4)


@dataclass(frozen=True)
class _Profiles:
    """Dedispersed `harmonics` (n, channels, H), and which of them are `valid`."""

    harmonics: Array
    valid: Array
    frequencies_mhz: Array
    times: Array
    pulses: Array


def _read(archive: Archive, subints: range) -> _Profiles:
    npol = archive.npol
    count = npol * ((min(archive.nbin, MAX_MODEL_BINS) - 1) // 2)
    harmonics = np.empty((len(subints), archive.nchan, count), np.complex64)
    valid = archive.weights[subints.start : subints.stop] != 0
    for rows, channels in archive.blocks(subints):
        spectra = archive.read(rows, channels)
        place = block_index(range(rows.start - subints.start, rows.stop - subints.start), channels)
        harmonics[place] = spectra[..., npol : npol + count]
        valid[place] &= usable_spectra(spectra, npol)[1]
    times = archive.epochs.mjd
    if not np.all(np.diff(times) > 0):  # Some writers leave every OFFS_SUB at zero.
        times = times[0] + np.cumsum(np.maximum(archive.durations, archive.periods)) / DAY
    centres = np.broadcast_to(archive.channel_centres_mhz(), valid.shape)
    pulses = np.nan_to_num(archive.pulses[subints], nan=1.0)
    return _Profiles(harmonics, valid, centres, times[subints], pulses)


def _read_runs(
    sampling: Sampling, runs: Sequence[Run]
) -> Iterator[tuple[Run, _Profiles, SubintHeaders, str]]:
    """With their back ends. One archive is open at a time, for as long as its runs last."""
    with ExitStack() as files:
        path = None
        for run in runs:
            profiles, headers = [], []
            for part in run.parts:
                if part.source.path != path:
                    files.close()
                    archive = files.enter_context(open_for_training(sampling, part.source)).archive
                    path = part.source.path
                profiles.append(_read(archive, part.subints))
                headers.append(subint_headers(archive, part.source.name, part.subints))
            profiles = [join_rows(profiles)] if profiles[1:] else profiles
            yield run, profiles.pop(), join_rows(headers), back_end_name(archive)


@dataclass(frozen=True)
class Averaged:
    """A `run` as a segment in each band that has a profile, and the headers of its rows."""

    run: Run
    segments: list[Segment | None]
    headers: SubintHeaders


def _average_runs(
    sampling: Sampling, template: TrainingTemplate, runs: Sequence[Run]
) -> Iterator[Averaged]:
    for run, profiles, headers, back_end in _read_runs(sampling, runs):
        harmonics, valid = profiles.harmonics, profiles.valid
        centres = np.median(profiles.frequencies_mhz, 0)
        bands = nearest_bands(np.array(sampling.edges_mhz), centres)
        common = template, _model_bins(run), profiles.times, profiles.pulses
        segments: list[Segment | None] = [None] * sampling.bands
        for band in np.unique(bands[valid.any(0)]):
            own = as_slice(np.flatnonzero(bands == band))
            segments[band] = average_band(
                harmonics[:, own],
                valid[:, own],
                *common,
                centres[own],
                back_end,
                sampling.spline(band),
            )
        yield Averaged(run, segments, headers)


def guess_from_runs(
    sampling: Sampling, group: RunGroup
) -> Iterator[tuple[TrainingTemplate, float]]:
    """A rough template from the longest run, and its score."""
    for run, profiles, _, _ in _read_runs(sampling, [max(group.runs, key=len)]):
        yield guess_template(
            profiles.harmonics, profiles.valid, _model_bins(run), sampling.reading.npol
        )


def sample_runs(
    sampling: Sampling, template: TrainingTemplate, group: RunGroup
) -> Iterator[Averaged]:
    """All of them, or an even selection if they would overfill the sample."""
    step = -(-sum(map(len, group.runs)) // sample_rows(sampling, group))
    return _average_runs(sampling, template, group.runs[::step])


@dataclass
class Summary:
    """One band's moments beyond the sample, and its mean profiles with their headers."""

    moments: MomentSum = field(default_factory=MomentSum)
    means: list[Means] = field(default_factory=list)
    headers: list[SubintHeaders] = field(default_factory=list)

    def add(self, other: "Summary") -> None:
        self.moments.add(other.moments.parts())
        self.means += other.means
        self.headers += other.headers


def summarise_bands(
    fits: Sequence[FirstFit], compared: Container[int], runs: Iterable[Averaged], *, moments: bool
) -> list[Summary]:
    """Only the `compared` observations give mean profiles, and only jitter gives `moments`."""
    totals = [Summary() for _ in fits]
    for found in runs:
        label = found.run.observation
        for total, segment, first in zip(totals, found.segments, fits, strict=True):
            sums, means = summarise(segment, label, first, moments=moments and first.has_jitter)
            total.moments.add(sums)
            if label in compared:
                total.means += means
                total.headers += [take_rows(found.headers, each.series.rows) for each in means]
    return totals


def summarise_runs(
    sampling: Sampling,
    template: TrainingTemplate,
    fits: Sequence[FirstFit],
    compared: Container[int],
    group: RunGroup,
) -> Iterator[list[Summary]]:
    runs = _average_runs(sampling, template, group.runs)
    yield summarise_bands(fits, compared, runs, moments=True)
