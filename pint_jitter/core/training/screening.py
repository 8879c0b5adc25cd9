"""Choose the profiles and harmonics to train on: step 2 of "Training" in docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from scipy.special import chdtri

from pint_jitter.common.arrays import Array, as_slice
from pint_jitter.common.errors import JitterError
from pint_jitter.core.gaussian.trend import Groups, robust_sigma
from pint_jitter.core.shapes.fourier import advance, dot, parts, power, separate, synthesize
from pint_jitter.core.shapes.model import (
    MAX_MODEL_BINS,
    MIN_MODEL_BINS,
    MIN_OBSERVATIONS,
    Components,
    Evolution,
)
from pint_jitter.core.shapes.smooth import leading_axes
from pint_jitter.core.shapes.spline import Spline
from pint_jitter.core.training.denoising import without_noise
from pint_jitter.core.training.evolution import channel_scale, fit_evolution
from pint_jitter.core.training.principal import Decomposition
from pint_jitter.core.training.segments import Segment
from pint_jitter.core.training.series import (
    MIN_PER_ARCHIVE,
    WILD_SIGMAS,
    Series,
    TopHalf,
    join_segments,
    on_trends,
)
from pint_jitter.core.training.zero_point import TrainingTemplate

_MIN_FREEDOM = 28  # beyond each archive's offset and drift: ten folds of three for one archive
# Over the noise's power, what five harmonics of noise almost never reach: in the mean profile,
# and (as 1.1 + this over the root of their number) in the profiles' scatter.
_PROFILE_POWER, _JITTER_POWER = 5, 3.5
# An unusual shape is this many robust sigma out in log distance, and twice as far as the median.
_UNUSUAL_SIGMAS, _UNUSUAL_POWER = 4.5, 4


class TooFewSubintegrations(JitterError):
    """There is too little to learn the jitter from. Whole observations may still serve."""


@dataclass(frozen=True)
class TrainingSet:
    """Profiles of `nbin` bins that can be scored, of which the `usual` ones can be trained on.

    The model's profiles have `count` terms, and `scrunched` ones have no jitter to learn from.
    """

    series: Series
    usual: Array
    template: TrainingTemplate
    nbin: int
    count: int
    evolution: Evolution
    spline: Spline
    channel_scale: float
    top: TopHalf
    scrunched: bool

    @cached_property
    def sample(self) -> Series:
        """The usual profiles, with only the model's harmonics."""
        series = replace(self.series, profiles=self.series.profiles[..., : self.count])
        return _to_align(series.take(self.usual), scrunched=self.scrunched)


def _to_align(series: Series, *, scrunched: bool) -> Series:
    """Scrunched profiles are aligned each on its own TOA, and no bright one outweighs the rest."""
    if not scrunched:
        return series
    variances = np.maximum(series.shift_variances, np.median(series.shift_variances))
    return replace(series, labels=np.arange(len(series)), shift_variances=variances)


