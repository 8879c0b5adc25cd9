"""A PINT noise component for the errors that corrected TOAs share."""

import copy
import sys
import traceback
import warnings
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from astropy import units
from pint.fitter import WLSFitter
from pint.models.noise_model import CorrelatedNoiseComponent
from pint.models.parameter import floatParameter

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterWarning
from pint_jitter.interop.couplings import flag_errors, noise_basis
from pint_jitter.interop.pint.stand_ins import take_stand_ins
from pint_jitter.interop.sharing import scaled_variance

_DERIVATIVES = "toasigma_deriv_funcs"
_UNCORRELATED = (
    "WLSFitter ignores the errors that these TOAs share, so its uncertainties will be too small; "
    "use GLSFitter or Fitter.auto"
)
_CALLERS = 3  # frames from one of our functions up to the fitter that asked PINT's model for it


@dataclass(frozen=True)
class _LazyPair:
    """The dense basis and its weights, of which PINT often wants the second alone."""

    component: Any
    toas: Any

    def __getitem__(self, index: int) -> Array:
        return (self.component.get_noise_basis, self.component.get_noise_weights)[index](self.toas)


class JitterNoise(CorrelatedNoiseComponent):
    """A PINT noise component for the errors that corrected TOAs share.

    It adds ``(JITSCALE * jiterr) ** 2`` to the covariance within each sub-integration, and
    ``(JITSCALE * jitobserr) ** 2`` within each observation. The ``-jitcov`` and ``-jitsine`` flags
    add the couplings' uncertainty, which all TOAs share. The line ``JITSCALE 1`` in a par file
    switches it on, once `pint_jitter.noise` has been imported.

    Each TOA then has its own error, from any ``-jitown``. The lines that stand in for the shared
    errors in stock PINT leave the model, and are written again with it.

    Attributes
    ----------
    JITSCALE : pint.models.parameter.floatParameter
        Multiplies all of these. It can be fitted.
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
                description="Scale of the shared errors in the -jit flags",
                convert_tcb2tdb=False,
            )
        )
        self.covariance_matrix_funcs += [self.jitter_cov_matrix]
        self.basis_funcs += [self._lazy_pair]
        self.scaled_toa_sigma_funcs += [self.own_sigma]
        self._stand_ins: dict[str, str] = {}

    def _rivals(self) -> list[dict[str, list[Any]]]:
        """The derivatives of the model's other noise components, such as EFAC's and EQUAD's."""
        others = getattr(self._parent, "NoiseComponent_list", [])
        return [vars(c)[_DERIVATIVES] for c in others if _DERIVATIVES in vars(c)]

    # PINT frees only the noise parameters that are keys of this table, and asks just the first
    # component that has one, in an order that varies from run to run. So each must name them all.
    @property
    def toasigma_deriv_funcs(self) -> dict[str, list[Any]]:
        names: dict[str, list[Any]] = {name: [] for table in self._rivals() for name in table}
        return names | {"JITSCALE": [self.d_toasigma_d_jitscale]}

    def setup(self) -> None:
        super().setup()
        self._stand_ins |= take_stand_ins(self._parent) if self._parent is not None else {}
        for table in self._rivals():
            table.setdefault("JITSCALE", [])

    def print_par(self, format: str = "pint") -> str:
        return str(super().print_par(format=format)) + "".join(self._stand_ins.values())

    def own_sigma(self, toas: Any) -> Any:
        """PINT adds this to what any EFAC and EQUAD make of the error column."""
        callers = islice(traceback.walk_stack(sys._getframe()), 1, _CALLERS)
        if any(isinstance(frame.f_locals.get("self"), WLSFitter) for frame, _ in callers):
            warnings.warn(_UNCORRELATED, JitterWarning, stacklevel=_CALLERS)
        own, column = flag_errors(toas.table["flags"]).own, toas.get_errors()
        errors = np.where(np.isnan(own), column.to_value("us"), own) * units.us
        if not (scaling := self._parent.components.get("ScaleToaError")):
            return errors
        as_own = copy.copy(toas)
        as_own.table = toas.table.copy(copy_data=False)
        as_own.table.replace_column("error", errors)
        return scaling.scale_toa_sigma(as_own, False) - scaling.scale_toa_sigma(toas, False)

    def d_toasigma_d_jitscale(self, toas: Any, param: str) -> Any:
        return 0 * toas.get_errors().to("s")

    def _lazy_pair(self, toas: Any) -> "_LazyPair":
        return _LazyPair(self, toas)

    def jitter_basis_weight_pair(self, toas: Any) -> tuple[Array, Array]:
        return self.get_noise_basis(toas), self.get_noise_weights(toas)

    def get_noise_basis(self, toas: Any) -> Array:
        return noise_basis(toas.table["flags"])

    def get_noise_weights(self, toas: Any) -> Array:
        flags = toas.table["flags"]
        if not any("jiterr" in row for row in flags):
            warnings.warn("JITSCALE is set, but no TOA has -jiterr", JitterWarning, stacklevel=2)
        found = flag_errors(flags)
        count = found.blocks.shape[1] + found.common.shape[1]
        return np.full(count, scaled_variance(self.JITSCALE.value))

    def jitter_cov_matrix(self, toas: Any) -> Array:
        basis, weights = self.jitter_basis_weight_pair(toas)
        return (basis * weights) @ basis.T
