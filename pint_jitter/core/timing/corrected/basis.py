"""A shape model laid out for the channels and bins of one observation."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import (
    TWO_PI,
    bin_response,
    derivative,
    from_parts,
    parts,
    power,
    wavenumbers,
)
from pint_jitter.core.shapes.model import Modes, ShapeModel

TERMS = 7


@dataclass(frozen=True)
class Basis:
    """Each channel's mean profile `means` (channels, K), and the model's `shapes` (j, K).

    A fit has the m amplitudes of the model's `modes`, and `polynomials` (channels, terms) take
    those to the channels. `blur` is the power by which the means may be off because these data are
    binned, in phase or in frequency, unlike the training data. `frequencies_mhz` are 0 where they
    are not known.
    """

    model: ShapeModel
    means: Array
    shapes: Array
    polynomials: Array
    blur: float
    frequencies_mhz: Array

    @property
    def modes(self) -> Modes:
        return self.model.modes

    @property
    def is_flat(self) -> bool:
        """Whether every channel has the same change of shape."""
        return self.model.terms == 1

    @cached_property
    def gains(self) -> Array:
        """How much of each mode each channel has: (channels, m)."""
        return self.polynomials @ self.modes.patterns.T

    @cached_property
    def couplings(self) -> Array:
        """(channels, m)."""
        return self.polynomials @ self.modes.couplings.T

    @cached_property
    def late_couplings(self) -> Array:
        """Those of modes that delay the pulse, which are applied after the fit."""
        return self.couplings * self.modes.delays

    def by_shape(self, gains: Array) -> Array:
        """What takes the amplitudes to those of the shapes (..., j, m), for `gains` (..., m)."""
        return self.modes.members * gains[..., None, :]

    @cached_property
    def _along_slope(self) -> Array:
        """What each mode has (channels, m) of each channel's own derivative.

        That brings its coupling, and takes out what its shape has of that derivative.
        """
        slopes = parts(derivative(self.means, self.model.npol))
        overlaps = slopes @ parts(self.shapes).T / np.vecdot(slopes, slopes)[:, None]
        return self.late_couplings - self.couplings - self.gains * overlaps[:, self.modes.indices]

    @property
    def count(self) -> int:
        return int(self.means.shape[-1])

    @cached_property
    def span(self) -> Array:
        """The model's orthonormal axes (j, 2K)."""
        return parts(self.model.span[:, : self.count])

    @cached_property
    def coordinates(self) -> Array:
        """Where each mode's shape lies along those axes: (m, j)."""
        return parts(self.modes.shapes[self.modes.indices]) @ parts(self.model.span).T

    def covariance(self, variances: Array, noise: Array) -> Array:
        """That (n, j, j) along the axes, for amplitudes of `variances` (n, m) and white noise."""
        signal = self.coordinates.T @ (variances[..., None] * self.coordinates)
        return signal + noise[:, None, None] * np.eye(len(self.shapes))

    def filtered(
        self, change: Array, prior: Array, noise: Array, gains: Array
    ) -> tuple[Array, Array]:
        """Wiener-filtered amplitudes (n, m) of a band's `change` (n, 2K), and their covariance."""
        information = self.coordinates @ self.coordinates.T / noise[:, None, None]
        information *= gains[:, None] * gains[..., None]
        np.einsum("nkk->nk", information)[:] += 1 / prior
        covariance = np.linalg.inv(information)
        pull = change @ self.span.T @ self.coordinates.T / noise[:, None] * gains
        return (covariance @ pull[..., None])[..., 0], covariance

    @cached_property
    def _curves(self) -> tuple[Array, Array]:
        """Means (channels, 1 + TERMS, 2K) and shapes (TERMS, j, 2K), as series in a delay."""
        factors = -1j * TWO_PI * wavenumbers(self.count, self.model.npol)
        series = np.array([factors**j / math.factorial(j) for j in range(1 + TERMS)])
        return parts(self.means[:, None] * series), parts(series[:-1, None] * self.shapes)

    @cached_property
    def _mixtures(self) -> Array:
        """Takes a channel's mean, derivative and shapes to its mean and modes."""
        count = len(self.modes.indices)
        result = np.zeros((len(self.means), 2 + len(self.shapes), 1 + count))
        result[:, 0, 0] = 1
        result[:, 1, 1:] = self._along_slope
        result[:, 2 + self.modes.indices, 1 + np.arange(count)] = self.gains
        return result

    def project(self, aligned: Array, terms: int) -> Array:
        """Correlations with the mean and modes, as the first `terms` of a series in the shift.

        (n, channels, K) -> (terms, n, channels, 1 + m).
        """
        means, shapes = self._curves
        values, own = parts(aligned), 1 if self.is_flat else 2
        result = np.empty((terms, *values.shape[:2], own + len(self.shapes)))
        with_means = (means[:, : terms + own - 1] @ values.transpose(1, 2, 0)).transpose(1, 2, 0)
        result[..., 0] = with_means[:terms]
        flat = values.reshape(-1, values.shape[-1]) @ shapes[:terms].reshape(-1, 2 * self.count).T
        flat = flat.reshape(*values.shape[:2], terms, len(self.shapes))
        result[..., own:] = flat.transpose(2, 0, 1, 3)
        if self.is_flat:
            return result
        result[..., 1] = -np.arange(1, terms + 1)[:, None, None] * with_means[1:]
        mixed = np.empty((*result.shape[:-1], self._mixtures.shape[-1]))
        by_channel = (each.reshape(-1, *each.shape[2:]).swapaxes(0, 1) for each in (result, mixed))
        np.matmul(next(by_channel), self._mixtures, out=next(by_channel))
        return mixed

    @cached_property
    def grams(self) -> Array:
        """Inner products of [mean, modes]: with themselves, with slopes, and between slopes.

        The shape is (3, channels, 1 + m, 1 + m).
        """
        means, shapes = self._curves
        own = [np.stack([means[:, i], -(i + 1) * means[:, i + 1]], 1) for i in (0, 1)]
        size = 2 + len(self.shapes)
        grams = np.empty((3, len(means), size, size))
        for gram, (i, j) in zip(grams, ((0, 0), (0, 1), (1, 1)), strict=True):
            gram[:, :2, :2] = own[i] @ own[j].mT
            gram[:, :2, 2:] = own[i] @ shapes[j].T
            gram[:, 2:, :2] = (own[j] @ shapes[i].T).mT
            gram[:, 2:, 2:] = shapes[i] @ shapes[j].T
        if self.is_flat:
            return np.delete(np.delete(grams, 1, 2), 1, 3)
        return self._mixtures.mT @ grams @ self._mixtures

    @cached_property
    def grams_by_row(self) -> Array:
        """The same as (1 + m, the rest), so that one product gives a fit all that it needs."""
        return np.ascontiguousarray(self.grams.transpose(2, 0, 1, 3)).reshape(
            self.grams.shape[2], -1
        )

    def profiles(self, shares: Array, amplitudes: Array) -> Array:
        """The sum (n, K) of channels with these `shares` (n, channels), for amplitudes (n, m)."""
        changes = shares @ self.gains * amplitudes @ parts(self.shapes)[self.modes.indices]
        result = from_parts(shares @ parts(self.means) + changes)
        if not self.is_flat:
            sizes = shares * (amplitudes @ self._along_slope.T)
            result += derivative(from_parts(sizes @ parts(self.means)), self.model.npol)
        return result

    def channel_profiles(self, channels: Array, amplitudes: Array) -> Array:
        """The profiles (n, K) of some `channels` (n,), for amplitudes (n, m)."""
        changes = self.gains[channels] * amplitudes @ self.shapes[self.modes.indices]
        if not self.is_flat:
            sizes = np.vecdot(amplitudes, self._along_slope[channels])[:, None]
            changes += sizes * derivative(self.means[channels], self.model.npol)
        return self.means[channels] + changes

    def to_terms(self, values: Array, weights: Array) -> Array:
        """Fit (n, channels, m) with `weights` (n, channels), to give (n, terms, m)."""
        weighted = self.polynomials.T * (weights / weights.sum(1, keepdims=True) + 1e-12)[:, None]
        if self.is_flat:
            return weighted @ values
        normal = weighted @ self.polynomials + 1e-10 * np.eye(self.polynomials.shape[1])
        return np.linalg.solve(normal, weighted @ values)


