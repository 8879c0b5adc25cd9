"""Mend the two places where PINT would lose the shared errors without a word.

It has no way for a component to take part in either, so `install` wraps its methods.
"""

import warnings
from functools import cache, wraps
from typing import Any

import numpy as np
import pint.fitter
import pint.residuals
import scipy
from astropy import units

from pint_jitter.common.errors import JitterWarning
from pint_jitter.interop.couplings import COUPLINGS_LOST, coupling_errors, typical_size
from pint_jitter.interop.sharing import scaled_variance, shared_errors, shares

_LOST = "the errors that these TOAs share will be lost, and uncertainties will be too small"


def warn_if_lost(toas: Any, model: Any, *, uncorrelated: bool = False) -> None:
    """For a fit of `model`, which may take the TOAs to be `uncorrelated`."""
    if "JitterNoise" in model.components and not uncorrelated:
        return
    flags = [row for row in toas.table["flags"] if "jiterr" in row]
    remedy = (
        "add 'JITSCALE 1' to the par file, or call "
        "model.add_component(pint_jitter.noise.JitterNoise()), and use a GLS fitter"
    )
    has_noise = "JitterNoise" in model.components or "EcorrNoise" in model.components
    if has_noise and uncorrelated:
        remedy = "WLSFitter ignores correlations, so use GLSFitter or Fitter.auto"
    if (uncorrelated or not has_noise) and any(shares(flags)):
        warnings.warn(f"{_LOST}: {remedy}", JitterWarning, stacklevel=3)
    elif size := typical_size(coupling_errors(flags)):
        warnings.warn(f"{COUPLINGS_LOST.format(size)}: {remedy}", JitterWarning, stacklevel=3)


def _epochs(toas: Any, model: Any) -> tuple[Any, Any]:
    """Sparse (epochs, TOAs) members, and their ECORR variances in seconds squared.

    They are those of any ECORR, and then the sub-integrations of the other corrected TOAs.
    """
    basis, variances = np.zeros((len(toas), 0)), np.zeros(0)
    if "EcorrNoise" in model.components:
        basis, variances = model.components["EcorrNoise"].ecorr_basis_weight_pair(toas)
    labels = np.array([row.get("jitsub", "") for row in toas.table["flags"]])
    rows = np.flatnonzero((labels != "") & ~basis.any(1))
    _, firsts, which = np.unique(labels[rows], return_index=True, return_inverse=True)
    places = firsts.argsort().argsort()[which], rows
    subints = scipy.sparse.csr_array((np.ones(len(rows)), places), (len(firsts), len(toas)))
    members = scipy.sparse.vstack([scipy.sparse.csr_array(basis.T), subints], "csr")
    return members, np.append(variances, np.zeros(len(firsts)))


def _average(residuals: Any, use_noise_model: bool) -> dict[str, Any]:
    """What `ecorr_average` gives, with the shared errors in those of the averages."""
    toas, model = residuals.toas, residuals.model
    members, ecorr = _epochs(toas, model)
    errors = model.scaled_toa_uncertainty(toas) if use_noise_model else toas.get_errors()
    weights = errors.to_value("s") ** -2
    totals = members @ weights
    means = scipy.sparse.diags_array(1 / totals) @ members @ scipy.sparse.diags_array(weights)
    shared = (means @ shared_errors(shares(toas.table["flags"]))).power(2).sum(1)
    shared = ecorr + scaled_variance(model.JITSCALE.value) * shared

    def mean(values: Any) -> Any:
        return (means @ values.value) * values.unit

    return {
        "mjds": mean(toas.get_mjds()),
        "freqs": mean(toas.get_freqs()),
        "time_resids": mean(residuals.time_resids),
        "noise_resids": {name: mean(values) for name, values in residuals.noise_resids.items()},
        "errors": np.sqrt(1 / totals + use_noise_model * shared) * units.s,
        "indices": [list(rows) for rows in np.split(members.indices, members.indptr[1:-1])],
    }


@cache
def install() -> None:
    start_fit = pint.fitter.Fitter.__init__
    stock_average = pint.residuals.Residuals.ecorr_average

    @wraps(start_fit)
    def checked_start(self: Any, toas: Any, model: Any, *more: Any, **options: Any) -> None:
        start_fit(self, toas, model, *more, **options)
        uncorrelated = isinstance(self, pint.fitter.WLSFitter)
        warn_if_lost(toas, model, uncorrelated=uncorrelated)

    @wraps(stock_average)
    def ecorr_average(self: Any, use_noise_model: bool = True) -> Any:
        average = _average if "JitterNoise" in self.model.components else stock_average
        return average(self, use_noise_model)

    pint.fitter.Fitter.__init__ = checked_start
    pint.residuals.Residuals.ecorr_average = ecorr_average
