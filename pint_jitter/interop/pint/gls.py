"""Subclasses of PINT's fitters that need no dense column for each error that TOAs share."""

from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any
from unittest import mock

import numpy as np
import pint.fitter
from astropy import units
from pint.pint_matrix import CovarianceMatrix

from pint_jitter.common.arrays import Array
from pint_jitter.interop.pint.equations import Equations
from pint_jitter.interop.pint.residuals import Residuals


class BlockState(pint.fitter.GLSState):
    """One point of a fit. Its `xhat` has every coefficient, and needs no `norm`."""

    norm = 1.0

    @cached_property
    def step(self) -> Array:
        design, self.params, self.units = self.model.designmatrix(self.fitter.toas)
        found = Equations(self.resids, design)
        equations = found.matrix, found.vector, self.threshold, self.params
        covariance, solution = pint.fitter._solve_svd(*equations)
        self.fac = found.norm
        self._covariance = covariance / np.outer(found.norm, found.norm)
        self.xhat = found.with_blocks(solution)
        return self.xhat

    @cached_property
    def M(self) -> Array:  # which PINT reads only when it is debugging
        return self.model.full_designmatrix(self.fitter.toas)[0]

    @cached_property
    def parameter_covariance_matrix(self) -> Any:
        rows = zip(range(len(self.step)), self.params, self.units, strict=False)
        labels = {name: (row, row + 1, unit) for row, name, unit in rows}
        return CovarianceMatrix(self._covariance, [labels, labels])

    def take_step(self, step: Array, lambda_: float = 1) -> "BlockState":
        model = self.take_step_model(step, lambda_)
        return BlockState(self.fitter, model, threshold=self.threshold)


def _fit_in_blocks(fitter: Any, steps: int, threshold: float) -> float:
    """What GLSFitter does."""
    model, toas = fitter.model, fitter.toas
    model.validate()
    model.validate_toas(toas)
    fitter.update_resids()
    for _ in range(steps):
        state = BlockState(fitter, model, threshold=threshold)
        state.resids = fitter.resids
        covariance = fitter.parameter_covariance_matrix = state.parameter_covariance_matrix
        fitter.parameter_correlation_matrix = covariance.to_correlation_matrix()
        fitter.fac = state.fac
        errors = np.sqrt(np.diag(covariance.matrix))
        for name, change, error in zip(state.params, state.step, errors, strict=False):
            if name != "Offset":
                model[name].value = np.longdouble(model[name].value or 0) + change
                model[name].uncertainty = error * model[name].units
        fitter.update_resids()
        fitter.resids.noise_ampls = {
            name: state.step[model.ntmpar + first :][:count] * units.s
            for name, (first, count) in model.noise_model_dimensions(toas).items()
        }
    chi2 = fitter.resids.calc_chi2()
    fitter.update_model(chi2)
    return float(chi2)


class GLSFitter(pint.fitter.GLSFitter):
    """PINT's ``GLSFitter``, but faster and smaller if the model has `JitterNoise`.

    Its ``resids`` are our `Residuals`. With ``full_cov`` or ``debug``, the fit is PINT's own.
    """

    def make_resids(self, model: Any) -> Residuals:
        return Residuals(toas=self.toas, model=model, track_mode=self.track_mode)

    def fit_toas(
        self, maxiter: int = 1, threshold: float = 0, full_cov: bool = False, debug: bool = False
    ) -> Any:
        if "JitterNoise" not in self.model.components or full_cov or debug:
            return super().fit_toas(maxiter, threshold, full_cov, debug)
        return _fit_in_blocks(self, maxiter, threshold)


class DownhillGLSFitter(pint.fitter.DownhillGLSFitter):
    """The same for PINT's ``DownhillGLSFitter``."""

    make_resids = GLSFitter.make_resids

    def create_state(self) -> Any:
        if "JitterNoise" not in self.model.components or self.full_cov:
            return super().create_state()
        return BlockState(self, self.model, threshold=self.threshold)


def in_place_of_pints() -> AbstractContextManager[Any]:
    """For as long as a program runs that takes its fitter from PINT by name."""
    return mock.patch.multiple(
        pint.fitter, GLSFitter=GLSFitter, DownhillGLSFitter=DownhillGLSFitter
    )
