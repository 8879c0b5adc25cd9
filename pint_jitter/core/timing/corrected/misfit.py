"""How far a sub-integration lies outside what the model learned.

The tests look at the residual in the frame of the fitted shifts, so no shift can change them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import parts, phasors, power, rough_power, to_profiles
from pint_jitter.core.shapes.model import Tolerance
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
    """Three near-normal statistics (n, 3), and their spreads (3,) for Gaussian data.

    They test for a shape that the components cannot make, for amplitudes that training never
    saw, and for a spike too narrow to show in the model's harmonics. `outside` (n,) is the
    power that the components leave, less the `noise` (n,) in it.
    """

    values: Array
    spreads: Array
    outside: Array
    noise: Array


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
    residual: BandResidual, basis: Basis, fit: JointFit, prior: Array, pulses: Array
) -> MisfitStatistics:
    """The three statistics of "The misfit" in docs/method.md, for a `fit` with this `prior`."""
    model, tolerance, changes = basis.model, basis.model.tolerance, basis.model.changes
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
    unknown = tolerance.leftover / pulses + tolerance.mean_error + basis.blur
    unknown += changes.leftover * changes.growth(pulses)
    shape = outside / (freedom * noise + _ALLOWANCE * unknown)

    # The mean profile has a share of both the jitter and the changes.
    in_mean = model.components.variances / tolerance.total_pulses
    in_mean = np.append(in_mean, changes.variances / max(changes.observations, 1))
    in_mean = np.append(in_mean, model.jones.variances)
    white = noise + basis.blur + tolerance.mean_error / freedom
    gains = fit.shares @ basis.gains
    variances = prior + in_mean[basis.modes.shapes] * basis.modes.shares
    expected = basis.covariance(variances * gains**2, white)
    seen, modes = gains * fit.amplitudes @ basis.coordinates + along, max(along.shape[1], 1)
    size = np.vecdot(seen, np.linalg.solve(expected, seen[..., None])[..., 0]) / modes

    peak = _highest_spike(clean[:, :: model.npol], basis.count // model.npol)
    peak = peak / np.sqrt(4 * (beyond - reach) / model.npol * noise)

    # The cube root of a ratio of variances is close to normal (Wilson and Hilferty 1931).
    spreads = np.sqrt(2 / 9 * (1 / np.array([freedom, modes]) + 1 / (2 * beyond)))
    return MisfitStatistics(
        np.stack([np.cbrt(shape), np.cbrt(size), peak], 1),
        np.append(spreads, _SPIKE_SPREAD),
        outside - freedom * noise,
        freedom * noise,
    )


def misfit(found: MisfitStatistics, tolerance: Tolerance, pulses: Array) -> Array:
    """The worst of the three statistics, in standard deviations above its ordinary value."""
    centres = np.maximum(tolerance.centres, [1.0, 1.0, _SPIKE_CENTRE])
    spreads = np.maximum(tolerance.spreads, found.spreads)
    sizes = (found.values - centres) / spreads
    sizes[:, 1] /= np.minimum(1 + _FEW_PULSES / pulses, _MOST_WIDENING)
    return sizes.max(1)


def ordinary_range(values: Array) -> tuple[Array, Array]:
    """Centres and spreads of ordinary statistics. The spread follows the upper tail."""
    centres, high = np.quantile(values, [0.5, 0.95], axis=0)
    return centres, (high - centres) / 1.645  # the 95th percentile of a unit normal
