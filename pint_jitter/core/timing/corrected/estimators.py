"""The five estimators of the shift, behind one interface."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.polarisation.jones_prior import prior_effect
from pint_jitter.core.shapes.fourier import advance, parts, power, wrap
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.shapes.polynomials import channel_variances, constant, without_negative
from pint_jitter.core.shapes.skewness import skewness, skewness_gain
from pint_jitter.core.timing.corrected.basis import Basis
from pint_jitter.core.timing.corrected.calibrated import Calibrated
from pint_jitter.core.timing.corrected.joint import JointFit, climb, fit_joint
from pint_jitter.core.timing.corrected.marginal import Marginal
from pint_jitter.core.timing.corrected.misfit import (
    MISFIT_LIMIT,
    band_residual,
    misfit,
    misfit_statistics,
)
from pint_jitter.core.timing.corrected.noise_level import fitted_harmonics
from pint_jitter.core.timing.plain.fixed import (
    CURVATURE_SNR,
    DETECTION_SNR,
    UNIFORM_RMS,
    FixedFit,
    match_stokes,
)
from pint_jitter.core.timing.plain.matrix import fitted_transformations
from pint_jitter.core.timing.plain.posterior import fixed_shape_width, posterior_width

# A prior is widened only where Student's t calls for this factor, which 2% of Gaussian changes do.
# Below it, a second fit would cost time and gain nothing.
_LARGE_CHANGE = 2.0


@dataclass(frozen=True)
class Correction:
    """What an estimator makes of a batch, before the variance that training measured is added.

    `offset` (n, channels) is added to the fixed-template shifts. `variance` (n, channels) is
    independent between channels, the covariance `shared` (n, terms, terms) common to them, and
    `lasting` common to the whole observation. `leverage` (n, terms, m) is how the shifts move with
    the `amplitudes`, which have this `covariance`.
    """

    offset: Array
    variance: Array
    shared: Array
    lasting: Array
    amplitudes: Array
    covariance: Array
    leverage: Array
    fit: JointFit


class Batch:
    """Sub-integrations (n, channels, H) and their fixed-template fits, ready for any estimator.

    `zero` (channels,) is the fixed-template shift of the model's own mean profiles. Adding it
    to a shift against the model keeps the zero point of the template in every channel.

    Four polarisations are first `calibrated`, with `for_dm` as in `fit_band`. The estimators then
    start from their `own` fit.
    """

    def __init__(
        self,
        harmonics: Array,
        basis: Basis,
        fixed: FixedFit,
        zero: Array,
        pulses: Array,
        valid: Array,
        for_dm: bool = False,
    ) -> None:
        self.basis, self.model, self.fixed = basis, basis.model, fixed
        self.pulses, self.valid, self.plain = pulses, valid, fixed.shift - zero
        self.own, self.start, self.calibrated = fixed, self.plain, None
        if self.model.npol > 1:
            self.calibrated = Calibrated(harmonics, basis, valid, pulses, for_dm)
            harmonics, self.own = self.calibrated.harmonics, self.calibrated.fit
            self.start = self.own.shift
        self.named_bad = np.zeros(len(pulses), bool)
        self.harmonics, self.used = harmonics, valid & (self.own.snr > DETECTION_SNR)
        self.prior, self._changes = self.model.prior(pulses), self.model.blocks[1]
        self.lower = fitted_harmonics(harmonics, basis, self.start)
        self.fit = fit = fit_joint(self.lower, basis, self.start, self.used, self.prior)
        self.tail_scale = self._tail_scale()
        if len(rows := np.flatnonzero(self.tail_scale > _LARGE_CHANGE)):
            self.prior[rows, self._changes] *= self.tail_scale[rows, None]
            again = climb(
                self.lower[rows], basis, fit.shift[rows], self.used[rows], self.prior[rows]
            )
            fit.overwrite(rows, again)
        # Loud interference leaves no channel bright, and must be seen all the same.
        weight = np.where(
            self.used.any(1, keepdims=True), fit.weight, valid * fit.scale**2 / fit.noise
        )
        residual = band_residual(harmonics, basis, fit.shift, fit.scale, weight, fit.amplitudes)
        self.statistics = misfit_statistics(residual, basis, fit, self.prior)

    def judged_by(self, model: ShapeModel) -> "Batch":
        """The same fits, for a model that differs only in its errors and its tolerance."""
        batch = copy.copy(self)
        batch.model = model
        batch.basis = replace(self.basis, model=model)
        return batch

    @property
    def misfit(self) -> Array:
        return np.where(self.valid.any(1), misfit(self.statistics, self.basis, self.pulses), 0)

    @cached_property
    def term_shares(self) -> Array:
        """What takes a polynomial's coefficients to the band's weighted mean: (n, terms)."""
        return self.fit.shares @ self.basis.polynomials

    def band_variance(self, covariance: Array) -> Array:
        """That (n,) of the band's mean, for a `covariance` of the coefficients."""
        return channel_variances(covariance, self.term_shares[:, None])[:, 0]

    def band_radiometer(self, variances: Array) -> Array:
        """The same, for the channels' independent `variances`."""
        return 1 / np.maximum(np.sum(self.valid / variances, 1), 1e-300)

    def _tail_scale(self) -> Array:
        """The factor (n,) that Student's t puts on the changes' variances: eq. 3 of the method."""
        freedom = self.model.uncertainty.tail_freedom
        left = np.einsum("nkk->nk", self.fit.covariance)
        expected = np.maximum(self.prior - left, 1e-9 * self.prior)
        squares = (self.fit.amplitudes**2 / expected)[:, self._changes]
        return np.maximum((freedom + squares.sum(1)) / (freedom + squares.shape[1]), 1)

    @property
    def excess_scale(self) -> Array:
        """The same for the shift that they leave, which is of first and of second order in them."""
        return self.tail_scale**1.5

    @property
    def ordinary(self) -> Array:
        """Which sub-integrations are like those of training."""
        return (self.misfit <= MISFIT_LIMIT) & (self.tail_scale <= _LARGE_CHANGE)

    @property
    def trusted(self) -> Array:
        """Those that fit the model, or of whose departure the known changes explain the most."""
        fits = self.misfit <= MISFIT_LIMIT
        jitter, changes, _ = (self.fit.amplitudes[:, block] for block in self.basis.model.blocks)
        rest = self.statistics.outside + self.statistics.noise + np.sum(jitter**2, 1)
        explained = (np.sum(changes**2, 1) > rest) & (self.tail_scale > 1)
        return (fits | explained) & ~self.named_bad

    def correct(self, method: str) -> Correction:
        """One row of "Estimators" in docs/method.md."""
        if method == "FDM" or not self.model.corrects or (method == "SKW" and self.calibrated):
            return self._uncorrected()
        return self.generalized if method == "GTM" else self._with_jones(self._estimate(method))

    @cached_property
    def generalized(self) -> Correction:
        """GTM's result, even for a model that has no couplings yet."""
        return self._with_jones(self._matched(self.fit))

    def transformations(self, found: Correction) -> Array:
        """The parameters (n, channels, 6 or 0) of the Jones matrices that went with the shifts."""
        plain = fitted_transformations(self.fixed)
        if not self.calibrated:
            return plain
        fitted = self.calibrated.transformations(found.amplitudes)
        return np.where((self.trusted & self.used.any(1))[:, None, None], fitted, plain)

    def _with_jones(self, found: Correction) -> Correction:
        """Move a correction from the `own` fit to the plain one, and apply the model's prior."""
        if not (calibrated := self.calibrated):
            return found
        factor, known = calibrated.noise_factor(self.fit), self.model.polarisation
        offset = found.offset + wrap(self.start - self.plain)
        variance = (found.variance + calibrated.band.variance) * factor[:, None]
        shared, lasting = found.shared * factor[:, None, None], found.lasting
        if (long := known.has_prior(self.pulses)).any():
            estimate = calibrated.estimate(found.amplitudes, found.covariance, found.leverage)
            effect = prior_effect(estimate, known.centre, known.widths)
            offset += (long * effect.offset)[:, None]
            shared = without_negative(
                shared - constant(long * factor * effect.removed, self.model.terms)
            )
            lasting = lasting + constant(long * effect.lasting, self.model.terms)
        # With no bright channel, the band's matrix is no better than each channel's own.
        bright = self.used.sum(1, keepdims=True) > 0
        variance = np.where(bright, variance, self.fixed.shift_error**2)
        found = replace(found, shared=bright[:, None] * shared, lasting=bright[:, None] * lasting)
        return replace(found, offset=bright * offset, variance=variance)

    def _estimate(self, method: str) -> Correction:
        if method == "PCR":
            return self._regress_on_components()
        if method == "SKW":
            return self._regress_on_skewness()
        # Maximum likelihood: a prior this wide only keeps the equations solvable.
        flat = np.where(self.used.any(1, keepdims=True), 1e6 * power(self.model.mean), self.prior)
        # The changes keep their prior, without which they could not be told from the jitter.
        flat[:, self._changes.start :] = self.prior[:, self._changes.start :]
        return self._matched(climb(self.lower, self.basis, self.fit.shift, self.used, flat))

    def _divided(self, covariance: Array, leverage: Array) -> tuple[Array, Array]:
        """The covariance that uncertain amplitudes give the shifts, as `shared` and `lasting`.

        What the prior keeps a fit from removing of a change is the same all through an observation.
        """
        pull = leverage @ covariance
        left = pull[..., self._changes]
        lasting = left / self.prior[:, None, self._changes] @ left.mT
        return pull @ leverage.mT - lasting, lasting

    def _learned(self, fit: JointFit) -> Array:
        """The shift (n, channels) that comes with the changes, and that the fit left in."""
        return fit.amplitudes @ self.basis.late_couplings.T

    def _matched(self, fit: JointFit) -> Correction:
        # A faint channel keeps its own fixed-template shift, and takes the band's correction.
        common = np.vecdot(fit.leverage, fit.amplitudes[:, None]) @ self.basis.polynomials.T
        offset = np.where(self.used, wrap(fit.shift - self.start) - self._learned(fit), common)
        variance = np.where(self.used, fit.shift_variance, self._radiometer(self.own))
        common_variances = self._divided(fit.covariance, fit.leverage)
        shape = fit.amplitudes, fit.covariance, fit.leverage
        return Correction(offset, variance, *common_variances, *shape, fit)

    def _radiometer(self, fixed: FixedFit) -> Array:
        """The fixed template's variance, with the power that the shape explains taken out."""
        return fixed.shift_error**2 * np.minimum(self.fit.noise / fixed.noise, 1)

    def _uncorrected(self) -> Correction:
        matched = self._matched(self.fit)
        none, shared = np.zeros_like(self.start), np.zeros_like(matched.shared)
        couplings = self.basis.modes.couplings[self._changes].T
        lasting = couplings * self.prior[:, None, self._changes] @ couplings.T
        variance = self._radiometer(self.fixed)
        return replace(matched, offset=none, variance=variance, shared=shared, lasting=lasting)

    def _change_of_shape(self, shifts: Array) -> Array:
        """The band's residual (n, K) at these shifts."""
        fit, rest = self.fit, np.zeros_like(self.fit.amplitudes)
        found = band_residual(self.harmonics, self.basis, shifts, fit.scale, fit.weight, rest)
        return found.inside

    def _regress_on_components(self) -> Correction:
        """The paper's eq. 36, with Wiener-filtered amplitudes of the band's mean profile."""
        # The regression is linear, and matrix matching starts it nearer to the truth.
        shifts = self.calibrated.band.shifts if self.calibrated else self.start
        change, gains = parts(self._change_of_shape(shifts)), self.fit.shares @ self.basis.gains
        amplitudes, covariance = self.basis.filtered(change, self.prior, self.fit.band_noise, gains)
        offset = -amplitudes @ self.basis.couplings.T
        if self.calibrated:
            slope = parts(self.model.slope[: self.basis.count])
            late = wrap(shifts - self.start) - (change @ slope / (slope @ slope))[:, None]
            offset = offset + self.used * late
        leverage = np.broadcast_to(-self.basis.modes.couplings.T, self.fit.leverage.shape)
        variances = self._radiometer(self.own), *self._divided(covariance, leverage)
        return Correction(offset, *variances, amplitudes, covariance, leverage, self.fit)

    def _regress_on_skewness(self) -> Correction:
        """The regression of the paper's section 4.2, with a Wiener-filtered coefficient."""
        model, mean = self.model, self.basis.means.mean(0)

        def response(changes: Array) -> Array:
            if not model.skewness.slope:  # as for four polarisations
                return np.zeros(len(changes))
            return skewness(mean + changes, model.flux) - skewness(mean, model.flux)

        noise = self.fit.band_noise * skewness_gain(mean, model.flux)
        prior = model.skewness.variance / self.pulses
        slopes = model.skewness.slope * prior / (prior + noise)
        offset = -slopes * response(self._change_of_shape(self.start))
        # The slope is the jitter's, so it takes out the wrong share of each change.
        modes, own = self.basis.modes, self._changes
        sizes = np.sqrt(model.changes.variances)
        typical = sizes[:, None] * modes.shapes[modes.indices[own], : len(mean)]
        removed = np.outer(slopes, response(typical)) * (self.fit.shares @ self.basis.gains[:, own])
        missed = np.tile(sizes * modes.couplings[own].T, (len(removed), 1, 1))
        missed[:, 0] -= removed
        lasting = missed @ missed.mT * model.growth(self.pulses)[:, None, None]
        shared = constant(slopes * model.skewness.slope * noise, model.terms)
        offset, none = np.broadcast_to(offset[:, None], self.start.shape), self.prior[:, :0]
        shape = none, none[..., None] * none[:, None], self.fit.leverage[..., :0]
        return Correction(offset, self._radiometer(self.own), shared, lasting, *shape, self.fit)

    def marginal(self, found: Correction, rows: Array, channels: Array) -> Marginal:
        """The posterior of single profiles, as a function of the offset from their estimates."""
        at = rows, channels
        shifts = (self.start + found.offset)[at]
        aligned = advance(self.harmonics[at][:, : self.basis.count], shifts)
        means, fit = self.basis.means[channels], found.fit
        return Marginal(aligned, means, self.basis, fit.scale[at], fit.noise[at], self.pulses[rows])

    def widened(self, found: Correction, method: str) -> Array:
        """The independent variances, from the posterior wherever the S/N is low."""
        variance = found.variance.copy()
        faint = self.valid & (self.own.snr < CURVATURE_SNR)
        if method == "GTM" and self.model.corrects and self.basis.is_flat and not self.calibrated:
            alone = faint & (self.valid.sum(1, keepdims=True) == 1)
            faint &= ~alone
            if alone.any():
                rows, channels = np.nonzero(alone)
                marginal = self.marginal(found, rows, channels)
                own, shared = variance[alone], (found.shared + found.lasting)[rows, 0, 0]
                width = posterior_width(marginal.cross, np.sqrt(own), marginal.log_density)
                variance[alone] = np.maximum(width**2 - shared, 0.1 * own)
        if faint.any():
            rows, channels = np.nonzero(faint)
            shapes = self.basis.channel_profiles(channels, found.fit.amplitudes[rows])
            matched = self.start + self._matched(found.fit).offset + self._learned(found.fit)
            data, shapes = match_stokes(
                self.harmonics[faint][:, : self.basis.count], shapes, self.model.npol
            )
            cross = advance(data, matched[faint])
            scale = np.sqrt(found.fit.noise[faint] * power(shapes))
            width = fixed_shape_width(cross * np.conj(shapes), np.sqrt(variance[faint]), scale)
            variance[faint] = np.maximum(variance[faint].clip(max=UNIFORM_RMS**2), width**2)
        return variance


def best_fitting(batches: Iterable[Batch]) -> Batch:
    """Of the same profiles against the mean profiles of several back ends."""
    return min(batches, key=lambda batch: -batch.fit.log_posterior.sum())
