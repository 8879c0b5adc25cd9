"""What training learns about a pulsar in one band: "The model" in docs/method.md."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.directions import jones_directions, shift_response
from pint_jitter.core.shapes.fourier import derivative, dot, from_parts, parts, power
from pint_jitter.core.shapes.polynomials import Polynomials, constant, padded
from pint_jitter.core.shapes.zero import Zero

# Tables with one column for each estimator keep this order.
METHODS = ("FDM", "SKW", "PCR", "GML", "GTM")
FIXED, GTM = METHODS.index("FDM"), METHODS.index("GTM")
# A model needs four harmonics, in a quarter of the bins. Finer data count as having the most.
MIN_MODEL_BINS, MAX_MODEL_BINS = 16, 2048
MIN_OBSERVATIONS = 8  # fewer give the rms of what changes between them to no better than a quarter
FREE_WIDTH = 100.0  # radians: a prior that says nothing
# A prior's error is the same all through an observation, and too short a part of one could not
# show that it is wrong. So it serves TOAs of at least this share of a training observation.
_PRIOR_LENGTH = 0.5


@dataclass(frozen=True)
class Modes:
    """Independent amplitudes of these `variances` (m,), each of one of the `shapes` (j, harmonics).

    One unit of mode k adds `shapes[indices[k]]` times the polynomial `patterns[k]`, of unit rms,
    and moves a fixed-template TOA by the polynomial `couplings[k]`. The shapes have unit norm, and
    are orthogonal to the mean profile and its derivative. A mode that `delays` the pulse moves it
    as a whole, and any other only adds to it.
    """

    shapes: Array
    indices: Array
    variances: Array
    patterns: Array
    couplings: Array
    delays: Array

    @property
    def terms(self) -> int:
        return int(self.patterns.shape[1])

    @property
    def corrects(self) -> bool:
        return bool(self.couplings.any())

    @property
    def members(self) -> Array:
        """Which modes (j, m) each shape has."""
        return self.indices == np.arange(len(self.shapes))[:, None]

    @property
    def shape_variances(self) -> Array:
        """Those (j,) of the shapes' amplitudes in the band's mean."""
        return self.members @ (self.variances * self.patterns[:, 0] ** 2)

    @property
    def shape_couplings(self) -> Array:
        """The shift (j,) of the band's mean that comes with one unit of those."""
        covariances = self.members @ (self.variances * self.patterns[:, 0] * self.couplings[:, 0])
        return covariances / np.maximum(self.shape_variances, 1e-300)

    @property
    def shift_covariance(self) -> Array:
        """What the modes add to that (terms, terms) of the fixed-template shifts."""
        return self.couplings.T * self.variances @ self.couplings

    @property
    def band_covariance(self) -> Array:
        """That (terms, terms) of a typical shape's amplitude, for a variance of one."""
        if not self.variances.any():
            return constant(np.ones(()), self.terms)
        return self.patterns.T * self.variances @ self.patterns / self.variances.sum()


@dataclass(frozen=True)
class Level(Modes):
    """How profiles vary at one level: from pulse to pulse, or between observations.

    `excess` (METHODS, terms, terms) is the covariance of the shift that each estimator's own errors
    lack, and `leftover` the power that the shapes cannot make. The mean profile has the variance
    of `count` such profiles.
    """

    excess: Array
    leftover: float = 0.0
    count: float = 1.0

    @property
    def terms(self) -> int:
        return max(super().terms, int(self.excess.shape[1]))

    def uncoupled(self) -> Self:
        """It gives the fixed template's TOAs, with all that they are in error by."""
        plain = self.excess[[FIXED] * len(METHODS)]
        return replace(self, couplings=np.zeros_like(self.couplings), excess=plain)

    def delaying(self, *, delays: bool) -> Self:
        return replace(self, delays=np.full(len(self.delays), delays))

    def flattened(self) -> Self:
        """With one mode for each shape, as the band's mean has it."""
        return replace(
            self,
            indices=np.arange(len(self.shapes)),
            variances=self.shape_variances + 1e-6 * self.members @ self.variances,
            patterns=np.ones((len(self.shapes), 1)),
            couplings=self.shape_couplings[:, None],
            delays=self.members @ self.delays,
            excess=self.excess[:, :1, :1],
        )

    def padded(self, terms: int) -> Self:
        return replace(
            self,
            patterns=padded(self.patterns, terms),
            couplings=padded(self.couplings, terms),
            excess=padded(self.excess, terms, (-1, -2)),
        )


