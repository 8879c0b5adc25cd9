"""Reduce each profile to a few sub-bands: step 1 of "Training" in docs/method.md."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.polarisation.jones import inverse
from pint_jitter.core.portrait.calibration import drifting_jones, segment_jones
from pint_jitter.core.shapes.fourier import (
    TWO_PI,
    advance,
    bin_response,
    dot,
    phasors,
    power,
    resize,
    rough_power,
    wrap,
)
from pint_jitter.core.shapes.polynomials import Polynomials
from pint_jitter.core.shapes.stokes import STOKES, transform
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.timing.plain.fixed import DETECTION_SNR, fit_fixed, shift_of
from pint_jitter.core.training.profiles import Profiles, in_sub_bands

_SUB_BANDS = 8  # two more than the polynomials that a shape can have, so that the rest shows
_DELAY_SNR = 8  # of a channel's mean; as in timing arrays' cuts, a fainter shift may be noise
_UNUSUAL = 3  # times the median power of a change, past which the rest is taken for interference


@dataclass(frozen=True)
class Layout:
    """How every segment is reduced: against a `template`, and at `nbin` bins.

    The archives have these channels between them, and none has more than the `width`.
    """

    template: Template
    nbin: int
    channels_mhz: Array
    width: int

    @property
    def npol(self) -> int:
        return self.template.npol

    @cached_property
    def harmonics(self) -> Array:
        """Those of the template's mean that FDM uses."""
        return resize(self.template.scrunched(1).harmonics[0], self.npol * (self.nbin // 4))

    @property
    def polynomials(self) -> Polynomials:
        return Polynomials(float(self.channels_mhz.min()), float(self.channels_mhz.max()))

    @cached_property
    def centres_mhz(self) -> Array:
        """Of the sub-bands: the channels nearest to Gauss's nodes, which fix a polynomial best."""
        channels = np.unique(self.channels_mhz.clip(0))
        count = min(self.width, _SUB_BANDS)
        if len(channels) <= count:
            return channels
        low, high = self.polynomials.grid_mhz[[0, -1]]
        steps = low * (high / low) ** ((np.polynomial.legendre.leggauss(count)[0] + 1) / 2)
        return np.unique(channels[np.abs(channels - steps[:, None]).argmin(1)])

    def portrait_at(self, frequencies_mhz: Array) -> Array:
        """The harmonics (channels, K) of a portrait, or else (1, K) of the one profile."""
        is_known = frequencies_mhz.min() > 0 and self.template.frequencies_mhz.min() > 0
        if self.template.nchan == 1 or not is_known:
            return self.harmonics[None]
        return resize(self.template.at(frequencies_mhz).harmonics, len(self.harmonics))


def segment_bounds(count: int, width: int) -> list[tuple[int, int]]:
    """Equal segments that are small in memory and have simple trends, at `width` profiles a row."""
    pieces = -(-count // int(np.clip(4096 // width, 32, 1024)))
    return [(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def _align(harmonics: Array, template: Array, npol: int) -> tuple[Array, Array]:
    """Each sub-integration's shift, and each channel's constant delay if its mean shows one."""
    lower = harmonics[..., : len(template)]
    # None has more say than the median one, so that no burst or dead channel can dominate.
    powers = rough_power(harmonics) + 1e-60
    contrasts = powers / (rough_power(harmonics[..., len(template) :]) + 1e-12 * powers)
    say = np.minimum(contrasts / np.maximum(np.median(contrasts, 0), 1e-30), 1)
    lower = lower * (say / np.sqrt(powers)).astype(np.float32)[..., None]
    shifts = np.zeros(len(lower))
    delays = np.zeros(lower.shape[1])
    for _ in range(1 + (min(lower.shape[:2]) > 1)):  # A drift smears the first means.
        if lower.shape[1] > 1:
            turns = phasors(shifts, len(template), npol, dtype=lower.dtype)
            fit = fit_fixed(np.einsum("nck,nk->ck", lower, turns), template, npol)
            clear: Array = fit.snr > _DELAY_SNR
            common = np.angle(np.sum(clear * fit.snr**2 * np.exp(1j * TWO_PI * fit.shift))) / TWO_PI
            delays = clear * wrap(fit.shift - common)
        turns = phasors(delays, len(template), npol, dtype=lower.dtype)
        shifts = shift_of(np.einsum("nck,ck->nk", lower, turns), template, npol)
    return shifts, delays


def _calibrated(
    harmonics: Array, valid: Array, layout: Layout, frequencies_mhz: Array
) -> tuple[Array, Array]:
    """With the Jones matrices of the channels' means undone, and the parameters of those.

    One for a whole segment leaves in its profiles the jitter that looks like a Jones matrix.
    """
    shifts = _align(harmonics[..., ::STOKES], layout.harmonics[::STOKES], 1)[0]
    shares = valid / np.sqrt(power(harmonics) + 1e-200)
    shares /= shares.sum(0) + 1e-300
    means = np.einsum("nc,nck->ck", shares, advance(harmonics, shifts[:, None], STOKES))
    band = segment_jones(
        means, valid.sum(0) > 0, layout.portrait_at(frequencies_mhz), frequencies_mhz
    )
    return transform(harmonics, inverse(band.matrices[0])), band.mean_parameters()[0]


def _noise_and_scales(aligned: Array, valid: Array, template: Array) -> tuple[Array, Array]:
    """The noise is that of the upper harmonics, unless the rest hold an unusual change."""
    lower, upper = aligned[..., : len(template)], aligned[..., len(template) :]
    scales = dot(lower, template) / power(template)
    left = (power(lower) - scales**2 * power(template)) / (2 * len(template))
    noise = np.maximum(rough_power(upper) / (2 * upper.shape[-1]), 1e-14 * power(lower))
    relative = np.maximum(left - noise, 0) / (scales**2 + noise / power(template) + 1e-300)
    unusual = left - noise - _UNUSUAL * np.median(relative[valid]) * scales**2
    return np.where(valid, np.maximum(noise, unusual), 1), scales


def _steady(measured: Array, precision: Array) -> Array:
    """Scales (n, channels) to weight profiles by.

    A faint profile's own scale is mostly noise, so each is drawn towards the product of its
    channel's and its row's, as far as the scintillation that the data show allows.
    """
    tiny = 1e-300
    gains = np.maximum(np.sum(measured * precision, 0) / (precision.sum(0) + tiny), 0)
    information = precision @ gains**2 + tiny
    levels = (measured * precision) @ gains / information
    smooth = np.maximum(np.outer(levels, gains), 0)
    strength = smooth**2 * precision
    weights = strength / (1 + strength) ** 2
    surplus = (measured - smooth) ** 2 * precision - 1
    index = max(np.sum(weights * surplus) / (np.sum(weights * strength) + tiny), 0)
    own = index * strength / (1 + index * strength)
    return np.maximum(smooth + own * (measured - smooth), 0)


@dataclass(frozen=True)
class Segment:
    """Consecutive sub-integrations of one `observation`, as `harmonics` (n, channels, H)."""

    harmonics: Array
    valid: Array
    nbin: int
    frequencies_mhz: Array
    times: Array
    pulses: Array
    back_end: str
    observation: int


def reduce(segment: Segment, layout: Layout, label: int = 0) -> Profiles:
    """Without any sub-integration that shows no pulse."""
    npol, template, frequencies = layout.npol, layout.harmonics, segment.frequencies_mhz
    count = npol * ((layout.nbin - 1) // 2)
    response = bin_response(count, layout.nbin, segment.nbin, npol).astype(np.float32)
    harmonics = np.where(segment.valid[..., None], segment.harmonics[..., :count], 0)
    harmonics = (harmonics * (response / np.abs(harmonics).max())).astype(np.complex64)
    transformation = np.zeros(0)
    if npol > 1:
        harmonics, transformation = _calibrated(harmonics, segment.valid, layout, frequencies)
    shifts, delays = _align(harmonics, template, npol)
    harmonics *= phasors(shifts[:, None] + delays, count, npol, dtype=np.complex64)
    noise, measured = _noise_and_scales(harmonics, segment.valid, template)
    scales = _steady(measured, segment.valid * power(template) / noise)
    scales *= segment.valid
    units = np.where(scales > 0, scales, 1)
    rows = np.ones((len(shifts), 1))
    squares = np.where(frequencies > 0, frequencies, np.inf) ** -2.0
    channels = Profiles(
        harmonics=harmonics / units[..., None].astype(np.float32),
        noise=noise / units**2,
        fluxes=scales,
        phases=shifts,
        delays=rows * delays,
        terms=rows[..., None] * layout.polynomials.at(frequencies, len(layout.centres_mhz)),
        squares=rows * squares,
        design=np.zeros((*scales.shape, 0)),
        times=segment.times,
        pulses=segment.pulses,
        counts=rows[:, 0],
        segments=np.full(len(rows), label),
        rows=np.arange(len(rows)),
        observations=np.full(len(rows), segment.observation),
        back_ends=np.full(len(rows), segment.back_end, object),
        transformations=rows * transformation,
        npol=npol,
    )
    nearest = np.abs(frequencies - layout.centres_mhz[:, None]).argmin(0)
    members = nearest == np.arange(len(layout.centres_mhz))[:, None]
    reduced = in_sub_bands(channels, members, channels.weights)
    band = reduced.band_means(reduced.harmonics[..., : len(template)])
    snr = fit_fixed(band, template, npol, shift=np.zeros(len(band))).snr
    reduced = take_rows(reduced, snr > DETECTION_SNR)
    return _without_drift(reduced, template) if npol > 1 and len(reduced) else reduced


def _without_drift(profiles: Profiles, template: Array) -> Profiles:
    band = profiles.band_means(profiles.harmonics)
    if (drift := drifting_jones(band, profiles.times, template)) is None:
        return profiles
    harmonics = transform(profiles.harmonics, inverse(drift)[:, None])
    return replace(profiles, harmonics=harmonics, transformations=np.nan * profiles.transformations)
