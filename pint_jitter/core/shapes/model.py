"""What training learns about a pulsar in one band. Variances are for a single pulse."""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.directions import jones_directions, shift_response, split_changes
from pint_jitter.core.shapes.fourier import derivative, dot, from_parts, parts, power, resize
from pint_jitter.core.shapes.spline import Spline
from pint_jitter.core.shapes.zero import Zero

# Tables with one column for each estimator keep this order.
METHODS = ("FDM", "SKW", "PCR", "GML", "GTM")
FIXED, GML, GTM = map(METHODS.index, ("FDM", "GML", "GTM"))
# A model needs four harmonics, in a quarter of the bins. Finer data count as having the most.
MIN_MODEL_BINS, MAX_MODEL_BINS = 16, 2048
MIN_OBSERVATIONS = 8  # fewer give the rms of what changes between them to no better than a quarter
FREE_WIDTH = 100.0  # radians: a prior that says nothing
# A prior's error is the same all through an observation, and too short a part of one could not
# show that it is wrong. So it serves TOAs of at least this share of a training observation.
_PRIOR_LENGTH = 0.5
_VISIBLE = 1e-4  # of the jitter's power; a Jones fit that leaves less has only left noise


@dataclass(frozen=True)
class Components:
    """Orthonormal changes of shape, orthogonal to the mean profile and to its derivative.

    An amplitude x of `shapes[k]` (harmonics) comes with an apparent shift of `couplings[k]` x.
    At the knots of the model's spline, that coupling is larger by `departures` (m, knots), and the
    amplitude's covariance is its variance times `correlations` (m, knots, knots). Both broadcast.
    """

    shapes: Array
    variances: Array
    couplings: Array
    _: KW_ONLY
    departures: Array = field(default_factory=partial(np.zeros, ()))
    correlations: Array = field(default_factory=partial(np.ones, ()))

    @property
    def corrects(self) -> bool:
        return bool(np.any(self.couplings) or np.any(self.departures))

    def at_knots(self, size: int) -> tuple[Array, Array]:
        """The couplings (m, size), and the amplitudes' covariances (m, size, size)."""
        ones = np.ones((len(self.variances), size, size))
        couplings = self.couplings[:, None] * ones[:, 0] + self.departures
        return couplings, self.variances[:, None, None] * ones * self.correlations

    def shift_covariance(self, size: int) -> Array:
        """What the shapes add to that (size, size) of the fixed-template shifts."""
        couplings, covariances = self.at_knots(size)
        return np.einsum("mb,mbc,mc->bc", couplings, covariances, couplings)

    def band_correlations(self, size: int) -> Array:
        """Those (size, size) of all the shapes together."""
        if not len(self.variances):
            return np.ones((size, size))
        return self.at_knots(size)[1].sum(0) / self.variances.sum()

    def flattened(self, shares: Array) -> Self:
        couplings, covariances = self.at_knots(len(shares))
        variances = np.maximum(covariances @ shares @ shares, 1e-6 * self.variances)
        flat = replace(self.uncoupled(), correlations=np.ones(()))
        return replace(flat, variances=variances, couplings=couplings @ shares)

    def uncoupled(self) -> Self:
        return replace(self, couplings=np.zeros_like(self.couplings), departures=np.zeros(()))

    @property
    def factor(self) -> Array:
        """The shapes at their rms, as parts (m, 2K): their covariance is F' F."""
        return parts(self.shapes) * np.sqrt(self.variances)[:, None]

    @property
    def shift_variance(self) -> float:
        """What the components add to the variance of a fixed-template shift."""
        return float(self.variances @ self.couplings**2)


@dataclass(frozen=True)
class Changes(Components):
    """How whole observations differ in shape. These variances do not fall as 1/N.

    The shapes may overlap the jitter's. `allowance` is the variance of the shift that they do not
    predict, and `leftover` the power that they cannot make. `observations` were compared: 0 in a
    model that never looked. If those were scrunched, jitter is mixed in, and `pulses` is their
    typical length; otherwise it is 0. Between the knots, that shift has the covariance `allowance`
    plus `chromatic`.
    """

    allowance: float
    leftover: float
    observations: int
    pulses: float
    chromatic: Array = field(default_factory=partial(np.zeros, ()))

    @property
    def unpredicted(self) -> Array:
        """The whole covariance, between the knots, of the shift that the shapes do not predict."""
        return self.allowance + self.chromatic

    def allowing(self, covariance: Array) -> Self:
        """With this `covariance` between the knots as its allowance."""
        allowance = float(covariance.mean())
        return replace(self, allowance=allowance, chromatic=covariance - allowance)

    def growth(self, pulses: Array) -> Array:
        """The most that the jitter which is mixed in can raise the variances by."""
        return np.maximum(self.pulses / pulses, 1)


def no_changes(observations: int = 0) -> Changes:
    return Changes(np.zeros((0, 0), complex), np.zeros(0), np.zeros(0), 0.0, 0.0, observations, 0.0)


