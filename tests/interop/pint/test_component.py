"""PINT keeps the errors that TOAs share, or says that it will lose them."""

import io
import warnings

import numpy as np
import pint.logging
import pytest
from pint.fitter import Fitter, WLSFitter
from pint.models import get_model
from pint.residuals import Residuals
from support import ARCHIVES, TEMPLATE

import pint_jitter as pj
from pint_jitter.noise import JitterNoise

pint.logging.setup(level="ERROR")
PAR = TEMPLATE.with_suffix(".par").read_text()


@pytest.fixture(scope="module")
def toas(model):
    return pj.measure(ARCHIVES[:2], model, reader="direct")


def _model(*lines):
    return get_model(io.StringIO("\n".join([PAR, *lines])))


def test_a_model_without_the_component_draws_a_warning_that_says_what_to_do(toas):
    with pytest.warns(pj.JitterWarning, match="JITSCALE 1"):
        toas.to_pint(_model())
    with pytest.warns(pj.JitterWarning, match="JITSCALE 1"):
        Fitter.auto(toas.to_pint(_model("JITSCALE 1")), _model())


def test_weighted_least_squares_draws_a_warning(toas):
    model = _model("JITSCALE 1")
    with pytest.warns(pj.JitterWarning, match="use GLSFitter"):
        WLSFitter(toas.to_pint(model), model)


def test_fits_that_lose_nothing_are_quiet(toas, model):
    (added := _model()).add_component(JitterNoise())
    scrunched = pj.measure(ARCHIVES[0], model, jobs="FT", reader="direct")
    with warnings.catch_warnings(action="error", category=pj.JitterWarning):
        for timing_model in (added, _model("ECORR -be PJ 1")):
            Fitter.auto(toas.to_pint(timing_model), timing_model)
        plain = pj.measure(ARCHIVES[0], template=TEMPLATE, reader="direct")
        WLSFitter(plain.to_pint(_model()), _model())
        Fitter.auto(scrunched.to_pint(_model()), _model())


@pytest.mark.parametrize("lines", [["JITSCALE 1"], ["JITSCALE 2", "ECORR -be PJ 0.1"]])
def test_averaged_errors_are_those_of_the_whole_covariance(toas, lines):
    model = _model(*lines)
    residuals = Residuals(toas.to_pint(model), model)
    covariance = model.toa_covariance_matrix(residuals.toas)
    found = residuals.ecorr_average()
    assert sorted(np.concatenate(found["indices"])) == list(range(len(toas)))
    assert len(found["indices"]) == len(toas) // 4
    for rows, mean, error in zip(
        found["indices"], found["time_resids"], found["errors"], strict=True
    ):
        weights = residuals.toas.get_errors().value[rows] ** -2
        weights /= weights.sum()
        assert mean.to_value("s") == pytest.approx(weights @ residuals.time_resids.value[rows])
        expected = weights @ covariance[np.ix_(rows, rows)] @ weights
        assert error.to_value("s") ** 2 / expected == pytest.approx(1)
    assert np.all(residuals.ecorr_average(use_noise_model=False)["errors"] < found["errors"])
