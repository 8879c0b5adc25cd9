"""Reduce consecutive sub-integrations of one archive to one profile each, for training."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array, join_rows
from pint_jitter.core.polarisation.jones import inverse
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
from pint_jitter.core.shapes.model import Evolution
from pint_jitter.core.shapes.stokes import STOKES, transform
from pint_jitter.core.timing.fixed import fit_fixed, shift_of
from pint_jitter.core.training.calibration import drifting_jones, segment_jones
from pint_jitter.core.training.trend import capped_squares
from pint_jitter.core.training.zero_point import TrainingTemplate

_MAX_DEGREE = 5  # of the profile's evolution, which is smooth over one receiver's band
_DELAY_SNR = 8  # of a channel's mean; as in timing arrays' cuts, a fainter shift may be noise
_PULSE_SNR = 4  # of a band at a known phase, which noise gives once in 30,000 rows
_CACHED = 2**16  # harmonics, which fit in the processor's cache with their temporaries
_LEAST_CHANNEL_SCALE = 1.05  # a smaller excess would not matter, even if it is significant


@dataclass(frozen=True)
class Segment:
    """Band-averaged profiles (n, H) advanced by their `shifts` and divided by their `fluxes`.

    `rows` are their indices among those given; the rest had no detectable pulse. Each channel
    has a mean profile in `channel_means`, whose noise is the inverse of `channel_weights`.
    Each channel's pulse comes later than `shifts` by its one of `channel_delays`.
    `channel_scatter` is how far the channels' shifts disagree, over their errors, and NaN for one
    channel. `times` may be in any unit. Four polarisations had the `transformation` (6,) undone,
    which is NaN if each row had its own, and empty for total intensity.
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
    back_end: str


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
    quiet = valid / np.maximum(power(aligned), 1e-200)
    delays = _remove_delays(aligned, quiet, template, npol)
    shifts = shift_of(_over_channels(quiet, aligned[..., : len(template)]), template, npol)
    aligned *= phasors(shifts[:, None], aligned.shape[-1], npol)
    # A drift smears the channels' means, so their delays are measured again without it.
    return aligned, shifts, delays + _remove_delays(aligned, quiet, template, npol)


def _calibrate(
    harmonics: Array, valid: Array, template: Array, frequencies_mhz: Array
) -> tuple[Array, Array]:
    """Undo the Jones matrices of the channels' means, which total intensity first aligns."""
    harmonics = np.where(valid[..., None], harmonics, 0)
    shifts = _align(harmonics[..., ::STOKES], valid, template[::STOKES], 1)[1]
    quiet = valid / np.maximum(power(harmonics), 1e-200)
    shares = quiet / np.maximum(quiet.sum(0), 1e-300)
    means = _over_time(shares, advance(harmonics, shifts[:, None], STOKES))
    matrices, parameters = segment_jones(means, valid.sum(0) > 0, template, frequencies_mhz)
    return transform(harmonics, inverse(matrices)), parameters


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


def _apparent_shifts(residuals: Array, slope: Array) -> Array:
    """Those in residuals (..., K), over what white noise of their power would give."""
    noise = power(residuals) / (2 * len(slope)) + 1e-300
    return np.abs(dot(residuals, slope)) / np.sqrt(noise * power(slope))


