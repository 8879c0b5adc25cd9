from dataclasses import replace

import numpy as np
import pytest
from support import delayed, rms, trained

from pint_jitter import JitterError, core
from pint_jitter.core.shapes.model import GTM
from pint_jitter.simulation import Component, Recipe, expected_errors, simulate
from pint_jitter.simulation.theory import paper_recipe
from pint_jitter.studies.compare import compare_on_recipe

SMALL = paper_recipe(2, 0.05, 0.1, bins=256, snr=400.0)


def held_out(model, recipe=SMALL):
    return core.measure(
        simulate(replace(recipe, seed=77, archives=1, subints=1500)).profiles, model
    )


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("jitter", [0, 0.1, 0.3])
@pytest.mark.parametrize("separation", [0.01, 0.05, 0.1])
def test_gtm_reaches_the_bound_with_honest_errors(count, jitter, separation):
    found = compare_on_recipe(paper_recipe(count, separation, jitter), tested=3072)
    assert 0.9 < found.rms[GTM] / found.bound < 1.10
    assert 0.88 < found.honesty[GTM] < 1.12


def test_a_built_template_is_smooth_and_does_as_well():
    data = simulate(SMALL)
    model = core.train(data.profiles, pulses=1000)
    noise = np.sum(np.abs(np.fft.rfft(data.profiles.mean(0), norm="forward")[46:65]) ** 2)
    assert np.sum(np.abs(model.template[45:]) ** 2) < 0.2 * noise
    assert held_out(model).shift.std() < 1.1 * expected_errors(SMALL).bound


def test_fine_structure_of_a_bright_pulse_is_not_taken_for_noise():
    """If it were, faint profiles would seem quieter than they are, and their noise a shape."""
    rng, phase = np.random.default_rng(0), np.arange(256) / 256
    pulse = np.exp(-0.5 * ((phase - 0.5) / 0.03) ** 2) + rng.normal(0, 0.003, 256)
    fluxes = rng.lognormal(0, 0.7, (1000, 1))
    model = core.train(fluxes * pulse + rng.normal(0, 0.002, (1000, 256)), pulse, pulses=1000)
    assert len(model.model.jitter.variances) == 0


def test_nulls_interference_and_wrong_peaks_do_not_steer_training():
    data, rng = simulate(SMALL), np.random.default_rng(3)
    profiles = data.profiles.copy()
    profiles[:60:2] = rng.normal(0, 1 / SMALL.snr, (30, 256))
    for row in range(100, 400, 12):
        profiles[row] += 0.3 * np.sin(2 * np.pi * (rng.uniform(2, 9) * np.arange(256) / 256 + row))
        profiles[row + 1, rng.integers(256)] += 20
        profiles[row + 2] = delayed(profiles[row + 2], 0.3)
    model = core.train(profiles, data.template, pulses=1000)
    found = held_out(model)
    assert model.subints.trained <= 512 - 30 - 70
    assert rms(found.shift) < 1.1 * expected_errors(SMALL).bound
    assert 0.88 < rms(found.shift / found.shift_error) < 1.12


def test_pure_phase_jitter_gets_no_correction_but_honest_errors():
    recipe = Recipe(components=(Component(phase=0.3, fwhm=0.05, jitter=0.3),), bins=256, snr=400.0)
    model = trained(recipe)
    found = held_out(model, recipe)
    assert not model.model.corrects
    assert not found.correction.any()
    assert 0.88 < rms(found.shift / found.shift_error) < 1.12


def test_profiles_aligned_on_their_own_toas_teach_nothing():
    data = simulate(SMALL)
    aligned = delayed(data.profiles, -core.measure(data.profiles, data.template).shift)
    assert rms(held_out(core.train(aligned, data.template, pulses=1000)).correction) < 1e-5


def test_offsets_and_drifts_of_archives_leave_the_model_alone():
    recipe = replace(SMALL, archives=32, subints=16)
    data, rng = simulate(recipe), np.random.default_rng(5)
    wander = rng.uniform(-0.5, 0.5, (32, 1)) + rng.normal(0, 0.02, (32, 1)) * np.linspace(-1, 1, 16)
    moved = delayed(data.profiles, wander.ravel())
    model = core.train(moved, data.template, pulses=1000, groups=data.groups)
    assert held_out(model).shift == pytest.approx(held_out(trained(recipe)).shift, abs=2e-7)


def test_corrections_keep_the_zero_point_of_an_imperfect_template():
    data = simulate(replace(SMALL, subints=2000))
    lopsided = (SMALL.components[0], replace(SMALL.components[1], amplitude=0.8))
    template = delayed(simulate(replace(SMALL, components=lopsided, subints=1)).template, 0.1)
    found = held_out(core.train(data.profiles, template, pulses=1000))
    assert abs(found.correction.mean()) < 4 * found.correction.std() * np.sqrt(1 / 2000 + 1 / 1500)
    assert found.shift.std() < 1.1 * expected_errors(SMALL).bound


def test_correlated_pulses_fail_the_scaling_test_and_raise_long_errors():
    assert trained(SMALL).scaling.holds
    slow = simulate(replace(SMALL, subints=128, snr=1e6))
    profiles = np.repeat(slow.profiles, 8, 0) + np.random.default_rng(0).normal(
        0, 0.002, (1024, 256)
    )
    model = core.train(profiles, slow.template, pulses=1000)
    assert not model.scaling.holds
    found = core.measure(profiles.reshape(128, 8, 256).mean(1), model, method="FDM", pulses=8000)
    assert 0.75 < np.std(found.shift / found.shift_error) < 1.25


def test_too_few_subintegrations_are_refused_with_the_number_needed():
    with pytest.raises(JitterError, match=r"29 of 29 are usable, and at least 30 are needed"):
        trained(replace(SMALL, subints=29))
    assert trained(replace(SMALL, subints=30)).model.corrects
    with pytest.raises(JitterError, match="0 of 100 are usable"):
        trained(replace(SMALL, subints=2, archives=50))


def test_the_user_can_override_the_choices():
    model = trained(SMALL, components=5, harmonics=20).model
    assert model.jitter.shapes.shape == (5, 20)
    assert not trained(SMALL, components=0).model.corrects
    with pytest.raises(JitterError, match="from 2 to 64"):
        trained(SMALL, harmonics=65)
