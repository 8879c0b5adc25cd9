"""PINT's residuals, with the errors that TOAs share kept sparse, and counted in averages."""

from typing import Any

import numpy as np
import pint.residuals
import scipy
from astropy import units

from pint_jitter.interop.couplings import flag_errors
from pint_jitter.interop.pint.equations import chi_squared
from pint_jitter.interop.sharing import scaled_variance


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


def _noise_residuals(residuals: Any) -> dict[str, Any]:
    """The delay that the fit gave each kind of correlated noise."""
    found = {}
    for component in residuals.model.NoiseComponent_list:
        if component.introduces_correlated_errors:
            name, toas = component.category, residuals.toas
            own = name == "jitter_noise"
            basis = (
                flag_errors(toas.table["flags"]).basis if own else component.get_noise_basis(toas)
            )
            found[name] = basis @ residuals.noise_ampls[name].to_value("s") * units.s
    return found


class Residuals(pint.residuals.Residuals):
    """PINT's residuals, for a model that may have `JitterNoise`.

    ``ecorr_average`` then needs no ECORR. It averages the epochs of any, and each sub-integration
    of the other corrected TOAs, and its errors include the shared ones.
    """

    def _calc_gls_chi2(self, lognorm: bool = False) -> Any:
        if "JitterNoise" in self.model.components:
            return chi_squared(self, lognorm)
        return super()._calc_gls_chi2(lognorm)

    @property
    def noise_resids(self) -> Any:
        if "JitterNoise" in self.model.components and self.noise_ampls:
            return _noise_residuals(self)
        return super().noise_resids

    def ecorr_average(self, use_noise_model: bool = True) -> Any:
        if "JitterNoise" in self.model.components:
            return _average(self, use_noise_model)
        return super().ecorr_average(use_noise_model)
