"""Principal components that stand above the noise."""

from dataclasses import dataclass

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Spectrum
from pint_jitter.core.fourier import derivative, parts

MAX_COMPONENTS = 20  # bounds the cost of timing; the paper's pulsars need under ten
SHOWN_EIGENVALUES = 40  # in the report: twice that, so that the noise floor shows
_TRUNCATIONS = (1.0, 0.7, 0.5, 0.35, 0.25)  # of the harmonics, in steps of about root 2
_UNTILTED = 0.95  # the share of its variance that an axis must keep to need no truncation


@dataclass(frozen=True)
class Moments:
    """Weighted sums, which add over segments: E[scatter] = D `per_pulse` + I `noise`.

    `cross` (2K,) is the sum of the shape's change times the apparent shift, and `shift_power`
    that of the apparent shift squared.
    """

    scatter: Array
    cross: Array
    shift_power: float
    per_pulse: float
    noise: float
    noise_squared: float
    freedom: float
    count: int

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*(value + getattr(other, name) for name, value in vars(self).items()))


class Eigen:
    """The leading axes of a scatter matrix in units of its noise, from `samples` profiles.

    The `real` ones pass the noise edge by `margin` times its wander.
    """

    def __init__(self, scatter: Array, samples: float, count: int, margin: float = 1.0) -> None:
        size = len(scatter)
        leading = max(size - count, 0), size - 1
        values, vectors = scipy.linalg.eigh(scatter, subset_by_index=leading)
        self.values, self.axes = values[::-1], vectors.T[::-1]
        ratio, roots = size / samples, np.sqrt([samples, size])
        # The largest noise eigenvalue wanders about the edge on the Tracy-Widom scale.
        wander = np.cbrt(np.sum(1 / roots)) / roots.sum()
        self.edge = float((1 + np.sqrt(ratio)) ** 2 * (1 + margin * wander))
        self.real = self.values > self.edge
        # Noise lifts a sample eigenvalue and tilts its axis (Paul 2007). `variances` is what
        # new data will show along the tilted axis.
        half = (np.maximum(self.values, self.edge) - 1 - ratio) / 2
        spike = half + np.sqrt(half**2 - ratio)
        self.variances = (spike**2 - ratio) / (spike + ratio)
        self.sharp = self.variances > _UNTILTED * spike


def principal_axes(
    sums: Moments, mean: Array, npol: int, wanted: int | None
) -> tuple[Array, Array, Spectrum]:
    """Orthonormal axes (m, 2K), orthogonal to u and u', and their variances for one pulse.

    These are the v_i of the paper's eq. 34.

    Weak components are sought among the low harmonics too. Jitter is concentrated there, and
    with fewer dimensions of noise an axis is both easier to detect and less tilted.
    """
    size, samples = len(sums.scatter), sums.noise**2 / sums.noise_squared
    scatter = sums.scatter / sums.noise
    full = Eigen(scatter, samples, min(size - 2, max(SHOWN_EIGENVALUES, wanted or 0)))
    most = min(MAX_COMPONENTS, int(sums.freedom / 3), size - 2) if wanted is None else wanted
    strong = min(int(np.sum(full.real & full.sharp)), most)
    axes, variances = full.axes[:strong], full.variances[:strong]
    if spare := most - strong:
        rest = scatter - (axes.T * full.values[:strong]) @ axes
        smallest = min(size, 2 * strong + 8 + 2 * (wanted or 0))
        cuts = sorted({max(2 * round(f * size / 2), smallest) for f in _TRUNCATIONS})
        options = [Eigen(rest[:cut, :cut], samples, min(spare, cut - strong - 2)) for cut in cuts]
        best = max(options, key=lambda option: option.variances @ option.real)
        count = int(best.real.sum()) if wanted is None else spare
        weak = np.pad(best.axes[:count], ((0, 0), (0, size - best.axes.shape[1])))
        known = np.stack([parts(mean), parts(derivative(mean, npol))])
        axes = np.linalg.qr(np.concatenate([known, axes, weak]).T)[0].T[2:]
        variances = np.concatenate([variances, best.variances[:count]])
    signs = np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(1)])
    spectrum = Spectrum(full.values, full.edge)
    return axes * signs[:, None], variances * sums.noise / sums.per_pulse, spectrum
