"""One transformation for a whole band, which varies with frequency only as far as the data show.

A faint channel cannot carry six parameters of its own. See "Method" in docs/polarisation.md.
"""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.polarisation import jones
from pint_jitter.core.shapes.stokes import STOKES
from pint_jitter.core.timing.plain.fixed import DETECTION_SNR
from pint_jitter.core.timing.plain.matrix import MAX_STEPS, RIDGE, Linearised, Matching

_MAX_DEGREE = 3  # in the square of the wavelength; past that, every channel gets its own
_TERM_CHI2 = 12  # 3.5 sigma, which noise gives one of the 18 terms in 1% of bands
_OWN_SIGMAS = 5  # of the chi-squared that is left, for each channel to get a matrix of its own
_SETTLED = 0.01  # in chi-squared; the joint fit takes the last step
_DAMPING = 0.02  # halves a step whose error of second order would equal the misfit
_GRID_LOSS = 0.03  # of the fit: a winding that gains less may only make up for the other's grid
_MOST_WINDING = 48  # radians from the band's centre to an edge that are searched, in steps of 1/2


@dataclass(frozen=True)
class BandJones:
    """`matrices` (n, channels, 4, 4), and each channel's share of the `weights` in their fit.

    `variance` (n, channels) is what their variation with frequency adds to the `shifts`. Where
    that is smooth, the channels' errors go together, in proportion to the signed `slope_error`.
    """

    matrices: Array
    shifts: Array
    weights: Array
    variance: Array
    slope_error: Array

    def mean_parameters(self) -> Array:
        """Those of the band: (n, 6)."""
        each = jones.to_parameters(self.matrices)
        mean = (self.weights[:, None] @ each)[:, 0]
        mean[:, 5] = np.angle(np.vecdot(self.weights, np.exp(1j * each[..., 5])))
        return mean


def _position(values: Array) -> Array:
    """Mapped onto -1 to 1."""
    return 2 * (values - values.min()) / np.ptp(values) - 1


def _winding(correlations: Array, axis: int, position: Array, *, first: bool) -> Array:
    """Rotations (n, channels, 4, 4) about an axis, by the multiple of `position` that fits best.

    They act `first`, as Faraday rotation does, or last, as a delay between the receptors does.
    """
    reach = min(len(position), 2 * _MOST_WINDING)
    trials = jones.about(axis, np.arange(-reach, reach + 1)[:, None] / 2 * position)
    pattern = "ncij,tckj->ntik" if first else "ncjk,tcji->ntik"
    sums = np.einsum(pattern, correlations, trials, optimize=True)
    gains = 2 * jones.best_rotation(sums)[1].sum(-1)
    gains[:, reach] += 2 * _TERM_CHI2 + _GRID_LOSS * gains[:, reach]
    return trials[gains.argmax(1)]


def _start(correlations: Array, frequencies: Array) -> Array:
    """Rotations that line the channels up, from their `correlations` over the noise."""
    faraday = delay = np.eye(STOKES)
    if len(frequencies) > 1:
        faraday = _winding(correlations, 2, _position(frequencies**-2), first=True)
        delay = _winding(correlations @ faraday.mT, 0, _position(frequencies), first=False)
    common = jones.best_rotation(np.sum(delay.mT @ correlations @ faraday.mT, 1))[0]
    return delay @ common[:, None] @ faraday


def _polynomials(frequencies: Array, weights: Array) -> Array:
    """(n, channels, degrees), starting with 1, and orthonormal for each row of `weights`."""
    if len(frequencies) == 1:
        return np.ones((*weights.shape, 1))
    degree = min(_MAX_DEGREE, len(frequencies) - 1)
    terms = np.polynomial.legendre.legvander(_position(frequencies**-2), degree)
    gram = (terms.T * weights[:, None]) @ terms + 1e-9 * np.eye(degree + 1)
    return terms @ np.linalg.inv(np.linalg.cholesky(gram)).mT


class _Reduced:
    """The equations for each channel's six parameters, with its scale and shift left free."""

    def __init__(self, found: Linearised, weights: Array) -> None:
        own, mixed = np.linalg.inv(found.information[..., 6:, 6:]), found.information[..., 6:, :6]
        self.own_step, self.response = (own @ found.gradient[..., 6:, None])[..., 0], -own @ mixed
        information = found.information[..., :6, :6] + mixed.mT @ self.response
        gradient = found.gradient[..., :6] - (mixed.mT @ self.own_step[..., None])[..., 0]
        self.information = information * weights[..., None, None]
        self.gradient = gradient * weights[..., None]
        self.strength = np.trace(self.information, axis1=-2, axis2=-1)
        self.own_gain = weights * np.vecdot(self.own_step, found.gradient[..., 6:])

    def whole_step(self, step: Array) -> Array:
        return np.concatenate([step, self.own_step + (self.response @ step[..., None])[..., 0]], -1)

    def separate_step(self, damping: Array) -> tuple[Array, Array]:
        """Each channel's own step, and its covariance."""
        ridge = (RIDGE + damping[..., None])[..., None] * np.eye(6)
        covariance = np.linalg.inv(self.information + ridge)
        return (covariance @ self.gradient[..., None])[..., 0], covariance


def _damping(gain: Array, strength: Array) -> Array:
    """Levenberg's, in proportion to the misfit.

    A pulsar that is polarised along one axis leaves directions almost open, and a long step in
    one of those would cost more than the misfit that there is to gain.
    """
    return _DAMPING * np.sqrt(np.maximum(gain, 0) * strength)


