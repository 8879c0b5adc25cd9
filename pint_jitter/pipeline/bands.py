"""Separate models for equal parts of a band, as --bands asks."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from pint_jitter.common.arrays import Array, as_slice
from pint_jitter.core.evidence import HeldOut
from pint_jitter.core.shapes.model import GTM
from pint_jitter.model.record import ModelRecord

MAX_BANDS = 64  # far more than any receiver has bands of independent jitter
_MOST_COLUMNS = 8  # of the couplings' covariance, which leaves tempo2 room for a release's flags


@dataclass(frozen=True)
class Bands:
    """`edges_mhz` run from the bottom of the first to the top of the last."""

    edges_mhz: tuple[float, ...]

    @classmethod
    def equal(cls, low_mhz: float, high_mhz: float, count: int) -> "Bands":
        return cls(tuple(np.linspace(low_mhz, high_mhz, count + 1).tolist()))

    @classmethod
    def of(cls, model: ModelRecord) -> "Bands":
        return cls((*(band.low_mhz for band in model.bands), model.bands[-1].high_mhz))

    @property
    def ranges_mhz(self) -> list[tuple[float, float]]:
        return list(pairwise(self.edges_mhz))

    def numbers(self, frequencies_mhz: Array) -> Array:
        """Each channel's nearest band."""
        return np.searchsorted(self.edges_mhz[1:-1], frequencies_mhz, side="right")

    def channels(self, frequencies_mhz: Array) -> dict[int, Array | slice]:
        """Those of each band that has any."""
        numbers = self.numbers(frequencies_mhz)
        return {
            band: as_slice(np.flatnonzero(numbers == band)) for band in np.unique(numbers).tolist()
        }


def coupling_columns(model: ModelRecord) -> list[slice]:
    """Which of the flags' columns each band's couplings have.

    The columns that find no room count as each observation's own error.
    """
    wanted = max(band.training.model.uncertainty.factor.shape[-1] for band in model.bands)
    room = min(max(_MOST_COLUMNS // len(model.bands), 1), wanted)
    starts = np.arange(len(model.bands)) * room % _MOST_COLUMNS
    return [slice(start, start + room) for start in starts]


def sinusoid_flags(model: ModelRecord) -> Array:
    """Each band's, as flags give them. Those that it lacks have no size."""
    known = [band.training.model.uncertainty.sinusoids for band in model.bands]
    sinusoids = np.tile([1.0, 0.0, 1.0], (len(known), max(map(len, known)), 1))
    for rows, own in zip(sinusoids, known, strict=True):
        rows[: len(own)] = own * [1, 1e6 * model.period_s, 1]
    return sinusoids


def band_correlation(bands: Sequence[HeldOut]) -> float:
    """The mean correlation between sub-bands of the jitter that GTM leaves."""
    products, expected = 0.0, 0.0
    for pair in combinations(bands, 2):
        keys = [band.segments * 2**32 + band.rows for band in pair]
        common = np.intersect1d(*keys, return_indices=True)[1:]
        seen, shared = 1.0, 1.0
        for band, rows in zip(pair, common, strict=True):
            errors = band.errors[rows, GTM]
            seen = seen * np.clip(band.residuals[rows, GTM] / errors, -5, 5)
            shared = shared * np.sqrt(np.maximum(1 - (band.radiometer[rows] / errors) ** 2, 0))
        products += float(np.sum(seen * shared))
        expected += float(np.sum(shared**2))
    return float(np.clip(products / expected, 0, 1)) if expected else 1.0
