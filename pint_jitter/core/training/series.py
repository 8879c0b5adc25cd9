"""The training set: one profile for each sub-integration, with the unusable ones weeded out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.gaussian.trend import Groups, Trend, robust_sigma, unwrap
from pint_jitter.core.shapes.fourier import bin_response, phasors, power, resize
from pint_jitter.core.shapes.model import Evolution
from pint_jitter.core.timing.corrected.noise_level import white_noise
from pint_jitter.core.timing.plain.fixed import DETECTION_SNR
from pint_jitter.core.timing.plain.matrix import fit_template
from pint_jitter.core.training.evolution import restore_phases
from pint_jitter.core.training.segments import Segment

# An offset and a drift leave nothing of fewer sub-integrations than this.
MIN_PER_ARCHIVE = 3
WILD_SIGMAS = 5.0  # from the trend; Gaussian jitter passes it once in two million profiles
_NEAR_WORST = 0.8  # of an archive's worst; one wild TOA seldom drags another this far


@dataclass(frozen=True)
class Series:
    """Row `rows[i]` of segment `labels[i]`, with its unwrapped fixed-template shift.

    `profiles`, `noises` and `fluxes` have a second axis of sums, as in `Segment`.
    """

    profiles: Array
    noises: Array
    shifts: Array
    shift_variances: Array
    labels: Array
    rows: Array
    times: Array
    pulses: Array
    fluxes: Array
    back_ends: Array
    npol: int

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def harmonics(self) -> Array:
        """Of the whole band."""
        return self.profiles[:, 0]

    @property
    def noise(self) -> Array:
        return self.noises[:, 0]

    @property
    def knots(self) -> slice:
        """Which sums are those of the knots. With none, the whole band stands for one."""
        return slice(min(self.profiles.shape[1] - 1, 1), None)

    @property
    def at_knots(self) -> Array:
        return self.profiles[:, self.knots]

    @property
    def knot_noise(self) -> Array:
        """It is infinite where a knot has no channels."""
        return np.where(self.fluxes > 0, self.noises, np.inf)[:, self.knots]

    def shares_in(self, groups: Groups) -> Array:
        """Each row's (n, sums) in its group's mean, as scrunching would weight it."""
        fluxes = np.where(groups.total(self.fluxes) > 0, self.fluxes, self.fluxes[:, :1])
        return fluxes / groups.total(fluxes)

    def take(self, chosen: Array) -> "Series":
        return self if chosen.dtype == bool and chosen.all() else take_rows(self, chosen)

    def with_profiles(self, profiles: Array, template: Array) -> "Series":
        """The same rows with other profiles, and their plain fits."""
        fit = take_rows(fit_template(profiles[:, :1], template, self.npol), (slice(None), 0))
        return replace(
            self, profiles=profiles, shifts=fit.shift, shift_variances=fit.shift_error**2
        )

    def in_long_groups(self) -> "Series":
        if not len(self):
            return self
        groups = Groups(self.labels)
        return self.take(groups.spread(groups.sizes) >= MIN_PER_ARCHIVE)

    def summed(
        self, factor: int, slow: Array, folds: Array, template: Array
    ) -> tuple["Series", Array]:
        """Runs of `factor` rows added as scrunching would add them, and the fold of each.

        The `slow` trend of the shifts is taken out first. Jitter that is large or correlated
        makes this unlike an average of the rows' TOAs.
        """
        keys = np.stack([self.labels, folds, self.rows // factor])
        runs = Groups(np.cumsum(np.diff(keys, prepend=-1).any(0)))
        shares = self.shares_in(runs)
        terms = phasors(slow, self.harmonics.shape[1], self.npol, dtype=self.harmonics.dtype)
        terms = self.profiles * terms[:, None]
        terms *= shares[..., None]
        joined = replace(
            self.take(runs.starts).with_profiles(np.add.reduceat(terms, runs.starts), template),
            noises=np.add.reduceat(shares**2 * self.noises, runs.starts),
            fluxes=np.add.reduceat(self.fluxes, runs.starts),
            times=np.add.reduceat(shares[:, 0] * self.times, runs.starts),
            pulses=np.add.reduceat(self.pulses, runs.starts),
        )
        full = runs.sizes > factor / 2
        return joined.take(full), folds[runs.starts][full]

    def trend(self, weights: Array, guide: Array, rows: Array | slice = slice(None)) -> Trend:
        return Trend(self.labels[rows], self.times[rows], weights, guide)

    def timing_weights(self) -> Array:
        """Inverse variances of the fixed-template shifts: radiometer noise plus robust jitter."""
        scatter = self.trend(self.pulses, self.shifts).normalised(self.shifts)
        jitter = robust_sigma(scatter) ** 2 - np.median(self.shift_variances * self.pulses)
        floor = 0.1 * np.median(self.shift_variances)
        return 1 / (max(jitter, 0) / self.pulses + self.shift_variances + floor)


@dataclass(frozen=True)
class TopHalf:
    """How the top half of the spectrum gives the noise.

    The pulse may reach it, as it does in the `mean` profile (H,). The true noise is `ratio` times
    that of what is left.
    """

    mean: Array
    ratio: float = 1.0


def join_segments(
    segments: Sequence[Segment],
    template: Array,
    nbin: int,
    npol: int,
    evolution: Evolution | None = None,
    top: TopHalf | None = None,
) -> Series:
    """Join segments at `nbin` bins, without nulls."""
    count, lower = npol * ((nbin - 1) // 2), npol * (nbin // 4)
    ends = np.cumsum([len(segment.rows) for segment in segments])
    harmonics = np.empty((ends[-1], segments[0].aligned.shape[1], count), np.complex64)
    for segment, part in zip(segments, np.split(harmonics, ends[:-1]), strict=True):
        response = bin_response(count, nbin, segment.nbin, npol)
        np.multiply(restore_phases(segment, evolution, count, npol), response, out=part)
    fit = take_rows(fit_template(harmonics[:, :1], resize(template, lower), npol), (slice(None), 0))
    upper, ratio = harmonics[..., lower:], top.ratio if top else 1.0
    if top:
        pulse = phasors(-fit.shift, count - lower, npol, first=nbin // 4 + 1, dtype=upper.dtype)
        pulse *= top.mean[lower:]
        pulse *= fit.amplitude[:, None]
        upper = upper - pulse[:, None]
    carried = {
        name: np.concatenate([getattr(segment, name) for segment in segments])
        for name in ("rows", "times", "pulses", "fluxes")
    }
    labels = np.repeat(np.arange(len(segments)), [len(s.rows) for s in segments])
    series = Series(
        harmonics,
        ratio * (white_noise(upper, npol) + 1e-14 * power(template)),
        fit.shift,
        fit.shift_error**2,
        labels,
        back_ends=np.array([segment.back_end for segment in segments])[labels],
        npol=npol,
        **carried,
    )
    return series.take(fit.snr > DETECTION_SNR)


def on_trends(series: Series) -> Series:
    """The rows that follow their segment's trend, so none on the wrong peak, unwrapped along it."""
    series = series.in_long_groups()
    if not len(series):
        return series
    series = replace(series, shifts=unwrap(series.shifts, series.labels, series.times))
    for _ in range(50):
        # One wild TOA drags its archive's trend along, so only the worst go in each round.
        trend = series.trend(series.timing_weights(), series.shifts)
        size = np.abs(trend.normalised(series.shifts))
        worst = trend.groups.spread(np.maximum.reduceat(size, trend.groups.starts))
        limit = WILD_SIGMAS * np.maximum(robust_sigma(size), 1.0)
        wild = size > np.maximum(limit, _NEAR_WORST * worst)
        series = series.take(~wild).in_long_groups()
        if not wild.any() or not len(series):
            break
    return series
