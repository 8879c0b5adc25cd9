"""The zeros of phase and DM, as a delay against frequency."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import TWO_PI, wrap

_ROUNDS = 8  # of Brown and Mood's median line, each of which gains about a digit
_LEAST_BAND = 0.01  # of the frequency; scrunching alone moves one channel's by less


@dataclass(frozen=True)
class Zero:
    """A `delay` in turns at `reference_mhz`, of which the part `dispersion` goes as a DM's does."""

    delay: float = 0.0
    dispersion: float = 0.0
    reference_mhz: float = 0.0

    def at(self, frequencies_mhz: Array) -> Array:
        """A frequency that is not known counts as the reference."""
        return self.delay + self.dispersion * _places(frequencies_mhz, self.reference_mhz)


def _places(frequencies_mhz: Array, reference_mhz: float) -> Array:
    known = frequencies_mhz > 0
    return known * ((reference_mhz / np.where(known, frequencies_mhz, 1)) ** 2 - 1)


def median_line(turns: Array, frequencies_mhz: Array, *, with_dm: bool = True) -> Zero:
    """What leaves `turns` (n,) a median of zero, and `with_dm` in each half of the band too."""
    centre = float(np.angle(np.exp(1j * TWO_PI * turns).sum()) / TWO_PI)
    turns, reference = centre + wrap(turns - centre), float(np.median(frequencies_mhz))
    places, dispersion = _places(frequencies_mhz, reference), 0.0
    low = places > places.mean()
    if with_dm and np.ptp(places) > 2 * _LEAST_BAND:
        gap = np.median(places[low]) - np.median(places[~low])
        for _ in range(_ROUNDS):
            left = turns - dispersion * places
            dispersion += float(np.median(left[low]) - np.median(left[~low])) / gap
    return Zero(float(np.median(turns - dispersion * places)), dispersion, reference)
