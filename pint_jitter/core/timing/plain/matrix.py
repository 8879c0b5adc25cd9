"""Matrix template matching (van Straten 2006): a shift, a scale and a Jones matrix for a profile.

See "Method" in docs/polarisation.md. Everything follows from 4 x 4 correlations of the Stokes
parameters, so only those pass over the harmonics.
"""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.polarisation import jones
from pint_jitter.core.shapes.fourier import (
    TWO_PI,
    advance,
    derivative,
    interleave,
    parts,
    phasors,
    power,
    separate,
    wrap,
)
from pint_jitter.core.shapes.stokes import GENERATORS, STOKES
from pint_jitter.core.timing.plain.fixed import RESIDUAL_FLOOR, UNIFORM_RMS, FixedFit, fit_fixed

# The unknowns, in order: the six of the matrix, the log of the scale, and the shift.
_DIRECTIONS = np.concatenate([GENERATORS, [np.eye(STOKES)]]).reshape(7, -1)
_PAIRS = np.einsum("iab,jcd->acdbij", *2 * [_DIRECTIONS.reshape(7, 4, 4)]).reshape(256, 49)
# What the data leave open stays near these sizes: a boost far past any receiver's, and a radian.
BOOST_RMS, ROTATION_RMS = 0.5, 1.0
RIDGE = np.repeat([BOOST_RMS, ROTATION_RMS], 3) ** -2
MAX_STEPS = 40  # bright profiles need under ten; this only bounds the time for the rest
SETTLED = 1e-4  # the chi-squared that a last step may gain: a hundredth of an error
_LONGEST_STEP = 0.5  # in radians, or in pulse widths, over which the linear model roughly holds
_MIRROR_CHI2 = 50  # seven sigma
# A fit is bad if it clearly leaves this share of the pulse. So does the jitter of 100 pulses.
_BAD_SHARE, _BAD_SIGMAS = 0.01, 7


# The first quarter of the upper harmonics has pulse if its power passes the last's by this over the
# root of their number, which is 4 sigma. Noise has this times its median power in 0.5% of phases.
_REACHED, _ON_PULSE = 12, 3


