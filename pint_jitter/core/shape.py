"""What training learns about a pulsar in one band. Variances are for a single pulse."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.fourier import derivative

# Tables with one column for each estimator keep this order.
METHODS = ("FDM", "SKW", "PCR", "GML", "GTM")
FIXED, GML, GTM = map(METHODS.index, ("FDM", "GML", "GTM"))
# A model needs four harmonics, in a quarter of the bins. Finer data count as having the most.
MIN_MODEL_BINS, MAX_MODEL_BINS = 16, 2048


@dataclass(frozen=True)
class Components:
    """Orthonormal changes of shape, orthogonal to the mean profile and to its derivative.

    An amplitude x of `shapes[k]` (harmonics) comes with an apparent shift of `couplings[k]` x.
    """

    shapes: Array
    variances: Array
    couplings: Array


@dataclass(frozen=True)
class Evolution:
    """How the mean profile changes over the band: Legendre `terms` (degree, harmonics)."""

    low_mhz: float
    high_mhz: float
    terms: Array

    def polynomials(self, frequencies_mhz: Array, degree: int) -> Array:
        """The polynomials of degree 1 and up, held constant a little outside the band."""
        span = self.high_mhz - self.low_mhz
        if not span > 0:
            return np.zeros((*np.shape(frequencies_mhz), degree))
        position = np.clip(2 * (frequencies_mhz - self.low_mhz) / span - 1, -1.1, 1.1)
        return np.polynomial.legendre.legvander(position, degree)[..., 1:]

    def at(self, frequencies_mhz: Array) -> Array:
        return self.polynomials(frequencies_mhz, len(self.terms)) @ self.terms


@dataclass(frozen=True)
class Skewness:
    """The regression of the apparent shift on the skewness coefficient."""

    slope: float
    variance: float


@dataclass(frozen=True)
class Excess:
    """Variance (turns squared) that held-out TOAs showed beyond their fits' errors.

    `variance` is (lengths, METHODS), for integrations of `pulses` (lengths,). One row says that
    pulses are independent; more rows trace a pulsar whose jitter does not average down as 1/N.
    """

    pulses: Array
    variance: Array

    def at(self, method: str, pulses: Array) -> Array:
        column = self.variance[:, METHODS.index(method)]
        return np.interp(np.log(pulses), np.log(self.pulses), column) / pulses


@dataclass(frozen=True)
class Calibration:
    """For each of METHODS, from held-out TOAs.

    `offsets` is the mean correction of a training sub-integration, where that is not zero, and
    `scales` (at most 1) multiplies the variance that the uncertain shape adds to a TOA.
    `channel_scale` (at least 1) multiplies the errors of single channels.
    """

    offsets: Array
    scales: Array
    channel_scale: float = 1.0


@dataclass(frozen=True)
class Tolerance:
    """How far ordinary profiles stray from the model.

    `leftover` is a pulse's power outside the components and `mean_error` the error power of the
    mean profile. `centres` and `spreads` describe the three misfit statistics in training.
    """

    leftover: float
    mean_error: float
    total_pulses: float
    centres: Array
    spreads: Array


@dataclass(frozen=True)
class ShapeModel:
    """The mean profile (harmonics, at `nbin` bins), how it varies, and what that does to TOAs.

    `pulses` is the typical number in a training sub-integration, and `level` the mean of the
    profile above its off-pulse baseline.
    """

    nbin: int
    pulses: float
    level: float
    mean: Array
    components: Components
    evolution: Evolution
    skewness: Skewness
    excess: Excess
    calibration: Calibration
    tolerance: Tolerance

    @property
    def corrects(self) -> bool:
        """False where shape predicts nothing: TOAs are then the fixed template's."""
        return bool(np.any(self.components.couplings))

    @property
    def modes(self) -> Array:
        """The components together with the shifts that they imply: v - c u'."""
        shifts = self.components.couplings[:, None] * derivative(self.mean)
        return self.components.shapes - shifts

    @property
    def jitter(self) -> float:
        """The rms jitter of fixed-template TOAs for one pulse, in turns."""
        return float(np.sqrt(self.excess.variance[0, FIXED]))
