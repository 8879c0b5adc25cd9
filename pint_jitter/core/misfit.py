"""How far a sub-integration lies outside what the model learned.

The tests look at the residual in the frame of the fitted shifts, so no shift can change them.
"""

from dataclasses import dataclass

import numpy as np

from pint_jitter.core.basis import Basis
from pint_jitter.core.fourier import Array, from_parts, parts, phasors, power, synthesize
from pint_jitter.core.model import Tolerance

# Above this many standard deviations, the correction is not trusted.
MISFIT_LIMIT = 6.0

# Unlike noise, what the model leaves out lies in few directions and varies as a chi-squared of
# few degrees of freedom, so it is allowed several times its mean power.
_ALLOWANCE = 8.0
_SPIKE_CENTRE, _SPIKE_SPREAD = 3.4, 0.55  # the tail of the largest of about 1000 normal values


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
    available = harmonics.shape[-1]
    count = min(available, max((available + 1) // 2, basis.count + 64), basis.count + 512)
    share = weight / np.maximum(weight.sum(1, keepdims=True), 1e-300)
    aligned = phasors(shift, count)
    aligned *= harmonics[..., :count]
    total = from_parts(((share / scale)[:, None] @ parts(aligned))[:, 0])
    expected = share @ basis.means + share.sum(1, keepdims=True) * (amplitudes @ basis.modes)
    return BandResidual(total[:, : basis.count] - expected, total[:, basis.count :])


@dataclass(frozen=True)
class Statistics:
    """Three near-normal statistics (n, 3), and their spreads (3,) for Gaussian data.

    They test for a shape that the components cannot make, for amplitudes that training never
    saw, and for a spike too narrow to show in the model's harmonics. `outside` (n,) is the
    power that the components leave, less that of the noise.
    """

    values: Array
    spreads: Array
    outside: Array


def statistics(
    residual: BandResidual, basis: Basis, amplitudes: Array, pulses: Array
) -> Statistics:
    tolerance, components = basis.model.tolerance, basis.model.components
    beyond = residual.beyond.shape[-1]
    noise = power(residual.beyond) / (2 * beyond) + 1e-14 * power(basis.model.mean)
    along = parts(residual.inside) @ parts(components.shapes[:, : basis.count]).T
    outside = np.maximum(power(residual.inside) - np.vecdot(along, along), 0)
    freedom = max(2 * basis.count - 2 - along.shape[1], 1)
    unknown = tolerance.leftover / pulses + tolerance.mean_error + basis.blur
    shape = outside / (freedom * noise + _ALLOWANCE * unknown)

    expected = components.variances * (1 / pulses + 1 / tolerance.total_pulses)[:, None]
    expected += (noise + basis.blur + tolerance.mean_error / freedom)[:, None]
    modes = max(along.shape[1], 1)
    size = np.sum((amplitudes + along) ** 2 / expected, 1) / modes

    scaled = (residual.beyond * (1 / np.sqrt(4 * beyond * noise))[:, None]).astype(np.complex64)
    peak = np.abs(synthesize(_in_place(scaled, basis.count), _grid(basis.count + beyond))).max(-1)

    # The cube root of a ratio of variances is close to normal (Wilson and Hilferty 1931).
    spreads = np.sqrt(2 / 9 * (1 / np.array([freedom, modes]) + 1 / (2 * beyond)))
    return Statistics(
        np.stack([np.cbrt(shape), np.cbrt(size), peak], 1),
        np.append(spreads, _SPIKE_SPREAD),
        outside - freedom * noise,
    )


def _in_place(beyond: Array, skipped: int) -> Array:
    return np.concatenate([np.zeros((len(beyond), skipped), beyond.dtype), beyond], 1)


def _grid(count: int) -> int:
    return 1 << (2 * count).bit_length()


def misfit(found: Statistics, tolerance: Tolerance) -> Array:
    """The worst of the three statistics, in standard deviations above its ordinary value."""
    centres = np.maximum(tolerance.centres, [1.0, 1.0, _SPIKE_CENTRE])
    spreads = np.maximum(tolerance.spreads, found.spreads)
    return np.max((found.values - centres) / spreads, 1)


def describe(values: Array) -> tuple[Array, Array]:
    """Centres and spreads of ordinary statistics. The spread follows the upper tail."""
    centres, high = np.quantile(values, [0.5, 0.95], axis=0)
    return centres, (high - centres) / 1.645
