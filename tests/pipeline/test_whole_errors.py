"""The default error column is safe alone, and JITSCALE gives the same covariance from either."""

import io

import numpy as np
import pytest
from pint.fitter import Fitter
from pint.models import get_model
from stock import make_case
from support import ARCHIVES, TEMPLATE, flags_of, toa_lines

import pint_jitter as pj
import pint_jitter.noise

DIRECT = {"reader": "direct"}


def timed(name, folder):
    archives, par, _ = make_case(name, folder, epochs=40)
    model = pj.train(archives, par=par, **DIRECT)
    return pj.measure(archives, model, wideband=int(name == "wideband TOAs"), **DIRECT), par


def over_exact(toas, par):
    errors = []
    for more in ("", "\nJITSCALE 1"):
        model = get_model(io.StringIO(par.read_text() + more))
        fitter = Fitter.auto(toas.to_pint(model), model, downhill=False)
        fitter.fit_toas()
        errors.append([float(fitter.model[name].uncertainty_value) for name in model.free_params])
    return dict(zip(model.free_params, np.divide(*errors), strict=True))


@pytest.mark.parametrize("name", ["one channel", "sub-integrations", "wide band", "wideband TOAs"])
def test_a_fit_with_no_noise_lines_has_true_errors(name, tmp_path):
    for parameter, ratio in over_exact(*timed(name, tmp_path)).items():
        assert ratio > 0.85
        assert ratio < 1.3 or parameter.startswith(("DM", "FD"))


def test_the_real_event_has_safe_errors(shared, tmp_path):
    assert all(0.85 < ratio < 3 for ratio in over_exact(*timed("F", tmp_path)).values())


def test_an_annual_change_is_covered_and_draws_a_warning(tmp_path):
    with pytest.warns(pj.JitterWarning, match="slowly or periodically"):
        ratios = over_exact(*timed("annual change", tmp_path))
    assert 0.85 < min(ratios.values()) <= ratios["WXSIN_0001"] < 1.3


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="no independent errors suit both the mean of a band and its slope",
)
def test_a_dm_is_not_too_cautious_where_the_channels_share_most_of_their_error(tmp_path):
    assert over_exact(*timed("sub-integrations", tmp_path))["DM"] < 3


@pytest.mark.parametrize("noise", ["", "EFAC -be PJ 1.7\nEQUAD -be PJ 0.2\nECORR -be PJ 0.1"])
def test_both_kinds_of_column_give_the_same_covariance(model, noise):
    toas = pj.measure(ARCHIVES[:2], model, **DIRECT)
    text = TEMPLATE.with_suffix(".par").read_text() + noise
    ours = get_model(io.StringIO(f"{text}\nJITSCALE 1"))
    whole, own = (toas.to_pint(ours, errors=errors) for errors in ("whole", "own"))
    assert np.all(whole.get_errors() > own.get_errors())
    expected = ours.toa_covariance_matrix(own)
    assert np.abs(ours.toa_covariance_matrix(whole) - expected).max() < 1e-12 * expected.max()
    stock = get_model(io.StringIO(text)).scaled_toa_uncertainty(own)
    assert ours.scaled_toa_uncertainty(whole).value == pytest.approx(stock.value)


def test_own_errors_are_in_a_flag_or_in_the_column(jpat, command, model, tmp_path):
    model.write(path := tmp_path / "model.fits")
    words = "--model", path, "-f", "tempo2 IPTA", ARCHIVES[0]
    whole, own = (jpat(*more, *words).out for more in ([], ["--errors", "own"]))
    pairs = zip(toa_lines(whole), toa_lines(own), strict=True)
    assert all(flags_of(one)["jitown"] == other.split()[3] for one, other in pairs)
    assert "-jitown" not in own + jpat("-A", "FDM", *words).out
    assert jpat("--errors", "some", *words).status == 2

    for name, text in ("whole", whole), ("mixed", whole + own):
        (tmp_path / name).write_text(text)
    run = command("ecorr", tmp_path / "whole")
    assert (run.status, run.out.startswith("# No ECORR is needed")) == (0, True)
    assert "count that twice" in command("ecorr", tmp_path / "mixed").err
