"""The training set: one profile for each sub-integration, with the unusable ones weeded out."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import scipy
from scipy.special import chdtri

from pint_jitter.common.arrays import Array
from pint_jitter.core.fourier import (
    advance,
    bin_response,
    dot,
    parts,
    phasors,
    power,
    resize,
    synthesize,
)
from pint_jitter.core.shape import Evolution
from pint_jitter.core.timing.estimators import DETECTION_SNR
from pint_jitter.core.timing.fixed import fit_fixed
from pint_jitter.core.training.segments import Segment, restore_phases
from pint_jitter.core.training.trend import Groups, Trend, robust_sigma, unwrap

# An offset and a drift leave nothing of fewer sub-integrations than this.
MIN_PER_ARCHIVE = 3
_CLIP = 5.0


@dataclass(frozen=True)
class Series:
    """Row `rows[i]` of segment `labels[i]`, with its unwrapped fixed-template shift."""

    harmonics: Array
    noise: Array
    shifts: Array
    shift_variances: Array
    labels: Array
    rows: Array
    times: Array
    pulses: Array
    fluxes: Array

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, chosen: Array) -> "Series":
        return Series(*(getattr(self, f.name)[chosen] for f in fields(self)))

    def in_long_groups(self) -> "Series":
        if not len(self):
            return self
        groups = Groups(self.labels)
        return self.take(groups.spread(groups.sizes) >= MIN_PER_ARCHIVE)

    def summed(
        self, factor: int, slow: Array, folds: Array, template: Array
    ) -> tuple["Series", Array]:
        """Runs of `factor` rows added as scrunching would add them, and the fold of each.

        The `slow` trend of the shifts is taken out first.
        Jitter that is large or correlated makes this unlike an average of the rows' TOAs.
        """
        keys = np.stack([self.labels, folds, self.rows // factor])
        runs = Groups(np.cumsum(np.diff(keys, prepend=-1).any(0)))
        shares = self.fluxes / runs.total(self.fluxes)
        terms = self.harmonics * phasors(slow, self.harmonics.shape[1], dtype=self.harmonics.dtype)
        terms *= shares[:, None]
        harmonics = np.add.reduceat(terms, runs.starts)
        fit = fit_fixed(harmonics[:, : len(template)], template)
        joined = replace(
            self.take(runs.starts),
            harmonics=harmonics,
            noise=np.add.reduceat(shares**2 * self.noise, runs.starts),
            shifts=fit.shift,
            shift_variances=fit.shift_error**2,
            times=np.add.reduceat(shares * self.times, runs.starts),
            pulses=np.add.reduceat(self.pulses, runs.starts),
        )
        full = runs.sizes > factor / 2
        return joined.take(full), folds[runs.starts][full]

    def trend(self, weights: Array, guide: Array) -> Trend:
        return Trend(self.labels, self.times, weights, guide)

    def timing_weights(self) -> Array:
        """Inverse variances of the fixed-template shifts: radiometer noise plus robust jitter."""
        scatter = self.trend(self.pulses, self.shifts).normalised(self.shifts)
        jitter = robust_sigma(scatter) ** 2 - np.median(self.shift_variances * self.pulses)
        floor = 0.1 * np.median(self.shift_variances)
        return 1 / (max(jitter, 0) / self.pulses + self.shift_variances + floor)


def join_segments(
    segments: Sequence[Segment], reference: Array, nbin: int, evolution: Evolution | None = None
) -> Series:
    """Join segments at `nbin` bins, without nulls and without TOAs on the wrong peak."""
    count = (nbin - 1) // 2
    harmonics = np.concatenate(
        [restore_phases(s, evolution, count) * bin_response(count, nbin, s.nbin) for s in segments],
        dtype=np.complex64,
    )
    fit = fit_fixed(harmonics[:, : nbin // 4], resize(reference, nbin // 4))
    upper = harmonics[:, nbin // 4 :]
    series = Series(
        harmonics,
        power(upper) / (2 * upper.shape[1]) + 1e-14 * power(reference),
        fit.shift,
        fit.shift_error**2,
        np.repeat(np.arange(len(segments)), [len(s.rows) for s in segments]),
        *(
            np.concatenate([getattr(s, n) for s in segments])
            for n in ("rows", "times", "pulses", "fluxes")
        ),
    )
    series = series.take(fit.snr > DETECTION_SNR).in_long_groups()
    if not len(series):
        return series
    series = replace(series, shifts=unwrap(series.shifts, series.labels, series.times))
    for _ in range(50):
        # One wild TOA drags its archive's trend along, so only the worst go in each round.
        trend = series.trend(series.timing_weights(), series.shifts)
        size = np.abs(trend.normalised(series.shifts))
        worst = trend.groups.spread(np.maximum.reduceat(size, trend.groups.starts))
        wild = (size > _CLIP * np.maximum(robust_sigma(size), 1.0)) & (size > 0.8 * worst)
        series = series.take(~wild).in_long_groups()
        if not wild.any() or not len(series):
            break
    return series


def _residuals(series: Series, count: int) -> tuple[Array, Array]:
    """The median profile, and each aligned profile's difference from it."""
    aligned = advance(series.harmonics[:, :count], series.shifts)
    centre = np.median(parts(aligned), 0).view(complex)
    scale = np.maximum(dot(aligned, centre) / power(centre), 1e-3)
    return centre, aligned / scale[:, None] - centre


