"""Find the shapes that vary: "The shapes" in docs/method.md, for both levels of the model."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Spectrum
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.core.shapes.fourier import advance, derivative, dot, parts, power
from pint_jitter.core.shapes.smooth import leading_axes
from pint_jitter.core.shapes.spline import cosines
from pint_jitter.core.timing.plain.fixed import DETECTION_SNR
from pint_jitter.core.training.series import Series

_MAX_SHAPES = 20  # bounds the cost of timing; the paper's pulsars need under ten
_LEAST_SHAPES = 3  # those of a calibration error, which even a few observations may show
_LEAST_SCALE = 0.05  # of a profile that should have 1; it only keeps a null from dividing by zero
_MARGIN = 3.0  # times the wander of the noise edge, which noise passes in about 1% of trainings
_SEARCHES = 2 ** np.arange(1, 7)  # how many of the smooth shapes each search takes


@dataclass(frozen=True)
class Decomposition:
    """Scaled profiles as an apparent shift (n,) and a `change` (n, 2K) orthogonal to u and u'."""

    scaled: Array
    shifts: Array
    change: Array
    noise: Array
    pulses: Array


def _split(aligned: Array, scale: Array, mean: Array, npol: int) -> tuple[Array, Array, Array]:
    """The scaled profiles, how late they are, and their changes."""
    scaled, slope = aligned / scale[..., None], derivative(mean, npol)
    late = -dot(scaled, slope) / power(slope)
    return scaled, late, parts(scaled - mean + late[..., None] * slope)


def decompose(series: Series, phases: Array, mean: Array) -> Decomposition:
    """Each profile, advanced by its phase, against a mean. The shift is the paper's eq. 13."""
    aligned = advance(series.harmonics[:, : mean.shape[-1]], phases, series.npol)
    scale = np.maximum(dot(aligned, mean) / power(mean), _LEAST_SCALE)
    scaled, late, change = _split(aligned, scale, mean, series.npol)
    return Decomposition(scaled, phases + late, change, series.noise / scale**2, series.pulses)


def decompose_knots(series: Series, phases: Array, means: Array) -> Decomposition:
    """The same at each knot, with an axis of them. A missing profile has infinite noise.

    A faint one takes the scale of its row.
    """
    aligned = advance(series.at_knots[..., : means.shape[-1]], phases, series.npol)
    noise = series.knot_noise
    scale, weights = dot(aligned, means) / power(means), power(means) / noise
    common = np.average(scale, 1, weights, keepdims=True)
    scale = np.where(common**2 * weights > DETECTION_SNR**2, scale, common).clip(_LEAST_SCALE)
    scaled, late, change = _split(aligned, scale, means, series.npol)
    pulses = np.broadcast_to(series.pulses[:, None], scale.shape)
    return Decomposition(scaled, phases + late, change, noise / scale**2, pulses)


@dataclass(frozen=True)
class Moments:
    """Weighted sums over profiles. The scatter of their shift and change is `rows`' `rows`.

    That of the change is expected to be `weight` times the covariance between observations, plus
    `per_pulse` times one pulse's, plus `noise` in each dimension.
    """

    rows: Array
    weight: float
    per_pulse: float
    noise: float
    noise_squared: float
    freedom: float
    count: int

    def joined(self, others: Sequence["Moments"]) -> "Moments":
        every = [vars(moments) for moments in (self, *others)]
        sums = {name: sum(each[name] for each in every) for name in vars(self) if name != "rows"}
        return Moments(np.vstack([each["rows"] for each in every]), **sums)


def sum_moments(
    found: Decomposition,
    weights: Array,
    terms: Array,
    nuisance: Callable[[Array, Array], Projection],
) -> Moments:
    """The covariance of the paper's eq. 22, for profiles at the knots with `weights` (n, knots).

    `nuisance` takes the rows of one knot and their weights, and gives what is fitted out of them.
    Each row's knots are then combined into `terms` of these weights, which have independent noise.
    """
    values, freedom = np.dstack([found.shifts, found.change]), np.zeros(weights.shape)
    for knot, rows in enumerate(weights.T > 0):
        if rows.any():
            fit = nuisance(rows, weights[rows, knot])
            values[rows, knot], freedom[rows, knot] = fit.remove(values[rows, knot]), fit.freedom
    rows = weights.any(1)
    precisions = ((weights > 0) / found.noise)[rows]
    noise, size = 1 / precisions.sum(1), weights.shape[1]
    shares = precisions * noise[:, None]
    weight, freedom = weights.max(1)[rows], np.vecdot(shares, freedom[rows])
    gains = terms * (np.arange(size) < np.count_nonzero(shares, 1)[:, None])
    roots = np.sqrt(shares)[..., None]
    mixtures = (
        np.linalg.qr(roots * cosines(size)).Q * roots * np.sqrt(weight[:, None] * gains)[:, None]
    )
    noises = (weight * noise)[:, None] * gains
    sums = weight, weight / found.pulses[rows, 0], noises.sum(1), np.sum(noises**2, 1)
    scatter = (mixtures.mT @ values[rows])[gains > 0]
    whole, per_pulse, in_noise, in_square = np.array(sums) @ freedom
    return Moments(scatter, whole, per_pulse, in_noise, in_square, freedom.sum(), len(weight))