def upper_half(harmonics: Array) -> Array:
    return harmonics[..., STOKES * ((harmonics.shape[-1] // STOKES + 1) // 2) :]


def off_pulse(upper: Array) -> Array:
    """Harmonics (..., 4K), or where a sharp pulse reaches them, as much noise from other phases."""
    count = upper.shape[-1] // STOKES
    intensity = upper[..., ::STOKES]
    first, last = power(intensity[..., : count // 4]), power(intensity[..., count - count // 4 :])
    if not (reached := first > last * (1 + _REACHED / np.sqrt(max(count, 1)))).any():
        return upper
    # The samples are placed about the pulse, so that a shift changes nothing.
    centres = np.angle(np.vecdot(intensity[reached, 1:], intensity[reached, :-1])) / TWO_PI
    samples = np.fft.ifft(separate(advance(upper[reached], centres, STOKES), STOKES), norm="ortho")
    powers = np.sum(np.abs(samples) ** 2, 1, keepdims=True)
    quiet = powers <= _ON_PULSE * np.median(powers, -1, keepdims=True)
    upper = upper.copy()
    upper[reached] = interleave(samples * quiet / np.sqrt(quiet.mean(-1, keepdims=True)))
    return upper


def noise_shape(upper: Array) -> tuple[Array, Array]:
    """The mean noise of pulseless harmonics (..., 4K), and its covariance (..., 4, 4) over that.

    The covariance is drawn to the identity as far as chance explains the difference.
    """
    values = parts(separate(upper, STOKES))
    count = max(values.shape[-1], 1)
    covariance = values @ values.mT / count
    level = np.trace(covariance, axis1=-2, axis2=-1) / STOKES + 1e-200
    surplus = covariance / level[..., None, None] - np.eye(STOKES)
    chi2 = count / 2 * np.sum(surplus**2, (-2, -1), keepdims=True)
    # Twice the nine degrees of freedom; and a Stokes parameter with no noise keeps a finite weight.
    kept = np.clip(1 - 18 / (chi2 + 1e-100), 0, 0.99)
    return level, np.eye(STOKES) + kept * surplus


@dataclass(frozen=True)
class Linearised:
    """Each profile's `information` (..., 8, 8) and `gradient` (..., 8), for unit noise."""

    information: Array
    gradient: Array
    residual: Array


class Matching:
    """Profiles (n, channels, 4K), and the state of their fit to `template` (1 or channels, 4K).

    `weights` (n, channels, 4, 4) is the inverse of the noise's shape. The fit starts at the
    total-intensity shift, with no transformation.
    """

    def __init__(self, harmonics: Array, template: Array, weights: Array) -> None:
        self.data = np.ascontiguousarray(separate(harmonics, STOKES), complex)
        shape, self.weights = separate(template, STOKES), weights
        curves = parts(np.hstack([shape, derivative(shape), derivative(derivative(shape))]))
        self.curves = np.ascontiguousarray(curves.mT)
        self.gram, self.turn = np.split(curves[:, :4] @ self.curves[..., :8], 2, -1)
        self.sharpness = np.sum(curves[:, 4:8] ** 2, (1, 2))
        self.width = np.sqrt(np.trace(self.gram, axis1=1, axis2=2) / self.sharpness)
        self.total = np.sum(weights * (parts(self.data) @ parts(self.data).mT), (-2, -1))
        self.first = fit_fixed(self.data[..., 0, :], shape[:, 0])
        self.shift = self.first.shift.copy()
        self.scale = np.maximum(self.first.amplitude, 0.1 * self.first.amplitude_error)
        self.matrices = np.tile(np.eye(STOKES), (*self.shift.shape, 1, 1))

    def correlations(self) -> list[Array]:
        """Of the aligned data with the template, its slope and its curvature: each (..., 4, 4)."""
        aligned = self.data * phasors(self.shift, self.data.shape[-1])[..., None, :]
        return np.split(parts(aligned) @ self.curves, 3, -1)

    def linearise(self) -> Linearised:
        """About the present state, for small transformations applied after the present ones."""
        value, slope, bend = self.correlations()
        gain, shape = self.scale[..., None, None] * self.matrices, self.shift.shape
        weighted, expected = self.weights @ gain, gain @ self.gram

        def along(matrices: Array) -> Array:
            return matrices.reshape(*shape, 16) @ _DIRECTIONS.T

        def overlap(matrices: Array) -> Array:
            return np.sum(weighted * matrices, (-2, -1))

        information, gradient = np.empty((*shape, 8, 8)), np.empty((*shape, 8))
        pairs = self.weights.reshape(*shape, 16, 1) * (expected @ gain.mT).reshape(*shape, 1, 16)
        information[..., :7, :7] = (pairs.reshape(-1, 256) @ _PAIRS).reshape(*shape, 7, 7)
        mixed = -along(weighted @ self.turn.mT @ gain.mT)
        information[..., :7, 7] = information[..., 7, :7] = mixed
        # The data's own curvature, because noise in the template adds to the expected one.
        least = 0.01 * self.scale**2 * self.sharpness
        information[..., 7, 7] = np.maximum(-overlap(bend), least)
        gradient[..., :7] = along(self.weights @ (value - expected) @ gain.mT)
        gradient[..., 7] = -overlap(slope - gain @ self.turn)
        residual = self.total - overlap(2 * value - expected)
        return Linearised(information, gradient, np.maximum(residual, RESIDUAL_FLOOR * self.total))

    def move(self, step: Array) -> None:
        """By `step` (..., 8), or as far along it as the linear model can be trusted."""
        size = np.maximum(np.abs(step[..., :7]).max(-1), np.abs(step[..., 7]) / self.width)
        step = step * (_LONGEST_STEP / np.maximum(size, _LONGEST_STEP))[..., None]
        self.matrices = jones.boost(step[..., :3]) @ jones.rotation(step[..., 3:6]) @ self.matrices
        self.scale = self.scale * np.exp(step[..., 6])
        self.shift = self.shift + step[..., 7]

    def solve_each(self, found: Linearised, noise: Array) -> tuple[Array, Array, Array]:
        """Each profile's own step, the chi-squared that it gains, and its covariance."""
        information, gradient = found.information.copy(), found.gradient.copy()
        information /= noise[..., None, None]
        gradient /= noise[..., None]
        diagonal = np.einsum("...kk->...k", information)
        diagonal *= 1 + 1e-12
        diagonal += np.append(RIDGE, [1, 1])
        gradient[..., :3] -= RIDGE[:3] * np.arcsinh(self.matrices[..., 1:, 0])
        # In noise, the matrix can seem to explain more of the curvature than there is.
        mixed = information[..., :7, 7:]
        explained = (mixed.mT @ np.linalg.solve(information[..., :7, :7], mixed))[..., 0, 0]
        diagonal[..., 7] = np.maximum(diagonal[..., 7], explained * (1 + 1e-3))
        covariance = np.linalg.inv(information)
        step = (covariance @ gradient[..., None])[..., 0]
        return step, np.vecdot(step, gradient), covariance


@dataclass(frozen=True)
class MatrixFit(FixedFit):
    """The `matrices` (..., 4, 4) turn the template into the data.

    `mirrored` marks data that a reflection, which no Jones matrix can make, would fit far better,
    and `mismatched` those that fit badly for any reason. `intensity_shift` is that of I alone.
    """

    matrices: Array
    mirrored: Array
    mismatched: Array
    intensity_shift: Array


def _is_excess(chi2: Array, freedom: float, scatter: float, pulse_chi2: Array) -> Array:
    return chi2 - freedom > np.maximum(_BAD_SIGMAS * scatter, _BAD_SHARE * pulse_chi2)


def _mismatched(state: Matching, value: Array, noise: Array, level: Array) -> Array:
    """Where the residual's `noise` is above the true `level`, or holds the template's own shapes.

    The second shows far sooner that Q, U and V are mixed as by no Jones matrix. It is tried on the
    profiles' median too, since a fault of the instrument is common to them.
    """
    powers = state.scale[..., None] ** 2 * np.einsum("...kk->...k", state.gram)
    freedom = 2 * STOKES * state.data.shape[-1]
    chi2 = freedom * noise / level
    anywhere = _is_excess(chi2, freedom, np.sqrt(6 * freedom), powers.sum(-1) / level)
    left = (value - state.scale[..., None, None] * state.matrices @ state.gram)[..., 1:, :]
    mixing = np.sum(left @ np.linalg.pinv(state.gram, hermitian=True) * left, (-2, -1)) / noise
    polarised = powers[..., 1:].sum(-1) / noise
    terms = 3 * STOKES
    each = _is_excess(mixing, terms, np.sqrt(2 * terms), polarised)
    scatter = np.sqrt(2 * terms / mixing.size)
    return anywhere | each | _is_excess(np.median(mixing), terms, scatter, np.median(polarised))


def fit_matrix(harmonics: Array, template: Array, upper: Array) -> MatrixFit:
    """Fit `harmonics` (n, channels, 4K) with a `template` (1 or channels, 4K).

    Harmonics `upper` say how the noise differs between the Stokes parameters. As in pat, each is
    weighted by its own variance alone, but the errors count their correlations too. As with a
    fixed template, the noise's level is that of the residual.
    """
    level, shape = noise_shape(upper)
    weights = np.linalg.inv(shape * np.eye(STOKES))
    state = Matching(harmonics, template, weights)
    state.matrices = jones.best_rotation(state.correlations()[0])[0]
    freedom = max(2 * harmonics.shape[-1] - 8, 1)
    moving = np.ones(state.shift.shape, bool)
    for _ in range(MAX_STEPS):
        found = state.linearise()
        noise = np.maximum(found.residual / freedom, np.finfo(float).tiny)
        step, gain, covariance = state.solve_each(found, noise)
        state.move(step * moving[..., None])
        moving &= gain > SETTLED
        if not moving.any():
            break
    pull = covariance[..., 7, :]
    state.weights = weights @ shape @ weights
    surplus = (state.linearise().information - found.information) / noise[..., None, None]
    variance = covariance[..., 7, 7] + np.vecdot(pull, np.vecdot(surplus, pull[..., None, :]))
    value = state.correlations()[0]
    weakest = jones.best_rotation(jones.inverse(state.matrices) @ value)[1][..., 2]
    return MatrixFit(
        wrap(state.shift),
        np.minimum(np.sqrt(np.maximum(variance, covariance[..., 7, 7] / 4)), UNIFORM_RMS),
        state.scale,
        np.sqrt(noise / np.trace(state.gram, axis1=1, axis2=2)),
        noise,
        state.matrices,
        -4 * weakest * state.scale > _MIRROR_CHI2 * noise,
        _mismatched(state, value, noise, level if upper.size else noise),
        state.first.shift,
    )


def fit_template(harmonics: Array, template: Array, npol: int) -> FixedFit:
    """The plain fit of profiles (n, channels, H), over the harmonics that the `template` has."""
    count = min(harmonics.shape[-1], template.shape[-1])
    data, template = harmonics[..., :count], template[..., :count]
    if npol == 1:
        return fit_fixed(data, template)
    return fit_matrix(data, np.atleast_2d(template), harmonics[..., count:])


def fitted_transformations(fit: FixedFit) -> Array:
    """The parameters (..., 6) of a matrix fit, and none (..., 0) for total intensity."""
    if isinstance(fit, MatrixFit):
        return jones.to_parameters(fit.matrices)
    return np.zeros((*fit.shift.shape, 0))


def template_shifts(means: Array, template: Array, npol: int) -> Array:
    """The plain shifts of mean profiles (channels, K), which set the zero point."""
    count = min(means.shape[-1], template.shape[-1])
    return fit_template(means[None, :, :count], template, npol).shift[0]
