"""Tell noise from the rest of the pulse, in the harmonics above a model's own.

A pulse reaches past the model when the user asked for few harmonics, or when the data are
brighter than the training set.
"""

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import (
    advance,
    derivative,
    dot,
    parts,
    power,
    rough_power,
    separate,
)
from pint_jitter.core.timing.corrected.basis import Basis
from pint_jitter.core.timing.plain.fixed import goodness_of_fit

# A run of harmonics is pulse while their power is this many times the noise's, and must gather
# this much surplus, which noise alone does about once in 10,000 profiles.
_PULSE_LEVEL, _LEAST_SURPLUS = 2.0, 12.0
# Enough harmonics to span the nulls in the spectrum of components 1/32 of a turn apart.
_FIRST_LOOK = 32
_REACHED = 4.0  # standard deviations between the two estimates of the noise
_CLIP = 4.0  # times the mean power, which noise passes in 2% of the phases


def pulse_reach(beyond: Array, noise: Array) -> Array:
    """How many of the first harmonics in `beyond` (..., B) stand above `noise` (...)."""
    surplus = np.square(beyond.real, dtype=float)
    surplus += np.square(beyond.imag, dtype=float)
    surplus -= _PULSE_LEVEL * 2 * noise[..., None]
    np.cumsum(surplus, -1, out=surplus)
    return (surplus.argmax(-1) + 1) * (surplus.max(-1) > _LEAST_SURPLUS * 2 * noise)


def _noise_off_pulse(unused: Array, npol: int) -> Array:
    """The noise of harmonics (n, B) at the phases where they show no pulse."""
    values = separate(unused, npol)
    taper = np.hanning(values.shape[-1] + 2)[1:-1]  # or a bright pulse rings through the turn
    powers = np.abs(np.fft.ifft(values * taper, norm="forward")) ** 2 / (2 * taper @ taper)
    noise = np.median(powers, -1, keepdims=True) / np.log(2)
    for _ in range(3):
        quiet = powers <= _CLIP * noise
        noise = np.mean(powers, -1, where=quiet, keepdims=True) / (1 - _CLIP / np.expm1(_CLIP))
    return noise.mean((1, 2))


def white_noise(unused: Array, npol: int) -> Array:
    """That of the upper harmonics (..., B), which a narrow or bright pulse may reach.

    The profiles have one scale, so what only a few have at some phases is interference, and counts.
    """
    rows = unused.reshape(-1, unused.shape[-1])
    whole = power(rows) / (2 * rows.shape[1])
    pieces = np.array_split(rows, len(rows) // 256 + 1)
    quiet = np.concatenate([_noise_off_pulse(piece.astype(complex), npol) for piece in pieces])
    reached = whole > quiet * (1 + _REACHED / np.sqrt(rows.shape[1]))
    pulse = np.minimum(whole - quiet, 2 * max(np.median(whole - quiet), 0))
    return (whole - reached * pulse).reshape(unused.shape[:-1])


def corrected_goodness(residual_noise: Array, unused: Array, npol: int) -> Array:
    """`goodness_of_fit`, for a pulse that may be narrow or bright enough to reach the `unused`."""
    goodness = goodness_of_fit(residual_noise, unused)
    reached = pulse_reach(unused[..., : npol * _FIRST_LOOK], residual_noise) > 0
    if reached.any():
        residual = residual_noise[reached]
        noise = _noise_off_pulse(unused[reached].astype(complex), npol)
        goodness[reached] = residual / np.maximum(noise, 1e-30 * residual)
    return goodness


def _noise_within(aligned: Array, means: Array, axes: Array, npol: int) -> Array:
    """What a linear fit of the model leaves of profiles (n, K)."""
    for curve in (means, derivative(means, npol)):
        aligned = aligned - (dot(aligned, curve) / power(curve))[:, None] * curve
    along = parts(aligned) @ axes.T
    return (power(aligned) - np.vecdot(along, along)) / max(2 * means.shape[1] - 2 - len(axes), 1)


def fitted_harmonics(harmonics: Array, basis: Basis, shifts: Array) -> Array:
    """The model's harmonics of profiles (n, channels, H), then others that hold only noise.

    Those normally run to a quarter of the bins. Where they begin with pulse, as many are taken
    from higher up. Noise that is not white is strongest within the model, so it never counts.
    """
    own, npol = basis.count, basis.model.npol
    end = max(npol * ((harmonics.shape[-1] // npol + 1) // 2), own)
    lower, spare = harmonics[..., :end], harmonics.shape[-1] - end
    if own == end:
        return lower
    highest = harmonics[..., -max(spare // 4, 2) :]
    noise = rough_power(highest) / (2 * highest.shape[-1])
    rows, channels = at = np.nonzero(pulse_reach(lower[..., own : own + npol * _FIRST_LOOK], noise))
    if not len(rows):
        return lower
    aligned = advance(lower[rows, channels, :own], shifts[at], npol)
    within = _noise_within(aligned, basis.means[channels], basis.span, npol)
    beyond, window = harmonics[rows, channels, own:], np.arange(end - own)
    reach = pulse_reach(beyond[:, :spare], np.maximum(noise[at], within))
    # A linear fit leaves more than noise of a very bright profile, so the pulse may go on.
    rest = np.abs(np.take_along_axis(beyond, reach[:, None] + window, 1)).astype(float)
    typical = np.maximum(np.median(rest, 1) ** 2 / np.log(4), noise[at])
    reach = np.maximum(reach, (reach > 0) * pulse_reach(beyond[:, :spare], typical))
    lower = lower.copy()
    lower[rows, channels, own:] = np.take_along_axis(beyond, reach[:, None] + window, 1)
    return lower
