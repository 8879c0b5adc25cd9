"""Sum sub-integrations in time, and align the sums with a portrait in delay and in DM."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.trend import robust_trend
from pint_jitter.core.polarisation import jones
from pint_jitter.core.portrait.calibration import segment_jones
from pint_jitter.core.portrait.wavelets import shrunk
from pint_jitter.core.shapes.fourier import advance, dot, power, wrap
from pint_jitter.core.shapes.stokes import transform
from pint_jitter.core.timing.plain.fixed import CURVATURE_SNR, DETECTION_SNR, fit_fixed
from pint_jitter.core.timing.plain.wideband import Channels, Line, fit_dispersion

_DRIFT_SNR = 8  # of a typical part of a run; the shifts of fainter ones may be noise
_SUB_BANDS = 16  # in which a DM is fitted; more would be fainter, and take longer to search
# A change of shape moves a TOA as noise does that has its power in about this many dimensions.
_CHANGE_DIMENSIONS = 10
_NOISE_SIGMAS = 4  # by which a residual's power must pass that of its noise to count against it
# A profile counts in full up to this times the usual departure, or the portrait would be drawn to
# a few epochs that are alike. At this share of that weight it is left out.
_ORDINARY, _LEAST_WEIGHT = 4, 0.15


@dataclass(frozen=True)
class Epoch:
    """Dedispersed `harmonics` (channels, H), of which only those with data are kept.

    `dm_delays` are what one unit of DM adds to each, in turns, and `dm` is the header's.
    """

    harmonics: Array
    frequencies_mhz: Array
    dm_delays: Array
    dm: float
    npol: int

    @property
    def intensity(self) -> Array:
        return self.harmonics[:, :: self.npol]


def median_noise(harmonics: Array) -> Array:
    """That of harmonics (..., K) of which fewer than half hold anything else."""
    return np.median(np.abs(harmonics) ** 2, -1).astype(float) / np.log(4) + 1e-14 * power(
        harmonics
    )


def outline(profile: Array) -> Array:
    """What stands above the noise in the harmonics of one polarisation."""
    noise = float(median_noise(profile[len(profile) // 2 :]) + 1e-14 * power(profile) + 1e-300)
    return shrunk(profile, noise, 1)


def _drift(rows: Array, times: Array) -> Array:
    """The slow trend in the shifts of `rows` (n, K), from the shortest parts that show a pulse."""
    size = 1
    while 2 * size < len(rows):
        starts = np.arange(0, len(rows), size)
        parts, when = np.add.reduceat(rows, starts), np.add.reduceat(times, starts)
        when /= np.diff(starts, append=len(rows))
        # The whole sum is the better guide, unless the drift has smeared it away.
        guides = (outline(each) for each in (rows.sum(0), parts[np.argmax(power(parts))]))
        fits = [fit_fixed(parts, guide) for guide in guides if guide.any()]
        fit = max(fits, key=lambda fit: np.median(fit.snr), default=None)
        if fit and np.median(fit.snr) > _DRIFT_SNR:
            weights = 1.0 * (fit.snr > DETECTION_SNR) + 1e-6
            trend = np.interp(
                times, when, robust_trend(fit.shift, weights, np.zeros(len(parts), int), when)
            )
            return trend - np.median(trend)
        size *= 4
    return np.zeros(len(rows))


def sum_in_time(
    harmonics: Array, valid: Array, times: Array, frequencies_mhz: Array, npol: int
) -> tuple[Array, Array]:
    """Of `harmonics` (n, channels, H), without their drift, and the channels that have any.

    A profile with more power than is usual in its channel counts for less.
    """
    channels = np.flatnonzero(valid.any(0))
    channels = channels[np.argsort(frequencies_mhz[channels], kind="stable")]
    valid = valid[:, channels]
    harmonics = np.where(valid[..., None], harmonics[:, channels], 0)
    sizes = np.where(valid, power(harmonics), np.nan)
    weights = np.nan_to_num(1 / np.maximum(sizes, np.nanmedian(sizes, 0)))
    rows = np.einsum("nc,nck->nk", weights**0.5, harmonics[..., ::npol])
    drift = _drift(rows, times)
    # A drift that interference made up would smear the pulse.
    drift *= power(advance(rows, drift).sum(0)) > power(rows.sum(0))
    turns = advance(np.ones(harmonics.shape[-1]), drift, npol)
    return np.einsum("nc,nck,nk->ck", weights / weights.sum(0), harmonics, turns), channels


class Departure(NamedTuple):
    """The power that a portrait leaves of a typical profile, beyond the noise.

    A change of shape keeps in step with the pulse's power, and baseline ripple with the noise.
    """

    over_pulse: float
    over_noise: float


@dataclass(frozen=True)
class AlignedEpoch:
    """`profiles` (channels, H) at the portrait's phase and scale, having had these `scales`.

    They have `noise`, and count with `weights`, which are 0 for those that are `rejected`.
    The epoch came late by `delay`, and had this `dm`.
    """

    profiles: Array
    frequencies_mhz: Array
    scales: Array
    noise: Array
    weights: Array
    rejected: Array
    departure: Departure
    delay: float
    dm: float
    header_dm: float


def _delay_and_dm(epoch: Epoch, shapes: Array, dm: float) -> tuple[float, float] | None:
    """Against the `shapes` (channels, K) of the intensity, starting from this offset of the DM."""
    data = advance(epoch.intensity[:, : shapes.shape[1]], dm * epoch.dm_delays)
    weights = (
        fit_fixed(data, shapes).noise ** -0.5
    )  # A dead channel has little noise, and no pulse.
    labels = np.arange(len(data)) * min(_SUB_BANDS, len(data)) // len(data)
    shares = (labels == np.unique(labels)[:, None]) * weights
    shares /= shares.sum(1, keepdims=True)
    bands, templates = shares @ data, shares @ shapes
    own = fit_fixed(bands, templates)
    aligned, dm_delays = advance(bands, own.shift), shares @ epoch.dm_delays
    fit = fit_dispersion(Channels(own.shift, own.shift_error, dm_delays, aligned, templates))
    if fit and (line := fit[0]).has_dm:
        return float(line.for_delay(0.0) @ line.delays), dm + float(line.for_dm @ line.delays)
    whole = fit_fixed((weights @ data)[None], weights @ shapes)
    return (float(whole.shift[0]), dm) if whole.snr[0] > DETECTION_SNR else None


def _calibrated(aligned: Array, shapes: Array, epoch: Epoch) -> tuple[Array, Array]:
    """Turned to the portrait's frame and aligned again, with the delay and the DM that took.

    The boosts are left to average out, or the seed's would stay in the total intensity.
    """
    band = segment_jones(aligned, np.ones(len(aligned), bool), shapes, epoch.frequencies_mhz)
    turns = jones.to_matrices(jones.to_parameters(band.matrices[0]) * np.repeat([0, 1], 3))
    turned = transform(aligned, jones.inverse(turns))
    bright = fit_fixed(turned[:, : shapes.shape[1]], shapes, epoch.npol).snr > CURVATURE_SNR
    if bright.mean() <= 0.5:
        return turned, np.zeros(2)
    line = Line(wrap(band.shifts[0]), bright * band.weights[0], epoch.dm_delays)
    more = np.array([line.for_delay(0.0), line.for_dm]) @ line.delays
    return advance(turned, line.fitted, epoch.npol), more


def align_epoch(epoch: Epoch, shapes: Array, dm: float, usual: Departure) -> AlignedEpoch | None:
    """With the portrait's `shapes` (channels, H), or None if it shows no pulse.

    `dm` is where the search starts, and `usual` the departure of a typical epoch.
    """
    npol, count = epoch.npol, max(shapes.shape[1] // epoch.npol // 2, 2)
    if not (found := _delay_and_dm(epoch, shapes[:, : npol * count : npol], dm - epoch.dm)):
        return None
    delay, offset = found
    aligned = advance(epoch.harmonics[:, : shapes.shape[1]], delay + offset * epoch.dm_delays, npol)
    lower = shapes[:, : npol * count]
    if npol > 1 and lower.reshape(-1, npol)[:, 1:].any():
        aligned, more = _calibrated(aligned, lower, epoch)
        delay, offset = delay + more[0], offset + more[1]
    scales = dot(aligned[:, : npol * count], lower) / power(lower)
    left = aligned[:, : npol * count] - scales[:, None] * lower
    # A portrait of few epochs has some of their noise, which would go missing from the residuals.
    upper = (aligned - scales[:, None] * shapes)[:, npol * count :]
    noise = np.maximum(median_noise(left), median_noise(upper) if upper.size else 0)
    noise += 1e-14 * power(aligned)
    changes = power(left) - 2 * npol * count * noise
    # The median of this many powers is 2.9 times as uncertain as their mean, in its square.
    clear = changes - _NOISE_SIGMAS * 2 * noise * np.sqrt(npol * count)
    variances = (
        noise + np.maximum(usual.over_pulse * scales**2, clear / _ORDINARY) / _CHANGE_DIMENSIONS
    )
    ordinary = np.maximum(usual.over_pulse * scales**2, usual.over_noise * noise)
    rejected = noise + ordinary / _CHANGE_DIMENSIONS < _LEAST_WEIGHT * variances
    weights = np.maximum(scales, 0) ** 2 / variances * ~rejected
    over_pulse = weights @ (changes / (scales**2 + 1e-300)) / (weights.sum() + 1e-300)
    departure = Departure(over_pulse, float(np.median(changes / noise)))
    divisors = np.where(scales > 0, scales, np.inf)
    return AlignedEpoch(
        (aligned / divisors[:, None]).astype(np.complex64),
        epoch.frequencies_mhz,
        np.maximum(scales, 0),
        noise / divisors**2,
        weights,
        rejected,
        departure,
        float(wrap(np.array(delay))),
        epoch.dm + offset,
        epoch.dm,
    )
