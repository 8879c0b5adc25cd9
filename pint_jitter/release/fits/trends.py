"""A fit's DM against time and its residuals against frequency, for the pages."""

import re

import numpy as np

from pint_jitter.archives.dispersion import dispersion_delay
from pint_jitter.archives.epochs import DAY
from pint_jitter.release.fits.fitted_set import FittedSet
from pint_jitter.release.pages.released_figures import Points

_DM_TERM = re.compile(r"DM(\d*|X_\d+|WX.*)")
_DM_COMPONENTS = ("DispersionDM", "DispersionDMX", "DMWaveX")
_BINS_PER_OCTAVE = 32


def dm_against_time(fit: FittedSet) -> Points:
    """At each observation, about its median, and without the solar wind or a system's offset."""
    solution, sampling = fit.solution, fit.sampling
    rows = np.unique(sampling.observations, return_index=True)[1]
    rows = rows[np.isfinite(sampling.frequencies_mhz[rows])]
    unit_us = 1e6 * dispersion_delay(1.0, sampling.frequencies_mhz[rows])
    parts = (fit.model.components[name] for name in _DM_COMPONENTS if name in fit.model.components)
    dms = sum(
        np.asarray(dm(fit.toas).value, float)[rows] for part in parts for dm in part.dm_value_funcs
    )
    dms = dms + fit.delays("dm")[rows] / unit_us
    is_dm = [bool(_DM_TERM.fullmatch(name)) for name in fit.names]
    columns = [own.columns[rows] * (kind == "dm") for kind, own in fit.processes.items()]
    factor = solution.data.design[rows] * is_dm @ solution.timing_factor
    factor += np.hstack([np.zeros((len(rows), 0)), *columns]) @ solution.red_factor
    factor /= unit_us[:, None]
    errors, is_older = np.zeros(len(rows)), rows < sampling.older
    for own in (own for own in (is_older, ~is_older) if own.any()):  # Each has a zero of its own.
        # Poorly measured epochs would pass their errors on to all the rest.
        sizes = np.linalg.norm(factor[own] - np.median(factor[own], 0), axis=1)
        zero = factor[own][sizes <= np.median(sizes)].mean(0)
        errors[own] = np.linalg.norm(factor[own] - zero, axis=1)
    return Points(fit.groups[rows], sampling.seconds[rows] / DAY, dms - np.median(dms), errors)


def residuals_against_frequency(fit: FittedSet) -> Points:
    """Means in narrow bins, of what the timing model and every process leave."""
    count, mhz = len(fit.toas), fit.sampling.frequencies_mhz
    left = fit.solution.residuals[:count] - sum(map(fit.delays, fit.processes))
    rows = np.isfinite(mhz)
    groups, weights = fit.groups[rows], 1 / fit.solution.data.variances[:count][rows]
    bins = np.rec.fromarrays([groups, np.floor(_BINS_PER_OCTAVE * np.log2(mhz[rows]))])
    _, firsts, labels = np.unique(bins, return_index=True, return_inverse=True)
    totals = np.bincount(labels, weights)
    centres, means = (np.bincount(labels, weights * own[rows]) / totals for own in (mhz, left))
    return Points(groups[firsts], centres, means, totals**-0.5)
