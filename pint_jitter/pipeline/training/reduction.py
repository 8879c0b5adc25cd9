"""Read each archive once, and reduce it to what training needs."""

import hashlib
from collections.abc import Container, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pint_jitter.common.arrays import join_rows, take_rows
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.model import MAX_MODEL_BINS
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.training.inputs import Reduction
from pint_jitter.core.training.profiles import MIN_PER_SEGMENT, Profiles, segment_means
from pint_jitter.core.training.reduce import Layout, reduce
from pint_jitter.pipeline.bands import Bands
from pint_jitter.pipeline.survey.archives import Survey
from pint_jitter.pipeline.survey.facts import Sampling
from pint_jitter.pipeline.survey.profiles import SubintHeaders, read_runs
from pint_jitter.pipeline.survey.runs import (
    Run,
    RunGroup,
    compared_observations,
    distinct_observations,
)

# The sample of sub-integrations holds this many harmonics, and so takes 64 MB whatever the
# channels and bins. It has between these numbers of profiles, counting each sub-band as one.
_SAMPLE_HARMONICS, _SAMPLE_PROFILES = 2**23, (2**13, 2**15)


@dataclass(frozen=True)
class Reduced:
    """One `band` of a `run`: its segment's `means`, with their `headers`, and any `subints`."""

    run: Run
    band: int
    subints: Profiles
    means: Profiles
    headers: SubintHeaders

    @property
    def key(self) -> bytes:
        """Files that share a run would put the same profiles on both sides of a fold."""
        return hashlib.sha256(self.means.harmonics.tobytes()).digest()


def _reduce_runs(
    sampling: Sampling, bands: Bands, layouts: list[Layout], group: RunGroup
) -> Iterator[Reduced]:
    """A task."""
    for run, segment, headers in read_runs(sampling, group.runs):
        for band, channels in bands.channels(segment.frequencies_mhz).items():
            own = replace(
                segment,
                harmonics=segment.harmonics[:, channels],
                valid=segment.valid[:, channels],
                frequencies_mhz=segment.frequencies_mhz[channels],
            )
            if own.valid.any() and len(subints := reduce(own, layouts[band])):
                means = segment_means(subints, layouts[band].harmonics)
                yield Reduced(
                    run,
                    band,
                    take_rows(subints, np.full(len(subints), run.is_sampled)),
                    means,
                    take_rows(headers, means.rows),
                )


@dataclass
class BandData:
    """One band's `runs`, in order of time. The copies of run i are `copies[i]`."""

    layout: Layout
    runs: list[Reduced] = field(default_factory=list)
    copies: list[list[Run]] = field(default_factory=list)

    def joined(self, given: int, compared: Container[int]) -> tuple[Reduction, SubintHeaders]:
        """Run i is segment i. The headers are those of the means."""

        def labelled(profiles: Profiles, number: int) -> Profiles:
            return replace(profiles, segments=np.full(len(profiles), number))

        subints = join_rows([labelled(own.subints, n) for n, own in enumerate(self.runs)])
        kept = [(n, own) for n, own in enumerate(self.runs) if own.run.observation in compared]
        means = join_rows([labelled(own.means, n) for n, own in kept])
        headers = join_rows([own.headers for _, own in kept])
        return Reduction(self.layout, given, subints.in_long_segments(), means), headers


def _layouts(survey: Survey, bands: Bands, template: Template) -> list[Layout]:
    facts = [facts for _, facts in survey.originals]
    nbin = min(MAX_MODEL_BINS, *(each.nbin for each in facts))
    layouts = []
    for band, _ in enumerate(bands.ranges_mhz):
        own = [each.channels_mhz[bands.numbers(each.channels_mhz) == band] for each in facts]
        channels = np.unique(np.concatenate(own))
        channels = channels[(channels >= survey.low_mhz) & (channels <= survey.high_mhz)]
        if not len(channels):
            raise JitterError(
                f"band {band + 1} of {len(bands.ranges_mhz)} has no channels; use fewer bands"
            )
        layouts.append(Layout(template, nbin, channels, max(map(len, own))))
    return layouts


def _to_read(survey: Survey, layouts: list[Layout], compared: Container[int]) -> list[RunGroup]:
    """The runs of the `compared` observations, and an even sample of those that can show jitter."""
    runs = (run for group in survey.groups for run in group.runs)
    distinct = distinct_observations(survey.groups)
    long = [run for run in runs if len(run) >= MIN_PER_SEGMENT and run.observation in distinct]
    room = np.clip(_SAMPLE_HARMONICS // (layouts[0].npol * layouts[0].nbin // 2), *_SAMPLE_PROFILES)
    share = min(room / len(layouts[0].centres_mhz) / max(sum(map(len, long)), 1), 1)
    places = np.linspace(0, len(long) - 1, int(np.ceil(share * len(long))))
    sampled = {long[round(place)].key for place in places}
    groups = (
        tuple(
            replace(run, is_sampled=run.key in sampled)
            for run in group.runs
            if run.key in sampled or run.observation in compared
        )
        for group in survey.groups
    )
    return [RunGroup(runs) for runs in groups if runs]


def reduce_archives(survey: Survey, bands: Bands, template: Template) -> list[BandData]:
    layouts = _layouts(survey, bands, template)
    task = partial(_reduce_runs, survey.sampling, bands, layouts)
    same: dict[tuple[int, bytes], list[Reduced]] = {}
    groups = _to_read(survey, layouts, compared_observations(survey.groups))
    for _, own in survey.results("Reading", task, groups, bulky=True):
        same.setdefault((own.band, own.key), []).append(own)
    data = [BandData(layout) for layout in layouts]
    for copies in sorted(
        same.values(), key=lambda own: (own[0].run.observation, own[0].means.times[0], own[0].key)
    ):
        data[copies[0].band].runs.append(max(copies, key=lambda own: len(own.subints)))
        data[copies[0].band].copies.append([own.run for own in copies])
    if not all(own.runs for own in data):
        raise JitterError(
            f"too few sub-integrations to train on: 0 of {survey.subints} have a clear pulse; "
            "scrunch them in time"
        )
    return data
