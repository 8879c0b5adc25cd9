"""A template of one or many channels."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.fourier import advance, bin_offset, off_pulse_level, synthesize, to_spectra


@dataclass(frozen=True)
class Template:
    """Dedispersed `profiles` (channels, nbin), with a frequency and a weight for each channel.

    A plain text template does not know its pulsar (`source` is empty) or frequency (NaN).
    `analytic` marks one that was drawn from a paas model.
    """

    name: str
    source: str
    centre_mhz: float
    profiles: Array
    frequencies_mhz: Array
    weights: Array
    analytic: bool = False

    @property
    def nbin(self) -> int:
        return int(self.profiles.shape[1])

    @property
    def nchan(self) -> int:
        return len(self.profiles)

    @cached_property
    def harmonics(self) -> Array:
        return to_spectra(self.profiles)[:, 1:]

    def scrunched(self, channels: int) -> "Template":
        """Weighted means of equal runs of channels; `channels` must divide their number."""
        if channels == self.nchan:
            return self
        weights = self.weights.reshape(channels, -1)
        totals = weights.sum(1)
        shares = np.where(totals[:, None] > 0, weights, 1.0)
        shares /= shares.sum(1, keepdims=True)
        return replace(
            self,
            profiles=(shares[:, None] @ self.profiles.reshape(channels, -1, self.nbin))[:, 0],
            frequencies_mhz=np.sum(shares * self.frequencies_mhz.reshape(channels, -1), 1),
            weights=totals,
        )

    def reversed(self) -> "Template":
        return replace(
            self,
            profiles=self.profiles[::-1],
            frequencies_mhz=self.frequencies_mhz[::-1],
            weights=self.weights[::-1],
        )

    def resampled(self, nbin: int, harmonics: int | None = None) -> "Template":
        """The same pulse at the centres of `nbin` bins, smoothed to `harmonics` if given."""
        moved = advance(self.harmonics[:, :harmonics], bin_offset(nbin, self.nbin))
        levels = self.profiles.mean(1, keepdims=True)
        return replace(self, profiles=synthesize(moved, nbin) + levels)

    @cached_property
    def fluxes(self) -> Array:
        """Each channel's mean above its off-pulse baseline."""
        return self.profiles.mean(1) - off_pulse_level(self.profiles)
