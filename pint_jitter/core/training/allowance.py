"""What changes of shape do to TOAs, as far as it can be told without a timing model.

See "Without a timing model" in docs/method.md.
"""

import numpy as np
from scipy.special import expit, log_ndtr

from pint_jitter.common.arrays import Array
from pint_jitter.core.extrapolation import positive_mean
from pint_jitter.core.shapes.directions import split_changes
from pint_jitter.core.shapes.fourier import TWO_PI, derivative, parts, power
from pint_jitter.core.shapes.model import GTM, ShapeModel
from pint_jitter.core.shapes.unexplained import jitter_like_share, unexplained_variance
from pint_jitter.core.training.principal import FoundShapes

# Overlapping components under a swinging angle put about this share of a change outside the
# jitter's components. The odds that there is any are set high, since an error that is too small is
# the worse fault.
_USUAL_OUTSIDE, _OUTSIDE_ODDS = 0.03, 5
_SCATTERING_TIMES = np.geomspace(0.01, 3, 100)  # over the pulse's width: from unseen to dominant
_SHAPE_FLOOR = 0.01  # of the power: how far a measured shape may be from the signature it has
_NEARLY = 0.8  # of the best signature's power: a misfit of a quarter of that floor


def _outside_power(found: FoundShapes, inside: float) -> float:
    """The power that the jitter's components cannot make, less the noise in the shapes.

    It is a posterior mean, with some chance that there is none: each component of a pulsar with
    steady position angles only changes in height, just as it does from pulse to pulse.
    """
    count = found.searched * len(found.factor)
    measured = np.sum(found.factor**2) - inside - count * found.noise
    error = np.sqrt(2 * count * found.noise**2 + 4 * max(measured, 0) * found.noise)
    z, width = measured / error, max(_USUAL_OUTSIDE * inside, error)
    log_odds = z**2 / 2 + log_ndtr(z) + np.log(_OUTSIDE_ODDS * np.sqrt(TWO_PI) * error / width)
    return float(expit(log_odds) * positive_mean(measured, error))


def _scattering_variance(found: FoundShapes, model: ShapeModel) -> float:
    """The least variance of the shift, if the changes are those of a varying scattering time.

    Scattering delays a pulse far more than it changes its shape, and the more so the weaker it
    is. So this takes the longest time whose signature fits nearly as well as any.
    """
    mean, slope, visible = model.mean, model.slope, model.visible
    times = _SCATTERING_TIMES * np.sqrt(power(mean) / power(slope))
    changes = -slope / (1 + np.outer(times, derivative(np.ones(len(mean)), model.npol)))
    delays, rest = split_changes(changes, mean, model.npol)
    signatures = parts(rest)
    rows = np.vstack([found.factor, visible.factor / np.sqrt(found.pulses)])
    floor = found.searched * found.noise + _SHAPE_FLOOR * np.sum(found.factor**2)
    # The most of each signature that the covariance can hold, by Woodbury's identity.
    along, sizes = rows @ signatures.T, np.sum(signatures**2, 1)
    held = np.sum(along * np.linalg.solve(rows @ rows.T + floor * np.eye(len(rows)), along), 0)
    variances = floor / (sizes - held)
    longest = np.flatnonzero(variances * sizes >= np.max(variances * sizes) * _NEARLY)[-1]
    return float(variances[longest] * delays[longest] ** 2)


def guess_couplings(found: FoundShapes, model: ShapeModel) -> tuple[Array, float]:
    """The couplings of the shapes, and the variance that those do not predict.

    As far as a change looks like jitter, it takes the jitter's couplings.
    """
    if not len(found.factor):
        return np.zeros(0), 0.0
    jitter = model.visible
    count = len(jitter.variances) if model.components.corrects else 0
    axes, couplings = parts(jitter.shapes)[:count], jitter.couplings[:count]
    inside = np.sum((found.factor @ axes.T) ** 2, 0)
    outside = np.array(_outside_power(found, inside.sum()))
    alike = jitter_like_share(outside, inside)
    allowance = unexplained_variance(outside, inside, couplings, model.sharpness)
    if count:  # Jitter of this size would come with a shift that its shape does not show.
        allowance += inside.sum() / jitter.variances.sum() * model.excess.variance[0, GTM]
    scattering = _scattering_variance(found, model)
    if scattering > allowance + np.sum((couplings * alike) ** 2 * inside):
        return np.zeros(len(found.axes)), scattering
    return found.axes @ axes.T @ (couplings * alike), float(allowance)
