"""Build a portrait from archives: "Method" in docs/portraits.md.

A sample is held in memory until the portrait settles. Then every archive is aligned with it.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before its threads are limited)

from pint_jitter.archives.archive import Source
from pint_jitter.archives.dispersion import dispersion_delay
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError, naming_file
from pint_jitter.core.portrait.epochs import AlignedEpoch, Epoch, sum_in_time
from pint_jitter.core.portrait.stack import SAMPLE, Cells, SmoothPortrait, Stack, converge
from pint_jitter.core.portrait.zeros import Zeros, own_zeros, tied_zeros
from pint_jitter.core.shapes.fourier import advance, separate, synthesize, without_baseline
from pint_jitter.core.shapes.model import MAX_MODEL_BINS
from pint_jitter.core.shapes.template import Template
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.survey.archives import Survey
from pint_jitter.pipeline.survey.facts import Sampling
from pint_jitter.pipeline.survey.profiles import read_runs
from pint_jitter.pipeline.survey.runs import RunGroup
from pint_jitter.pipeline.template.portrait import Portrait
from pint_jitter.pipeline.workers import ONE_THREAD

MAX_PORTRAIT_CHANNELS = 2**14
_CHANNELS = 64  # that are read: several to each wave of the polynomials
_SAMPLE_HARMONICS = 2**23  # at most, which fill 67 MB


@dataclass(frozen=True)
class _Band:
    """The portrait's channels, which are dedispersed to their centre."""

    centre_mhz: float
    bandwidth_mhz: float
    frequencies_mhz: Array

    def dm_delays(self, frequencies_mhz: Array, period: float) -> Array:
        """In turns, for one unit of DM."""
        delays = dispersion_delay(1.0, frequencies_mhz) - dispersion_delay(1.0, self.centre_mhz)
        return np.nan_to_num(delays / period) * (frequencies_mhz > 0)


def _choose_band(survey: Survey, channels: int | None) -> _Band:
    """The commonest set-up, or if others reach past it or `channels` are given, even ones."""
    setups: dict[tuple[float, float, int], list[Array]] = defaultdict(list)
    for _, facts in survey.originals:
        setups[*facts.setup, len(facts.channels_mhz)].append(facts.channels_mhz)
    centre, bandwidth, count = commonest = max(sorted(setups), key=lambda key: len(setups[key]))
    frequencies, width = np.median(setups[commonest], 0), abs(bandwidth) / count
    low, high = frequencies.min() - width / 2, frequencies.max() + width / 2
    gaps = np.array([low - survey.low_mhz, survey.high_mhz - high]) * (count > 1)
    below, above = np.rint(gaps / (width or np.inf)).clip(0)
    if not (below or above or channels):
        return _Band(centre, bandwidth, frequencies)
    low, high = low - below * width, high + above * width
    count = channels or min(int(count + below + above), MAX_PORTRAIT_CHANNELS)
    return _Band((low + high) / 2, high - low, np.linspace(low, high, 2 * count + 1)[1::2])


def _epochs(sampling: Sampling, band: _Band, group: RunGroup) -> Iterator[Epoch]:
    """A task: one for each run that has data."""
    npol = sampling.reading.npol
    for run, profiles, headers in read_runs(sampling, group.runs):
        if profiles.valid.any():
            centres = profiles.frequencies_mhz
            sums, kept = sum_in_time(
                profiles.harmonics, profiles.valid, profiles.times, centres, npol
            )
            delays = band.dm_delays(centres[kept], run.parts[0].facts.period)
            yield Epoch(
                sums.astype(np.complex64), centres[kept], delays, float(headers.dms[0]), npol
            )


def _aligned(
    sampling: Sampling, band: _Band, portrait: SmoothPortrait, group: RunGroup
) -> Iterator[AlignedEpoch | None]:
    return map(portrait.align, _epochs(sampling, band, group))


def _read_sample(survey: Survey, band: _Band) -> list[Epoch]:
    task, sample, size = partial(_epochs, survey.sampling, band), [], 0
    with closing(survey.results("Reading", task, survey.groups, bulky=True)) as read:
        for _, epoch in read:
            sample.append(epoch)
            size += epoch.harmonics.size
            if len(sample) >= SAMPLE or size > _SAMPLE_HARMONICS:
                break
    return sample


def _spectrum(cells: Cells, frequencies_mhz: Array) -> Array:
    """The pulse's scale, as a power law through the cells'."""
    if len(cells.scales) < 2 or cells.frequencies_mhz[0] <= 0:
        return np.ones(len(frequencies_mhz))
    index = np.polyfit(
        np.log(cells.frequencies_mhz), np.log(cells.scales), 1, w=np.sqrt(cells.weights)
    )[0]
    return (
        np.maximum(frequencies_mhz, cells.frequencies_mhz[0] / 2) / cells.frequencies_mhz[0]
    ) ** index


