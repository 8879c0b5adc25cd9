"""Generalized template matching: one shape for a sub-integration, one shift for each channel.

Channel c is a_c (u_c + sum_k x_k w_ck)(phase - shift_c) plus white noise of its own level. The
scales and noise levels have closed forms, and Fisher scoring climbs in the shifts and in x.
"""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.shapes.fourier import advance, power, rough_power
from pint_jitter.core.timing.corrected.basis import TERMS, Basis
from pint_jitter.core.timing.plain.fixed import RESIDUAL_FLOOR

_MAX_STEPS = 60  # ordinary profiles need under ten; this only bounds the time for the rest
_TOLERANCE = 0.02  # of the shift's error, which such a last step raises by 0.02%
_SERIES_REACH = 0.03  # turns of the last harmonic, which the series then gives to 1e-7
_MOST_FROM_MEAN = 1 / 3  # of the residual; the mean's error is known only to a quarter or so
_WILD_SHAPE = 0.02  # of the mean profile's power; single pulses pass it, and long sums do not
_OTHER_STARTS = np.array([-1.5, 1.5, -3.5, 3.5])  # in pulse widths: the neighbouring sub-pulses


@dataclass(frozen=True)
class JointFit:
    """Arrays are (n, channels), but for `amplitudes` (n, m) and their `covariance` (n, m, m).

    `shift_variance` and `scale_variance` hold the shape fixed. `leverage` (n, terms, m) is how
    the corrected shifts move with the amplitudes, and `scale_leverage` (n, channels, m) the same
    for each scale. `weight` is a channel's share of the information: scale squared over noise.
    """

    shift: Array
    shift_variance: Array
    scale: Array
    scale_variance: Array
    noise: Array
    weight: Array
    amplitudes: Array
    covariance: Array
    leverage: Array
    scale_leverage: Array
    log_posterior: Array

    @property
    def band_noise(self) -> Array:
        """The noise of the channels' weighted mean, in units of the mean profile."""
        return 1 / np.maximum(self.weight.sum(1), 1e-100)

    @property
    def shares(self) -> Array:
        """Each channel's in the band's mean. They are equal where no channel is bright."""
        weight = np.where(self.weight.any(1, keepdims=True), self.weight, 1.0)
        return weight / weight.sum(1, keepdims=True)

    def overwrite(self, rows: Array, other: "JointFit") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[rows] = values


class _Point:
    """The posterior of some sub-integrations at one choice of shifts and amplitudes."""

    def __init__(self, problem: "_Problem", rows: Array, shift: Array, amplitudes: Array) -> None:
        basis, total, used = problem.basis, problem.total[rows], problem.used[rows]
        value, slope = problem.correlations(rows, shift)
        mix = np.concatenate([np.ones((len(rows), 1)), amplitudes], 1)
        products = mix @ basis.grams_by_row
        overlap, turn, steep = products.reshape(len(rows), 3, -1, mix.shape[1]).swapaxes(0, 1)
        mix = mix[:, None]
        self.norm, self.sharpness = np.vecdot(overlap, mix), np.vecdot(steep, mix)
        match = np.vecdot(value, mix)
        self.scale = np.maximum(match / self.norm, 1e-6 * np.sqrt(total / self.norm))
        residual = total - self.scale * (2 * match - self.scale * self.norm)
        if basis.model.npol > 1:  # Four times the harmonics hold as much more of the mean's noise.
            in_mean = self.scale**2 * basis.model.tolerance.mean_error
            residual -= np.minimum(in_mean, _MOST_FROM_MEAN * residual)
        self.noise = np.maximum(residual, RESIDUAL_FLOOR * total) / problem.freedom[rows]
        self.weight = used * self.scale**2 / self.noise
        self.precision = problem.precision[rows]
        misfit = problem.freedom[rows] * np.log(self.noise / total)
        prior = np.vecdot(self.precision, amplitudes**2)
        self.log_posterior = -(np.sum(used * misfit, 1) + prior) / 2
        self.rounding = 1e-14 * np.sum(used * total / self.noise, 1)

        self.overlap, self.turn = overlap[..., 1:], turn[..., 1:]
        self.vectors = products.reshape(len(rows), -1, mix.shape[-1])[:, : 2 * total.shape[1], 1:]
        self.own_step = used * np.vecdot(slope, mix) / (self.scale * self.sharpness)
        # The gradient in x once every channel has taken its own step in the shift.
        pull = value[..., 1:] / self.scale[..., None] - self.overlap
        pull += self.turn * self.own_step[..., None]
        self.gradient = (self.weight[:, None] @ pull)[:, 0] - self.precision * amplitudes
        self.basis = basis

    def information(self) -> Array:
        """Fisher's matrix for x, with the scales and shifts eliminated."""
        grams = self.basis.grams[0]
        if self.basis.is_flat:
            matrix = self.weight.sum(1)[:, None, None] * grams[0, 1:, 1:]
        else:
            matrix = np.tensordot(self.weight, grams, 1)[:, 1:, 1:]
        weights = np.hstack([self.weight / self.norm, self.weight / self.sharpness])
        matrix -= self.vectors.mT @ (self.vectors * weights[..., None])
        diagonal = np.einsum("nkk->nk", matrix)
        diagonal *= 1 + 1e-12
        diagonal += self.precision
        return matrix

    def step(self) -> tuple[Array, Array]:
        change = np.linalg.solve(self.information(), self.gradient[..., None])
        return self.own_step + (self.turn @ change)[..., 0] / self.sharpness, change[..., 0]

    def shift_variance(self) -> Array:
        return self.noise / (self.scale**2 * self.sharpness)


