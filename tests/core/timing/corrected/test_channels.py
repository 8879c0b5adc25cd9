from dataclasses import replace

import numpy as np
import pytest
from support import between_channels, delayed, rms, trained

from pint_jitter import core
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.core.shapes.model import METHODS
from pint_jitter.simulation import expected_errors, simulate
from pint_jitter.simulation.theory import paper_recipe
from pint_jitter.studies.compare import band_average

FAINT = paper_recipe(2, 0.05, 0.1, channels=32, snr=20.0, bins=256, archives=8, subints=64)


def evolving(**changes):
    pairs = zip(FAINT.components, (-2, 1), strict=True)
    components = tuple(replace(c, spectral_index=index, **changes) for c, index in pairs)
    return replace(FAINT, components=components, scintillation=1.0)


def timed(model, recipe, method="GTM", count=600):
    data = simulate(replace(recipe, seed=5, archives=1, subints=count))
    found = core.measure(data.profiles, model, method=method, frequencies_mhz=data.frequencies_mhz)
    return found, data


@pytest.fixture(scope="module")
def model():
    return trained(FAINT)


def test_faint_channels_reach_the_bound_of_the_summed_band(model):
    found, data = timed(model, FAINT)
    residuals, errors = band_average(found, data)
    assert rms(residuals) < 1.15 * expected_errors(FAINT).bound
    assert 0.85 < rms(residuals / errors) < 1.15
    assert 0.85 < between_channels(found, data) < 1.15


@pytest.mark.parametrize("method", METHODS)
def test_any_delay_of_each_channel_passes_through(model, method):
    profiles = delayed(
        simulate(replace(FAINT, archives=1, subints=6, scintillation=1.0)).profiles, 0.0
    )
    delays = np.random.default_rng(2).uniform(-0.5, 0.5, profiles.shape[:2])
    before = core.measure(profiles, model, method=method)
    after = core.measure(delayed(profiles, delays), model, method=method)
    assert np.abs(wrap(after.shift - before.shift - delays)).max() < 1e-9
    assert after.misfit == pytest.approx(before.misfit, abs=1e-4)


@pytest.mark.parametrize("channels", [32, 8])
def test_scintillation_and_evolution_do_not_look_like_jitter(channels):
    model = trained(evolving())
    recipe = replace(evolving(), channels=channels, snr=20 * (32 / channels) ** 0.5)
    found, data = timed(model, recipe)
    residuals, errors = band_average(found, data)
    assert rms(residuals) < 0.3 * rms(band_average(*timed(model, recipe, "FDM"))[0])
    assert 0.85 < rms(residuals / errors) < 1.15
    assert found.trusted.all()


def test_training_needs_no_dedispersion(model):
    dispersed = trained(replace(FAINT, dm=50.0))
    assert dispersed.gain[0] == pytest.approx(model.gain[0], rel=0.05)


def test_without_jitter_correction_does_no_harm():
    recipe = evolving(modulation=0.0, jitter=0.0)
    model = trained(recipe)
    plain = rms(band_average(*timed(model, recipe, "FDM"))[0])
    assert rms(band_average(*timed(model, recipe))[0]) <= 1.02 * plain


def test_channels_that_do_not_share_their_jitter_get_larger_errors():
    recipe = replace(FAINT, channels=8, jitter_bands=8, snr=300.0)
    model = trained(recipe)
    assert model.model.calibration.channel_scale > 2
    # What is smooth across the band is corrected too, so the errors are cautious.
    assert 0.4 < between_channels(*timed(model, recipe)) < 1.3


def test_one_channel_holds_its_whole_error(model):
    profiles = simulate(replace(FAINT, archives=1, subints=2)).profiles
    profiles[0, 1:] = 0
    found = core.measure(profiles, model)
    assert found.shared_error[0] == 0 < found.shared_error[1]
    assert found.shift_error[0, 0] > found.shift_error[1, 0]
