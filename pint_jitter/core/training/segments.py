"""Reduce consecutive sub-integrations of one archive to one profile each, for training."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array, as_slice, join_rows
from pint_jitter.core.gaussian.trend import capped_squares
from pint_jitter.core.polarisation.jones import inverse
from pint_jitter.core.portrait.calibration import drifting_jones, segment_jones
from pint_jitter.core.shapes.fourier import (
    TWO_PI,
    advance,
    derivative,
    dot,
    from_parts,
    parts,
    phasors,
    power,
    resize,
    wrap,
)
from pint_jitter.core.shapes.spline import Spline
from pint_jitter.core.shapes.stokes import STOKES, transform
from pint_jitter.core.timing.plain.band_jones import BandJones
from pint_jitter.core.timing.plain.fixed import FixedFit, fit_fixed, shift_of
from pint_jitter.core.training.knots import BandPower, band_power, no_power
from pint_jitter.core.training.zero_point import TrainingTemplate

_DELAY_SNR = 8  # of a channel's mean; as in timing arrays' cuts, a fainter shift may be noise
_PULSE_SNR = 4  # of a band at a known phase, which noise gives once in 30,000 rows
_EVOLUTION_DEGREE, _CHANNELS_PER_TERM = 3, 4  # of a rough evolution, which only sets the weights
_CACHED = 2**16  # harmonics, which fit in the processor's cache with their temporaries


@dataclass(frozen=True)
class Segment:
    """Profiles (n, sums, H) advanced by their `shifts` and divided by their `fluxes` (n, sums).

    The first sum is of the whole band. If the `spline` has knots, that of the channels nearest to
    each follows, or where there are none, the band's again with no flux.
    `rows` are their indices among those given; the rest had no detectable pulse. Each channel
    has a mean profile in `channel_means`, whose noise is the inverse of `channel_weights`.
    Each channel's pulse comes later than `shifts` by its one of `channel_delays`.
    `channel_scatter` is how far the channels' shifts disagree, over their errors, and NaN for one
    channel. `times` may be in any unit. Four polarisations had the `transformation` (6,) undone,
    which is NaN if each row had its own, and empty for total intensity. With `sloping_jones`, it
    varied across the band.
    """

    aligned: Array
    shifts: Array
    fluxes: Array
    times: Array
    pulses: Array
    rows: Array
    nbin: int
    frequencies_mhz: Array
    channel_weights: Array
    channel_means: Array
    channel_delays: Array
    channel_scatter: float
    transformation: Array
    sloping_jones: bool
    back_end: str
    spline: Spline
    band_power: BandPower

    @property
    def channel_shares(self) -> Array:
        """Those (sums, channels) in each sum."""
        weights = _members(self.spline, self.frequencies_mhz) * self.channel_weights
        weights += ~weights.any(1, keepdims=True) * weights[0]
        return weights / weights.sum(1, keepdims=True)


def _members(spline: Spline, frequencies_mhz: Array) -> Array:
    """Which channels each sum has: (sums, channels)."""
    knots = spline.nearest(frequencies_mhz) == np.arange(len(spline.knots_mhz))[:, None]
    return np.vstack([np.ones(len(frequencies_mhz), bool), knots])


def segment_bounds(count: int, width: int) -> list[tuple[int, int]]:
    """Equal segments that are small in memory and have simple trends, at `width` profiles a row."""
    pieces = -(-count // int(np.clip(4096 // width, 32, 1024)))
    return [(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def _pieces(harmonics: Array) -> list[slice]:
    rows = max(_CACHED // harmonics[0].size, 1)
    return [slice(first, first + rows) for first in range(0, len(harmonics), rows)]


def _over_channels(weights: Array, harmonics: Array) -> Array:
    """Sum (n, channels, H), of double precision, over its second axis."""
    if harmonics.shape[1] == 1:
        return weights * harmonics[:, 0]
    return from_parts((weights[:, None] @ harmonics.view(float))[:, 0])


def _over_time(weights: Array, harmonics: Array) -> Array:
    return _over_channels(np.ascontiguousarray(weights.T), harmonics.swapaxes(0, 1))


def _unit_weights(harmonics: Array, valid: Array) -> Array:
    """Each profile then has the same power, so that no burst or dead channel can dominate."""
    return valid / np.sqrt(np.maximum(power(harmonics), 1e-200))


def _remove_delays(harmonics: Array, weights: Array, template: Array, npol: int) -> Array:
    """Move each channel so that its mean over time lines up with the others', and say how far."""
    if harmonics.shape[1] == 1:
        return np.zeros(1)
    means = _over_time(weights, harmonics[..., : len(template)])
    fit = fit_fixed(means, template, npol)
    clear = fit.snr > _DELAY_SNR
    common = np.angle(np.sum(clear * fit.snr**2 * np.exp(1j * TWO_PI * fit.shift))) / TWO_PI
    delays = np.where(clear, wrap(fit.shift - common), 0)
    harmonics *= phasors(delays, harmonics.shape[-1], npol)
    return delays