def steady(harmonics: int) -> Level:
    """A level at which nothing varies."""
    none = np.zeros(0)
    flat = np.zeros((0, 1))
    shapes = np.zeros((0, harmonics), complex)
    return Level(
        shapes, none.astype(int), none, flat, flat, none > 0, np.zeros((len(METHODS), 1, 1))
    )


@dataclass(frozen=True)
class Uncertainty:
    """What is not known of the changes between observations.

    Their amplitudes follow Student's t with `tail_freedom` degrees. The errors of couplings that a
    timing model taught are `factor` (modes, terms, k) times k unit normal variables, from the one
    that matters most. Each row of `sinusoids` is a part of the changes that repeats: its period,
    the rms shift that it may bring, and the span over which it was seen.
    """

    tail_freedom: float = 4.0  # the usual choice for robust fits (Lange et al. 1989)
    factor: Array = field(default_factory=partial(np.zeros, (0, 1, 0)))
    sinusoids: Array = field(default_factory=partial(np.zeros, (0, 3)))


@dataclass(frozen=True)
class Polarisation:
    """The number of polarisations, and any prior on the parameters of the Jones matrix.

    Across the band, those are free in the polynomials `patterns`. Over observations of `pulses`,
    their mean scatters about `centre` (6,) by `widths` (6,). Both are empty where it is free.
    """

    npol: int = 1
    patterns: Array = field(default_factory=partial(np.ones, (1, 1)))
    centre: Array = field(default_factory=partial(np.zeros, 0))
    widths: Array = field(default_factory=partial(np.zeros, 0))
    pulses: float = 0.0

    def has_prior(self, pulses: Array) -> Array:
        return (pulses >= _PRIOR_LENGTH * self.pulses) & bool(len(self.widths))


@dataclass(frozen=True)
class Skewness:
    """The regression of the fixed-template shift on the skewness coefficient."""

    slope: float = 0.0
    variance: float = 1.0


@dataclass(frozen=True)
class Calibration:
    """What held-out profiles showed of the jitter, beyond its excess. Variances are of one pulse.

    For each of METHODS, `offsets` is any mean correction of a training sub-integration. `unseen` is
    the variance that could hide under the training set's `noise`, and `correlated` (lengths,
    METHODS) what sums of `lengths` pulses show beyond 1/N. `channel_scale` multiplies the errors of
    single channels.
    """

    offsets: Array = field(default_factory=partial(np.zeros, len(METHODS)))
    noise: float = 1.0
    unseen: Array = field(default_factory=partial(np.zeros, len(METHODS)))
    lengths: Array = field(default_factory=partial(np.ones, 1))
    correlated: Array = field(default_factory=partial(np.zeros, (1, len(METHODS))))
    channel_scale: float = 1.0

    def for_brighter(self, method: str, noise: Array, pulses: Array) -> Array:
        """A variance that is zero at the training set's brightness and below."""
        lost = np.maximum(1 - noise * pulses / self.noise, 0)
        return self.unseen[METHODS.index(method)] * lost**2 / pulses


@dataclass(frozen=True)
class Tolerance:
    """The power of the mean profile's noise, and the ordinary range of the misfit's statistics."""

    mean_error: float = 0.0
    centres: Array = field(default_factory=partial(np.zeros, 3))
    spreads: Array = field(default_factory=partial(np.zeros, 3))


