from dataclasses import replace

import numpy as np
import pytest
from support import delayed, rms, trained

from pint_jitter import core
from pint_jitter.simulation import simulate
from pint_jitter.simulation.theory import paper_recipe

RECIPE = paper_recipe(2, 0.05, 0.1, bins=256, snr=200.0)
PHASES = np.arange(256) / 256


@pytest.fixture(scope="module")
def model():
    return trained(RECIPE)


def scattered(profiles):
    tail = 1 / (1 + 2j * np.pi * np.arange(129) * 0.015)
    return np.fft.irfft(np.fft.rfft(profiles) * tail)


CHANGES = {
    "new component": lambda p: p + 0.05 * np.exp(-(((PHASES - 0.62) / 0.02) ** 2)),
    "mode change": lambda p: p + 0.6 * np.exp(-(((PHASES - 0.475) / 0.03) ** 2)),
    "scattering": scattered,
    "ripple": lambda p: p + 0.01 * np.sin(2 * np.pi * 7 * PHASES),
    "spike": lambda p: p + 0.2 * (np.arange(256) == 40),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_profile_falls_back_with_its_full_jitter_error(model, change):
    profiles = simulate(replace(RECIPE, seed=1, subints=20)).profiles
    found = core.measure(delayed(CHANGES[change](profiles), 0.37), model)
    assert not found.trusted.any()
    assert not found.correction.any()
    assert found.shift_error.min() > 0.85 * 503e-6


@pytest.mark.parametrize("recipe", [RECIPE, paper_recipe(3, 0.05, 0.3, bins=256, pulses=100)])
def test_ordinary_profiles_are_flagged_less_than_once_in_ten_thousand(recipe):
    profiles = simulate(replace(recipe, seed=2, subints=30_000)).profiles
    assert np.sum(~core.measure(profiles, trained(recipe)).trusted) <= 2


@pytest.mark.parametrize(("pulses", "snr"), [(10**6, 6000.0), (1000, 5000.0), (200, 20.0)])
def test_other_lengths_and_brightnesses_are_ordinary(model, pulses, snr):
    data = simulate(replace(RECIPE, seed=3, subints=500, pulses=pulses, snr=snr))
    found = core.measure(data.profiles, model, pulses=pulses)
    assert found.trusted.all()
    assert 0.8 < rms((found.shift - found.shift.mean()) / found.shift_error) < 1.2
