"""A trained shape model together with the evidence for it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.model import FIXED, GTM, METHODS, ShapeModel
from pint_jitter.core.shapes.zero import Zero

# A variance departs from 1/N if chance is this unlikely (4 sigma) and it is off by a third.
_SCALING_CHANCE, _SCALING_LOG_RATIO = 3e-5, 0.3


def _empty(*shape: int, dtype: type = float) -> Callable[[], Array]:
    return partial(np.zeros, (0, *shape), dtype)


@dataclass(frozen=True)
class Scores:
    """For each of METHODS: scatter in turns, that over the fixed template's, and its error.

    `after_dm` is GTM's ratio and its error for the delay at infinite frequency. It is empty for a
    model with no change across the band, and all are for observations with no timing model.
    """

    scatter: Array = field(default_factory=_empty())
    ratio: Array = field(default_factory=_empty())
    ratio_error: Array = field(default_factory=_empty())
    after_dm: Array = field(default_factory=_empty())


@dataclass(frozen=True)
class HeldOut:
    """The profiles of one level, each as timed by a model that did not train on it, in turns.

    Of those that were `given`, so many were `trained` on. `residuals` and `errors` are
    (n, METHODS), less any trend, timing model and red noise. `corrections` and `radiometer`, the
    part of the error that other bands cannot share, are GTM's. `amplitudes` (n, shapes) are the
    whole model's. The shapes' covariance has the leading `eigenvalues`, where noise alone stays
    under the `edge`.
    """

    given: int = 0
    trained: int = 0
    segments: Array = field(default_factory=_empty(dtype=int))
    rows: Array = field(default_factory=_empty(dtype=int))
    times: Array = field(default_factory=_empty())
    pulses: Array = field(default_factory=_empty())
    bad: Array = field(default_factory=_empty(dtype=bool))
    residuals: Array = field(default_factory=_empty(len(METHODS)))
    errors: Array = field(default_factory=_empty(len(METHODS)))
    radiometer: Array = field(default_factory=_empty())
    corrections: Array = field(default_factory=_empty())
    misfits: Array = field(default_factory=_empty())
    amplitudes: Array = field(default_factory=_empty(0))
    eigenvalues: Array = field(default_factory=_empty())
    edge: float = 1.0
    scores: Scores = field(default_factory=Scores)

    @classmethod
    def unscored(cls, times: Array, pulses: Array) -> "HeldOut":
        """Of profiles that are too few to hold any out."""
        return cls(
            len(times), len(times), times=times, pulses=pulses, bad=np.zeros(len(times), bool)
        )

    def uncorrected(self) -> "HeldOut":
        """For a model whose estimators all give the fixed template's TOAs."""
        plain = [FIXED] * len(METHODS)
        own = self.scores
        return replace(
            self,
            residuals=self.residuals[:, plain],
            errors=self.errors[:, plain],
            corrections=np.zeros_like(self.corrections),
            scores=Scores(own.scatter[plain], own.ratio[plain], own.ratio_error[plain]),
        )

    @property
    def is_scored(self) -> bool:
        return bool(len(self.scores.ratio))

    @property
    def gain(self) -> tuple[float, float]:
        """GTM's scatter over the fixed template's, and the error of that."""
        return float(self.scores.ratio[GTM]), float(self.scores.ratio_error[GTM])


@dataclass(frozen=True)
class Scaling:
    """The TOA variance of sums of `factors` profiles, over what independent pulses give.

    `ratios` is (len(factors), METHODS), and `errors` the fractional error of each row.
    """

    factors: Array = field(default_factory=partial(np.ones, 1, int))
    ratios: Array = field(default_factory=partial(np.ones, (1, len(METHODS))))
    errors: Array = field(default_factory=partial(np.ones, 1))

    @property
    def holds(self) -> bool:
        ratios, freedom = self.ratios[:, [FIXED, GTM]], 2 / self.errors[:, None] ** 2
        if not (far := np.abs(np.log(ratios)) > _SCALING_LOG_RATIO).any():
            return True
        chance = scipy.special.chdtr(freedom, freedom * ratios)
        return not np.any(far & (np.minimum(chance, 1 - chance) < _SCALING_CHANCE))


@dataclass(frozen=True)
class StokesEvidence:
    """What training found of the calibration. It is empty for a run on total intensity.

    Observations at `times` had `transformations` (n, 6), which truly scatter by `widths` (6,).
    `prior_ratio` is their held-out error with a prior on those, over that without. `errors`
    are those of a whole observation in total intensity, and in four polarisations.
    """

    times: Array = field(default_factory=_empty())
    transformations: Array = field(default_factory=_empty(6))
    widths: Array = field(default_factory=_empty())
    prior_ratio: float = 1.0
    errors: Array = field(default_factory=_empty())


@dataclass(frozen=True)
class Training:
    """A shape model and the evidence for it, as `train` returns them and `measure` takes them.

    Its fields are laid out as in :doc:`/model-file`, and may change with that format.
    """

    model: ShapeModel
    template: Array
    template_nbin: int
    subints: HeldOut = field(default_factory=HeldOut)
    observations: HeldOut = field(default_factory=HeldOut)
    scaling: Scaling = field(default_factory=Scaling)
    stokes: StokesEvidence = field(default_factory=StokesEvidence)
    drift: float = 0.0

    def with_zero(self, zero: Zero) -> "Training":
        """The same, with this added to every correction."""
        return replace(self, model=replace(self.model, zero=zero))

    @property
    def held_out(self) -> HeldOut:
        """The level of the profiles that were given."""
        return self.observations if self.model.scrunched else self.subints

    @property
    def observation_pulses(self) -> float:
        """The length of a typical training observation, or failing that of a sub-integration."""
        lengths = self.observations.pulses
        return float(np.median(lengths)) if len(lengths) else self.model.pulses

    @property
    def gain(self) -> tuple[float, float]:
        """GTM's held-out scatter over the fixed template's, and the error of that."""
        return self.held_out.gain if self.held_out.is_scored else (1.0, 0.0)
