"""One profile for each observation, and its residual about any timing model."""

from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.common.errors import JitterError
from pint_jitter.core.gaussian.trend import Groups, Projection
from pint_jitter.core.shapes.fourier import TWO_PI, wrap
from pint_jitter.core.training.profiles import Profiles, added, robust_weights

# With no phase connection half of the residuals are a quarter of a turn off. Outliers are fewer.
_FAR_TURNS, _MOST_FAR = 0.25, 0.2
MIN_FREEDOM = 12  # beyond the timing model; fewer give a variance to no better than 40%


class TooFewObservations(JitterError):
    """The timing model's free parameters leave nothing to learn from."""


class NotConnected(JitterError):
    """The timing model does not predict these arrivals."""

    def __init__(self, evidence: str) -> None:
        super().__init__(f"the timing model does not phase-connect these data: {evidence}")


@dataclass(frozen=True)
class Prediction:
    """The `shifts` (n, sub-bands) that a timing model gives profiles, and its `design` matrix.

    `periods` are those of its year and any orbit.
    """

    shifts: Array
    design: Array
    periods: tuple[float, ...] = ()


def centred(turns: Array, setups: Array) -> Array:
    """Less each set-up's circular mean."""
    members = (setups[:, None] == np.unique(setups)).astype(float)
    return wrap(turns - members @ np.angle(np.exp(1j * TWO_PI * turns) @ members) / TWO_PI)


def check_connection(turns: Array, things: str = "observations") -> None:
    """Of residuals that are centred."""
    if (far := np.mean(np.abs(turns) > _FAR_TURNS)) > _MOST_FAR:
        raise NotConnected(f"{far:.0%} of the {things} are over a quarter of a turn off")


def _residuals(means: Profiles, prediction: Prediction) -> Profiles:
    late = means.phases[:, None] + means.delays - prediction.shifts
    middle = np.angle(np.vecdot(means.shares, np.exp(1j * TWO_PI * late))) / TWO_PI
    phases = centred(middle, means.back_ends)
    check_connection(phases)
    return replace(
        means, phases=phases, delays=wrap(late - middle[:, None]), design=prediction.design
    )


def _with_nuisance(observations: Profiles) -> Profiles:
    """A quadratic in the spin and the DM, and each back end's own delays across the band."""
    times = observations.times
    quadratic = np.vander((times - times.mean()) / (np.ptp(times) or 1), 3)[:, None]
    members = (observations.back_ends[:, None] == np.unique(observations.back_ends))[:, None]
    design = np.dstack([observations.design, quadratic + 0 * observations.squares[..., None]])
    free = np.hstack([np.mean(design, 1), members[:, 0]])
    if (short := MIN_FREEDOM - round(Projection(free, np.ones(len(times))).freedom.sum())) > 0:
        raise TooFewObservations(
            f"too few observations to learn from a timing model: {len(times)} are usable, and its "
            f"free parameters call for at least {len(times) + short}. Add archives"
        )
    across = observations.squares - observations.squares.mean()
    offsets = (members[..., None] * observations.terms[:, :, None]).reshape(*across.shape, -1)
    dm = quadratic * across[..., None] * (across.shape[1] > 1)
    return replace(observations, design=np.dstack([design, offsets, dm]))


def whole_observations(means: Profiles, template: Array, prediction: Prediction | None) -> Profiles:
    """From the `means` of their segments, in order of time."""
    means = _residuals(means, prediction) if prediction else means
    means = take_rows(means, np.lexsort([means.times, means.observations]))
    weights = means.pulses[:, None] * robust_weights(
        means.harmonics[..., : len(template)] - template, means.fluxes > 0
    )
    whole = added(means, Groups(means.observations).starts, weights)
    whole = replace(
        take_rows(whole, np.argsort(whole.times, kind="stable")), segments=np.arange(len(whole))
    )
    return _with_nuisance(whole) if prediction else whole
