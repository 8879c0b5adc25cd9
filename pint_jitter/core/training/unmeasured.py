"""The errors of "What training cannot measure" in docs/method.md."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.core.shapes.directions import split_changes
from pint_jitter.core.shapes.fourier import TWO_PI, derivative, parts, power
from pint_jitter.core.shapes.model import METHODS, Level, ShapeModel
from pint_jitter.core.training.couplings import Amplitudes

_COUPLING = 1.3  # leakage into 20 real templates moved them by 0.04 to 1.8 times its own size
_SCATTERING_TIMES = np.geomspace(0.01, 3, 100)  # over the pulse's width: from unseen to dominant
_SHAPE_FLOOR = 0.01  # of the power: how far a measured shape may be from the signature it has
_NEARLY = 0.8  # of the best signature's power: a misfit of a quarter of that floor
_BY_CHANCE = 6  # times the power at nearby frequencies, which noise passes once in 400 trials


def _scattering_variance(model: ShapeModel, noise: float, pulses: float) -> float:
    """The least variance of the shift, if the changes are those of a varying scattering time.

    Scattering delays a pulse far more than it changes its shape, and the more so the weaker it
    is. So this takes the longest time whose signature fits nearly as well as any.
    """
    mean, slope = model.mean, model.slope
    times = _SCATTERING_TIMES * np.sqrt(power(mean) / power(slope))
    changes = -slope / (1 + np.outer(times, derivative(np.ones(len(mean)), model.npol)))
    delays, rest = split_changes(changes, mean, model.npol)
    signatures = parts(rest)
    lasting, jitter = (
        parts(level.shapes) * level.shape_variances[:, None] ** 0.5
        for level in (model.changes, model.jitter)
    )
    rows = np.vstack([lasting, jitter / np.sqrt(pulses)])
    floor = noise + _SHAPE_FLOOR * np.sum(lasting**2)
    # The most of each signature that the covariance can hold, by Woodbury's identity.
    along, sizes = rows @ signatures.T, np.sum(signatures**2, 1)
    held = np.sum(along * np.linalg.solve(rows @ rows.T + floor * np.eye(len(rows)), along), 0)
    variances = floor / (sizes - held)
    longest = np.flatnonzero(variances * sizes >= np.max(variances * sizes) * _NEARLY)[-1]
    return float(variances[longest] * delays[longest] ** 2)


def with_allowance(model: ShapeModel, noise: float, pulses: float) -> Level:
    """The changes, with the covariance of their shifts, from observations of this noise alone.

    Scattering does not move a pulse as jitter does, however like it its shapes may be.
    """
    changes = model.changes
    if not len(changes.variances):
        return changes
    unknown = _COUPLING**2 * changes.variances.sum() / model.sharpness * (1 + 3 / changes.count)
    scattering = _scattering_variance(model, 10 * noise / changes.count, pulses)
    if scattering > unknown:
        changes = changes.uncoupled()
    excess = max(unknown, scattering) * changes.band_covariance + changes.shift_covariance / 4
    return replace(changes, excess=np.array([excess] * len(METHODS)))


def of_faint_shapes(model: ShapeModel, amplitudes: Amplitudes) -> Array:
    """The variance (METHODS,) of one pulse's correction, in data that show every amplitude.

    Under noise only the product of a shape's variance and its coupling is well measured.
    """
    block, jitter = model.blocks[0], model.jitter
    left = np.mean(np.einsum("nkk->nk", amplitudes.covariances) / amplitudes.prior, 0)[block]
    doubts = np.minimum(2 / len(amplitudes.means) * (left / (1 - left + 1e-9)) ** 2, 1)
    variance = doubts * jitter.variances @ jitter.couplings[:, 0] ** 2
    return variance * (np.arange(len(METHODS)) >= METHODS.index("PCR"))


def sinusoids(
    model: ShapeModel, times: Array, amplitudes: Array, periods: tuple[float, ...]
) -> Iterator[tuple[float, float, float]]:
    """The rows of `Uncertainty.sinusoids`, from the changes' `amplitudes` (n, modes).

    One shape can have two causes, so what its other variations teach need not hold for a part that
    follows the year or the orbit.
    """
    span, changes = float(np.ptp(times)), model.changes
    trend = Projection(np.vander((times - times.mean()) / (span or 1), 3), np.ones(len(times)))
    left = trend.remove(amplitudes)

    def powers(frequency: float) -> Array:
        waves = trend.remove(np.exp(1j * TWO_PI * frequency * times)[:, None].view(float))
        fitted = left - Projection(waves, np.ones(len(times))).remove(left)
        return 2 * np.mean(fitted**2, 0)

    for period in periods if span else ():
        nearby = 1 / period + np.arange(-5, 6) / span
        others = [powers(each) for each in nearby[nearby > 1 / span]] or [powers(1 / period)]
        surplus = np.maximum(powers(1 / period) - _BY_CHANCE * np.median(others, 0) / np.log(2), 0)
        shifts = changes.patterns[:, 0] ** 2 / model.sharpness + changes.couplings[:, 0] ** 2
        if size := surplus @ shifts:
            yield period, float(np.sqrt(size)), span