@dataclass(frozen=True)
class _Problem:
    """`series` gives the correlations near the `start`, which spares each step a rotation."""

    basis: Basis
    harmonics: Array
    start: Array
    series: Array
    total: Array
    freedom: Array
    used: Array
    precision: Array

    def correlations(self, rows: Array, shift: Array) -> tuple[Array, Array]:
        """With the mean and the modes (n, channels, 1 + m), and their slopes in the shift."""
        npol, moves = self.basis.model.npol, shift - self.start[rows]
        series = self.series if len(rows) == len(self.start) else self.series[:, rows]
        if not moves.any():
            return series[0], series[1]
        step = moves[..., None].repeat(series.shape[-1], -1)
        value, slope = series[-1] * step + series[-2], series[-1].copy()
        for term in series[-3::-1]:
            slope *= step
            slope += value
            value *= step
            value += term
        if (far := np.abs(moves).max(1) * (self.basis.count // npol) > _SERIES_REACH).any():
            aligned = advance(self.harmonics[rows[far]], shift[far], npol)
            value[far], slope[far] = self.basis.project(aligned, 2)
        return value, slope


def climb(harmonics: Array, basis: Basis, start: Array, used: Array, variances: Array) -> JointFit:
    """The nearest peak of the posterior over the shifts and shape of each sub-integration.

    For one channel this is the paper's section 4.4: eq. 48 with a prior, and eq. 44 without.
    `harmonics` is (n, channels, H); those past the basis serve to measure the noise. `start`
    holds fixed-template shifts, `used` the channels that may shape the fit (the others stay at
    their start), and `variances` (n, m) the prior.
    """
    count, modes = len(harmonics), variances.shape[1]
    lost = 2 + modes / np.maximum(used.sum(1, keepdims=True), 1)
    own = harmonics[..., : basis.count]
    aligned = advance(own, start, basis.model.npol)
    problem = _Problem(
        basis,
        own,
        start,
        basis.project(aligned, TERMS),
        np.maximum(power(aligned) + rough_power(harmonics[..., basis.count :]), 1e-200),
        np.maximum(2 * harmonics.shape[-1] - lost, 1.0),
        used,
        1 / variances,
    )
    shift, amplitudes = start.copy(), np.zeros((count, modes))
    shift_step, amplitude_step = np.zeros_like(shift), np.zeros_like(amplitudes)
    best = np.full(count, -np.inf)
    rows = np.arange(count)
    for _ in range(_MAX_STEPS):
        trial = shift[rows] + shift_step[rows], amplitudes[rows] + amplitude_step[rows]
        point = _Point(problem, rows, *trial)
        better = point.log_posterior >= best[rows] - point.rounding
        moved = rows[better]
        shift[moved] += shift_step[moved]
        amplitudes[moved] += amplitude_step[moved]
        best[moved] = point.log_posterior[better]

        in_shift, in_amplitudes = point.step()
        in_shift *= used[rows]
        # The linear model of a shift holds over a fraction of the pulse's width.
        reach = np.max(np.abs(in_shift) * np.sqrt(point.sharpness / point.norm), 1)
        trust = (0.5 / np.maximum(reach, 0.5))[:, None]
        keep = better[:, None]
        shift_step[rows] = np.where(keep, trust * in_shift, shift_step[rows] / 3)
        amplitude_step[rows] = np.where(keep, trust * in_amplitudes, amplitude_step[rows] / 3)
        far = shift_step[rows] ** 2 > _TOLERANCE**2 * point.shift_variance()
        far_in_shape = np.vecdot(amplitude_step[rows], point.gradient) > _TOLERANCE
        rows = rows[far.any(1) | (better & far_in_shape)]
        if not len(rows):
            break
    shift += shift_step
    amplitudes += amplitude_step

    point = _Point(problem, np.arange(count), shift, amplitudes)
    # A sub-integration with no bright channel still has the model's shift for each amplitude.
    say = np.where(used.any(1, keepdims=True), point.weight, 1.0)
    leverage = point.turn / point.sharpness[..., None] - basis.late_couplings
    return JointFit(
        shift,
        point.shift_variance(),
        point.scale,
        point.noise / point.norm,
        point.noise,
        point.weight,
        amplitudes,
        np.linalg.inv(point.information()),
        basis.to_terms(leverage, say * point.sharpness),
        point.overlap * (point.scale / point.norm)[..., None],
        point.log_posterior,
    )


def fit_joint(
    harmonics: Array, basis: Basis, start: Array, used: Array, variances: Array
) -> JointFit:
    """`climb`, from several starts wherever the shape varies enough to give rival peaks.

    In single pulses, the fixed template may well have locked onto the wrong sub-pulse.
    """
    fit = climb(harmonics, basis, start, used, variances)
    norm, sharpness = basis.grams[[0, 2], :, 0, 0].mean(1)
    own = variances[:, : basis.model.blocks[2].start]
    rows = np.flatnonzero(used.any(1) & (own.sum(1) > _WILD_SHAPE * norm))
    for offset in _OTHER_STARTS * np.sqrt(norm / sharpness) if len(rows) else ():
        moved = start[rows] + offset * used[rows]
        other = climb(harmonics[rows], basis, moved, used[rows], variances[rows])
        # The margin keeps two climbs to the same peak from trading places by rounding.
        wins = other.log_posterior > fit.log_posterior[rows] + 0.01
        fit.overwrite(rows[wins], take_rows(other, wins))
    return fit