def average_band(
    harmonics: Array,
    valid: Array,
    given: TrainingTemplate,
    nbin: int,
    times: Array,
    pulses: Array,
    frequencies_mhz: Array,
    back_end: str,
) -> Segment:
    """Average dedispersed `harmonics` (n, channels, H): step 1 of "Training" in docs/method.md.

    A profile is split into its channel's own mean and a change that the channels share. Without
    that, scintillation would turn a profile that evolves with frequency into false jitter.
    """
    template, npol, transformation = given.lower(nbin), given.npol, np.zeros(0)
    if npol > 1:
        harmonics, transformation = _calibrate(harmonics, valid, template, frequencies_mhz)
    aligned, shifts, delays = _align(harmonics, valid, template, npol)
    lower, still = aligned[..., : len(template)], np.zeros(valid.shape)
    fit = join_rows(
        [fit_fixed(lower[at], template, npol, shift=still[at]) for at in _pieces(lower)]
    )
    quiet = valid / np.where(valid, fit.noise, 1)
    amplitudes, detected = _amplitudes(fit.amplitude, quiet * power(template))
    pull = amplitudes * quiet * detected[:, None]
    rows, channels = np.flatnonzero(pull.any(1)), np.flatnonzero(pull.any(0))
    by_row = _over_channels(pull, aligned)[rows]
    by_channel = _over_time(pull, aligned)[channels]
    weights = (pull * amplitudes)[np.ix_(rows, channels)]
    row_weights, channel_weights = weights.sum(1)[:, None], weights.sum(0)
    # Least squares for "channel mean plus shared change", solved by alternating between them.
    changes = np.zeros_like(parts(by_row))
    for _ in range(20 if len(channels) > 1 else 1):
        means = (parts(by_channel) - weights.T @ changes) / channel_weights[:, None]
        changes = (parts(by_row) - np.dot(weights, means)) * (1 / row_weights)
    changes, means = from_parts(changes), from_parts(means)
    band = channel_weights @ means / max(channel_weights.sum(), 1e-300)
    # Faint channels were not moved, so their delays are still in their means.
    slope = derivative(template, npol)
    delays = delays[channels] - dot((means - band)[:, : len(template)], slope) / power(slope)
    scatter = np.nan
    if len(channels) > 1 and len(rows) > 2:
        sizes, count = np.empty(weights.shape), len(template)
        for piece in _pieces(lower[: len(rows)]):
            at = np.ix_(rows[piece], channels)
            expected = changes[piece, None, :count] + means[:, :count]
            expected *= fit.amplitude[at][..., None]
            sizes[piece] = _apparent_shifts(lower[at] - expected, slope)
        freedom = (1 - weights / row_weights) * (1 - weights / channel_weights)
        if (counted := (weights > 0) & (freedom > 0.25)).any():
            scatter = float(np.sqrt(np.mean(capped_squares(sizes[counted]))))
    profiles = band + changes
    if npol > 1 and (own := drifting_jones(profiles, times[rows], template)) is not None:
        profiles, transformation = transform(profiles, inverse(own)), np.full(6, np.nan)
    return Segment(
        profiles.astype(np.complex64),
        shifts[rows],
        weights.sum(1) / pull[rows].sum(1),
        times[rows],
        pulses[rows],
        rows,
        nbin,
        frequencies_mhz[channels],
        channel_weights,
        means[:, : len(template)].astype(np.complex64),
        delays,
        scatter,
        transformation,
        back_end,
    )


def channel_scale(segments: Sequence[Segment]) -> float:
    """The factor that the errors of single channels lack, where they clearly lack one.

    Noise that is not white does this, and so does jitter that the channels do not share.
    """
    found = [s for s in segments if np.isfinite(s.channel_scatter)]
    sizes = np.array([len(s.rows) * len(s.frequencies_mhz) for s in found])
    if not found:
        return 1.0
    scatter = float(np.average([s.channel_scatter for s in found], weights=sizes))
    return scatter if scatter > _LEAST_CHANNEL_SCALE + 5 / np.sqrt(sizes.sum()) else 1.0


def fit_evolution(segments: Sequence[Segment], template: Array, npol: int) -> Evolution:
    """Fit the channels' mean profiles with the lowest polynomial that they need.

    Only differences between the channels of one segment count, because its jitter cancels there.
    """
    count = len(template)
    frequencies = np.concatenate([s.frequencies_mhz for s in segments])
    low, high = float(frequencies.min()), float(frequencies.max())
    flat = Evolution(low, high, np.zeros((0, count), complex))
    gram, moments = np.zeros((_MAX_DEGREE, _MAX_DEGREE)), np.zeros((_MAX_DEGREE, count), complex)
    most = max(len(s.frequencies_mhz) for s in segments)
    if most < 2 or not high > low:
        return flat
    for segment in segments:
        weights = segment.channel_weights
        design = flat.polynomials(segment.frequencies_mhz, _MAX_DEGREE)
        design = design - weights @ design / weights.sum()
        means = resize(segment.channel_means, count)
        means = advance(means, shift_of(means, template, npol), npol)
        gram += (design.T * weights) @ design
        moments += (design.T * weights) @ means
    limit = min(_MAX_DEGREE, most - 1)
    lower = np.linalg.cholesky(gram[:limit, :limit] + 1e-9 * np.trace(gram) * np.eye(limit))
    gains = power(np.linalg.solve(lower, moments[:limit]))
    needed = np.flatnonzero(gains > 2 * count + 4 * np.sqrt(4 * count))
    degree = int(needed[-1]) + 1 if len(needed) else 0
    terms = np.linalg.solve((lower @ lower.T)[:degree, :degree], moments[:degree])
    return Evolution(low, high, terms)


def restore_phases(segment: Segment, evolution: Evolution | None, count: int, npol: int) -> Array:
    """The segment's profiles at their own phases, as if seen across the model's whole band."""
    aligned = resize(segment.aligned, count)
    if evolution is not None and len(evolution.terms):
        weights = segment.channel_weights / segment.channel_weights.sum()
        aligned -= resize(weights @ evolution.at(segment.frequencies_mhz), count)
    return advance(aligned, -segment.shifts, npol)