@dataclass(frozen=True)
class Uncertainty:
    """What is not known of the changes. The default is that of models before format 4.

    Their amplitudes follow Student's t with `tail_freedom` degrees, or at 0 a Gaussian. Couplings
    that a timing model taught have the covariance `factor` `factor`', whose columns run from the
    one that matters most. It has a row for each knot of each change. Each row of `sinusoids` is a
    part of the changes that repeats: its period, the rms shift that it may bring, and the span over
    which it was seen. With `after_fit`, the shapes are fitted without their couplings, which are
    then applied.
    """

    tail_freedom: float = 0.0
    factor: Array = field(default_factory=partial(np.zeros, (0, 0)))
    sinusoids: Array = field(default_factory=partial(np.zeros, (0, 3)))
    after_fit: bool = False


@dataclass(frozen=True)
class BackEnds:
    """How the mean profile of each back end differs from the model's.

    Their `names` are on a line each, and their `offsets` have the harmonics of each knot in turn.
    """

    names: str = ""
    offsets: Array = field(default_factory=partial(np.zeros, (0, 0), complex))

    @property
    def known(self) -> list[str]:
        return self.names.split("\n")[: len(self.offsets)]

    def candidates(self, name: str | None) -> list[str | None]:
        """The back ends whose mean profile may serve this one: itself, or else all."""
        return [name] if name in self.known else [*self.known] or [None]


@dataclass(frozen=True)
class Polarisation:
    """The number of polarisations, and any prior on the parameters of the Jones matrix.

    Over observations of `pulses`, those scatter about `centre` (6,) by `widths` (6,). Both are
    empty where the matrix is free.
    """

    npol: int = 1
    centre: Array = field(default_factory=partial(np.zeros, 0))
    widths: Array = field(default_factory=partial(np.zeros, 0))
    pulses: float = 0.0

    def has_prior(self, pulses: Array) -> Array:
        return (pulses >= _PRIOR_LENGTH * self.pulses) & bool(len(self.widths))


