"""A PINT noise component for the error that the channels of a sub-integration share."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
from pint.models.noise_model import CorrelatedNoiseComponent
from pint.models.parameter import floatParameter

from pint_jitter.common.errors import JitterWarning
from pint_jitter.core.fourier import Array
from pint_jitter.output.sharing import shares

_MICROSECOND = 1e-6


class JitterNoise(CorrelatedNoiseComponent):
    """Adds (JITSCALE * jiterr) ** 2 to the covariance within each sub-integration.

    The line ``JITSCALE 1`` in a par file switches it on.
    """

    register = True
    category = "jitter_noise"
    # Otherwise PINT takes any correlated component for its own ECORR when PHOFF is present.
    is_time_correlated = True

    def __init__(self) -> None:
        super().__init__()
        self.add_param(
            floatParameter(
                name="JITSCALE",
                units="",
                value=1.0,
                description="Scale of the shared errors in the -jiterr flags",
                convert_tcb2tdb=False,
            )
        )
        self.covariance_matrix_funcs += [self.jitter_cov_matrix]
        self.basis_funcs += [self.jitter_basis_weight_pair]
        # PINT frees only a noise parameter that has this derivative, although here it is zero.
        self.toasigma_deriv_funcs = {"JITSCALE": [self.d_toasigma_d_jitscale]}

    def d_toasigma_d_jitscale(self, toas: Any, param: str) -> Any:
        return 0 * toas.get_errors().to("s")

    def _entries(self, toas: Any) -> tuple[list[tuple[int, int, float]], int]:
        """The basis as (TOA, column, microseconds), and its number of columns."""
        flags = toas.table["flags"]
        if not any("jiterr" in row for row in flags):
            warnings.warn("JITSCALE is set, but no TOA has -jiterr", JitterWarning, stacklevel=2)
        columns: dict[Hashable, int] = {}
        entries = []
        for row, share in enumerate(shares(flags)):
            if share is None:
                continue
            for band, fraction in ((None, share.rho), (share.band, 1 - share.rho)):
                if fraction > 0:
                    column = columns.setdefault((share.subint, band), len(columns))
                    entries.append((row, column, share.error_us * fraction**0.5))
        return entries, len(columns)

    def jitter_basis_weight_pair(self, toas: Any) -> tuple[Array, Array]:
        entries, size = self._entries(toas)
        basis = np.zeros((len(toas), size))
        for row, column, error_us in entries:
            basis[row, column] = error_us
        # The fitters divide by the weights, so a scale of zero must leave a trace.
        return basis, np.full(size, (max(abs(self.JITSCALE.value), 1e-9) * _MICROSECOND) ** 2)

    def get_noise_basis(self, toas: Any) -> Array:
        return self.jitter_basis_weight_pair(toas)[0]

    def get_noise_weights(self, toas: Any) -> Array:
        return self.jitter_basis_weight_pair(toas)[1]

    def jitter_cov_matrix(self, toas: Any) -> Array:
        basis, weights = self.jitter_basis_weight_pair(toas)
        return (basis * weights) @ basis.T
