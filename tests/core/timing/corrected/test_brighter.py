"""Errors where the pulse holds more than the model does: brighter data, or few harmonics."""

from dataclasses import replace

import numpy as np
import pytest
from support import delayed, rms, trained, with_components

import pint_jitter as pj
from pint_jitter import core
from pint_jitter.core.prediction import predict_from_model
from pint_jitter.core.shapes.model import METHODS
from pint_jitter.simulation import simulate, simulate_archives
from pint_jitter.simulation.theory import paper_recipe


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("jitter", [0, 0.1, 0.3])
@pytest.mark.parametrize("snr", [20.0, 50.0, 100.0])
def test_a_faint_model_has_honest_errors_on_bright_data(count, jitter, snr):
    faint = paper_recipe(count, 0.05, jitter, bins=256, snr=snr, subints=192)
    bright = simulate(replace(faint, snr=20 * snr, subints=400, seed=99)).profiles
    ratios = []
    for seed in range(6):
        model = trained(replace(faint, seed=seed))
        found = core.measure(bright, model)
        ratios.append(rms(found.shift / found.shift_error))
        predicted = predict_from_model(model, snr=20 * snr, nbin=256, pulses=1000).bound
        assert predicted == pytest.approx(rms(found.shift_error), rel=0.1), seed
    assert max(ratios) < 1.5
    # Where all the jitter can be corrected, faint data cannot show that none is left.
    assert np.median(ratios) > (0.3 if jitter else 0.1)


@pytest.mark.parametrize("method", METHODS)
def test_jitter_that_training_could_not_see_still_gets_an_error(method):
    faint = paper_recipe(2, 0.05, 0, bins=256, snr=8.0, subints=192, seed=4)
    model = trained(faint)
    assert not model.model.corrects
    bright = simulate(replace(faint, snr=160.0, seed=99)).profiles
    found = core.measure(bright, model, method=method)
    assert 0.4 < rms(found.shift / found.shift_error) < 1.6


@pytest.mark.parametrize(
    ("bins", "snr", "channels"),
    [(2048, 1000.0, 1), (256, 1e4, 1), (128, 1000.0, 1), (256, 300.0, 4)],
)
def test_the_pulse_beyond_a_models_harmonics_is_not_noise(bins, snr, channels):
    recipe = paper_recipe(2, 0.05, 0, bins=bins, snr=snr, channels=channels)
    model = trained(recipe, harmonics=14)
    profiles = delayed(simulate(replace(recipe, seed=1)).profiles, 0.0)
    found = core.measure(profiles, model)
    errors = np.hypot(found.shift_error.T, found.shared_error).T
    assert 0.8 < rms(found.shift / errors) < 1.2
    assert np.median(found.goodness) == pytest.approx(1, abs=0.12)
    assert found.trusted.all()
    moved = core.measure(delayed(profiles, 0.3), model)
    assert moved.shift - found.shift == pytest.approx(0.3, abs=1e-9)


def test_few_harmonics_do_not_hide_a_change_of_shape():
    recipe = paper_recipe(2, 0.05, 0.1, bins=256, snr=1000.0)
    profiles = simulate(replace(recipe, seed=1, subints=20)).profiles
    profiles += 0.05 * np.exp(-(((np.arange(256) / 256 - 0.62) / 0.02) ** 2))
    assert not core.measure(profiles, trained(recipe, harmonics=14)).trusted.any()


def test_noise_that_is_not_white_is_not_taken_for_pulse():
    recipe = paper_recipe(2, 0.05, 0, bins=256, snr=1e5)

    def noisy(seed, level):
        data = simulate(replace(recipe, seed=seed))
        white = np.fft.rfft(np.random.default_rng(seed).normal(0, level, data.profiles.shape))
        return data.profiles + np.fft.irfft(white * np.where(np.arange(129) > 64, 0.2, 1))

    model = core.train(noisy(0, 0.003), simulate(recipe).template, pulses=1000)
    found = core.measure(noisy(1, 0.01), model)
    assert 0.85 < rms(found.shift / found.shift_error) < 1.15


@pytest.mark.parametrize(("fwhm", "snr"), [(0.01, 100.0), (0.01, 1000.0), (0.05, 1000.0)])
def test_gof_is_near_one_when_the_pulse_reaches_the_highest_harmonics(tmp_path, fwhm, snr):
    recipe = paper_recipe(2, 0.05, 0.1, channels=4, snr=snr, bins=256, archives=3, subints=32)
    files = simulate_archives(with_components(recipe, fwhm=fwhm), tmp_path)
    model = pj.train(files.archives[:2], files.template, reader="direct")
    gof = pj.measure(files.archives[2], model, reader="direct").to_table()["gof"]
    assert np.median(gof) == pytest.approx(1, abs=0.12)
