"""A trained shape model together with the evidence for it."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.extrapolation import Extrapolation, extrapolate
from pint_jitter.core.shapes.model import FIXED, GTM, METHODS, ShapeModel
from pint_jitter.core.shapes.zero import Zero

# A variance departs from 1/N if chance is this unlikely (4 sigma) and it is off by a third.
_SCALING_CHANCE, _SCALING_LOG_RATIO = 3e-5, 0.3


@dataclass(frozen=True)
class Spectrum:
    """The leading eigenvalues and the Marchenko-Pastur edge, in units of the noise."""

    eigenvalues: Array
    edge: float


@dataclass(frozen=True)
class HeldOut:
    """Each profile as timed by a model that did not train on it, in turns.

    `residuals` and `errors` are (n, METHODS), with each archive's trend removed. `corrections`
    and `radiometer`, the part of the error that other bands cannot share, are GTM's.
    """

    segments: Array
    rows: Array
    times: Array
    residuals: Array
    errors: Array
    radiometer: Array
    corrections: Array
    misfits: Array


@dataclass(frozen=True)
class Scores:
    """For each of METHODS: scatter in turns, that over the fixed template's, and its error.

    `after_dm` is GTM's ratio and its error for the delay at infinite frequency. It is empty for a
    model with no change across the band.
    """

    scatter: Array
    ratio: Array
    ratio_error: Array
    after_dm: Array = field(default_factory=partial(np.zeros, 0))


@dataclass(frozen=True)
class Scaling:
    """The TOA variance of sums of `factors` profiles, over what independent pulses give.

    `ratios` is (len(factors), METHODS), and `errors` the fractional error of each row.
    """

    factors: Array
    ratios: Array
    errors: Array

    @property
    def holds(self) -> bool:
        ratios, freedom = self.ratios[:, [FIXED, GTM]], 2 / self.errors[:, None] ** 2
        if not (far := np.abs(np.log(ratios)) > _SCALING_LOG_RATIO).any():
            return True
        chance = scipy.special.chdtr(freedom, freedom * ratios)
        return not np.any(far & (np.minimum(chance, 1 - chance) < _SCALING_CHANCE))


@dataclass(frozen=True)
class Census:
    """Sub-integrations that were offered, that the model learned from, and that scored it."""

    given: int
    trained: int
    scored: int


@dataclass(frozen=True)
class Observations:
    """The mean profile of each observation, of `pulses` pulses, at `times`.

    `amplitudes` (n, changes) are the model's. `misfits` come from models that left the
    observation out.
    """

    times: Array = field(default_factory=partial(np.zeros, 0))
    pulses: Array = field(default_factory=partial(np.zeros, 0))
    amplitudes: Array = field(default_factory=partial(np.zeros, (0, 0)))
    misfits: Array = field(default_factory=partial(np.zeros, 0))


@dataclass(frozen=True)
class TimingFit:
    """What a timing model says of held-out observations, in turns. It is empty without one.

    `residuals` and `errors` are (n, METHODS), with the timing model and any signal removed, and
    the next three are as in `Scores`. The couplings of `slow` shapes cannot be told from a signal,
    which adds `slow_allowance` to a TOA's variance. `chromatic` is the rms shift that the changes
    cause through a fitted DM. For each shape, `learned` is 1 if its coupling was measured, -1 if
    it is slow, and 0 if it is too weak; models before format 4 do not say. `after_dm` is as
    in `Scores`.
    """

    times: Array = field(default_factory=partial(np.zeros, 0))
    residuals: Array = field(default_factory=partial(np.zeros, (0, len(METHODS))))
    errors: Array = field(default_factory=partial(np.zeros, (0, len(METHODS))))
    scatter: Array = field(default_factory=partial(np.zeros, len(METHODS)))
    ratio: Array = field(default_factory=partial(np.ones, len(METHODS)))
    ratio_error: Array = field(default_factory=partial(np.zeros, len(METHODS)))
    slow: int = 0
    slow_allowance: float = 0.0
    chromatic: float = 0.0
    learned: Array = field(default_factory=partial(np.zeros, 0, int))
    after_dm: Array = field(default_factory=partial(np.zeros, 0))


@dataclass(frozen=True)
class StokesEvidence:
    """What training found in four polarisations. It is empty for a run on total intensity.

    Observations at `times` had `transformations` (n, 6), which truly scatter by `widths` (6,).
    `prior_ratio` is their held-out error with a prior on those, over that without. The first row
    of the last two is a total-intensity model's, and the second a full-Stokes one's: the held-out
    `scatter` (2, METHODS), and the `errors` (2,) expected of a whole observation.
    """

    times: Array = field(default_factory=partial(np.zeros, 0))
    transformations: Array = field(default_factory=partial(np.zeros, (0, 6)))
    widths: Array = field(default_factory=partial(np.zeros, 0))
    prior_ratio: float = 1.0
    scatter: Array = field(default_factory=partial(np.zeros, (0, len(METHODS))))
    errors: Array = field(default_factory=partial(np.zeros, 0))


@dataclass(frozen=True)
class Training:
    """A shape model and the evidence for it, as `train` returns them.

    The model file's tables, which have the same names, list the fields of each part.

    Attributes
    ----------
    model : ShapeModel
        The mean profile, the components and their couplings, and what calibrates the errors.
    template : ndarray
        The harmonics of the template that sets the zero point.
    template_nbin : int
        Its number of bins.
    census : Census
        How many sub-integrations were given, trained on and scored.
    spectrum : Spectrum
        The leading eigenvalues, and the edge that noise alone stays under.
    held_out : HeldOut
        Each profile as timed by a model that did not train on it.
    scores : Scores
        Each estimator's held-out scatter.
    scaling : Scaling
        How jitter averages down in sums of profiles.
    observations : Observations
        How the shape of each whole observation differed.
    timing_fit : TimingFit
        The residuals of held-out observations, if there was a timing model.
    stokes : StokesEvidence
        The calibration errors, and what polarisation gains, if it was offered.
    """

    model: ShapeModel
    template: Array
    template_nbin: int
    census: Census
    spectrum: Spectrum
    held_out: HeldOut
    scores: Scores
    scaling: Scaling
    observations: Observations = field(default_factory=Observations)
    timing_fit: TimingFit = field(default_factory=TimingFit)
    stokes: StokesEvidence = field(default_factory=StokesEvidence)

    def with_zero(self, zero: Zero) -> "Training":
        """The same, with this added to every correction."""
        return replace(self, model=replace(self.model, zero=zero))

    @property
    def observation_pulses(self) -> float:
        """The length of a typical training observation, or failing that of a sub-integration."""
        lengths = self.observations.pulses
        return float(np.median(lengths)) if len(lengths) else self.model.pulses

    @property
    def gain(self) -> tuple[float, float]:
        """GTM's held-out scatter over the fixed template's, and the error of that."""
        return float(self.scores.ratio[GTM]), float(self.scores.ratio_error[GTM])

    @cached_property
    def extrapolation(self) -> Extrapolation:
        """How the errors carry over to brighter data."""
        held_out = self.held_out
        return extrapolate(self.model, held_out.errors, held_out.radiometer, self.census.trained)