@dataclass(frozen=True, eq=False)
class ShapeModel:
    """The `mean` profile (harmonics, at `nbin` bins), how it varies, and what that does to TOAs.

    Each of the `back_ends` has its own `means` (back ends, terms, harmonics) across the band.
    `pulses` is the typical number in a training profile. If those were `scrunched`, their jitter is
    mixed into the `changes`. Every correction has the `zero`, which ties its TOAs to those of an
    earlier model.
    """

    nbin: int
    pulses: float
    scrunched: bool
    mean: Array
    flux: float
    polynomials: Polynomials
    back_ends: tuple[str, ...]
    means: Array
    jitter: Level
    changes: Level
    polarisation: Polarisation = field(default_factory=Polarisation)
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    skewness: Skewness = field(default_factory=Skewness)
    calibration: Calibration = field(default_factory=Calibration)
    tolerance: Tolerance = field(default_factory=Tolerance)
    zero: Zero = field(default_factory=Zero)

    @property
    def npol(self) -> int:
        return self.polarisation.npol

    @property
    def terms(self) -> int:
        """How many polynomials its changes of shape and its errors need."""
        return max(self.jitter.terms, self.changes.terms, self.polarisation.patterns.shape[1])

    @property
    def intensity(self) -> Array:
        return self.mean[:: self.npol]

    def candidates(self, back_end: str | None) -> range:
        """Which of the `means` may serve a back end: its own, or else any."""
        if back_end not in self.back_ends:
            return range(len(self.means))
        return range(own := self.back_ends.index(back_end), own + 1)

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
        return self.jitter.corrects or self.changes.corrects or self.npol > 1

    @cached_property
    def jones(self) -> Modes:
        """A small Jones matrix, as six shapes that vary by a radian and are not of unit norm."""
        directions = jones_directions(self.mean, self.npol)
        shifts = -dot(directions, self.slope) / power(self.slope)
        scales = dot(directions, self.mean) / power(self.mean)
        shapes = directions + np.outer(shifts, self.slope) - np.outer(scales, self.mean)
        free = self.polarisation.patterns
        indices = np.arange(len(shapes)).repeat(len(free))
        patterns = np.tile(free, (len(shapes), 1))
        variances = np.full(len(indices), 1 / len(free))
        return Modes(
            shapes, indices, variances, patterns, patterns * shifts[indices, None], indices < 0
        )

    @cached_property
    def modes(self) -> Modes:
        """The jitter's, the changes' and the Jones matrix's, as `blocks` divide them."""
        kinds = self.jitter, self.changes, self.jones
        starts = np.cumsum([0, *(len(kind.shapes) for kind in kinds)])
        return Modes(
            np.vstack([kind.shapes for kind in kinds]),
            np.concatenate([kind.indices + at for kind, at in zip(kinds, starts, strict=False)]),
            np.concatenate([kind.variances for kind in kinds]),
            np.vstack([padded(kind.patterns, self.terms) for kind in kinds]),
            np.vstack([padded(kind.couplings, self.terms) for kind in kinds]),
            np.concatenate([kind.delays for kind in kinds]),
        )

    @property
    def blocks(self) -> tuple[slice, slice, slice]:
        first = len(self.jitter.variances)
        second = first + len(self.changes.variances)
        return slice(first), slice(first, second), slice(second, None)

    @cached_property
    def span(self) -> Array:
        """Orthonormal axes that span all the shapes."""
        return from_parts(np.linalg.qr(parts(self.modes.shapes).T).Q.T)

    def flattened(self) -> "ShapeModel":
        """The shapes and couplings of the band's mean alone."""
        return replace(
            self,
            jitter=self.jitter.flattened(),
            changes=self.changes.flattened(),
            uncertainty=Uncertainty(),
        )

    def growth(self, pulses: Array) -> Array:
        """The most that any jitter which is mixed into the changes can raise their variances by."""
        return np.maximum(self.scrunched * self.pulses / pulses, 1)

    def prior(self, pulses: Array) -> Array:
        """The variances (n, modes) of the amplitudes, in integrations of `pulses` (n,)."""
        lasting = np.outer(self.growth(pulses), self.changes.variances)
        free = np.tile(self.jones.variances, (len(pulses), 1))
        return np.hstack([self.jitter.variances / pulses[:, None], lasting, free])

    def excess(self, method: str, pulses: Array) -> Array:
        """The covariance (n, terms, terms) of the jitter that an estimator's own errors lack."""
        index = METHODS.index(method)
        known = self.calibration
        more = np.interp(np.log(pulses), np.log(known.lengths), known.correlated[:, index])
        whole = self.jitter.padded(self.terms).excess[index] + constant(more, self.terms)
        return whole / pulses[:, None, None]

    @property
    def allowance(self) -> Array:
        """The same (terms, terms) between observations."""
        return self.changes.padded(self.terms).excess[GTM]

    @property
    def coupling_variance(self) -> float:
        """What the errors of the couplings add to the variance of a typical shift."""
        factor = self.uncertainty.factor
        sizes = self.changes.variances[: len(factor)] @ np.sum(factor[:, 0] ** 2, 1)
        return float(sizes + np.sum(self.uncertainty.sinusoids[:, 1] ** 2))
