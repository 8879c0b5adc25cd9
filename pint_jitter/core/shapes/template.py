"""A template of one or many channels."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import (
    advance,
    bin_offset,
    interleave,
    off_pulse_level,
    separate,
    synthesize,
    to_spectra,
)


@dataclass(frozen=True)
class Template:
    """Dedispersed `profiles` (channels, nbin), with a frequency and a weight for each channel.

    A plain text template does not know its pulsar (`source` is empty) or frequency (NaN).
    `analytic` marks one that was drawn from a paas model. `profiles` is the total intensity, and
    `polarised` (channels, 3, nbin) has Q, U and V, or is empty. A `smooth` one is a portrait that
    was built as a function of frequency, so it serves any channels in its band.
    """

    name: str
    source: str
    centre_mhz: float
    profiles: Array
    frequencies_mhz: Array
    weights: Array
    analytic: bool = False
    polarised: Array = field(default_factory=partial(np.zeros, 0))
    smooth: bool = False

    @property
    def nbin(self) -> int:
        return int(self.profiles.shape[1])

    @property
    def nchan(self) -> int:
        return len(self.profiles)

    @property
    def npol(self) -> int:
        return 4 if self.polarised.size else 1

    @property
    def stokes(self) -> Array:
        """(channels, npol, nbin)."""
        return np.hstack(
            [self.profiles[:, None], self.polarised.reshape(self.nchan, -1, self.nbin)]
        )

    def with_stokes(self, stokes: Array) -> "Template":
        polarised = stokes[:, 1:] if stokes.shape[1] > 1 else np.zeros(0)
        return replace(self, profiles=stokes[:, 0], polarised=polarised)

    def intensity(self) -> "Template":
        return self.with_stokes(self.stokes[:, :1])

    @cached_property
    def harmonics(self) -> Array:
        return interleave(to_spectra(self.stokes)[..., 1:])

    def scrunched(self, channels: int) -> "Template":
        """Weighted means of equal runs of channels; `channels` must divide their number."""
        if channels == self.nchan:
            return self
        weights = self.weights.reshape(channels, -1)
        totals = weights.sum(1)
        shares = np.where(totals[:, None] > 0, weights, 1.0)
        shares /= shares.sum(1, keepdims=True)
        means = shares[:, None] @ self.stokes.reshape(channels, -1, self.npol * self.nbin)
        return replace(
            self.with_stokes(means.reshape(channels, self.npol, self.nbin)),
            frequencies_mhz=np.sum(shares * self.frequencies_mhz.reshape(channels, -1), 1),
            weights=totals,
        )

    def covers(self, frequencies_mhz: Array) -> Array:
        """Which lie in the band of the channels that have weight."""
        own = np.sort(self.frequencies_mhz[self.weights > 0])
        half = np.median(np.abs(np.diff(self.frequencies_mhz))) / 2 if self.nchan > 1 else 0.0
        return (frequencies_mhz >= own[0] - half * 1.001) & (
            frequencies_mhz <= own[-1] + half * 1.001
        )

    @cached_property
    def _spline(self) -> tuple[Array, Array, Any]:
        """Frequencies, the profiles' sizes, which scintillation may have set, and their shapes."""
        from scipy.interpolate import make_interp_spline

        places, kept = np.unique(self.frequencies_mhz[self.weights > 0], return_index=True)
        stokes = self.stokes[self.weights > 0][kept]
        sizes, degree = stokes[:, 0].std(1), min(3, len(places) - 1)
        return places, sizes, make_interp_spline(places, stokes / sizes[:, None, None], degree)

    def at(self, frequencies_mhz: Array, width_mhz: float = 0.0) -> "Template":
        """In other channels of this width, by a cubic spline through its own.

        Beyond its band, it keeps the profile at the edge. Unless it is `smooth`, it has no weight
        where its own nearest channel has none.
        """
        order = np.argsort(self.frequencies_mhz)
        spacing = np.median(np.diff(self.frequencies_mhz[order])) if self.nchan > 1 else 0.0
        places, sizes, shapes = self._spline
        points = max(round(width_mhz / spacing), 1) if spacing else 1
        across = frequencies_mhz + width_mhz * ((np.arange(points)[:, None] + 0.5) / points - 0.5)
        across = across.clip(places[0] - spacing / 2, places[-1] + spacing / 2)
        stokes = np.mean(shapes(across) * np.interp(across, places, sizes)[..., None, None], 0)
        middles = (self.frequencies_mhz[order][1:] + self.frequencies_mhz[order][:-1]) / 2
        weights = self.weights[order][np.searchsorted(middles, frequencies_mhz)]
        weights = np.ones(len(weights)) if self.smooth else weights
        return replace(self.with_stokes(stokes), frequencies_mhz=frequencies_mhz, weights=weights)

    def delayed(self, turns: Array) -> "Template":
        """With each channel later by its one of `turns`."""
        moved = advance(separate(self.harmonics, self.npol), -turns[:, None])
        return self.with_stokes(synthesize(moved, self.nbin) + self.stokes.mean(-1, keepdims=True))

    def reversed(self) -> "Template":
        return replace(
            self.with_stokes(self.stokes[::-1]),
            frequencies_mhz=self.frequencies_mhz[::-1],
            weights=self.weights[::-1],
        )

    def resampled(self, nbin: int, harmonics: int | None = None) -> "Template":
        """The same pulse at the centres of `nbin` bins, smoothed to `harmonics` if given."""
        kept = separate(self.harmonics, self.npol)[..., :harmonics]
        moved = advance(kept, bin_offset(nbin, self.nbin))
        return self.with_stokes(synthesize(moved, nbin) + self.stokes.mean(-1, keepdims=True))

    @cached_property
    def fluxes(self) -> Array:
        """Each channel's mean above its off-pulse baseline."""
        return self.profiles.mean(1) - off_pulse_level(self.profiles)