def lay_out_model(
    model: ShapeModel,
    nbin: int,
    back_end: int,
    frequencies_mhz: Array,
    width_mhz: float = 0.0,
) -> Basis:
    """For channels of this width. Those whose frequency is 0 get the mean of the band."""
    return _lay_out(model, nbin, back_end, tuple(frequencies_mhz.tolist()), width_mhz)


@lru_cache(maxsize=4)  # One archive after another has the same channels.
def _lay_out(
    model: ShapeModel, nbin: int, back_end: int, channels_mhz: tuple[float, ...], width_mhz: float
) -> Basis:
    frequencies_mhz = np.array(channels_mhz, float)
    count = max(model.terms, model.means.shape[1])
    nodes, weights = np.polynomial.legendre.leggauss(3)
    across = model.polynomials.at(frequencies_mhz + nodes[:, None] * width_mhz / 2, count)
    across[:, frequencies_mhz <= 0, 1:] = 0
    polynomials = np.average(across, 0, weights)
    # Scintillation weights the two sides of a channel unevenly, by an amount we cannot see.
    uneven = (across - polynomials)[..., : model.means.shape[1]] @ model.means[back_end]
    blur = float(np.average(power(uneven), 0, weights).mean()) / len(frequencies_mhz)
    basis = lay_out_terms(model, nbin, back_end, polynomials, frequencies_mhz)
    return replace(basis, blur=basis.blur + blur)


def lay_out_terms(
    model: ShapeModel, nbin: int, back_end: int, polynomials: Array, frequencies_mhz: Array
) -> Basis:
    """For channels over which the polynomials have these means (channels, terms)."""
    count = min(len(model.mean), model.npol * (nbin // 4))
    response = bin_response(count, nbin, model.nbin, model.npol)
    blur = float(power(model.mean[:count] * (response - 1)))
    means = polynomials[:, : model.means.shape[1]] @ model.means[back_end, :, :count]
    modes = model.modes
    shapes = modes.shapes
    if model.terms == 1:  # The shapes then bring their couplings, along the band's derivative.
        shapes = shapes - modes.couplings * ~modes.delays[:, None] * model.slope
    shapes = shapes[:, :count] * response
    return Basis(
        model, means * response, shapes, polynomials[:, : model.terms], blur, frequencies_mhz
    )