@dataclass(frozen=True)
class Evolution:
    """How the mean profile changes over the band: Legendre `terms` (degree, harmonics).

    They are in the logarithm of the frequency, or for models before format 5 in the frequency.
    """

    low_mhz: float
    high_mhz: float
    terms: Array
    logarithmic: bool = True

    def polynomials(self, frequencies_mhz: Array, degree: int) -> Array:
        """The polynomials of degree 1 and up, held constant a little outside the band."""
        places, low, high = frequencies_mhz, self.low_mhz, self.high_mhz
        if not high > low:
            return np.zeros((*np.shape(frequencies_mhz), degree))
        if self.logarithmic and low > 0:
            places, low, high = np.log(np.maximum(places, low / 2)), np.log(low), np.log(high)
        position = np.clip(2 * (places - low) / (high - low) - 1, -1.1, 1.1)
        return np.polynomial.legendre.legvander(position, degree)[..., 1:]

    def at(self, frequencies_mhz: Array) -> Array:
        return self.polynomials(frequencies_mhz, len(self.terms)) @ self.terms

    def at_knots(self, spline: Spline) -> Array:
        return self.at(spline.knots_mhz) if spline.size > 1 else self.terms[:0].sum(0)[None]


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
    Between the knots, one pulse's covariance is that plus `chromatic` (METHODS, knots, knots).
    """

    pulses: Array
    variance: Array
    chromatic: Array = field(default_factory=partial(np.zeros, len(METHODS)))

    def covariance(self, method: str, pulses: Array) -> Array:
        """(n, knots, knots), or what broadcasts to that."""
        chromatic = self.chromatic[METHODS.index(method)] / pulses[:, None, None]
        return self.at(method, pulses)[:, None, None] + chromatic

    def at(self, method: str, pulses: Array) -> Array:
        column = self.variance[:, METHODS.index(method)]
        return np.interp(np.log(pulses), np.log(self.pulses), column) / pulses


@dataclass(frozen=True)
class Calibration:
    """For each of METHODS, from held-out TOAs.

    `offsets` is the mean correction of a training sub-integration, where that is not zero, and
    `scales` (at most 1) multiplies the variance that the uncertain shape adds to a TOA. Only models
    before format 4 have scales under 1.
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
    profile above its off-pulse baseline. Every correction has the `zero`, which ties its TOAs to
    those of an earlier model.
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
    changes: Changes = field(default_factory=no_changes)
    polarisation: Polarisation = field(default_factory=Polarisation)
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    back_ends: BackEnds = field(default_factory=BackEnds)
    spline: Spline = field(default_factory=Spline)
    zero: Zero = field(default_factory=Zero)

    @property
    def npol(self) -> int:
        return self.polarisation.npol

    @property
    def intensity(self) -> Array:
        return self.mean[:: self.npol]

    def offsets_of(self, back_end: str | None) -> Array:
        """What its mean profile has at each knot (knots, harmonics), besides the evolution."""
        known = self.back_ends.known
        if back_end not in known:
            return np.zeros((self.spline.size, len(self.mean)), complex)
        return self.back_ends.offsets[known.index(back_end)].reshape(self.spline.size, -1)

    def knot_means(self, back_end: str | None = None) -> Array:
        """(knots, harmonics). Without knots, it is the mean over the band."""
        return self.mean + self.offsets_of(back_end) + self.evolution.at_knots(self.spline)

    @cached_property
    def slope(self) -> Array:
        return derivative(self.mean, self.npol)

    @cached_property
    def sharpness(self) -> float:
        """The noise over the variance that it gives a plain shift."""
        return float(1 / np.sum(shift_response(self.mean, self.npol) ** 2))

    @property
    def corrects(self) -> bool:
        """False where shape predicts nothing: TOAs are then the fixed template's."""
        return self.components.corrects or self.changes.corrects or self.npol > 1

    @cached_property
    def jones(self) -> Components:
        """A small Jones matrix, as six components of one radian that are not orthonormal."""
        directions = jones_directions(self.mean, self.npol)
        couplings = -dot(directions, self.slope) / power(self.slope)
        scales = dot(directions, self.mean) / power(self.mean)
        shapes = directions + np.outer(couplings, self.slope) - np.outer(scales, self.mean)
        free = np.eye(self.spline.size)
        return Components(shapes, np.ones(len(shapes)), couplings, correlations=free)

    def flattened(self, shares: Array | None = None) -> "ShapeModel":
        """The shapes of one channel that has these `shares` of the knots, by default equal ones."""
        size = self.spline.size
        shares = np.full(size, 1 / size) if shares is None else shares
        offsets = np.array([shares @ self.offsets_of(name) for name in self.back_ends.known])
        return replace(
            self,
            components=self.components.flattened(shares),
            changes=replace(self.changes.flattened(shares), chromatic=np.zeros(())),
            excess=Excess(self.excess.pulses, self.excess.variance),
            uncertainty=replace(self.uncertainty, factor=np.zeros((0, 0))),
            back_ends=replace(self.back_ends, offsets=offsets),
            spline=Spline(),
        )

    def with_free_jones(self) -> "ShapeModel":
        return replace(self, polarisation=Polarisation(self.npol))

    @cached_property
    def visible(self) -> Components:
        """The jitter that a free Jones matrix leaves, with its couplings to that fit's shift."""
        if self.npol == 1 or not len(self.modes):
            return self.components
        typical = self.modes * np.sqrt(self.components.variances)[:, None]
        shifts, rest = split_changes(typical, self.mean, self.npol)
        mixtures, sizes, axes = np.linalg.svd(parts(rest), full_matrices=False)
        kept = sizes**2 > _VISIBLE * self.components.variances.sum()
        couplings = shifts @ mixtures[:, kept] / sizes[kept]
        correlations = self.components.band_correlations(self.spline.size)
        shapes = from_parts(axes[kept]), sizes[kept] ** 2
        return Components(*shapes, couplings, correlations=correlations)

    @property
    def blocks(self) -> tuple[slice, slice, slice]:
        """Where the jitter's components, the changes and the Jones matrix lie in `shapes`."""
        first = len(self.components.variances)
        second = first + len(self.changes.variances)
        return slice(first), slice(first, second), slice(second, None)

    @property
    def modes(self) -> Array:
        """The components together with the shifts that they imply: v - c u'."""
        return self.all_modes[self.blocks[0]]

    @cached_property
    def shapes(self) -> Array:
        changes = resize(self.changes.shapes, len(self.mean))
        return np.vstack([self.components.shapes, changes, self.jones.shapes])

    @property
    def couplings(self) -> Array:
        return np.concatenate([c.couplings for c in (self.components, self.changes, self.jones)])

    @property
    def coupling_variance(self) -> float:
        """What the errors of the couplings add to the variance of a typical shift."""
        factor = self.uncertainty.factor
        sizes = self.changes.variances.repeat(self.spline.size)[: len(factor)] @ factor**2
        sizes /= self.spline.size
        return float(sizes.sum() + np.sum(self.uncertainty.sinusoids[:, 1] ** 2))

    @property
    def all_modes(self) -> Array:
        return self.shapes - self.couplings[:, None] * self.slope

    @property
    def span(self) -> Array:
        """Orthonormal axes that span all the `shapes`, starting with the jitter's."""
        count = len(self.components.variances)
        others = np.linalg.qr(parts(self.shapes).T)[0].T[count:]
        return np.vstack([self.components.shapes, from_parts(others)])

    def prior(self, pulses: Array) -> Array:
        """The variances (n, shapes) of the amplitudes, in integrations of `pulses` (n,)."""
        lasting = np.outer(self.changes.growth(pulses), self.changes.variances)
        free = np.tile(self.jones.variances, (len(pulses), 1))
        return np.hstack([self.components.variances / pulses[:, None], lasting, free])

    @property
    def jitter(self) -> float:
        """The rms jitter of fixed-template TOAs for one pulse, in turns."""
        return float(np.sqrt(self.excess.variance[0, FIXED]))
