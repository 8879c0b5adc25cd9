"""What training takes from one group of archives. The public functions are tasks for workers."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from pint_jitter.common.arrays import as_slice, take_rows
from pint_jitter.core.training.jitter_fit import FirstFit
from pint_jitter.core.training.means import Means, summarise
from pint_jitter.core.training.principal import MomentSum
from pint_jitter.core.training.segments import Segment, average_band
from pint_jitter.core.training.zero_point import TrainingTemplate
from pint_jitter.pipeline.pairing import nearest_bands
from pint_jitter.pipeline.survey.facts import Sampling
from pint_jitter.pipeline.survey.profiles import SubintHeaders, model_bins, read_runs
from pint_jitter.pipeline.survey.runs import Run, RunGroup


def sample_rows(sampling: Sampling, group: RunGroup) -> int:
    """How many sub-integrations like these are held in memory to choose and validate a model."""
    knots = max(sampling.spline(band).size for band in range(sampling.bands))
    return int(np.clip(2**23 // model_bins(group.runs[0]), 4096, 2**14)) // min(knots, 4)


@dataclass(frozen=True)
class Averaged:
    """A `run` as a segment in each band that has a profile, and the headers of its rows."""

    run: Run
    segments: list[Segment | None]
    headers: SubintHeaders


def _average_runs(
    sampling: Sampling, template: TrainingTemplate, runs: Sequence[Run]
) -> Iterator[Averaged]:
    for run, profiles, headers, back_end in read_runs(sampling, runs):
        harmonics, valid = profiles.harmonics, profiles.valid
        centres = np.median(profiles.frequencies_mhz, 0)
        bands = nearest_bands(np.array(sampling.edges_mhz), centres)
        common = template, model_bins(run), profiles.times, profiles.pulses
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
