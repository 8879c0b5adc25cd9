"""Mend the places where PINT would lose the shared errors without a word, or make them dense.

It has no way for a component to take part in those, so `install` wraps its methods.
"""

import warnings
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np
import pint.fitter
import pint.residuals
import scipy
from astropy import units

from pint_jitter.common.errors import JitterWarning
from pint_jitter.interop.couplings import COUPLINGS_LOST, coupling_errors, flag_errors, typical_size
from pint_jitter.interop.pint import gls
from pint_jitter.interop.sharing import scaled_variance, shares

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


def _average(residuals: Any, use_noise_model: bool = True) -> dict[str, Any]:
    """What `ecorr_average` gives, with the shared errors in those of the averages."""
    toas, model = residuals.toas, residuals.model
    members, ecorr = _epochs(toas, model)
    errors = model.scaled_toa_uncertainty(toas) if use_noise_model else toas.get_errors()
    weights = errors.to_value("s") ** -2
    totals = members @ weights
    means = scipy.sparse.diags_array(1 / totals) @ members @ scipy.sparse.diags_array(weights)
    shared = (means @ flag_errors(toas.table["flags"]).blocks).power(2).sum(1)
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


def _use_blocks() -> None:
    """Fits that ask for the full covariance, or for debugging, stay PINT's own."""
    fitters, residuals = pint.fitter, pint.residuals.Residuals
    stock_fit, stock_state = fitters.GLSFitter.fit_toas, fitters.DownhillGLSFitter.create_state

    @wraps(stock_fit)
    def fit_toas(
        self: Any,
        maxiter: int = 1,
        threshold: float = 0,
        full_cov: bool = False,
        debug: bool = False,
    ) -> Any:
        if "JitterNoise" not in self.model.components or full_cov or debug:
            return stock_fit(self, maxiter, threshold, full_cov, debug)
        return gls.fit_toas(self, maxiter, threshold)

    def create_state(self: Any) -> Any:
        if "JitterNoise" not in self.model.components or self.full_cov:
            return stock_state(self)
        return gls.BlockState(self, self.model, threshold=self.threshold)

    fitters.GLSFitter.fit_toas = fit_toas
    fitters.DownhillGLSFitter.create_state = create_state
    residuals._calc_gls_chi2 = _with_component(gls.chi_squared, residuals._calc_gls_chi2)
    residuals.noise_resids = property(
        _with_component(gls.noise_residuals, residuals.noise_resids.fget)
    )


def _with_component(ours: Callable[..., Any], stock: Callable[..., Any]) -> Callable[..., Any]:
    """A method of residuals that is `ours` if their model has JitterNoise."""

    @wraps(stock)
    def method(self: Any, *more: Any, **options: Any) -> Any:
        return (ours if "JitterNoise" in self.model.components else stock)(self, *more, **options)

    return method


@cache
def install() -> None:
    start_fit, residuals = pint.fitter.Fitter.__init__, pint.residuals.Residuals

    @wraps(start_fit)
    def checked_start(self: Any, toas: Any, model: Any, *more: Any, **options: Any) -> None:
        start_fit(self, toas, model, *more, **options)
        uncorrelated = isinstance(self, pint.fitter.WLSFitter)
        warn_if_lost(toas, model, uncorrelated=uncorrelated)

    pint.fitter.Fitter.__init__ = checked_start
    residuals.ecorr_average = _with_component(_average, residuals.ecorr_average)
    _use_blocks()
