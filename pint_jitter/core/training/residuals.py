"""Timing residuals of whole observations, from those of their mean profiles."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.core.shapes.fourier import TWO_PI, wrap
from pint_jitter.core.training.means import Means
from pint_jitter.core.training.signals import quadratic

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

    `design` (n, 2, p) has the model's free parameters, and `periods` are those of its year and
    orbit.
    """

    turns: Array
    design: Array
    periods: tuple[float, ...] = ()


@dataclass(frozen=True)
class Residuals:
    """The `turns` (n, knots) of each observation. The `design` starts with a quadratic in time.

    A DM moves them by a multiple of `dispersion`. For a model with no knots, `dm_delays` are what
    the DM that an observation's channels show adds to its residual. Otherwise, and for one channel,
    their `dm_variances` are infinite. `variances` is the noise of any part that was taken out.
    """

    turns: Array
    design: Array
    dispersion: Array
    dm_delays: Array
    dm_variances: Array
    variances: Array


def centred(turns: Array, setups: Array) -> Array:
    """Less each set-up's circular mean."""
    members = (setups[:, None] == np.unique(setups)).astype(float)
    return wrap(turns - members @ np.angle(np.exp(1j * TWO_PI * turns) @ members) / TWO_PI)


def check_connection(turns: Array, weights: Array | None = None) -> None:
    """Of residuals that are centred."""
    if (far := np.average(np.abs(turns) > _FAR_TURNS, weights=weights)) > _MOST_FAR:
        raise NotConnected(f"{far:.0%} of the observations are over a quarter of a turn off")


def connect(prefit: Prefit, means: Means, shares: Array, times: Array) -> Residuals:
    """Count the turns, and average with the `shares` (knots, observations, means)."""
    arrivals, names = means.arrivals, means.series.back_ends
    members = (names[:, None] == np.unique(names)).astype(float)
    gaps = wrap(prefit.turns[:, 1] - prefit.turns[:, 0])
    turns = centred(prefit.turns[:, 0] + gaps / 2, names)
    check_connection(turns, shares[0].sum(0))
    widths = np.diff(arrivals.inverse_squares)[:, 0]
    widths = np.where(widths > 0, widths, np.inf)
    middles = arrivals.inverse_squares.mean(1)
    # How far each knot lies along the line through the two arrivals.
    places = (arrivals.knot_squares - middles[:, None]) / widths[:, None]
    ends = prefit.design.mean(1, keepdims=True), np.diff(prefit.design, axis=1)
    knots = len(shares)

    def mean(values: Array) -> Array:
        return (shares @ values.swapaxes(0, 1)).swapaxes(0, 1)

    trend = quadratic(times)[:, None].repeat(knots, 1)
    offsets = np.kron(members[:, None], np.eye(knots)[None])
    design = np.dstack([trend, mean(ends[0] + places[..., None] * ends[1]), mean(offsets)])
    design = np.dstack([design, mean(arrivals.band_terms)])
    free = design.mean(1) if knots == 1 else design.mean(1)[:, : -arrivals.band_terms.shape[-1]]
    if (short := MIN_FREEDOM - round(Projection(free, np.ones(len(times))).freedom.sum())) > 0:
        raise TooFewObservations(
            f"too few observations to learn from a timing model: {len(times)} are usable, and its "
            f"free parameters call for at least {len(times) + short}. Add archives"
        )
    squares = mean(arrivals.knot_squares[..., None])
    dispersion = squares / (squares.mean() or 1)
    precisions = (shares[0] > 0) / arrivals.slope_variances * (knots == 1)
    total, centres = np.maximum(precisions.sum(1), 1e-300), shares[0] @ middles
    turns = turns[:, None] + places * gaps[:, None] + arrivals.departures
    return Residuals(
        mean(turns[..., None])[..., 0],
        np.dstack([design, trend * dispersion]) if knots > 1 else design,
        dispersion[..., 0],
        precisions @ (gaps / widths) / total * centres,
        np.where(precisions.any(1), centres**2 / total, np.inf),
        np.zeros(len(times)),
    )
