"""A shape model laid out for the channels and bins of one observation."""

import math
from dataclasses import dataclass
from functools import cached_property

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
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.shapes.modes import Modes, independent_modes

TERMS = 7


@dataclass(frozen=True)
class Basis:
    """Each channel's mean profile `means` (channels, K), and the model's `shapes` (j, K).

    A fit has the m amplitudes of the model's `modes`. `spline` (channels, knots) takes values from
    the knots to the channels. `blur` is the power by which the means may be off because these data
    are binned, in phase or in frequency, unlike the training data. `frequencies_mhz` are 0 where
    they are not known.
    """

    model: ShapeModel
    modes: Modes
    means: Array
    shapes: Array
    spline: Array
    blur: float
    frequencies_mhz: Array

    @property
    def is_flat(self) -> bool:
        """Whether every channel has the same change of shape."""
        return self.model.spline.size == 1

    @cached_property
    def gains(self) -> Array:
        """How much of each mode each channel has: (channels, m)."""
        return self.spline @ self.modes.gains

    @cached_property
    def couplings(self) -> Array:
        """(channels, m)."""
        return self.gains * (self.spline @ self.modes.couplings)

    @cached_property
    def late_couplings(self) -> Array:
        """Those that are applied after the fit, so that a shift is linear in them."""
        return self.couplings * self.modes.late

    @cached_property
    def _along_slope(self) -> Array:
        """What each mode has (channels, m) of each channel's own derivative.

        That brings its coupling, and takes out what its shape has of that derivative.
        """
        slopes = parts(derivative(self.means, self.model.npol))
        overlaps = slopes @ parts(self.shapes).T / np.vecdot(slopes, slopes)[:, None]
        return self.late_couplings - self.couplings - self.gains * overlaps[:, self.modes.shapes]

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
        return parts(self.model.shapes[self.modes.shapes]) @ parts(self.model.span).T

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
        count = len(self.modes.shapes)
        result = np.zeros((len(self.means), 2 + len(self.shapes), 1 + count))
        result[:, 0, 0] = 1
        result[:, 1, 1:] = self._along_slope
        result[:, 2 + self.modes.shapes, 1 + np.arange(count)] = self.gains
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
        changes = shares @ self.gains * amplitudes @ parts(self.shapes)[self.modes.shapes]
        result = from_parts(shares @ parts(self.means) + changes)
        if not self.is_flat:
            sizes = shares * (amplitudes @ self._along_slope.T)
            result += derivative(from_parts(sizes @ parts(self.means)), self.model.npol)
        return result

    def channel_profiles(self, channels: Array, amplitudes: Array) -> Array:
        """The profiles (n, K) of some `channels` (n,), for amplitudes (n, m)."""
        changes = self.gains[channels] * amplitudes @ self.shapes[self.modes.shapes]
        if not self.is_flat:
            sizes = np.vecdot(amplitudes, self._along_slope[channels])[:, None]
            changes += sizes * derivative(self.means[channels], self.model.npol)
        return self.means[channels] + changes

    def to_knots(self, values: Array, weights: Array) -> Array:
        """Fit (n, channels, m) with `weights` (n, channels), to give (n, knots, m)."""
        weighted = self.spline.T * (weights / weights.sum(1, keepdims=True) + 1e-12)[:, None]
        if self.is_flat:
            return weighted @ values
        normal = weighted @ self.spline + 1e-10 * np.eye(self.spline.shape[1])
        return np.linalg.solve(normal, weighted @ values)


def lay_out_model(
    model: ShapeModel,
    nbin: int,
    frequencies_mhz: Array | None = None,
    *,
    channels: int = 1,
    width_mhz: float = 0.0,
    back_end: str | None = None,
) -> Basis:
    """The model for channels of `width_mhz` at `frequencies_mhz`, or without any evolution."""
    count = min(len(model.mean), model.npol * (nbin // 4))
    response = bin_response(count, nbin, model.nbin, model.npol)
    blur = float(power(model.mean[:count] * (response - 1)))
    if frequencies_mhz is None:
        spline = np.full((channels, model.spline.size), 1 / model.spline.size)
        change, frequencies_mhz = np.zeros(()), np.zeros(channels)
    else:
        nodes, weights = np.polynomial.legendre.leggauss(3)
        places = frequencies_mhz + nodes[:, None] * width_mhz / 2
        spline = np.average(model.spline.at(places), 0, weights)
        across = model.evolution.at(places)
        change = np.tensordot(weights / 2, across, 1)
        # Scintillation weights the two sides of a channel unevenly, by an amount we cannot see.
        blur += float(np.mean(weights / 2 @ power(across - change))) / channels
    means = model.mean + spline @ model.offsets_of(back_end) + change
    return _basis(model, means[:, :count], response, spline, blur, frequencies_mhz)


def lay_out_knots(model: ShapeModel, back_end: str | None = None) -> Basis:
    """The model for a channel at each of its knots, as training has them."""
    knots, size = model.spline.knots_mhz, model.spline.size
    frequencies = knots if size > 1 else np.zeros(1)
    means, response = model.knot_means(back_end), np.ones(len(model.mean))
    return _basis(model, means, response, np.eye(size), 0.0, frequencies)


def _basis(
    model: ShapeModel, means: Array, response: Array, spline: Array, blur: float, frequencies: Array
) -> Basis:
    """With no knots, the shapes bring their couplings, along the derivative of the band's mean."""
    modes, shapes = independent_modes(model), model.shapes
    if model.spline.size == 1:
        shapes = shapes - np.outer(model.couplings * ~modes.late, model.slope)
    shapes = shapes[:, : len(response)] * response
    return Basis(model, modes, means * response, shapes, spline, blur, frequencies)
