"""A back end that changes the shape of the pulse."""

from dataclasses import replace

import pytest
from support import POLARISED, half_hours, on_two_back_ends, rms, truth_residuals

import pint_jitter as pj

DIRECT = {"reader": "direct"}
EPOCHS = half_hours(POLARISED, archives=120, calibration_error=0.01)


def scatter_over_error(model, files, archives):
    table = pj.measure(archives, model, **DIRECT).to_table()
    left = truth_residuals(table, files) * 1e6 * table["period"]
    return rms((left - left.mean()) / table["error_us"])


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    return on_two_back_ends(EPOCHS, tmp_path_factory.mktemp("known"))


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    return on_two_back_ends(replace(EPOCHS, archives=200, seed=1), tmp_path_factory.mktemp("fresh"))


def test_each_back_end_has_honest_errors(known, fresh):
    model = pj.train(known.archives, known.template, par=known.par, **DIRECT)
    assert "each with its own mean profile" in model.summary()
    for half in (fresh.archives[:100], fresh.archives[100:]):
        assert 0.8 < scatter_over_error(model, fresh, half) < 1.25


def test_a_new_back_end_is_served_if_it_is_alike_and_named_if_not(known, fresh, jpat, tmp_path):
    model = pj.train(known.archives[:60], known.template, par=known.par, **DIRECT)
    model.write(tmp_path / "m")
    run = jpat("--model", tmp_path / "m", fresh.archives[-1])
    assert run.status == 0
    assert "its back end, NEW/" in run.err
    assert "train again with its archives" in run.err
    alike = on_two_back_ends(replace(EPOCHS, archives=2, seed=1), tmp_path, smear_turns=0)
    assert jpat("--model", tmp_path / "m", alike.archives[1]).err == ""


def test_back_ends_that_are_alike_get_no_offset_between_them(tmp_path):
    files = on_two_back_ends(EPOCHS, tmp_path, smear_turns=0)
    model = pj.train(files.archives, files.template, par=files.par, **DIRECT)
    left = truth_residuals(pj.measure(files.archives, model, **DIRECT).to_table(), files)
    assert abs(left[:60].mean() - left[60:].mean()) < 4 * left.std() / 30**0.5
