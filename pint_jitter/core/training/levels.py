"""What differs between sub-integrations about their trend and observations about a timing model."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import parts
from pint_jitter.core.shapes.model import METHODS, Level, Modes, ShapeModel, Uncertainty, steady
from pint_jitter.core.training.mean import expected
from pint_jitter.core.training.profiles import Profiles, detrended

_NIL = 1e-30  # a variance that holds an amplitude at zero
_JONES_TERMS = 3  # that are free across a wide band; any more that the data show are fitted first


def _as_level(modes: Modes, terms: int, count: float) -> Level:
    return Level(**vars(modes), excess=np.zeros((len(METHODS), 1, 1)), count=count).padded(terms)


def _with_jones(model: ShapeModel) -> ShapeModel:
    terms = max(model.jitter.terms, model.changes.terms)
    patterns = np.eye(min(terms, _JONES_TERMS))
    return replace(model, polarisation=replace(model.polarisation, patterns=patterns))


@dataclass(frozen=True)
class Within:
    """Jitter, which averages down."""

    block = 0
    has_shifts = True

    def scales(self, model: ShapeModel, pulses: Array) -> Array:
        return 1 / pulses

    def prior(self, model: ShapeModel, pulses: Array) -> Array:
        """A segment's Jones matrix is known, so that jitter which looks like one is learned."""
        variances = model.prior(pulses)
        variances[:, model.blocks[2]] = _NIL
        return variances

    def level(self, model: ShapeModel) -> Level:
        return model.jitter

    def with_level(self, model: ShapeModel, level: Level | None) -> ShapeModel:
        return _with_jones(replace(model, jitter=level or steady(len(model.mean))))

    def with_modes(
        self, model: ShapeModel, modes: Modes, terms: int, profiles: Profiles
    ) -> ShapeModel:
        return self.with_level(model, _as_level(modes, terms, float(profiles.pulses.sum())))

    def sample(self, aligned: Profiles, model: ShapeModel, good: Array) -> Profiles:
        return detrended(aligned, partial(expected, model=model), good)


@dataclass(frozen=True)
class Between:
    """Changes that last all through an observation. Only a timing model `has_shifts` for them."""

    has_shifts: bool
    block = 1

    def scales(self, model: ShapeModel, pulses: Array) -> Array:
        return model.growth(pulses)

    def prior(self, model: ShapeModel, pulses: Array) -> Array:
        return model.prior(pulses)

    def level(self, model: ShapeModel) -> Level:
        return model.changes

    def with_level(self, model: ShapeModel, level: Level | None) -> ShapeModel:
        known = model.uncertainty if level else Uncertainty()
        return _with_jones(
            replace(model, changes=level or steady(len(model.mean)), uncertainty=known)
        )

    def with_modes(
        self, model: ShapeModel, modes: Modes, terms: int, profiles: Profiles
    ) -> ShapeModel:
        """As far as a change looks like jitter, it is expected to move the pulse as that does."""
        level = _as_level(modes, terms, len(profiles))
        alike = parts(level.shapes) @ parts(model.jitter.shapes).T @ model.jitter.shape_couplings
        couplings = level.patterns * alike[level.indices, None]
        return self.with_level(model, replace(level, couplings=couplings).delaying(delays=True))

    def sample(self, aligned: Profiles, model: ShapeModel, good: Array) -> Profiles:
        return aligned


Kind = Within | Between