def _column_medians(values: Array) -> Array:
    """Sorting contiguous rows takes a fifth of the time of NumPy's own."""
    rows = values.T.copy()
    rows.sort()
    return (rows[:, (len(values) - 1) // 2] + rows[:, len(values) // 2]) / 2


def _residuals(series: Series, count: int) -> tuple[Array, Array]:
    """A median profile, and each aligned profile's difference from that of its back end."""
    aligned = advance(series.harmonics[:, :count], series.shifts, series.npol)
    names, sizes = np.unique(series.back_ends, return_counts=True)
    for name in names[np.argsort(sizes, kind="stable")]:
        rows = as_slice(np.flatnonzero(series.back_ends == name))
        centre = _column_medians(parts(aligned[rows])).view(complex)
        aligned[rows] /= np.maximum(dot(aligned[rows], centre) / power(centre), 1e-3)[:, None]
        aligned[rows] -= centre
    return centre, aligned


def _mean_profile(series: Series, template: Array) -> Array:
    """At the template's phase and scale, and as far up the spectrum as it is more than noise."""
    aligned = advance(series.harmonics, series.shifts, series.npol)
    shares = 1 / np.maximum(series.noise, np.median(series.noise))
    shares /= shares @ dot(aligned[:, : len(template)], template) / power(template)
    return without_noise(shares @ aligned, shares**2 @ series.noise, series.npol)


def _noise_ratio(series: Series, nbin: int) -> float:
    """The true noise over `Series.noise`, which comes from the top half of the spectrum.

    Correlated bins lower that half, and an unresolved pulse raises it. Noise fills the turn
    while jitter sits on the pulse, so the median over phase measures the noise alone.
    """
    count, npol = nbin // 4, series.npol
    upper = separate(_residuals(series, npol * count)[1], npol) * (np.arange(count) >= count // 2)
    upper *= series.noise[:, None, None] ** -0.5
    pieces = np.array_split(upper, len(upper) // 256 + 1)
    levels = sum(np.sum(synthesize(piece, nbin) ** 2, 0) for piece in pieces)
    levels = levels / (4 * (count - count // 2) * len(series))
    # The median of a chi-squared lies below its mean, and removing the centre takes a profile.
    freedom = len(series) - 1
    return max(float(np.median(levels)) * len(series) / chdtri(freedom, 0.5), 0.1)


def _useful_harmonics(series: Series, nbin: int, ratio: float) -> int:
    """How many harmonics hold the profile or its jitter, given the noise `ratio`."""
    count, npol = nbin // 4, series.npol
    centre, residuals = _residuals(series, npol * count)
    # The median of an exponential variable is log 2 times its mean.
    excess = _column_medians(np.abs(residuals) ** 2 / (2 * series.noise[:, None])) / np.log(2)
    mean_noise = np.pi * ratio * np.median(series.noise) / len(series)
    profile = scipy.ndimage.uniform_filter1d(separate(np.abs(centre) ** 2 / mean_noise, npol), 5)
    scatter = scipy.ndimage.uniform_filter1d(separate(excess / ratio, npol), 5)
    has_jitter = scatter > 1.1 + _JITTER_POWER / np.sqrt(len(series))
    # The useful band ends at the first long gap, so that a tone far above it is left out.
    useful = np.flatnonzero(np.any((profile > _PROFILE_POWER) | has_jitter, 0))
    ends = useful[np.diff(useful, append=10 * count) > np.maximum(8, useful / 2)]
    return min(max(int(ends[0]) + 2 if len(ends) else 0, 4), count)


def has_usual_shape(series: Series, count: int, *, keep_shared: bool = False) -> Array:
    """Which profiles have shapes like the rest, so that interference cannot steer training.

    With `keep_shared`, a large change passes if most of it is of shapes that other profiles show.
    """
    if len(series) < MIN_OBSERVATIONS:
        return np.ones(len(series), bool)
    residuals = parts(_residuals(series, count)[1])
    size = np.sum(residuals**2, 1)
    pulse_power = np.median(np.maximum(size - 2 * count * series.noise, 0) * series.pulses)
    # With unit rows no outlier can take over an axis, but each still stands out along its own.
    unit = residuals / np.sqrt(size + 1e-300)[:, None]
    axes = leading_axes(unit, min(12, len(series) // 5, 2 * count))[1].T
    scores = residuals @ axes
    typical = np.maximum(robust_sigma(scores * np.sqrt(series.pulses)[:, None]) ** 2, 0)
    inside = np.sum(scores**2 / (typical / series.pulses[:, None] + series.noise[:, None]), 1)
    rest = np.maximum(size - np.sum(scores**2, 1), 0)
    rest /= 2 * count * series.noise + 0.01 * pulse_power / series.pulses
    keep = np.ones(len(series), bool)
    for distance in (inside, rest):
        log = np.log(distance + 1e-300)
        log -= np.median(log)
        keep &= log < max(np.log(_UNUSUAL_POWER), _UNUSUAL_SIGMAS * float(robust_sigma(log)))
    if keep_shared:
        shares = (unit @ axes) ** 2
        keep |= np.sum(shares * (shares < shares.sum(0) / 2), 1) > 1 / 2
    return keep


def has_expected_shape(found: Decomposition, known: Components) -> Array:
    """The same for the profiles of one segment, however few, given the sample's components."""
    size = np.sum((found.change - _column_medians(found.change)) ** 2, 1)
    noise = found.change.shape[1] * found.noise
    return size < WILD_SIGMAS**2 * known.variances.sum() / found.pulses + _UNUSUAL_POWER * noise


def spare_rows(series: Series) -> int:
    """Those left once each segment has its offset and drift."""
    return len(series) - 2 * len(np.unique(series.labels))


def _require_enough(series: Series | None, given: int, *, scrunched: bool) -> None:
    usable = len(series) if series else 0
    if scrunched and usable < MIN_OBSERVATIONS:
        raise JitterError(
            f"too few observations to train on: {usable} of {given} profiles have a clear pulse, "
            f"and at least {MIN_OBSERVATIONS} are needed. Add archives, or scrunch faint ones"
        )
    needed = _MIN_FREEDOM + (usable - spare_rows(series) if series else 2)
    if not scrunched and usable < needed:
        raise TooFewSubintegrations(
            f"too few sub-integrations to train on: {usable} of {given} are usable, and at least "
            f"{needed} are needed. A usable one has a clear pulse and shares its observation with "
            f"{MIN_PER_ARCHIVE - 1} others. Add archives, scrunch less in time, or scrunch faint "
            "channels in frequency"
        )


def screen(
    offered: Sequence[Segment | None],
    template: TrainingTemplate,
    given: int,
    components: int | None,
    harmonics: int | None,
    *,
    scrunched: bool = False,
) -> TrainingSet:
    """Also checks the user's overrides.

    Profiles that are `scrunched` need no others in their segment, and follow no trend.
    """

    def usable(evolution: Evolution | None = None, top: TopHalf | None = None) -> Series:
        series = join_segments(segments, template.harmonics, nbin, template.npol, evolution, top)
        series = series if scrunched else on_trends(series)
        _require_enough(series, given, scrunched=scrunched)
        return series

    labels = np.flatnonzero([s is not None and len(s.rows) for s in offered])
    segments = [s for s in offered if s is not None and len(s.rows)]
    if not segments:
        _require_enough(None, given, scrunched=scrunched)
    nbin = min(MAX_MODEL_BINS, *(s.nbin for s in segments))
    if nbin < MIN_MODEL_BINS:
        raise JitterError(f"training needs profiles of at least {MIN_MODEL_BINS} bins, not {nbin}")
    template = replace(template, harmonics=template.lower(nbin))
    top, npol = TopHalf(_mean_profile(usable(), template.harmonics)), template.npol
    series = usable(top=top)
    ratio = _noise_ratio(series, nbin)
    count = _useful_harmonics(series, nbin, ratio) if harmonics is None else harmonics
    if not 2 <= count <= nbin // 4:
        raise JitterError(f"the number of harmonics must be from 2 to {nbin // 4}, not {count}")
    count *= npol
    most = min(2 * count - 2 - 12 * (npol > 1), len(series) // 2)
    if components is not None and not 0 <= components <= most:
        raise JitterError(f"these data allow 0 to {most} components, not {components}")
    evolution = fit_evolution(segments, template.harmonics[:count], npol)
    series = usable(evolution, top := replace(top, ratio=ratio))
    series = replace(series, labels=labels[series.labels])
    usual = has_usual_shape(series, count)
    if not scrunched:
        usual &= Groups(series.labels).total(usual.astype(int)) >= MIN_PER_ARCHIVE
    _require_enough(series.take(usual), given, scrunched=scrunched)
    band = evolution, segments[0].spline, channel_scale(segments)
    return TrainingSet(series, usual, template, nbin, count, *band, top, scrunched)
