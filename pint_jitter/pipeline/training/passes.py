"""Training's passes over its archives."""

import hashlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial

from pint_jitter.core.training.evolution import choose_spline
from pint_jitter.core.training.jitter_fit import FirstFit
from pint_jitter.core.training.series import MIN_PER_ARCHIVE
from pint_jitter.core.training.zero_point import TrainingTemplate
from pint_jitter.pipeline.survey.archives import Survey
from pint_jitter.pipeline.survey.runs import Run, RunGroup, compared_observations
from pint_jitter.pipeline.training import tasks
from pint_jitter.pipeline.training.tasks import Averaged, Summary

_MAX_RUNS = 512  # in the sample, because each keeps the mean profiles of its channels in memory


@dataclass
class SampledRun:
    """Its `copies` are every run that holds these same profiles."""

    start_mjd: float
    averaged: Averaged
    copies: list[Run]

    @property
    def observation(self) -> int:
        return self.copies[0].observation


class Passes(Survey):
    @cached_property
    def _overlapping(self) -> set[str]:
        """The paths that repeat a run of another's."""
        return set()

    def read_sample(self, template: TrainingTemplate) -> list[SampledRun]:
        """It is read a second time if it shows that a band needs knots."""
        runs = self._read_sample(template)
        by_band = ([run.averaged.segments[b] for run in runs] for b in range(self.sampling.bands))
        splines = tuple(choose_spline(segments, template) for segments in by_band)
        if all(spline.size == 1 for spline in splines):
            return runs
        del runs
        self.sampling = replace(self.sampling, splines=splines)
        return self._read_sample(template)

    def _read_sample(self, template: TrainingTemplate) -> list[SampledRun]:
        """Runs in order of observation and time, until the sample is full."""
        sample: dict[bytes, SampledRun] = {}
        rows, task = 0, partial(tasks.sample_runs, self.sampling, template)
        with closing(self.results("Reading", task, self.groups, bulky=True)) as read:
            for group, found in read:
                # Files that share a run would put the same profiles on both sides of a fold.
                filled = [s for s in found.segments if s and len(s.rows)]
                key = hashlib.sha256(b"".join(s.aligned.tobytes() for s in filled)).digest()
                if key in sample:
                    self._overlapping.add(group.source.path)
                    sample[key].copies.append(found.run)
                elif rows >= tasks.sample_rows(self.sampling, group) or len(sample) >= _MAX_RUNS:
                    break
                elif filled:
                    start = min(segment.times[0] for segment in filled)
                    sample[key] = SampledRun(start, found, [found.run])
                    rows += len(found.run)
        order = sorted((run.observation, run.start_mjd, key) for key, run in sample.items())
        return [sample[key] for _, _, key in order]

    def summarise(
        self,
        template: TrainingTemplate,
        sample: Sequence[SampledRun],
        fits: Sequence[FirstFit],
        *,
        read_on: bool,
    ) -> list[Summary]:
        """For each band, of the sample, and with `read_on` of whatever else there is."""
        compared = (
            compared_observations(self.groups) if read_on else {r.observation for r in sample}
        )
        runs = (run.averaged for run in sample if run.observation in compared)
        totals = tasks.summarise_bands(fits, compared, runs, moments=False)
        sampled = {copy.key for run in sample for copy in run.copies}

        def is_needed(run: Run) -> bool:
            has_jitter = any(fit.has_jitter for fit in fits) and len(run) >= MIN_PER_ARCHIVE
            return run.key not in sampled and (has_jitter or run.observation in compared)

        distinct = (group for group in self.groups if group.source.path not in self._overlapping)
        groups = [
            RunGroup(rest) for group in distinct if (rest := tuple(filter(is_needed, group.runs)))
        ]
        if read_on and groups:
            task = partial(tasks.summarise_runs, self.sampling, template, fits, compared)
            for _, found in self.results("Refining", task, groups):
                for total, more in zip(totals, found, strict=True):
                    total.add(more)
        return totals
