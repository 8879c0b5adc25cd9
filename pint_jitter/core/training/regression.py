"""Learn the couplings of the changes between observations from timing residuals."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import parts, power
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.timing.basis import lay_out_model
from pint_jitter.core.training.allowance import guess_couplings
from pint_jitter.core.training.changes import FoundShapes, decompose_means
from pint_jitter.core.training.couplings import fit_couplings
from pint_jitter.core.training.series import Series
from pint_jitter.core.training.signals import weighted_fit
from pint_jitter.core.training.trend import Projection

# A shape is slow if fitting the signals leaves under this share of what it would leave of the
# slowest of as many shapes that are white in time.
_SLOW = 0.7


@dataclass(frozen=True)
class Regression:
    """The residuals `left` by the model, their `variances`, and `amplitudes` (n, changes)."""

    left: Array
    variances: Array
    amplitudes: Array


def prepare_regression(means: Series, residuals: Array, model: ShapeModel) -> Regression:
    """For aligned `means` whose arrivals have these timing `residuals`."""
    found = decompose_means(means, model)[0]
    basis = lay_out_model(model, model.nbin)
    amplitudes, covariance = basis.filtered(found.change, model.prior(means.pulses), found.noise)
    variances = found.noise / power(model.slope) + model.excess.at("GTM", means.pulses)
    variances += covariance @ model.couplings @ model.couplings
    left = residuals + found.shifts - amplitudes @ model.couplings
    return Regression(left, variances, amplitudes[:, model.blocks[1]])


def _by_speed(amplitudes: Array, signals: Projection) -> tuple[Array, int]:
    """Uncorrelated mixtures (m, m) of the amplitudes, slowest first, and how many are slow."""
    count, size = amplitudes.shape
    whole = Projection(np.ones((count, 1)), signals.root**2).whitened(amplitudes)
    fast = signals.whitened(amplitudes)
    fractions, mixtures = scipy.linalg.eigh(fast.T @ fast, whole.T @ whole)
    left, share = signals.freedom.sum() / count, size / count
    # The lower edge of Wachter's law for the eigenvalues of one Wishart matrix over a sum of two.
    edge = max(np.sqrt(left * (1 - share)) - np.sqrt(share * (1 - left)), 0) ** 2
    return mixtures, int(np.sum(fractions < _SLOW * edge))


@dataclass(frozen=True)
class Learned:
    """A model with learned couplings and no allowance, and the number of `slow` shapes.

    The allowances are those that the slow and the other shapes would need without a timing model.
    """

    model: ShapeModel
    slow: int
    slow_allowance: float
    fast_allowance: float


def learn_couplings(
    data: Regression, signals: Array, model: ShapeModel, found: FoundShapes, slow: int | None = None
) -> Learned:
    """Regress the residuals on the amplitudes, jointly with the columns of `signals`.

    The `slow` shapes, by default as many as there seem to be, keep the couplings that they had.
    """
    changes, ones = model.changes, np.ones(len(data.left))
    if not len(changes.variances):
        return Learned(model, 0, 0.0, 0.0)
    everything = np.hstack([signals, data.amplitudes])
    weights = weighted_fit(everything, data.left, data.variances, ones)[0].root ** 2
    mixtures, seeming = _by_speed(data.amplitudes, Projection(signals, weights))
    slow = min(seeming if slow is None else slow, len(mixtures))
    # Each mixture's row says how much of each shape comes with one rms of it.
    patterns = np.linalg.inv(mixtures) / np.sqrt(weights.sum())
    # The fast ones go largest first, since the fit tries the first few on their own.
    fast = mixtures[:, slow:] @ patterns[slow:]
    fast = fast @ np.linalg.svd(patterns[slow:], full_matrices=False)[2].T
    fit = Projection(np.hstack([signals, data.amplitudes @ mixtures[:, :slow]]), weights)
    slopes = fit_couplings(fit.whitened(data.amplitudes @ fast), fit.whitened(data.left), ones)
    couplings = changes.couplings + fast @ slopes
    changes = replace(changes, couplings=couplings, allowance=0.0)
    factors = np.split(patterns @ parts(changes.shapes), [slow])
    allowances = (guess_couplings(replace(found, factor=factor), model)[1] for factor in factors)
    return Learned(replace(model, changes=changes), slow, *allowances)
