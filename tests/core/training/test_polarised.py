"""Generalized matching on four Stokes parameters, on epochs that the model has not seen."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import (
    ORTHOGONAL,
    POLARISED,
    against_par,
    delayed,
    half_hours,
    j1713_jones_fit,
    rms,
    with_components,
)
from support import trained as train_afresh

from pint_jitter import JitterError, core
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.simulation import expected_errors, simulate
from pint_jitter.studies.compare import band_average

SETUP = {"polarisations": 4, "snr": 1000.0, "bins": 128, "archives": 8, "subints": 64}
SETUP |= {"calibration_error": 0.01, "rotation_error": 0.01, "faraday_rad": 0.5}
SWINGING, MODES = replace(POLARISED, **SETUP), replace(ORTHOGONAL, **SETUP | {"subints": 128})
CHANNELS = replace(SWINGING, channels=16, snr=250.0, subints=32)
trained = cache(train_afresh)


def timed(model, recipe, count=600, **options):
    """The rms of new half-hour epochs, and their scatter over their errors."""
    fresh = simulate(half_hours(recipe, archives=count, seed=100))
    band = fresh.frequencies_mhz
    found = core.measure(fresh.profiles, model, pulses=3e5, frequencies_mhz=band, **options)
    misses, errors = band_average(found, fresh)
    return rms(misses), rms(misses / errors)


def bound(recipe):
    return expected_errors(half_hours(recipe)).bound


@pytest.mark.parametrize("method", ["GTM", "GML", "PCR"])
@pytest.mark.parametrize("recipe", [SWINGING, MODES], ids=["swinging", "modes"])
def test_half_hours_reach_the_bound_with_honest_errors(recipe, method):
    size, honesty = timed(trained(recipe), recipe, method=method)
    assert size < 1.2 * bound(recipe)
    assert (0.7 if method == "PCR" else 0.85) < honesty < 1.15


def test_matrix_matching_alone_keeps_the_jitter_and_knows_it():
    size, honesty = timed(trained(SWINGING), SWINGING, method="FDM")
    assert size > 5 * bound(SWINGING)
    assert honesty == pytest.approx(1, abs=0.15)


def test_uncalibrated_epochs_keep_honest_errors():
    rough = replace(SWINGING, differential_gain=0.2, differential_phase_rad=10.0)
    for model in (trained(SWINGING), trained(rough)):
        size, honesty = timed(model, rough)
        assert size < 1.3 * bound(SWINGING)
        assert honesty == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("pulsar", [SWINGING, MODES], ids=["swinging", "modes"])
def test_channels_reach_the_bound_of_their_sum(pulsar):
    recipe = replace(CHANNELS, components=pulsar.components)
    size, honesty = timed(trained(recipe), recipe, 200)
    assert size < 1.3 * bound(recipe)
    assert honesty == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("method", ["GTM", "GML", "PCR"])
def test_a_delay_of_any_channel_passes_through(method):
    data = simulate(replace(CHANNELS, archives=4, subints=2, seed=7))
    delays = np.random.default_rng(0).uniform(-0.5, 0.5, data.shifts.shape)
    options = {"method": method, "frequencies_mhz": data.frequencies_mhz}
    before, after = (
        core.measure(delayed(data.profiles, turns[..., None]), trained(CHANNELS), **options)
        for turns in (0 * delays, delays)
    )
    assert np.abs(wrap(after.shift - before.shift - delays)).max() < 1e-3 * before.shift_error.min()


@pytest.mark.parametrize("linear", [0.0, 0.6], ids=["unpolarised", "constant angle"])
def test_open_directions_of_the_jones_matrix_do_no_harm(linear):
    recipe = with_components(SWINGING, linear=linear, circular=0.0, angle_deg=0.0, swing_deg=0.0)
    known, fresh = simulate(recipe), simulate(replace(recipe, archives=1, seed=1))
    plain = core.train(known.profiles[:, 0], known.template[0], pulses=1000, groups=known.groups)
    expected = core.measure(fresh.profiles[:, 0], plain).shift
    assert rms(core.measure(fresh.profiles, trained(recipe)).shift) < 1.05 * rms(expected)


def test_a_well_calibrated_telescope_beats_the_free_bound_and_a_bad_epoch_is_safe():
    errors = {"calibration_error": 1e-4, "rotation_error": 1e-4, "faraday_rad": 1e-4}
    good = replace(SWINGING, components=(replace(POLARISED.components[1], jitter=0.3),), **errors)
    model = trained(replace(good, archives=16, subints=32))
    size, honesty = timed(model, good)
    assert size < 0.9 * bound(good)
    assert 0.7 < honesty < 1.2
    size, honesty = timed(model, replace(good, calibration_error=0.02, faraday_rad=0.1))
    assert size < 1.15 * bound(good)
    assert honesty < 1.2


def test_a_timing_model_corrects_what_no_jones_matrix_can():
    recipe = replace(SWINGING, scattering_turns=0.005, scattering_variation=0.1)
    model = against_par(half_hours(recipe, archives=100))
    fresh = simulate(half_hours(recipe, archives=200, seed=100))
    found = core.measure(fresh.profiles, model)
    kept = found.shift[found.trusted]
    assert len(kept) > 180
    assert kept.std() < 0.2 * np.std(found.shift - found.correction)
    assert rms((kept - kept.mean()) / found.shift_error[found.trusted]) < 1.3


def test_shapes_and_methods_that_do_not_fit_are_refused():
    profiles = simulate(replace(SWINGING, archives=1)).profiles
    with pytest.raises(JitterError, match=r"must be \(n_profiles, 4, n_bins\)"):
        core.measure(profiles[:, 0], trained(SWINGING))
    with pytest.raises(JitterError, match="SKW works on total intensity"):
        core.measure(profiles, trained(SWINGING), method="SKW")
    with pytest.raises(JitterError, match=r"template must be \(4, n_bins\)"):
        core.train(profiles, profiles[0, 0], polarised=True)


def test_a_jones_fit_removes_most_of_the_change_between_real_epochs(real):
    removed, moves, errors = j1713_jones_fit(real)
    assert removed[0] > 0.8
    assert rms(moves / errors) < 2


def test_jitter_that_looks_like_a_jones_matrix_gains_from_a_good_calibration():
    errors = {"calibration_error": 1e-4, "rotation_error": 1e-4, "faraday_rad": 1e-4}
    components = (replace(POLARISED.components[1], jitter=0.3),)
    recipe = replace(SWINGING, components=components, archives=24, subints=64, **errors)
    models = [trained(replace(recipe, seed=seed)).model for seed in range(5)]
    assert sum(len(model.polarisation.widths) > 0 for model in models) >= 3
