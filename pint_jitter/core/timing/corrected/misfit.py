"""How far a sub-integration lies outside what the model learned.

The tests look at the residual in the frame of the fitted shifts, so no shift can change them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import parts, phasors, power, rough_power, to_profiles
from pint_jitter.core.timing.corrected.basis import Basis
from pint_jitter.core.timing.corrected.joint import JointFit
from pint_jitter.core.timing.corrected.noise_level import pulse_reach

# Above this many standard deviations, the correction is not trusted. docs/accuracy.md has the
# rate of false alarms that it gives.
MISFIT_LIMIT = 6.0

# Unlike noise, what the model leaves out lies in few directions and varies as a chi-squared of
# few degrees of freedom, so it is allowed several times its mean power.
_ALLOWANCE = 8.0
_SPIKE_CENTRE, _SPIKE_SPREAD = 3.4, 0.55  # the tail of the largest of about 1000 normal values
# One giant pulse among a few gives amplitudes far beyond any that training saw. Simulated
# log-normal pulses need that test widened by 1 + 60 / N, and by no more than 1.8.
_FEW_PULSES, _MOST_WIDENING = 60, 1.8
_LAST_HARMONICS = 4  # over which the size of the pulse at the end of the model is averaged
_SPIKE_ROWS = 64  # searched at once, which bounds the memory


@dataclass(frozen=True)
class BandResidual:
    """The channels' residuals, aligned and averaged, in units of the mean profile.

    `inside` (n, K) covers the model's harmonics and `beyond` some above them.
    """

    inside: Array
    beyond: Array


def band_residual(
    harmonics: Array, basis: Basis, shift: Array, scale: Array, weight: Array, amplitudes: Array
) -> BandResidual:
    """`harmonics` (n, channels, H) should reach to just below the Nyquist frequency."""
    npol = basis.model.npol
    available, own = harmonics.shape[-1] // npol, basis.count // npol
    count = npol * min(available, max(available // 2, own + 64), own + 512)
    share = weight / np.maximum(weight.sum(1, keepdims=True), 1e-300)

    def average(first: int, last: int, dtype: DTypeLike) -> Array:
        aligned = phasors(shift, last - first, npol, first=first // npol + 1, dtype=dtype)
        aligned *= harmonics[..., first:last]
        values = aligned.view(aligned.real.dtype)
        factors = (share / scale).astype(values.dtype)[:, None]
        return (factors * values if share.shape[1] == 1 else factors @ values)[:, 0].view(dtype)

    expected = basis.profiles(share, amplitudes)
    # Beyond the model there is only noise, for which the data's own precision is enough.
    beyond = average(basis.count, count, harmonics.dtype)
    return BandResidual(average(0, basis.count, complex) - expected, beyond)


@dataclass(frozen=True)
class MisfitStatistics:
    """What tests each sub-integration. All are (n,).

    `outside` is the power that the shapes leave, less the `noise` that it holds. `size` is the mean
    square of the amplitudes over their variances, and `spike` the highest peak, in standard
    deviations, that is too narrow to show in the model's harmonics. For Gaussian data, the three
    tests have the `spreads` (n, 3).
    """

    outside: Array
    noise: Array
    size: Array
    spike: Array
    spreads: Array

    def values(self, basis: Basis, pulses: Array) -> Array:
        """Near-normal (n, 3), as the cube root of a ratio of variances is (Wilson and Hilferty)."""
        model = basis.model
        unknown = model.jitter.leftover / pulses + model.changes.leftover * model.growth(pulses)
        unknown += model.tolerance.mean_error + basis.blur
        shape = (self.outside + self.noise) / (self.noise + _ALLOWANCE * unknown)
        return np.column_stack([np.cbrt(shape), np.cbrt(self.size), self.spike])


def _highest_spike(harmonics: Array, skipped: int) -> Array:
    """In profiles that lack their first `skipped` harmonics."""
    last = skipped + harmonics.shape[1]
    points = 1 << (2 * last).bit_length()
    spectra, peaks = np.zeros((min(len(harmonics), _SPIKE_ROWS), points // 2 + 1), np.complex64), []
    for piece in np.split(harmonics, range(_SPIKE_ROWS, len(harmonics), _SPIKE_ROWS)):
        spectra[: len(piece), skipped + 1 : last + 1] = piece
        profiles = to_profiles(spectra[: len(piece)], points)
        peaks.append(np.maximum(profiles.max(-1), -profiles.min(-1)))
    return np.concatenate(peaks)


def misfit_statistics(
    residual: BandResidual, basis: Basis, fit: JointFit, prior: Array
) -> MisfitStatistics:
    """The three statistics of "The misfit" in docs/method.md, for a `fit` with this `prior`."""
    model = basis.model
    along = parts(residual.inside) @ basis.span.T
    outside = np.maximum(power(residual.inside) - np.vecdot(along, along), 0)
    freedom = max(2 * basis.count - 2 - along.shape[1], 1)
    # The rest of the pulse is neither noise nor a spike. A quarter is kept to measure the noise.
    beyond = residual.beyond.shape[-1]
    reach = pulse_reach(residual.beyond, np.maximum(fit.band_noise, outside / freedom))
    reach = np.minimum(reach, 3 * beyond // 4)
    clean = residual.beyond
    if reach.any():
        clean = clean * (np.arange(beyond) >= reach[:, None])
    noise = rough_power(clean) / (2 * (beyond - reach)) + 1e-14 * power(model.mean)
    # The mean profile has a share of both the jitter and the changes.
    shares = (level.variances / level.count for level in (model.jitter, model.changes))
    variances = prior + np.concatenate([*shares, model.jones.variances])
    white = noise + basis.blur + model.tolerance.mean_error / freedom
    gains = fit.shares @ basis.gains
    expected = basis.covariance(variances * gains**2, white)
    seen, modes = gains * fit.amplitudes @ basis.coordinates + along, max(along.shape[1], 1)
    size = np.vecdot(seen, np.linalg.solve(expected, seen[..., None])[..., 0]) / modes

    peak = _highest_spike(clean[:, :: model.npol], basis.count // model.npol)
    # A narrow pulse goes on past the model, at most as strongly and for half as many harmonics.
    tail = np.abs(model.intensity[-_LAST_HARMONICS:]).mean() * len(model.intensity)
    peak = np.maximum(peak - tail, 0) / np.sqrt(4 * (beyond - reach) / model.npol * noise)

    spreads = np.sqrt(2 / 9 * (1 / np.array([freedom, modes]) + 1 / (2 * beyond)))
    spreads = np.tile([*spreads, _SPIKE_SPREAD], (len(peak), 1))
    return MisfitStatistics(outside - freedom * noise, freedom * noise, size, peak, spreads)


def misfit(statistics: MisfitStatistics, basis: Basis, pulses: Array) -> Array:
    """The worst of the three tests, in standard deviations above its ordinary value."""
    tolerance = basis.model.tolerance
    centres = np.maximum(tolerance.centres, [1.0, 1.0, _SPIKE_CENTRE])
    spreads = np.maximum(tolerance.spreads, statistics.spreads)
    sizes = (statistics.values(basis, pulses) - centres) / spreads
    sizes[:, 1] /= np.minimum(1 + _FEW_PULSES / pulses, _MOST_WIDENING)
    return sizes.max(1)
