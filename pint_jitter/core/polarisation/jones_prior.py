"""Use what training learned of the telescope's calibration, unless a profile contradicts it.

See "Method" in docs/polarisation.md.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import TWO_PI, wrap

# One observation in ten is taken to be badly calibrated, by five times what is expected. The prior
# then loses half its say where it would move a shift by 2.8 sigma.
_GOOD_ODDS, _BAD_SIZE = 10, 5


@dataclass(frozen=True)
class JonesEstimate:
    """Measured `parameters` (n, 6), their `covariance`, and that `with_shift` (n, 6)."""

    parameters: Array
    covariance: Array
    with_shift: Array


@dataclass(frozen=True)
class PriorEffect:
    """The `offset` (n,) of the shift, the variance `removed`, and the `lasting` variance added."""

    offset: Array
    removed: Array
    lasting: Array


def departures(parameters: Array, centre: Array) -> Array:
    gaps = parameters - centre
    gaps[..., 5] = TWO_PI * wrap(gaps[..., 5] / TWO_PI)
    return gaps


def _good_odds(chi2: Array, freedom: int) -> Array:
    return np.log(_GOOD_ODDS) + freedom * np.log(_BAD_SIZE) - chi2 / 2 * (1 - _BAD_SIZE**-2)


def prior_effect(found: JonesEstimate, centre: Array, widths: Array) -> PriorEffect:
    """For true parameters that scatter about `centre` by `widths`, each (6,) or (n, 6)."""
    gaps = departures(found.parameters, centre)
    precision = np.linalg.inv(found.covariance + widths[..., None] ** 2 * np.eye(6))
    gain = np.vecdot(precision, found.with_shift[:, None])
    offset, saved = -np.vecdot(gain, gaps), np.vecdot(gain, found.with_shift) + 1e-300
    chi2 = np.vecdot(gaps, np.vecdot(precision, gaps[:, None]))
    trust = scipy.special.expit(np.minimum(_good_odds(offset**2 / saved, 1), _good_odds(chi2, 6)))
    assumed = np.vecdot(gain**2, widths**2)
    doubt = trust * (1 - trust) * offset**2
    return PriorEffect(trust * offset, trust * (saved + assumed), trust * assumed + doubt)
