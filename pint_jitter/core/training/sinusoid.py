"""Find a sinusoid that the timing model lacks, such as a continuous wave, which is no error."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.priors import waves
from pint_jitter.core.shapes.fourier import TWO_PI
from pint_jitter.core.training.profiles import Profiles

_FALSE_ALARM = 1e-3  # the chance that noise alone gives the peak
_OVERSAMPLING = 20  # frequencies for each cycle over the span
_TRIALS = 4  # independent ones among those, about as in Baluev (2008)


def with_sinusoid(observations: Profiles, times: Array, sigmas: Array) -> Profiles | None:
    """Their design gains the highest peak in the periodogram of these residuals, if it is real.

    It may drift, which also takes up the error of its frequency.
    """
    if not (span := float(np.ptp(times))):
        return None
    cycles = np.arange(1, len(times), 1 / _OVERSAMPLING)
    periodogram = partial(scipy.signal.lombscargle, (times - times.min()) / span, normalize=True)
    pieces = np.array_split(TWO_PI * cycles, _OVERSAMPLING)
    shares = np.concatenate([periodogram(sigmas - sigmas.mean(), own) for own in pieces])
    chance = _TRIALS * len(times) * (1 - min(shares.max(), 1)) ** ((len(times) - 3) / 2)
    if not chance < _FALSE_ALARM:
        return None
    elapsed = (observations.times - observations.times.min()) / span
    columns = waves(elapsed, cycles[[np.argmax(shares)]])
    columns = np.hstack([columns, columns * elapsed[:, None]])[:, None]
    columns = columns.repeat(observations.design.shape[1], 1)
    return replace(observations, design=np.dstack([observations.design, columns]))