def noise_ratio(series: Series, nbin: int) -> float:
    """The true noise over `Series.noise`, which comes from the top half of the spectrum.

    Correlated bins lower that half, and an unresolved pulse raises it. Noise fills the turn
    while jitter sits on the pulse, so the median over phase measures the noise alone.
    """
    count = nbin // 4
    upper = _residuals(series, count)[1] * (np.arange(count) >= count // 2)
    profiles = synthesize(upper / np.sqrt(series.noise)[:, None], nbin)
    levels = np.mean(profiles**2, 0) / (4 * (count - count // 2))
    # The median of a chi-squared lies below its mean, and removing the centre takes a profile.
    freedom = len(series) - 1
    return max(float(np.median(levels)) * len(series) / chdtri(freedom, 0.5), 0.1)


def useful_harmonics(series: Series, nbin: int, ratio: float) -> int:
    """How many harmonics hold the profile or its jitter, given the noise `ratio`."""
    count = nbin // 4
    centre, residuals = _residuals(series, count)
    # The median of an exponential variable is log 2 times its mean.
    excess = np.median(np.abs(residuals) ** 2 / (2 * series.noise[:, None]), 0) / np.log(2)
    mean_noise = np.pi * ratio * np.median(series.noise) / len(series)
    has_profile = scipy.ndimage.uniform_filter1d(np.abs(centre) ** 2 / mean_noise, 5) > 5
    has_jitter = scipy.ndimage.uniform_filter1d(excess / ratio, 5) > 1.1 + 3.5 / np.sqrt(
        len(series)
    )
    # The useful band ends at the first long gap, so that a tone far above it is left out.
    useful = np.flatnonzero(has_profile | has_jitter)
    ends = useful[np.diff(useful, append=10 * count) > np.maximum(8, useful / 2)]
    return min(max(int(ends[0]) + 2 if len(ends) else 0, 4), count)


def has_usual_shape(series: Series, count: int) -> Array:
    """Which profiles have shapes like the rest, so that interference cannot steer training."""
    residuals = parts(_residuals(series, count)[1])
    size = np.sum(residuals**2, 1)
    pulse_power = np.median(np.maximum(size - 2 * count * series.noise, 0) * series.pulses)
    # With unit rows no outlier can take over an axis, but each still stands out along its own.
    unit = residuals / np.sqrt(size + 1e-300)[:, None]
    axes = np.linalg.eigh(unit.T @ unit)[1][:, ::-1][:, : min(12, len(series) // 5)]
    scores = residuals @ axes
    typical = np.maximum(robust_sigma(scores * np.sqrt(series.pulses)[:, None]) ** 2, 0)
    inside = np.sum(scores**2 / (typical / series.pulses[:, None] + series.noise[:, None]), 1)
    rest = np.maximum(size - np.sum(scores**2, 1), 0)
    rest /= 2 * count * series.noise + 0.01 * pulse_power / series.pulses
    keep = np.ones(len(series), bool)
    for distance in (inside, rest):
        log = np.log(distance + 1e-300)
        log -= np.median(log)
        keep &= log < max(np.log(4), 4.5 * float(robust_sigma(log)))
    return keep
