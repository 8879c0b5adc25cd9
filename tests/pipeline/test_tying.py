"""Training again keeps the zeros of phase and DM, or says that it picks new ones."""

from dataclasses import replace

import numpy as np
import pytest
from across_band import DIRECT
from support import POLARISED, half_hours, trained

import pint_jitter as pj
from pint_jitter import core
from pint_jitter.simulation import simulate, simulate_archives

FIRST = replace(POLARISED.components[0], spectral_index=-1.0, event=0.2)
RECIPE = replace(POLARISED, components=(FIRST, *POLARISED.components[1:]), bins=128, snr=30.0)
# The later epochs have another mean shape, another median phase and another median DM.
CHANGING = {"event_day": 420.0, "event_decay_days": 2000.0, "red_us": 5.0, "dm_variation": 2e-3}
RECIPE = half_hours(RECIPE, archives=60, channels=4, dm=10.0, calibration_error=0.01, **CHANGING)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return simulate_archives(RECIPE, tmp_path_factory.mktemp("epochs"))


def moved_ns(archives, old, new, **options):
    """The median move of each channel."""
    tables = [pj.measure(archives, model, **DIRECT, **options).to_table() for model in (old, new)]
    return np.median(
        1e9 * (tables[1]["mjd_seconds"] - tables[0]["mjd_seconds"]).reshape(-1, 2, 2), (0, 2)
    )


def test_a_tie_keeps_both_zeros_and_without_one_training_warns(files, tmp_path, command):
    path, options = tmp_path / "model.fits", ["--reader", "direct", "--par", files.par]
    first = command("train", *options, "-o", path, *files.archives[:28])
    assert "new zeros of phase and DM" in first.err
    old = pj.read_model(path)
    with pytest.warns(pj.JitterWarning, match="new zeros"):
        loose = pj.train(files.archives, par=files.par, **DIRECT)
    assert np.abs(moved_ns(files.archives[:28], old, loose)).max() > 100

    second = command("train", *options, "--tie", path, "-o", path, *files.archives)
    assert (second.status, "new zeros" in second.err) == (0, False)
    assert "tied to an earlier model" in second.out
    for algorithm in ("GTM", "FDM"):
        moves = moved_ns(files.archives[:28], old, pj.read_model(path), algorithm=algorithm)
        assert np.abs(moves).max() < 2


def test_a_template_that_is_given_stays_as_it_is(files):
    options = {"template": files.portrait, "per_channel": True, "par": files.par} | DIRECT
    old = pj.train(files.archives[:28], **options)
    new = pj.train(files.archives, tie=old, **options)
    assert np.array_equal(new.template.profiles, old.template.profiles)
    assert np.abs(moved_ns(files.archives[:28], old, new)).max() < 2


def test_another_pulsars_model_is_refused(files, model):
    with pytest.raises(pj.JitterError, match="the model to tie to is for J0100"):
        pj.train(files.archives, files.template, par=files.par, tie=model, **DIRECT)


def test_arrays_are_tied_too():
    recipe = replace(POLARISED, bins=128, subints=64, channels=4)
    old, data = trained(recipe), simulate(replace(recipe, seed=1, offset_turns=0.2))
    options = {"pulses": recipe.pulses, "frequencies_mhz": data.frequencies_mhz}
    new = core.train(data.profiles, tie=old, **options)
    before, after = (core.measure(data.profiles, each, **options).shift for each in (old, new))
    assert np.median(after - before) == pytest.approx(0, abs=1e-9)