def _align(
    harmonics: Array, valid: Array, template: Array, npol: int
) -> tuple[Array, Array, Array]:
    """Take out each sub-integration's shift, and each channel's constant delay.

    The steps share one copy, because workers that each make many soon wait for the memory.
    """
    aligned = harmonics.astype(complex, order="C")
    aligned[~valid] = 0
    quiet = _unit_weights(aligned, valid)
    delays = _remove_delays(aligned, quiet, template, npol)
    shifts = shift_of(_over_channels(quiet, aligned[..., : len(template)]), template, npol)
    aligned *= phasors(shifts[:, None], aligned.shape[-1], npol)
    # A drift smears the channels' means, so their delays are measured again without it.
    return aligned, shifts, delays + _remove_delays(aligned, quiet, template, npol)


def _calibrate(
    harmonics: Array, valid: Array, given: TrainingTemplate, nbin: int, frequencies_mhz: Array
) -> tuple[Array, BandJones]:
    """Undo the Jones matrices of the channels' means, which total intensity first aligns.

    They are against any portrait, or they would take up part of the profile's evolution.
    """
    template = given.lower(nbin)
    harmonics = np.where(valid[..., None], harmonics, 0)
    shifts = _align(harmonics[..., ::STOKES], valid, template[::STOKES], 1)[1]
    quiet = _unit_weights(harmonics, valid)
    shares = quiet / np.maximum(quiet.sum(0), 1e-300)
    means = _over_time(shares, advance(harmonics, shifts[:, None], STOKES))
    shapes = resize(given.at(frequencies_mhz), len(template))
    band = segment_jones(means, valid.sum(0) > 0, shapes, frequencies_mhz)
    return transform(harmonics, inverse(band.matrices[0])), band


def _amplitudes(measured: Array, precision: Array) -> tuple[Array, Array]:
    """Steady amplitudes (n, channels) to weight profiles by, and which rows have a pulse.

    A faint profile's own amplitude is mostly noise, so each is drawn towards the product of its
    channel's and its row's, as far as the scintillation that the data show allows.
    """
    tiny = 1e-300
    gains = np.maximum(np.sum(measured * precision, 0) / (precision.sum(0) + tiny), 0)
    information = precision @ gains**2 + tiny
    levels = (measured * precision) @ gains / information
    smooth = np.maximum(np.outer(levels, gains), 0)
    strength = smooth**2 * precision
    weights = 1 / (1 + strength) ** 2 * strength
    surplus = (measured - smooth) ** 2 * precision - 1
    index = max(np.sum(weights * surplus) / (np.sum(weights * strength) + tiny), 0)
    own = index * strength / (1 + index * strength)
    detected = levels * np.sqrt(information) > _PULSE_SNR
    return np.maximum(smooth + own * (measured - smooth), 0), detected


