"""A shape model laid out for the channels and bins of one observation."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import TWO_PI, bin_response, parts, power, wavenumbers
from pint_jitter.core.shapes.model import ShapeModel

TERMS = 7


@dataclass(frozen=True)
class Basis:
    """Each channel's mean profile `means` (channels, K) and the shared `modes` (m, K).

    They are in the order of the model's `blocks`, and leave out its `late_couplings`. Those
    are applied after the fit, so that a shift is linear in them, as it is in training.
    `blur` is the power by which the means may be off because these data are binned, in phase
    or in frequency, unlike the training data. `frequencies_mhz` are 0 where they are not known.
    """

    model: ShapeModel
    means: Array
    modes: Array
    blur: float
    frequencies_mhz: Array

    @property
    def count(self) -> int:
        return int(self.means.shape[-1])

    @cached_property
    def span(self) -> Array:
        """The model's orthonormal axes (m, 2K)."""
        return parts(self.model.span[:, : self.count])

    @cached_property
    def coordinates(self) -> Array:
        """Where each of the model's shapes lies along those axes: (m, m)."""
        return parts(self.model.shapes) @ parts(self.model.span).T

    def covariance(self, variances: Array, noise: Array) -> Array:
        """That (n, m, m) along the axes, for amplitudes of `variances` (n, m) and white noise."""
        signal = self.coordinates.T @ (variances[..., None] * self.coordinates)
        return signal + noise[:, None, None] * np.eye(len(self.modes))

    def filtered(self, change: Array, prior: Array, noise: Array) -> tuple[Array, Array]:
        """Wiener-filtered amplitudes (n, m) of a `change` (n, 2K), and their covariance."""
        information = self.coordinates @ self.coordinates.T / noise[:, None, None]
        np.einsum("nkk->nk", information)[:] += 1 / prior
        covariance = np.linalg.inv(information)
        pull = change @ self.span.T @ self.coordinates.T / noise[:, None]
        return (covariance @ pull[..., None])[..., 0], covariance

    @cached_property
    def _curves(self) -> tuple[Array, Array]:
        """Means (channels, TERMS, 2K) and modes (TERMS, m, 2K), as Taylor series in a delay."""
        factors = -1j * TWO_PI * wavenumbers(self.count, self.model.npol)
        series = np.array([factors**j / math.factorial(j) for j in range(TERMS)])
        return parts(self.means[:, None] * series), parts(series[:, None] * self.modes)

    def project(self, aligned: Array, terms: int) -> Array:
        """Correlations with the mean and modes, as the first `terms` of a series in the shift.

        (n, channels, K) -> (terms, n, channels, 1 + m).
        """
        means, modes = self._curves
        values = parts(aligned)
        result = np.empty((terms, *values.shape[:2], 1 + len(self.modes)))
        result[..., 0] = (means[:, :terms] @ values.transpose(1, 2, 0)).transpose(1, 2, 0)
        flat = values.reshape(-1, values.shape[-1]) @ modes[:terms].reshape(-1, 2 * self.count).T
        result[..., 1:] = flat.reshape(*values.shape[:2], terms, len(self.modes)).transpose(
            2, 0, 1, 3
        )
        return result

    @cached_property
    def grams(self) -> Array:
        """Inner products of [mean, modes]: with themselves, with slopes, and between slopes.

        The shape is (3, channels, 1 + m, 1 + m).
        """
        means, modes = self._curves
        size = 1 + len(self.modes)
        grams = np.empty((3, len(means), size, size))
        for gram, (i, j) in zip(grams, ((0, 0), (0, 1), (1, 1)), strict=True):
            gram[:, 0, 0] = np.vecdot(means[:, i], means[:, j])
            gram[:, 0, 1:] = means[:, i] @ modes[j].T
            gram[:, 1:, 0] = means[:, j] @ modes[i].T
            gram[:, 1:, 1:] = modes[i] @ modes[j].T
        return grams

    def shapes(self, amplitudes: Array) -> Array:
        """The profile of every channel, for component amplitudes (n, m)."""
        return self.means + (amplitudes @ self.modes)[:, None]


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
    mean = model.mean_of(back_end)
    if frequencies_mhz is None:
        means, frequencies_mhz = np.tile(mean, (channels, 1)), np.zeros(channels)
    else:
        nodes, weights = np.polynomial.legendre.leggauss(3)
        across = model.evolution.at(frequencies_mhz + nodes[:, None] * width_mhz / 2)
        change = np.tensordot(weights / 2, across, 1)
        means = mean + change
        # Scintillation weights the two sides of a channel unevenly, by an amount we cannot see.
        blur += float(np.mean(weights / 2 @ power(across - change))) / channels
    modes = model.all_modes + np.outer(model.late_couplings, model.slope)
    means = means[:, :count] * response
    return Basis(model, means, modes[:, :count] * response, blur, frequencies_mhz)