def _tied(portrait: SmoothPortrait, cells: Cells, other: Template, dm_delays: Array) -> Zeros:
    frequencies = cells.frequencies_mhz
    with naming_file(other.name):
        if other.nchan > 1 and not np.isfinite(other.frequencies_mhz).all():
            raise JitterError("its channels have no frequencies, so nothing can be tied to it")
        inside = other.covers(frequencies) | (other.nchan == 1)
        if not inside.any():
            raise JitterError("its band does not overlap that of these archives")
        nbin = 2 * (portrait.terms.shape[1] // portrait.npol + 1)
        npol = other.npol
        others = other.at(frequencies[inside]).resampled(nbin).harmonics[:, : npol * (nbin // 4)]
        shapes = portrait.at(frequencies[inside])[:, :: portrait.npol // npol]
        band = (cells.noise * cells.counts)[inside], dm_delays[inside]
        return tied_zeros(shapes, others, *band, npol, other.name)


def build_portrait(
    sources: Sequence[Source],
    reading: Reading,
    listener: Listener,
    executor: Executor | None = None,
    *,
    tie: Template | None = None,
    channels: int | None = None,
    arrays: bool = False,
) -> Portrait:
    """With the zeros of phase and DM of any template to `tie` to. `arrays` is as in `Sampling`."""
    if channels is not None and not 1 <= channels <= MAX_PORTRAIT_CHANNELS:
        raise JitterError(f"a portrait has 1 to {MAX_PORTRAIT_CHANNELS} channels, not {channels}")
    sampling = Sampling(reading, _CHANNELS, arrays, scrunched=True)
    survey, npol = Survey(sources, sampling, None, listener, executor), reading.npol
    facts = [facts for _, facts in survey.originals]
    nbin = min(MAX_MODEL_BINS, *(each.nbin for each in facts))
    period, count = float(np.median([each.period for each in facts])), npol * ((nbin - 1) // 2)
    band = _choose_band(survey, None if channels == 1 else channels)
    stack, used = Stack(survey.low_mhz, survey.high_mhz, count, npol), set()
    with ONE_THREAD:
        first = converge(_read_sample(survey, band), count, survey.low_mhz, survey.high_mhz)
        task = partial(_aligned, sampling, band, first)
        for group, epoch in survey.results("Adding", task, survey.groups, bulky=True):
            if stack.add(epoch):
                used |= {part.source.name for run in group.runs for part in run.parts}
        smooth, cells = stack.smoothed(), stack.cells
    dm_delays = band.dm_delays(cells.frequencies_mhz, period)
    zeros = _tied(smooth, cells, tie, dm_delays) if tie else own_zeros(smooth, stack, dm_delays)

    def placed(harmonics: Array, frequencies_mhz: Array) -> Array:
        """As profiles (channels, npol, bins), at the chosen zeros."""
        delays = zeros.delay + zeros.dm * band.dm_delays(frequencies_mhz, period)
        return synthesize(separate(advance(harmonics, -delays, npol), npol), nbin)

    frequencies = band.frequencies_mhz
    stokes = without_baseline(placed(smooth.at(frequencies), frequencies))
    stokes *= _spectrum(cells, frequencies)[:, None, None]
    stokes /= stokes[:, 0].mean(0).max()
    half = abs(band.bandwidth_mhz) / len(frequencies) / 2
    inside = np.abs(frequencies - frequencies.clip(survey.low_mhz, survey.high_mhz)) <= half
    template = Template(
        "built",
        survey.pulsar,
        band.centre_mhz,
        stokes[:, 0],
        frequencies,
        1.0 * inside,
        smooth=True,
    )
    template = template.with_stokes(stokes)
    left = placed(cells.profiles - smooth.at(cells.frequencies_mhz), cells.frequencies_mhz)
    return Portrait(
        template.scrunched(1) if channels == 1 else template,
        band.bandwidth_mhz,
        period,
        float(np.median(stack.dms) - zeros.dm),
        zeros.of_phase,
        zeros.of_dm,
        len(smooth.terms) - 1,
        tuple(source.name for source, _ in survey.originals if source.name in used),
        tuple(source.name for source, _ in survey.originals if source.name not in used),
        cells.frequencies_mhz,
        left / np.sqrt(2 * nbin * cells.noise)[:, None, None],
    )
