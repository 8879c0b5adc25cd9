"""Timing residuals of whole observations, from those of their mean profiles."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.fourier import TWO_PI, wrap
from pint_jitter.core.training.means import Arrivals

# With no phase connection half of the residuals are a quarter of a turn off. Outliers are fewer.
_FAR_TURNS, _MOST_FAR = 0.25, 0.2


class NotConnected(JitterError):
    """The timing model does not predict these arrivals."""

    def __init__(self, evidence: str) -> None:
        super().__init__(f"the timing model does not phase-connect these data: {evidence}")


@dataclass(frozen=True)
class Misses:
    """How much later than a timing model predicts each of `Arrivals.shifts` (n, 2) is, in turns.

    `design` (n, p) has the model's free parameters, and each of the `setups` (n,) a free offset.
    """

    turns: Array
    design: Array
    setups: Array


@dataclass(frozen=True)
class Residuals:
    """One row for each observation. Residuals are the band's, in turns.

    `slopes` are those against the inverse square of the frequency, whose mean is `levers`. Their
    `slope_variances` are infinite for one channel.
    """

    times: Array
    turns: Array
    design: Array
    slopes: Array
    slope_variances: Array
    levers: Array


def _centred(turns: Array, members: Array) -> Array:
    """Wrapped about the circular mean of each set-up, whose `members` are (n, set-ups)."""
    centres = np.angle(np.exp(1j * TWO_PI * turns) @ members) / TWO_PI
    return wrap(turns - members @ centres)


def connect(misses: Misses, arrivals: Arrivals, weights: Array, times: Array) -> Residuals:
    """Count the turns, and average with the `weights` (observations, means) of the profiles."""
    members = (misses.setups[:, None] == np.unique(misses.setups)).astype(float)
    gaps = wrap(misses.turns[:, 1] - misses.turns[:, 0])
    turns = _centred(misses.turns[:, 0] + gaps / 2, members)
    if (far := np.mean(weights @ (np.abs(turns) > _FAR_TURNS))) > _MOST_FAR:
        raise NotConnected(f"{far:.0%} of the observations are over a quarter of a turn off")
    widths = np.diff(arrivals.inverse_squares)[:, 0]
    precisions = (weights > 0) / arrivals.slope_variances
    total = np.maximum(precisions.sum(1), 1e-300)
    return Residuals(
        times,
        weights @ turns,
        weights @ np.hstack([misses.design, members, arrivals.band_terms]),
        precisions @ (gaps / np.where(widths > 0, widths, np.inf)) / total,
        np.where(precisions.any(1), 1 / total, np.inf),
        weights @ arrivals.inverse_squares.mean(1),
    )