def _own_noise(lower: Array, template: Array, npol: int, fit: FixedFit, valid: Array) -> Array:
    """The residual's, less what comes of one template serving a profile that evolves.

    That would take all the weight from the edges of a bright band. Whatever is not smooth across
    the band still counts as noise.
    """
    noise, channels = np.where(valid, fit.noise, 1), valid.shape[1]
    if not (degree := min(valid.any(0).sum() // _CHANNELS_PER_TERM, _EVOLUTION_DEGREE)):
        return noise
    scales, size = valid * np.maximum(fit.amplitude, 0), 2 * len(template) - 2
    if npol > 1:  # The fit saw only one mixture of the four in each harmonic.
        noise = np.maximum((power(lower) - scales**2 * power(template)) / size, 1e-4 * noise)
    # A channel that happens to match the template must not decide the others' evolution.
    pull = scales / np.maximum(noise, np.median(noise[valid]))
    weights = scales * pull
    totals = weights.sum(0) + 1e-300
    means = _over_time(pull, lower) / totals[:, None] - template
    terms = np.vander(np.linspace(-1, 1, channels), degree + 1)
    smoother = terms @ np.linalg.pinv(terms * np.sqrt(totals)[:, None]) * np.sqrt(totals)
    smooth = smoother @ means
    along = np.vecdot(lower.view(float), parts(smooth)) - scales * dot(smooth, template)
    explained = scales * (2 * along - scales * power(smooth)) / size
    freedom = np.maximum(1 - np.diag(smoother) * weights / totals, 0.1)
    return np.clip((noise - explained) / freedom, 1e-4 * noise, noise)


def _apparent_shifts(residuals: Array, slope: Array) -> Array:
    """Those in residuals (..., K), over what white noise of their power would give."""
    noise = power(residuals) / (2 * len(slope)) + 1e-300
    return np.abs(dot(residuals, slope)) / np.sqrt(noise * power(slope))


@dataclass(frozen=True)
class _Sum:
    """Some channels, as their own `means` (channels, H) and `changes` (n, H) that they share.

    Without that split, scintillation would turn a profile that evolves with frequency into false
    jitter. `mean` is that of the channels, and `fluxes` (n,) are 0 in rows that have none of them.
    """

    means: Array
    changes: Array
    mean: Array
    fluxes: Array


def _sum_channels(aligned: Array, pull: Array, amplitudes: Array) -> _Sum:
    """By least squares, alternating between the means and the changes."""
    by_row, by_channel = parts(_over_channels(pull, aligned)), parts(_over_time(pull, aligned))
    weights = pull * amplitudes
    row_weights, channel_weights = (np.maximum(weights.sum(axis), 1e-300) for axis in (1, 0))
    changes = np.zeros_like(by_row)
    for _ in range(20 if min(weights.shape) > 1 else 1):
        means = (by_channel - weights.T @ changes) / channel_weights[:, None]
        changes = (by_row - np.dot(weights, means)) * (1 / row_weights[:, None])
    mean = channel_weights @ means / max(channel_weights.sum(), 1e-300)
    fluxes = weights.sum(1) / np.maximum(pull.sum(1), 1e-300)
    return _Sum(from_parts(means), from_parts(changes), from_parts(mean), fluxes)


def _channel_statistics(
    lower: Array,
    scales: Array,
    weights: Array,
    sums: Sequence[_Sum],
    members: Array,
    given: TrainingTemplate,
    frequencies_mhz: Array,
) -> tuple[float, BandPower]:
    """`Segment.channel_scatter` about the knots' `sums`, and without knots, the `band_power`."""
    count, found, sizes = lower.shape[-1], no_power(), []
    slope = derivative(resize(given.harmonics, count), given.npol)
    gains = scales * (weights > 0)
    in_time = 1 - weights / np.maximum(weights.sum(0), 1e-300)
    for own, channels in zip(sums, members, strict=True):
        at = as_slice(np.flatnonzero(channels)) if channels.any() else slice(0)
        in_band = 1 - weights[:, at] / np.maximum(weights[:, at].sum(1, keepdims=True), 1e-300)
        counted = (weights[:, at] > 0) & (in_band * in_time[:, at] > 0.25)
        for rows in _pieces(lower) if counted.any() else ():
            expected = own.changes[rows, None, :count] + own.means[:, :count]
            left = lower[rows, at] - expected * scales[rows, at, None]
            sizes.append(_apparent_shifts(left, slope)[counted[rows]])
            if len(sums) == 1:
                axes = given.band_axes[:, : 2 * count]
                found += band_power(left, gains[rows], in_band[rows], frequencies_mhz, axes)
    return float(np.sqrt(np.mean(capped_squares(np.hstack(sizes))))) if sizes else np.nan, found


def average_band(
    harmonics: Array,
    valid: Array,
    given: TrainingTemplate,
    nbin: int,
    times: Array,
    pulses: Array,
    frequencies_mhz: Array,
    back_end: str,
    spline: Spline,
) -> Segment:
    """Average dedispersed `harmonics` (n, channels, H): step 1 of "Training" in docs/method.md."""
    template, npol, transformation, sloping = given.lower(nbin), given.npol, np.zeros(0), False
    if npol > 1:
        harmonics, jones = _calibrate(harmonics, valid, given, nbin, frequencies_mhz)
        transformation, sloping = jones.mean_parameters()[0], bool(jones.variance.any())
    aligned, shifts, delays = _align(harmonics, valid, template, npol)
    lower, still = aligned[..., : len(template)], np.zeros(valid.shape)
    fit = join_rows(
        [fit_fixed(lower[at], template, npol, shift=still[at]) for at in _pieces(lower)]
    )
    quiet = valid / np.where(valid, fit.noise, 1)
    amplitudes, detected = _amplitudes(fit.amplitude, quiet * power(template))
    quiet = valid / _own_noise(lower, template, npol, fit, valid)
    pull = amplitudes * quiet * detected[:, None]
    rows, channels = np.flatnonzero(pull.any(1)), np.flatnonzero(pull.any(0))
    weights, members = pull * amplitudes, _members(spline, frequencies_mhz)
    places = (as_slice(np.flatnonzero(own)) if own.any() else slice(0) for own in members)
    sums = [_sum_channels(aligned[:, at], pull[:, at], amplitudes[:, at]) for at in places]
    knots = sums[-spline.size :], members[-spline.size :]
    # Faint channels were not moved, so their delays are still in their means.
    slope = derivative(template, npol)
    for own, at in zip(*knots, strict=True):
        delays[at] -= dot((own.means - own.mean)[:, : len(template)], slope) / power(slope)
    scatter, powers = np.nan, no_power()
    if len(channels) > 1 and len(rows) > 2:
        found = lower, fit.amplitude, weights, *knots, given, frequencies_mhz
        scatter, powers = _channel_statistics(*found)
    fluxes = np.column_stack([own.fluxes[rows] for own in sums])
    profiles = np.stack([own.mean + own.changes[rows] for own in sums], 1)
    np.copyto(profiles, profiles[:, :1], where=fluxes[..., None] == 0)
    if npol > 1 and (drift := drifting_jones(profiles[:, 0], times[rows], template)) is not None:
        profiles, transformation = transform(profiles, inverse(drift)[:, None]), np.full(6, np.nan)
    return Segment(
        profiles.astype(np.complex64),
        shifts[rows],
        fluxes,
        times[rows],
        pulses[rows],
        rows,
        nbin,
        frequencies_mhz[channels],
        weights.sum(0)[channels],
        sums[0].means[channels, : len(template)].astype(np.complex64),
        delays[channels],
        scatter,
        transformation,
        sloping,
        back_end,
        spline,
        powers,
    )
