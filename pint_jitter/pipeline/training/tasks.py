"""What training takes from one group of archives. The public functions are tasks for workers."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from pint_jitter.archives.archive import Archive, block_index, usable_spectra
from pint_jitter.archives.epochs import DAY
from pint_jitter.common.arrays import Array, as_slice, join_rows, take_rows
from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.model import MAX_MODEL_BINS
from pint_jitter.core.training.means import Means, segment_means, time_segment
from pint_jitter.core.training.principal import Moments
from pint_jitter.core.training.refinement import segment_moments
from pint_jitter.core.training.segments import Segment, average_band
from pint_jitter.core.training.steps import Pilot
from pint_jitter.core.training.zero_point import TrainingTemplate, guess_template
from pint_jitter.pipeline.pairing import nearest_bands
from pint_jitter.pipeline.training.arrivals import SubintHeaders, subint_headers
from pint_jitter.pipeline.training.runs import Run, RunGroup
from pint_jitter.pipeline.training.survey import Sampling, open_for_training


def _model_bins(run: Run) -> int:
    return min(run.parts[0].facts.nbin, MAX_MODEL_BINS)


def sample_rows(group: RunGroup) -> int:
    """How many sub-integrations like these are held in memory to choose and validate a model."""
    return int(np.clip(2**23 // _model_bins(group.runs[0]), 4096, 2**14))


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
) -> Iterator[tuple[Run, _Profiles | None, SubintHeaders]]:
    """A run that has its segments is not read again.

    One archive is open at a time, and stays so for as long as its runs last.
    """
    with ExitStack() as files:
        path = None
        for run in runs:
            profiles, headers = [], []
            for part in run.parts:
                if part.source.path != path:
                    files.close()
                    archive = files.enter_context(open_for_training(sampling, part.source)).archive
                    path = part.source.path
                profiles += [] if run.segments else [_read(archive, part.subints)]
                headers.append(subint_headers(archive, part.source.name, part.subints))
            profiles = [join_rows(profiles)] if profiles[1:] else profiles
            yield run, profiles.pop() if profiles else None, join_rows(headers)


def _average_bands(
    sampling: Sampling, run: Run, profiles: _Profiles | None, template: TrainingTemplate
) -> list[Segment | None]:
    """A segment for each band that has a profile."""
    if profiles is None:
        return list(run.segments or ())
    harmonics, valid, centres = profiles.harmonics, profiles.valid, profiles.frequencies_mhz
    centres = np.median(centres, 0)
    bands = nearest_bands(np.array(sampling.edges_mhz), centres)
    common = template, _model_bins(run), profiles.times, profiles.pulses
    segments: list[Segment | None] = [None] * sampling.bands
    for band in np.unique(bands[valid.any(0)]):
        own = as_slice(np.flatnonzero(bands == band))
        segments[band] = average_band(harmonics[:, own], valid[:, own], *common, centres[own])
    return segments


def guess_from_runs(
    sampling: Sampling, group: RunGroup
) -> Iterator[tuple[TrainingTemplate, float]]:
    """A rough template from the longest run, and its score."""
    for run, profiles, _ in _read_runs(sampling, [max(group.runs, key=len)]):
        assert profiles
        yield guess_template(
            profiles.harmonics, profiles.valid, _model_bins(run), sampling.reading.npol
        )


def sample_runs(
    sampling: Sampling, template: TrainingTemplate, group: RunGroup
) -> Iterator[list[list[Segment | None] | None]]:
    """The segments of each run. If they would overfill the sample, None for all but a few."""
    step = -(-sum(map(len, group.runs)) // sample_rows(group))
    found: list[list[Segment | None] | None] = [None] * len(group.runs)
    found[::step] = (
        _average_bands(sampling, run, profiles, template)
        for run, profiles, _ in _read_runs(sampling, group.runs[::step])
    )
    yield found


@dataclass
class Gleanings:
    """One band's sums for the jitter, and its mean profiles with the headers of their rows."""

    moments: Moments | None = None
    means: list[Means] = field(default_factory=list)
    headers: list[SubintHeaders] = field(default_factory=list)

    def add(self, other: "Gleanings") -> None:
        ours, theirs = self.moments, other.moments
        self.moments = ours + theirs if ours and theirs else ours or theirs
        self.means += other.means
        self.headers += other.headers


def glean_bundle(
    sampling: Sampling,
    template: TrainingTemplate,
    pilots: Sequence[Pilot],
    to_refine: Sequence[Training | None],
    group: RunGroup,
) -> Iterator[list[Gleanings]]:
    """For each band: the means of the runs that are compared, and the sums that refine a model."""
    totals = [Gleanings() for _ in pilots]
    for run, profiles, headers in _read_runs(sampling, group.runs):
        segments = _average_bands(sampling, run, profiles, template)
        for total, segment, pilot, jitter in zip(totals, segments, pilots, to_refine, strict=True):
            model = pilot.model, pilot.template.harmonics
            timed = time_segment(segment, *model)
            if timed and jitter:
                total.add(Gleanings(segment_moments(timed, jitter.model)))
            if timed and run.compared:
                means = segment_means(timed, run.observation, *model)
                total.add(Gleanings(None, [means], [take_rows(headers, means.series.rows)]))
    yield totals