class MomentSum:
    """Adds up any number of `Moments`, in about twice the memory of their scatter matrix."""

    def __init__(self) -> None:
        self._waiting: list[Moments] = []
        self._matrix: Array | None = None

    def add(self, parts: Iterable[Moments]) -> None:
        self._waiting += parts
        rows = sum(len(moments.rows) for moments in self._waiting)
        if rows and rows > self._waiting[0].rows.shape[1]:
            total = self._waiting[0].joined(self._waiting[1:])
            self._waiting = [replace(total, rows=total.rows[:0].copy())]
            self._matrix = scipy.linalg.blas.dsyrk(
                1.0, total.rows.T, 1.0, self._matrix, overwrite_c=True
            )

    def parts(self) -> list[Moments]:
        if self._matrix is None:
            return self._waiting
        # Rounding could leave the directions of u and u' a little negative.
        np.einsum("kk->k", self._matrix)[:] *= 1 + 1e-10
        first, *others = self._waiting
        return [replace(first, rows=scipy.linalg.cholesky(self._matrix)), *others]


def _noise_edge(size: int, samples: float) -> float:
    """Marchenko and Pastur's, raised by the wander of the largest eigenvalue (Tracy and Widom)."""
    roots = np.sqrt([samples, size])
    return float(roots.sum() ** 2 / samples * (1 + _MARGIN * np.cbrt(sum(1 / roots)) / roots.sum()))


def _search(gram: Array, size: int, samples: float) -> tuple[bool, float, Array]:
    """In the first `size` dimensions: whether an axis is real, its variance, and the axis.

    Noise lifts a sample eigenvalue and turns its axis (Paul 2007). The variance is what new data
    will show along the turned axis.
    """
    cut = min(size, len(gram))
    (value,), axis = scipy.linalg.eigh(gram[:cut, :cut], subset_by_index=(cut - 1, cut - 1))
    ratio, edge = size / samples, _noise_edge(size, samples)
    half = (max(value, edge) - 1 - ratio) / 2
    spike = half + np.sqrt(half**2 - ratio)
    return (
        value > edge,
        (spike**2 - ratio) / (spike + ratio),
        np.pad(axis[:, 0], (0, len(gram) - cut)),
    )


@dataclass(frozen=True)
class FoundShapes:
    """Orthonormal `axes` (m, 2K) and their `variances`, the largest first.

    An axis at its rms has an error of variance `noise` in each of `searched` directions.
    `leftover` is the power that this, and shapes under the noise edge, may leave in new profiles.
    All the profiles together have the jitter of `pulses`.
    """

    axes: Array
    variances: Array
    noise: float
    searched: int
    leftover: float
    pulses: float
    spectrum: Spectrum

    @property
    def factor(self) -> Array:
        return self.axes * np.sqrt(self.variances)[:, None]


class ShapeFinder:
    """Seeks shapes orthogonal to the `fitted` directions (2 or 8, 2K), and `wanted` if given.

    Between observations, it knows the factor (j, 2K) of one pulse's `jitter`, whose rows are
    orthogonal. Changes lie on the pulse, so it looks first along those and the `smooth` shapes:
    with fewer dimensions of noise, a weak one is easier to detect and better measured.
    """

    def __init__(
        self,
        fitted: Array,
        smooth: Array,
        npol: int,
        wanted: int | None,
        jitter: Array | None = None,
    ) -> None:
        self.npol = npol
        self.wanted = wanted
        self.jitter = jitter
        self.taken = len(fitted)
        known = np.linalg.qr(np.vstack([fitted, fitted[:0] if jitter is None else jitter]).T)[0].T
        ranked = smooth / np.arange(1, len(smooth) + 1)[:, None]
        rest = np.linalg.svd(ranked - ranked @ known.T @ known, full_matrices=False)[2]
        self.axes = np.vstack([known, rest])

    def find(self, moments: Moments) -> FoundShapes:
        jitter = np.zeros(0) if self.jitter is None else np.sum(self.jitter**2, 1)
        unit = moments.per_pulse if self.jitter is None else moments.weight
        samples = moments.noise**2 / moments.noise_squared
        size = self.axes.shape[1] - self.taken
        most = min(max(int(moments.freedom / 3), _LEAST_SHAPES), _MAX_SHAPES)
        most = min(most if self.wanted is None else self.wanted, round(moments.freedom), size)

        # Scale the known directions so that the jitter and the noise together are white.
        units = np.sqrt(1 + jitter * moments.per_pulse / moments.noise)
        known = self.axes[: self.taken + len(jitter)]
        rows = moments.rows[:, 1:] / np.sqrt(moments.noise)
        rows -= rows @ known.T * np.append(np.ones(self.taken), 1 - 1 / units) @ known
        values, leading = leading_axes(rows, min(max(2 * _MAX_SHAPES, most), size))
        space = np.linalg.qr(np.vstack([self.axes, leading]).T)[0].T[self.taken :]
        coordinates = rows @ space.T
        gram = coordinates.T @ coordinates

        factor, searched = np.zeros((0, len(gram))), [size]
        while len(factor) < most:
            first = len(jitter) + len(factor)
            smooth = np.minimum(
                first + self.npol * _SEARCHES, min(len(self.axes) - self.taken, size)
            )
            options = {int(n): _search(gram, n, samples) for n in np.unique([*smooth, size])}
            best = max(options, key=lambda n: options[n][:2])
            real, variance, axis = options[best]
            if not real and self.wanted is None:
                break
            factor = np.vstack([factor, np.sqrt(variance) * axis])
            searched.append(best)
            others = np.eye(len(gram)) - np.outer(axis, axis)
            gram = others @ gram @ others

        noise = moments.noise / unit
        factor[:, : len(jitter)] *= units
        _, sizes, axes = np.linalg.svd(np.sqrt(noise) * factor @ space, full_matrices=False)
        axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(1)])[:, None]
        edge = _noise_edge(size, samples)
        leftover = noise * (edge - 1 + sum(searched[1:]) / samples)
        typical = round(np.mean(searched[1:] or searched))
        pulses = samples * moments.weight / moments.per_pulse
        spectrum = Spectrum(values, edge)
        return FoundShapes(axes, sizes**2, noise / samples, typical, leftover, pulses, spectrum)
