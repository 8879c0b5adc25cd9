"""Fit the demo's tim files with PINT."""

import os
import warnings
from dataclasses import dataclass

import numpy as np
import pint.fitter
import pint.logging
import pint.models
import pint.residuals

from pint_jitter.common.arrays import Array


@dataclass(frozen=True)
class SignalFit:
    """`delays_us` are the residuals before the fit, which still hold the signal."""

    rms_us: float
    reduced_chi2: float
    signal_us: float
    signal_error_us: float
    mjds: Array
    delays_us: Array


def fit_signal(par: str | os.PathLike[str], tim: str | os.PathLike[str]) -> SignalFit:
    """Fit a simulated pulsar's par file, whose WXSIN_0001 is the injected signal."""
    pint.logging.setup(level="ERROR")
    with warnings.catch_warnings(action="ignore"):
        model, toas = pint.models.get_model_and_toas(os.fspath(par), os.fspath(tim))
        before = pint.residuals.Residuals(toas, model, use_weighted_mean=False).time_resids
        fitter = pint.fitter.WLSFitter(toas, model)
        fitter.fit_toas(maxiter=2)
    signal = fitter.model.WXSIN_0001
    return SignalFit(
        float(fitter.resids.rms_weighted().to_value("us")),
        float(fitter.resids.reduced_chi2),
        float(signal.quantity.to_value("us")),
        float(signal.uncertainty.to_value("us")),
        np.asarray(toas.get_mjds().value, float),
        np.asarray(before.to_value("us"), float),
    )
