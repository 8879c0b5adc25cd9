"""Principal components that stand above the noise."""

from dataclasses import dataclass

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Spectrum
from pint_jitter.core.shapes.fourier import derivative, parts

MAX_COMPONENTS = 20  # bounds the cost of timing; the paper's pulsars need under ten
SHOWN_EIGENVALUES = 40  # in the report: twice that, so that the noise floor shows
_TRUNCATIONS = (1.0, 0.7, 0.5, 0.35, 0.25)  # of the harmonics, in steps of about root 2
_UNTILTED = 0.95  # the share of its variance that an axis must keep to need no truncation


@dataclass(frozen=True)
class Moments:
    """Weighted sums, which add over segments: E[scatter] = D `per_pulse` + I `noise`.

    The scatter matrix is `rows`' `rows`, since four polarisations can make it far larger than they.
    `cross` (2K,) is the sum of the shape's change times the apparent shift, and `shift_power`
    that of the apparent shift squared.
    """

    rows: Array
    cross: Array
    shift_power: float
    per_pulse: float
    noise: float
    noise_squared: float
    freedom: float
    count: int

    def __add__(self, other: "Moments") -> "Moments":
        sums = {name: v + getattr(other, name) for name, v in vars(self).items() if name != "rows"}
        return Moments(compressed(np.vstack([self.rows, other.rows])), **sums)


def compressed(rows: Array) -> Array:
    """Rows with the same scatter matrix, and at most four times as many as its size."""
    if len(rows) <= 4 * rows.shape[1]:
        return rows
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def leading_axes(rows: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues of `rows`' `rows`, and their axes, or 0 past its rank."""
    few = len(rows) < rows.shape[1]
    gram = rows @ rows.T if few else rows.T @ rows
    found = min(count, len(gram))
    values, axes = np.zeros(count), np.zeros((count, rows.shape[1]))
    if found:
        own, vectors = scipy.linalg.eigh(gram, subset_by_index=(len(gram) - found, len(gram) - 1))
        vectors = vectors.T[::-1] @ rows if few else vectors.T[::-1]
        values[:found] = own[::-1]
        axes[:found] = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    return values, axes


class Eigen:
    """The leading axes of the scatter of `rows`, in units of its noise, from `samples` profiles.

    It has `size` dimensions, of which the rows are cut to the first, or are zero in the last. The
    `real` axes pass the noise edge by `margin` times its wander.
    """

    def __init__(
        self, rows: Array, size: int, samples: float, count: int, margin: float = 1.0
    ) -> None:
        self.size = size
        self.values, self.axes = leading_axes(rows[:, :size], min(count, size))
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
    size, samples = sums.rows.shape[1], sums.noise**2 / sums.noise_squared
    rows = sums.rows / np.sqrt(sums.noise)
    full = Eigen(rows, size, samples, min(size - 2, max(SHOWN_EIGENVALUES, wanted or 0)))
    most = min(MAX_COMPONENTS, int(sums.freedom / 3), size - 2) if wanted is None else wanted
    strong = min(int(np.sum(full.real & full.sharp)), most)
    axes, variances = full.axes[:strong], full.variances[:strong]
    if spare := most - strong:
        rest = rows - rows @ axes.T @ axes
        smallest = min(size, 2 * strong + 8 + 2 * (wanted or 0))
        cuts = sorted({max(2 * round(f * size / 2), smallest) for f in _TRUNCATIONS})
        options = [Eigen(rest, cut, samples, min(spare, cut - strong - 2)) for cut in cuts]
        best = max(options, key=lambda option: option.variances @ option.real)
        count = int(best.real.sum()) if wanted is None else spare
        weak = np.pad(best.axes[:count], ((0, 0), (0, size - best.axes.shape[1])))
        known = np.stack([parts(mean), parts(derivative(mean, npol))])
        axes = np.linalg.qr(np.concatenate([known, axes, weak]).T)[0].T[2:]
        variances = np.concatenate([variances, best.variances[:count]])
    signs = np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(1)])
    spectrum = Spectrum(full.values, full.edge)
    return axes * signs[:, None], variances * sums.noise / sums.per_pulse, spectrum