class _SmoothStep:
    """A step in the `chosen` (n, degrees * 6) terms, and what each of the rest would gain."""

    def __init__(self, reduced: _Reduced, terms: Array, chosen: Array, boosts: Array) -> None:
        count, size = chosen.shape
        pattern = "ncd,nce,ncij->ndiej"
        matrix = np.einsum(pattern, terms, terms, reduced.information, optimize=size > 6)
        matrix = matrix.reshape(count, size, size) + np.diag(np.tile(RIDGE, size // 6))
        gradient = (terms.mT @ reduced.gradient).reshape(count, size)
        gradient[:, :3] -= RIDGE[:3] * boosts
        both = chosen[:, None] & chosen[..., None]
        fitted = np.where(both, matrix, np.eye(size))
        covariance = np.linalg.inv(fitted) * both
        step = (covariance @ gradient[..., None])[..., 0]
        self.gain = np.vecdot(step, gradient)
        damping = _damping(self.gain, reduced.strength.sum(1))[:, None, None] * np.eye(size)
        damped = np.linalg.solve(fitted + damping, (chosen * gradient)[..., None])
        self.step = terms @ damped.reshape(count, -1, 6)
        left = np.einsum("nkk->nk", matrix - matrix @ covariance @ matrix)
        pull = gradient - (matrix @ step[..., None])[..., 0]
        self.others = ~chosen * pull**2 / np.maximum(left, 1)
        leverage = terms[..., 1:, None] * reduced.response[..., None, 1, :]
        leverage = leverage.reshape(*terms.shape[:2], -1)
        self.variance = np.vecdot(leverage @ covariance[:, 6:, 6:], leverage)


def _fit_smooth(state: Matching, terms: Array, weights: Array, shares: Array, least: int) -> Array:
    """Past the `least` degrees, add what the data call for. Gives the variance of the terms."""
    chosen = np.tile(np.arange(6 * terms.shape[-1]) < 6 * least, (len(terms), 1))
    moving = np.ones(len(terms), bool)
    for _ in range(MAX_STEPS):
        reduced = _Reduced(state.linearise(), weights)
        boosts = (shares[:, None] @ np.arcsinh(state.matrices[..., 1:, 0]))[:, 0]
        found = _SmoothStep(reduced, terms, chosen, boosts)
        state.move(reduced.whole_step(found.step) * moving[:, None, None])
        gain, best = found.gain + reduced.own_gain.sum(1), found.others.max(1)
        # Far from the solution, a term can seem needed just because the model is not linear.
        added = found.others > np.maximum(np.maximum(_TERM_CHI2, gain), best / 2)[:, None]
        chosen |= added & moving[:, None]
        moving &= (gain > _SETTLED) | (best > _TERM_CHI2)
        if not moving.any():
            break
    return found.variance


def _free_channels(state: Matching, weights: Array) -> tuple[Array, Array]:
    """Give each channel its own matrix in the rows that need it: those, and the variances."""
    needed, freedom = None, 6 * np.count_nonzero(weights, 1)
    for _ in range(MAX_STEPS):
        reduced = _Reduced(state.linearise(), weights)
        step, covariance = reduced.separate_step(0 * weights)
        gains = np.vecdot(step, reduced.gradient)
        if needed is None:
            needed = gains.sum(1) > freedom + _OWN_SIGMAS * np.sqrt(2 * freedom)
        moving = needed & (gains.max(1) > _SETTLED)
        if not moving.any():
            break
        step = reduced.separate_step(_damping(gains, reduced.strength))[0]
        state.move(reduced.whole_step(step) * moving[:, None, None])
    leverage = reduced.response[..., 1:, :]
    return np.asarray(needed), (leverage @ covariance @ leverage.mT)[..., 0, 0]


def fit_band(
    harmonics: Array,
    means: Array,
    noise: Array,
    valid: Array,
    frequencies_mhz: Array,
    for_dm: bool = False,
) -> BandJones:
    """Fit profiles (n, channels, 4K) of this `noise` with `means` (1 or channels, 4K).

    Each channel keeps a free shift and scale, so no delay can change the result. `for_dm` fits
    every slope in frequency, because one too weak to detect can still bias a DM.
    """
    channels = valid.shape[1]
    known = np.all(frequencies_mhz > 0) and np.ptp(frequencies_mhz) > 0
    frequencies = frequencies_mhz if known else 10 + np.arange(channels) / channels
    state = Matching(harmonics, means, np.tile(np.eye(STOKES), (*valid.shape, 1, 1)))
    bright = valid & (state.scale**2 * state.gram[:, 0, 0] > DETECTION_SNR**2 * noise)
    weights = np.where(bright.any(1, keepdims=True), bright, valid) / noise
    shares = weights * state.scale**2 + 1e-300
    shares /= shares.sum(1, keepdims=True)
    correlations = state.correlations()[0] * (weights * state.scale)[..., None, None]
    state.matrices = _start(correlations, frequencies)
    variance = _fit_smooth(state, _polynomials(frequencies, shares), weights, shares, 1 + for_dm)
    slope_error = np.sqrt(np.abs(variance)) * np.sign(frequencies - (shares @ frequencies)[:, None])
    if channels > 1:
        needed, separate = _free_channels(state, weights)
        slope_error[needed] = 0
        variance = np.where(needed[:, None] & bright, separate * (1 - shares), variance)
    return BandJones(state.matrices, state.shift, shares, variance, slope_error)
