"""Full-Stokes profiles turned into the model's frame, and what that does to their shifts."""

from dataclasses import replace

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.polarisation import jones
from pint_jitter.core.polarisation.jones_prior import JonesEstimate
from pint_jitter.core.shapes.fourier import from_parts, parts, power, resize, separate
from pint_jitter.core.shapes.stokes import STOKES, transform
from pint_jitter.core.timing.corrected.basis import Basis
from pint_jitter.core.timing.corrected.joint import JointFit, climb
from pint_jitter.core.timing.plain.band_jones import BandJones, fit_band
from pint_jitter.core.timing.plain.fixed import DETECTION_SNR, fit_fixed
from pint_jitter.core.timing.plain.matrix import noise_shape, off_pulse, upper_half

# The variance of what the matrices absorbed, over the jitter's share of the power. With a wider
# prior, directions that the data leave open would take long steps in noise.
_ABSORBED = 10
_LARGEST_STEP = 0.3  # radians; only a profile far outside the model asks for more


def _followed_by(band: BandJones, basis: Basis, amplitudes: Array) -> Array:
    """The matrices, once the model has had the small ones of a joint fit's last `amplitudes`."""
    step = np.tensordot(amplitudes, basis.by_shape(basis.gains)[:, -6:], (1, 2))
    step = step.clip(-_LARGEST_STEP, _LARGEST_STEP)
    return band.matrices @ jones.boost(step[..., :3]) @ jones.rotation(step[..., 3:])


def _without_jitter(
    band: BandJones, harmonics: Array, basis: Basis, valid: Array, pulses: Array
) -> BandJones:
    """Take back what the matrices absorbed of the jitter, whose components hold in no other frame.

    That error is of second order, so errors that training measured with it would not fall as 1/N.
    """
    if not basis.model.blocks[2].start:
        return band
    undone = transform(harmonics, jones.inverse(band.matrices))
    plain = fit_fixed(undone, basis.means, STOKES)
    used = valid & (plain.snr > DETECTION_SNR)
    prior, first = basis.model.prior(pulses), basis.model.blocks[2].start
    prior[:, first:] *= _ABSORBED * prior[:, :first].sum(1, keepdims=True) / power(basis.model.mean)
    fit = climb(undone, basis, plain.shift, used, prior)
    return replace(band, matrices=_followed_by(band, basis, fit.amplitudes))


class Calibrated:
    """`harmonics` (n, channels, H) with the `band`'s matrices undone, and their plain `fit`.

    The joint fit then has six more modes, for the error of those matrices.
    """

    def __init__(
        self, harmonics: Array, basis: Basis, valid: Array, pulses: Array, for_dm: bool
    ) -> None:
        self.basis = basis
        noise, shape = noise_shape(off_pulse(upper_half(harmonics)))
        noise += 1e-14 * power(harmonics)
        lower = harmonics[..., : basis.count]
        band = fit_band(lower, basis.means, noise, valid, basis.frequencies_mhz, for_dm)
        if not basis.is_flat:  # The joint fit then has modes for what varies smoothly.
            variance = band.variance * ~band.slope_error.any(1, keepdims=True)
            band = replace(band, variance=variance, slope_error=np.zeros_like(variance))
        self.band = _without_jitter(band, lower, basis, valid, pulses)
        undo = jones.inverse(self.band.matrices)
        self.harmonics = transform(harmonics, undo)
        count = max(basis.count, harmonics.shape[-1] - upper_half(harmonics).shape[-1])
        self.fit = fit_fixed(self.harmonics[..., :count], resize(basis.means, count), STOKES)
        self._noise = np.einsum("nc,ncij->nij", self.band.weights, undo @ shape @ undo.mT)

    def noise_factor(self, fit: JointFit) -> Array:
        """The noise (n,) in the Stokes parameters that decide the shift, over the mean noise."""
        model, count = self.basis.model, self.basis.count
        leverage = (fit.shares @ self.basis.polynomials)[:, None] @ fit.leverage
        pull = (leverage @ fit.covariance)[:, 0] * (fit.weight @ self.basis.gains)
        response = from_parts(pull @ parts(model.modes.shapes[model.modes.indices, :count]))
        response = parts(separate(response - model.slope[:count] / power(model.slope), STOKES))
        shares = response @ response.mT / np.sum(response**2, (1, 2), keepdims=True)
        return (
            STOKES * np.sum(shares * self._noise, (1, 2)) / np.trace(self._noise, axis1=1, axis2=2)
        )

    def transformations(self, amplitudes: Array) -> Array:
        """Each channel's parameters (n, channels, 6), given the joint fit's `amplitudes`."""
        return jones.to_parameters(_followed_by(self.band, self.basis, amplitudes))

    def estimate(self, amplitudes: Array, covariance: Array, leverage: Array) -> JonesEstimate:
        """The band's parameters, from an estimator's amplitudes and their pull on its shift."""
        turn = np.einsum("nc,ncij->nij", self.band.weights, self.band.matrices[..., 1:, 1:])
        own = self.basis.by_shape(self.band.weights @ self.basis.gains)
        response = np.hstack([turn @ own[:, -6:-3], turn @ own[:, -3:]])
        leverage = (self.band.weights @ self.basis.polynomials)[:, None] @ leverage
        return JonesEstimate(
            self.band.mean_parameters() + np.vecdot(response, amplitudes[:, None]),
            response @ covariance @ response.mT,
            np.vecdot(response @ covariance, leverage),
        )
