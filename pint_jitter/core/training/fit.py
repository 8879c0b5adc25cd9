"""Fit one level of the model to profiles that are aligned: its shapes, then their couplings."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.core.shapes.fourier import parts
from pint_jitter.core.shapes.model import ShapeModel, Skewness
from pint_jitter.core.shapes.polynomials import padded
from pint_jitter.core.shapes.skewness import skewness_gain
from pint_jitter.core.training.couplings import Amplitudes, Couplings, fit_couplings
from pint_jitter.core.training.departures import Departures
from pint_jitter.core.training.levels import Kind
from pint_jitter.core.training.profiles import Profiles
from pint_jitter.core.training.regression import Regression, ShiftRows
from pint_jitter.core.training.shapes import (
    ShapeRows,
    ShapeSearch,
    SmoothBasis,
    needed_terms,
    whitened_rows,
)

_SCALE_SIGMAS, _SLOPE_SIGMAS = 4, 2  # that the channels' scale needs, and the skewness's slope
_LEAST_SHARE = 1e-4  # of the couplings' largest error, in variance, for another to be kept


@dataclass(frozen=True)
class Fitted:
    model: ShapeModel
    search: ShapeSearch
    regression: Regression | None


@dataclass(frozen=True)
class LevelFit:
    """The `profiles` of one `kind`, and how they were `seen` to depart from a `model`'s mean.

    The user may have `wanted` a number of shapes.
    """

    kind: Kind
    profiles: Profiles
    seen: Departures
    model: ShapeModel
    basis: SmoothBasis
    wanted: int | None

    def of(self, rows: Array) -> "LevelFit":
        light = replace(self.profiles, harmonics=self.profiles.harmonics[..., :0])
        return replace(self, profiles=take_rows(light, rows), seen=take_rows(self.seen, rows))

    @property
    def most_terms(self) -> int:
        return self.profiles.noise.shape[1]

    def amplitudes(self, model: ShapeModel) -> Amplitudes:
        modes, seen = model.modes, self.seen
        prior = self.kind.prior(model, self.profiles.pulses)
        shapes = (parts(modes.shapes) @ self.basis.axes.T)[modes.indices]
        gains = self.profiles.terms[..., : modes.terms] @ modes.patterns.T
        weighted = gains * seen.weights[..., None]
        information = shapes @ shapes.T * (weighted.mT @ gains)
        np.einsum("nkk->nk", information)[:] += 1 / prior
        covariances = np.linalg.inv(information)
        pulls = np.sum(weighted * (seen.changes @ shapes.T), 1)
        return Amplitudes((covariances @ pulls[..., None])[..., 0], covariances, prior)

    def _shape_rows(self, model: ShapeModel) -> ShapeRows:
        profiles, known = self.profiles, model.modes
        reduce, roots = whitened_rows(profiles.terms[..., : self.most_terms], self.seen.weights)
        loadings = (
            roots
            @ padded(known.patterns, self.most_terms).T
            * np.sqrt(self.kind.prior(model, profiles.pulses))[:, None]
        )
        roots = roots * np.sqrt(self.kind.scales(model, profiles.pulses))[:, None, None]
        shapes = (parts(known.shapes) @ self.basis.axes.T)[known.indices]
        return ShapeRows(reduce @ self.seen.changes, roots, profiles.counts, shapes, loadings)

    def _terms_of_shifts(self) -> int:
        weights = self.seen.weights * self.seen.sharpness
        rows = ShiftRows.of(self.profiles, weights, self.most_terms)
        values = rows.take(self.seen.shifts)
        design = rows.design.reshape(values.size, -1)
        left = Projection(design, np.ones(values.size)).normalised(values.ravel())
        left = left.reshape(values.shape)
        gains = np.einsum("nbb->nb", rows.roots) ** 2
        return needed_terms(left, np.ones_like(left), gains, self.profiles.counts)

    def _with_couplings(self, model: ShapeModel, couplings: Couplings) -> ShapeModel:
        level = self.kind.level(model)
        model = self.kind.with_level(
            model, replace(level, couplings=level.couplings + couplings.values)
        )
        if not (self.kind.block and couplings.factor.size):
            return model
        sizes = couplings.factor * np.sqrt(level.variances)[:, None, None]
        _, errors, turn = np.linalg.svd(sizes.reshape(-1, sizes.shape[-1]), full_matrices=False)
        factor = couplings.factor @ turn[errors**2 > _LEAST_SHARE * errors[0] ** 2].T
        return replace(model, uncertainty=replace(model.uncertainty, factor=factor))

    def channel_scale(self, terms: int) -> float:
        """How far the shifts scatter about a polynomial, over their errors, if clearly more.

        Noise that is not white does this, and so does jitter that the channels do not share.
        """
        weights = self.seen.weights * self.seen.sharpness
        squares = self.profiles.squares / (self.profiles.squares.mean() or 1)
        smooth = np.dstack([self.profiles.terms[..., :terms], squares])
        freedom = np.sum(weights > 0, 1) - smooth.shape[-1]
        if not (rows := freedom > 0).any():
            return 1.0
        axes = np.linalg.qr(smooth * np.sqrt(weights)[..., None]).Q

        def rough(shifts: Array) -> Array:
            values = shifts * np.sqrt(weights)
            return values - np.vecdot(axes, np.vecdot(axes.mT, values[:, None])[:, None])

        usual = np.median(rough(self.seen.shifts) / np.sqrt(weights + 1e-300), 0)
        chi2 = np.sum(rough(self.seen.shifts - usual) ** 2, 1)
        ratio = np.median(chi2[rows] / scipy.special.chdtri(freedom[rows], 0.5))
        is_clear = ratio > 1 + _SCALE_SIGMAS * np.sqrt(4 / freedom[rows].sum())
        return float(ratio**0.5) if is_clear else 1.0

    def _skewness(self) -> Skewness:
        """The regression of the paper's section 4.2, on a Wiener-filtered coefficient."""
        model, profiles, seen = self.model, self.profiles, self.seen
        noise = skewness_gain(model.intensity, model.flux) / seen.weights.sum(1)
        weights = profiles.counts / np.maximum(noise, np.median(noise))
        power = max(weights @ (seen.skews**2 - noise), 1e-3 * weights @ noise)
        variance = power / (weights @ (1 / profiles.pulses))
        filtered = seen.skews / (1 + noise * profiles.pulses / variance)
        shifts = np.average(seen.shifts, 1, seen.weights + 1e-300)
        covariance = weights * filtered @ shifts
        chance = np.sum((weights * filtered * shifts) ** 2 / profiles.counts)
        kept = max(1 - _SLOPE_SIGMAS**2 * chance / covariance**2, 0) ** 0.25
        return Skewness(float(kept * covariance / (weights @ filtered**2)), float(variance))

    def fit(self, start: Regression | None = None) -> Fitted:
        """Steps 3 and 4. The regression of a like fit may give this one a `start`."""
        kind, profiles = self.kind, self.profiles
        base = kind.with_level(self.model, None)
        if not kind.block and base.npol == 1:
            base = replace(base, skewness=self._skewness())
        search = ShapeSearch(self._shape_rows(base), self.basis.prior)
        search.run(self.wanted)
        least = max(base.terms, self._terms_of_shifts() if kind.has_shifts else 1)

        def with_couplings(start: Regression | None) -> tuple[ShapeModel, Couplings | None]:
            modes = search.modes(self.basis, base)
            model = kind.with_modes(base, modes, max(least, modes.terms), profiles)
            if not kind.block or model.scrunched:
                scale = self.channel_scale(model.terms)
                model = replace(model, calibration=replace(model.calibration, channel_scale=scale))
            if not kind.has_shifts:
                return model, None
            couplings = fit_couplings(
                profiles, self.seen, model, self.amplitudes(model), kind, start
            )
            return self._with_couplings(model, couplings), couplings

        model, couplings = with_couplings(start)
        if couplings and self.wanted is None:
            scales = kind.scales(model, profiles.pulses)
            if search.add_hidden(couplings.regression.unexplained(couplings.rows, scales)):
                model, couplings = with_couplings(couplings.regression)
        return Fitted(model, search, couplings.regression if couplings else None)
