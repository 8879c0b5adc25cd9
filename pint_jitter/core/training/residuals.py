"""Timing residuals of whole observations, from those of their mean profiles."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.fourier import TWO_PI, wrap
from pint_jitter.core.training.means import Means
from pint_jitter.core.training.signals import quadratic
from pint_jitter.core.training.trend import Projection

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
class Prefit:
    """How much later than a timing model predicts each of `Arrivals.shifts` (n, 2) is, in turns.

    `design` (n, p) has the model's free parameters, and `periods` are those of its year and orbit.
    """

    turns: Array
    design: Array
    periods: tuple[float, ...] = ()


@dataclass(frozen=True)
class Residuals:
    """One row for each observation, in turns. The `design` starts with a quadratic in time.

    `dm_delays` are what the DM that its channels show adds to its residual. Their `dm_variances`
    are infinite for one channel. `variances` is the noise of any part that was taken out.
    """

    turns: Array
    design: Array
    dm_delays: Array
    dm_variances: Array
    variances: Array


def connect(prefit: Prefit, means: Means, shares: Array, times: Array) -> Residuals:
    """Count the turns, and average with the `shares` (observations, means) of the profiles."""
    arrivals, names = means.arrivals, means.series.back_ends
    members = (names[:, None] == np.unique(names)).astype(float)
    gaps = wrap(prefit.turns[:, 1] - prefit.turns[:, 0])
    turns = prefit.turns[:, 0] + gaps / 2
    turns = wrap(turns - members @ np.angle(np.exp(1j * TWO_PI * turns) @ members) / TWO_PI)
    if (far := np.mean(shares @ (np.abs(turns) > _FAR_TURNS))) > _MOST_FAR:
        raise NotConnected(f"{far:.0%} of the observations are over a quarter of a turn off")
    widths = np.diff(arrivals.inverse_squares)[:, 0]
    precisions = (shares > 0) / arrivals.slope_variances
    total = np.maximum(precisions.sum(1), 1e-300)
    centres = shares @ arrivals.inverse_squares.mean(1)
    design = np.hstack(
        [quadratic(times), shares @ np.hstack([prefit.design, members, arrivals.band_terms])]
    )
    if (short := MIN_FREEDOM - round(Projection(design, np.ones(len(times))).freedom.sum())) > 0:
        raise TooFewObservations(
            f"too few observations to learn from a timing model: {len(times)} are usable, and its "
            f"free parameters call for at least {len(times) + short}. Add archives"
        )
    return Residuals(
        shares @ turns,
        design,
        precisions @ (gaps / np.where(widths > 0, widths, np.inf)) / total * centres,
        np.where(precisions.any(1), centres**2 / total, np.inf),
        np.zeros(len(times)),
    )
