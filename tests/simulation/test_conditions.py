from dataclasses import replace

import numpy as np
import pytest
from support import POLARISED, rms, with_components

import pint_jitter as pj
from pint_jitter import core
from pint_jitter.archives.templates.loading import load_template
from pint_jitter.simulation import Component, Recipe, expected_errors, load_recipe, simulate
from pint_jitter.simulation.pulses import plan_archive

PHASES = (np.arange(512) + 0.5) / 512


def steady(archives=1, **component):
    """A recipe for one Gaussian with neither jitter nor noise."""
    one = Component(phase=0.5, fwhm=0.06, modulation=0, **component)
    return Recipe(components=(one,), bins=512, subints=1, snr=1e9, archives=archives)


def test_a_boost_leaks_the_rotated_polarisation_into_total_intensity():
    recipe = steady(linear=0.6, circular=-0.3, angle_deg=20, swing_deg=50)
    recipe = replace(recipe, calibration_error=0.05, faraday_rad=1.0, channels=3)
    data, conditions = simulate(recipe), plan_archive(recipe, 0)[0].conditions
    rotations = conditions.rotation * (1400 / data.frequencies_mhz[:, None]) ** 2
    angles = np.radians(20 + 50 * (PHASES - 0.5) / 0.06) + rotations
    q, u, v = 0.6 * np.cos(2 * angles), 0.6 * np.sin(2 * angles), -0.3 + 0 * angles
    size = np.linalg.norm(conditions.boost)
    leaked = data.template * np.tensordot(conditions.boost, [q, u, v], 1) * np.sinh(size) / size
    assert np.abs(leaked).max() > 0.01
    assert data.profiles[0] == pytest.approx(np.cosh(size) * data.template + leaked, abs=1e-6)


def test_scattering_delays_the_centroid_by_its_time_scale():
    recipe = replace(steady(400), scattering_turns=0.004, scattering_variation=0.3, channels=2)
    data = simulate(recipe)
    delays = data.profiles @ PHASES / data.profiles.sum(-1) - 0.5
    at_centre = delays * (data.frequencies_mhz / 1400) ** 4
    assert at_centre[:, 0] == pytest.approx(at_centre[:, 1], rel=1e-3)
    assert at_centre.mean() == pytest.approx(0.004, rel=0.05)
    assert at_centre.std() == pytest.approx(0.3 * 0.004, rel=0.15)
    assert data.template @ PHASES / data.template.sum() == pytest.approx(0.504, abs=1e-6)


def test_an_event_starts_on_its_day_and_decays():
    recipe = replace(steady(6, event=0.5), cadence_days=10, event_day=20, event_decay_days=10)
    heights = simulate(recipe).profiles.max(1)
    assert heights / heights[0] == pytest.approx([1, 1, *(1 + 0.5 * np.exp(-np.arange(4)))], 1e-4)


def test_red_noise_has_its_rms_and_its_spectrum():
    recipe = replace(steady(64), red_us=3.0, red_index=3.0, bins=16)
    series = np.array([simulate(replace(recipe, seed=seed)).shifts for seed in range(60)]) * 5000
    assert rms(series) == pytest.approx(3.0, rel=0.2)
    # For an index of 3, the mean square difference goes as the square of the lag, and a logarithm.
    near, far = (rms(series[:, lag:] - series[:, :-lag]) for lag in (2, 8))
    assert 2.8 < far / near < 3.6


def test_a_dm_variation_delays_the_channels_as_dispersion_does():
    data = simulate(replace(steady(50), dm_variation=1e-3, channels=2))
    dms = data.shifts * 0.005 * 2.41e-4 * data.frequencies_mhz**2
    assert dms[:, 0] == pytest.approx(dms[:, 1])
    assert 2e-4 < rms(dms) < 3e-3
    assert core.measure(data.profiles, data.template).shift == pytest.approx(data.shifts, abs=1e-8)


@pytest.mark.parametrize(
    "change",
    [
        {"calibration_error": 0.01, "faraday_rad": 0.5},
        {"scattering_turns": 0.002, "scattering_variation": 0.1},
    ],
)
def test_the_predicted_error_includes_what_changes_between_observations(change):
    recipe = replace(POLARISED, archives=500, subints=1, pulses=300_000, snr=5000.0, **change)
    data, predicted = simulate(recipe), expected_errors(recipe)
    assert predicted.changes > 2 * predicted.jitter
    shifts = core.measure(data.profiles, data.template).shift
    assert rms(shifts) == pytest.approx(predicted.fixed, rel=0.1)


@pytest.mark.parametrize("change", [{"calibration_error": 0.01}, {"scattering_variation": 0.1}])
def test_a_setting_that_would_do_nothing_is_refused(change):
    with pytest.raises(pj.JitterError, match=next(iter(change))):
        replace(steady(), **change)


def test_a_component_cannot_be_more_than_fully_polarised():
    with pytest.raises(pj.JitterError, match="cannot exceed 1"):
        steady(linear=0.9, circular=0.5)


def test_jitter_decorrelates_as_asked_and_ripple_has_its_size():
    band = {"channels": 8, "bins": 128, "subints": 2000, "pulses": 50}
    recipe = replace(POLARISED, snr=1e5, jitter_correlation=0.4, **band)
    peaks = simulate(recipe).profiles[..., 64]
    assert np.corrcoef(peaks[:, 0], peaks[:, -1])[0, 1] == pytest.approx(0.4, abs=0.06)
    assert peaks.std(0) == pytest.approx(peaks.std(), rel=0.06)
    off_pulse = simulate(replace(recipe, ripple=2.0, subints=200)).profiles[..., :10]
    assert off_pulse.std() == pytest.approx(5**0.5 / 1e5, rel=0.5)


def test_a_calibration_slope_leaks_with_opposite_signs_at_the_edges():
    recipe = replace(POLARISED, channels=3, subints=1, snr=1e9, pulses=10**9)
    low, middle, high = (
        simulate(replace(recipe, calibration_slope=0.01)).profiles - simulate(recipe).profiles
    )[0]
    assert np.abs(low).max() > 1e-3
    assert np.abs(middle).max() < 1e-6
    assert low == pytest.approx(-high, abs=0.05 * np.abs(low).max())


def test_the_parts_of_a_real_template_add_up_to_it(shared, tmp_path):
    path = next((shared / "releases" / "templates").glob("J1744*"))
    (tmp_path / "real.sm").write_bytes(path.read_bytes())
    (tmp_path / "r.toml").write_text('template = "real.sm"\nbins = 1024\npolarisations = 4\n')
    recipe = with_components(load_recipe(tmp_path / "r.toml", {"subints": 1}), jitter=0.0)
    found, true = simulate(recipe).template, load_template(path, npol=4).resampled(1024).stokes[0]
    assert len(recipe.components) == 6
    assert all(np.corrcoef(*pair)[0, 1] > 1 - 1e-9 for pair in zip(found, true, strict=True))
