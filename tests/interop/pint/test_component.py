"""PINT keeps the errors that TOAs share, or says that it will lose them."""

import io
import subprocess
import sys
import warnings

import numpy as np
import pint.logging
import pytest
from pint.fitter import Fitter, WLSFitter
from pint.models import get_model
from support import ARCHIVES, TEMPLATE

import pint_jitter as pj
from pint_jitter.noise import JitterNoise, Residuals

pint.logging.setup(level="ERROR")
PAR = TEMPLATE.with_suffix(".par").read_text()


@pytest.fixture(scope="module")
def toas(model):
    return pj.measure(ARCHIVES[:2], model, reader="direct")


def _model(*lines):
    return get_model(io.StringIO("\n".join([PAR, *lines])))


def test_own_errors_without_the_component_draw_a_warning_that_says_what_to_do(toas):
    with pytest.warns(pj.JitterWarning, match="JITSCALE 1"):
        toas.to_pint(_model(), errors="own")


def test_weighted_least_squares_draws_a_warning(toas):
    model = _model("JITSCALE 1")
    with pytest.warns(pj.JitterWarning, match="use GLSFitter"):
        WLSFitter(toas.to_pint(model), model).fit_toas()


def test_fits_that_lose_nothing_are_quiet(toas):
    (added := _model()).add_component(JitterNoise())
    with warnings.catch_warnings(action="error", category=pj.JitterWarning):
        for timing_model in (added, _model("ECORR -be PJ 1")):
            Fitter.auto(toas.to_pint(timing_model, errors="own"), timing_model).fit_toas()
        WLSFitter(toas.to_pint(_model()), _model()).fit_toas()


def test_importing_it_changes_nothing_of_pints():
    code = """
import pint.fitter, pint.residuals
modules = pint.fitter, pint.residuals
owners = [*modules, *(v for m in modules for v in vars(m).values() if isinstance(v, type))]
before = [dict(vars(owner)) for owner in owners]
import pint_jitter.noise
assert all(vars(o)[n] is v for o, own in zip(owners, before) for n, v in own.items())
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_it_replaces_only_the_lines_that_stand_in_for_it(toas, model):
    users = "EQUAD -be PJ 0.1", "ECORR -be PJ 0.2", "EFAC -be PJ 1.5"
    stand_ins = f"EQUAD -jitmodel {model.hash} 3.0", "ECORR -jitlevel 20 4.0"
    both, alone = _model(*stand_ins, *users, "JITSCALE 1"), _model(*users, "JITSCALE 1")
    read = toas.to_pint(both, extra="-jitlevel 20")
    assert np.array_equal(both.toa_covariance_matrix(read), alone.toa_covariance_matrix(read))
    written = [" ".join(line.split()[:4]) for line in both.as_parfile().splitlines()]
    assert all(written.count(line) == 1 for line in (*stand_ins, *users))


@pytest.mark.parametrize("lines", [["JITSCALE 1"], ["JITSCALE 2", "ECORR -be PJ 0.1"]])
def test_averaged_errors_are_those_of_the_whole_covariance(toas, lines):
    model = _model(*lines)
    residuals = Residuals(toas.to_pint(model, errors="own"), model)
    covariance = model.toa_covariance_matrix(residuals.toas)
    found = residuals.ecorr_average()
    assert sorted(np.concatenate(found["indices"])) == list(range(len(toas)))
    assert len(found["indices"]) == len(toas) // 4
    for rows, mean, error in zip(
        found["indices"], found["time_resids"], found["errors"], strict=True
    ):
        weights = residuals.get_data_error().value[rows] ** -2
        weights /= weights.sum()
        assert mean.to_value("s") == pytest.approx(weights @ residuals.time_resids.value[rows])
        expected = weights @ covariance[np.ix_(rows, rows)] @ weights
        assert error.to_value("s") ** 2 / expected == pytest.approx(1)
    assert np.all(residuals.ecorr_average(use_noise_model=False)["errors"] < found["errors"])
