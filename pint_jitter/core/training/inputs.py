"""What training is given, and whether that is enough."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.model import MIN_OBSERVATIONS
from pint_jitter.core.training.mean import useful_harmonics
from pint_jitter.core.training.observations import Prediction
from pint_jitter.core.training.profiles import MIN_PER_SEGMENT, Profiles
from pint_jitter.core.training.reduce import Layout
from pint_jitter.core.training.shapes import most_shapes

_MIN_FREEDOM = 28  # beyond each segment's offset and drift: ten folds of three for one archive


class TooFewSubintegrations(JitterError):
    """There is too little to learn the jitter from. Whole observations may still serve."""


@dataclass(frozen=True)
class Overrides:
    """The user's numbers of `components` and `harmonics`.

    With `shapes_only`, scrunched profiles need no timing model. With `whole_folds`, no fold
    divides an observation if that can be helped.
    """

    components: int | None = None
    harmonics: int | None = None
    shapes_only: bool = False
    whole_folds: bool = False

    def checked_harmonics(self, profiles: Profiles, layout: Layout) -> int:
        """The user's number, or else as many as are useful."""
        count = self.harmonics
        if count is None:
            count = useful_harmonics(profiles, layout.harmonics)
        if not 2 <= count <= (finest := layout.nbin // 4):
            raise JitterError(f"the number of harmonics must be from 2 to {finest}, not {count}")
        most = min(most_shapes(count, layout.npol), len(profiles) // 2)
        if self.components is not None and not 0 <= self.components <= most:
            raise JitterError(f"these data allow 0 to {most} components, not {self.components}")
        return count


@dataclass(frozen=True)
class Reduction:
    """All that training needs of so many `given` sub-integrations.

    `subints` are a sample of them, and `means` are those of their segments, for which a timing
    model may give a `prediction`.
    """

    layout: Layout
    given: int
    subints: Profiles
    means: Profiles
    prediction: Prediction | None = None

    def has_subints(self, overrides: Overrides) -> bool:
        """Whether they can show the jitter. If not, whole observations must be able to serve."""
        usable = len(self.subints)
        needed = _MIN_FREEDOM + 2 * max(len(np.unique(self.subints.segments)), 1)
        if usable >= needed:
            return True
        if not (self.prediction or overrides.shapes_only):
            raise TooFewSubintegrations(
                f"too few sub-integrations to train on: {usable} of {self.given} are usable, and "
                f"at least {needed} are needed. A usable one has a clear pulse and shares its "
                f"observation with {MIN_PER_SEGMENT - 1} others. Add archives, scrunch less in "
                "time, or scrunch faint channels in frequency"
            )
        if len(np.unique(self.means.observations)) < MIN_OBSERVATIONS:
            raise JitterError(
                f"too few observations to train on: {len(self.means)} of {self.given} profiles "
                f"have a clear pulse, and at least {MIN_OBSERVATIONS} are needed. Add archives, "
                "or scrunch faint ones"
            )
        return False
