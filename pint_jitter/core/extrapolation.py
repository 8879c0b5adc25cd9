"""The variance that a model's errors lack on data brighter than its training set.

Held-out TOAs fix the whole error at the training set's brightness, but hardly how it divides into
noise, which brighter data lose, and jitter, which they keep. See "Brighter data" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.normal import log_normal_cdf
from pint_jitter.core.shapes.fourier import TWO_PI, power
from pint_jitter.core.shapes.model import FIXED, GML, GTM, METHODS, ShapeModel


@dataclass(frozen=True)
class Extrapolation:
    """For one pulse: the training `noise`, and the variance `missing` (METHODS,) without any."""

    noise: float
    missing: Array

    def variance(self, method: str, noise: Array, pulses: Array) -> Array:
        """Zero at the training set's brightness and below, where the errors were measured."""
        lost = np.maximum(1 - noise * pulses / self.noise, 0)
        return self.missing[METHODS.index(method)] * lost**2 / pulses


def positive_mean(measured: Array, error: Array) -> Array:
    """The posterior mean of a quantity that cannot be negative, with a flat prior."""
    z = measured / error
    return measured + error * np.exp(-(z**2) / 2 - log_normal_cdf(z)) / np.sqrt(TWO_PI)


def extrapolate(model: ShapeModel, errors: Array, radiometer: Array, trained: int) -> Extrapolation:
    """From the `errors` (n, METHODS) and `radiometer` errors (n,) of the held-out profiles.

    The couplings were fitted to `trained` profiles.
    """
    noise = np.median(radiometer) ** 2 * power(model.slope) * model.pulses
    held_out = np.median(errors, 0) ** 2 * model.pulses
    excess, variances = model.excess.variance[0], model.components.variances
    kept = np.maximum(variances / (variances + noise), 1e-100)
    removed = model.components.couplings**2 * variances
    corrected = np.arange(len(METHODS)) != FIXED

    # The excess is the held-out variance less the noise's share, some of it through the shape.
    # The same few profiles measure both, and a weak component's share worst of all.
    fraction = np.sqrt(2 / len(errors))
    shares = removed * np.minimum(fraction * (1 - kept) / kept, 1)
    error = np.hypot(fraction * held_out, corrected * np.linalg.norm(shares))
    limits = positive_mean(excess, error)  # Pure phase jitter, and unseen components.
    if not model.corrects:
        return Extrapolation(float(noise), np.full(len(METHODS), limits[FIXED] - excess[FIXED]))

    # A coupling is a slope divided by `kept`, and both are uncertain. At worst it is all error.
    doubts = (1 - kept) ** 2 * (held_out[GTM] * kept + 2 * removed) / (trained * kept**2)
    limits[corrected] += np.minimum(doubts, 2 * removed).sum()
    # Without noise the prior has no say, so GML ends where GTM does.
    limits[GML] = max(limits[GTM], excess[GML])
    return Extrapolation(float(noise), limits - excess)
