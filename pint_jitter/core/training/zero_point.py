"""The template as training sees it, and how the model keeps its zero point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.directions import fitted_directions
from pint_jitter.core.shapes.fourier import (
    advance,
    bin_response,
    derivative,
    dot,
    interleave,
    power,
    resize,
    to_spectra,
)
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.shapes.smooth import smooth_shapes
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.timing.plain.fixed import fit_fixed, shift_of
from pint_jitter.core.training.knots import SEARCHED

_BAND_HARMONICS = 128  # in which a change across the band is sought; even narrow pulses show it
_AGREEMENT_CHANCE = 1e-4  # so that a template that is right is almost never passed over


@dataclass(frozen=True)
class TrainingTemplate:
    """The `harmonics` of a profile of `nbin` bins. It is the mean of any `portrait`."""

    harmonics: Array
    nbin: int
    npol: int = 1
    portrait: Template | None = None

    @classmethod
    def from_profiles(cls, stokes: Array) -> "TrainingTemplate":
        """From (npol, nbin)."""
        return cls(interleave(to_spectra(stokes)[:, 1:]), stokes.shape[1], len(stokes))

    def lower(self, nbin: int) -> Array:
        """The harmonics that FDM uses on profiles of `nbin` bins."""
        return resize(self.harmonics, self.npol * (nbin // 4))

    def at(self, frequencies_mhz: Array) -> Array:
        """The harmonics (channels, K) of the portrait, or else (1, K) of the one profile."""
        if self.portrait is None or frequencies_mhz.min() <= 0:
            return self.harmonics[None]
        return self.portrait.at(frequencies_mhz).harmonics

    def like(self, model: ShapeModel) -> Array:
        """As it would be with the model's harmonics and bins."""
        count = len(model.mean)
        return self.harmonics[:count] * bin_response(count, model.nbin, self.nbin, self.npol)

    def at_knots(self, model: ShapeModel) -> Array:
        """The same (knots, harmonics) at each knot, moved and scaled to the model's mean there."""
        portrait, npol = self.portrait, self.npol
        evolution = model.evolution.at_knots(model.spline)
        if model.spline.size == 1:
            return self.like(model)[None]
        found = _matched(self.like(model), model.mean, npol) + evolution
        if portrait is not None:
            count, frequencies = len(model.mean), portrait.frequencies_mhz
            seen = resize(portrait.harmonics, count) * bin_response(
                count, model.nbin, self.nbin, npol
            )
            knots = np.where(portrait.weights > 0, model.spline.nearest(frequencies), -1)
            for knot in np.unique(knots[knots >= 0]):
                means = model.mean + model.evolution.at(frequencies[knots == knot])
                gaps = _matched(seen[knots == knot], means, npol) - means
                found[knot] = model.mean + evolution[knot] + gaps.mean(0)
        return found

    @cached_property
    def band_axes(self) -> Array:
        """The shift's, and then the smoothest shapes', in the parts of the first harmonics."""
        head = self.harmonics[: self.npol * _BAND_HARMONICS]
        fitted = fitted_directions(head, self.npol)[1::-1]
        smooth = smooth_shapes(head, self.npol)[: self.npol * (SEARCHED + 2) : self.npol]
        axes = np.linalg.qr(np.vstack([fitted, smooth]).T).Q.T[1 : SEARCHED + 2]
        return np.pad(axes, ((0, SEARCHED + 1 - len(axes)), (0, 0)))


def _matched(profiles: Array, means: Array, npol: int) -> Array:
    fit = fit_fixed(profiles, means, npol)
    return advance(profiles, fit.shift, npol) / fit.amplitude[..., None]


def anchor_mean(
    mean: Array, target: Array, axes: Array, couplings: Array, errors: Array, npol: int
) -> Array:
    """The mean profile, moved onto a `target` along the leading `axes` where they agree.

    A sample's mean has an error of its own, of covariance `errors`, which would offset every
    corrected TOA. A template that it cannot be told from does better. A weak axis may hold a square
    of the strong ones, whose mean is not zero.
    """
    gap = dot(mean - target * power(mean) / dot(target, mean), axes)
    sigmas = np.linalg.solve(np.linalg.cholesky(errors), gap)
    agree = np.cumsum(sigmas**2) < chdtri(np.arange(len(gap)) + 1, _AGREEMENT_CHANCE)
    leading = np.logical_or.accumulate(agree[::-1])[::-1]
    moved = mean - (gap * leading) @ (axes - couplings[:, None] * derivative(mean, npol))
    return advance(moved, shift_of(moved, target, npol), npol)
