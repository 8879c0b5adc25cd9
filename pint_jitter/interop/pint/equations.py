"""PINT's normal equations, with the errors of each observation kept as a sparse block.

PINT would give each of those errors a dense column, which takes gigabytes for a large release.
"""

from typing import Any

import numpy as np
import scipy
from pint.utils import get_phiinv

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.covariance import BlockCovariance
from pint_jitter.interop.couplings import flag_errors
from pint_jitter.interop.sharing import scaled_variance

_FLAT_VARIANCE = 1e40  # PINT's, for the parameters of the timing model


class Equations:
    """The normal equations of a `design` and the dense bases of the noise, in seconds.

    The columns are divided by their `norm`.
    """

    def __init__(self, residuals: Any, design: Array) -> None:
        model, toas = residuals.model, residuals.toas
        errors, variance = flag_errors(toas.table["flags"]), scaled_variance(model.JITSCALE.value)
        self._scale = np.sqrt(variance)
        own = residuals.get_data_error().to_value("s") ** 2
        self.covariance = BlockCovariance(own, self._scale * errors.blocks)
        pairs = [(design, np.full(design.shape[1], _FLAT_VARIANCE))]
        for component in model.NoiseComponent_list:
            if component.category == "jitter_noise":
                self._before_blocks = sum(len(weights) for _, weights in pairs)
                pairs.append((errors.common, np.full(errors.common.shape[1], variance)))
            else:
                pairs += [function(toas) for function in component.basis_funcs]
        self._columns = np.hstack([basis for basis, _ in pairs], dtype=float)
        self.norm = np.linalg.norm(self._columns, axis=0)
        self.norm[self.norm == 0] = 1
        self._columns /= self.norm
        priors = [np.diag(each) if each.ndim == 1 else each for _, each in pairs if len(each)]
        self.log_prior = sum(np.linalg.slogdet(prior.astype(float))[1] for prior in priors)
        precision = scipy.linalg.block_diag(*map(get_phiinv, priors)).astype(float)
        self.residuals = residuals.time_resids.to_value("s").astype(float)
        weighted = self.covariance.solve(self._columns)
        self.matrix = self._columns.T @ weighted + precision / np.outer(self.norm, self.norm)
        self.vector = self.residuals @ weighted

    def with_blocks(self, solution: Array) -> Array:
        """The coefficients of every column that PINT knows of, in its order."""
        blocks = self._scale * self.covariance.amplitudes(self.residuals - self._columns @ solution)
        return np.insert(solution / self.norm, self._before_blocks, blocks)


def chi_squared(residuals: Any, lognorm: bool = False) -> Any:
    """As PINT's, which takes out an offset unless PHOFF is free."""
    offset = np.ones((len(residuals.toas), int("PHOFF" not in residuals.model.free_params)))
    found = Equations(residuals, offset)
    lower = np.linalg.cholesky(found.matrix)
    explained = np.sum(np.linalg.solve(lower, found.vector) ** 2)
    chi2 = found.residuals @ found.covariance.solve(found.residuals) - explained
    of_columns = found.log_prior + 2 * np.log(np.diag(lower) * found.norm).sum()
    return (chi2, (found.covariance.log_determinant + of_columns) / 2) if lognorm else chi2
