from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import erf
from support import delayed, rms, trained

from pint_jitter import JitterError, core
from pint_jitter.core.shapes.fourier import synthesize, wrap
from pint_jitter.core.shapes.model import METHODS
from pint_jitter.core.timing.corrected import joint
from pint_jitter.simulation import Component, Recipe, simulate
from pint_jitter.simulation.theory import paper_recipe

RECIPE = paper_recipe(3, 0.05, 0.1, bins=128, snr=300.0)


@pytest.fixture(scope="module")
def model():
    """With its own mean as its template and no offsets, as the dense posterior has it."""
    training = trained(RECIPE)
    shape = training.model
    calibration = replace(shape.calibration, offsets=np.zeros(len(METHODS)))
    return replace(
        training, model=replace(shape, calibration=calibration), template=shape.means[0, 0]
    )


def fresh(count, **changes):
    return simulate(replace(RECIPE, seed=1, subints=count, **changes))


@pytest.mark.parametrize("method", METHODS)
@given(turns=st.floats(-3, 3), pulses=st.sampled_from([1, 1000]), snr=st.sampled_from([2.0, 300.0]))
def test_a_shift_of_the_profile_moves_the_estimate_alone(model, method, turns, pulses, snr):
    profiles = delayed(fresh(4, pulses=pulses, snr=snr).profiles, 0.0)
    before = core.measure(profiles, model, method=method, pulses=pulses)
    after = core.measure(delayed(profiles, turns), model, method=method, pulses=pulses)
    assert np.abs(wrap(after.shift - before.shift - turns)).max() < 1e-9
    assert after.misfit == pytest.approx(before.misfit, abs=1e-4)
    assert after.shift_error == pytest.approx(before.shift_error, rel=1e-5)


@given(turns=st.floats(-0.5, 0.5))
def test_a_nearly_equal_interpulse_never_wins(turns):
    pair = tuple(Component(phase=p, fwhm=0.02, amplitude=a) for p, a in ((0.2, 1.0), (0.7, 0.97)))
    template = simulate(Recipe(components=pair, bins=256, subints=1)).template
    found = core.measure(delayed(template[None], turns), template)
    assert abs(wrap(found.shift[0] - turns)) < 1e-9


def dense_log_posterior(profile, model, shift, scale, noise):
    """The Gaussian density of the bins, with a full covariance matrix and the mean removed."""
    shape = model.model
    mean = delayed(synthesize(shape.mean, RECIPE.bins), shift)
    modes = delayed(
        synthesize(shape.jitter.shapes - shape.jitter.couplings * shape.slope, RECIPE.bins), shift
    )
    jitter = (modes.T * shape.jitter.variances / RECIPE.pulses) @ modes
    covariance = scale**2 * jitter + noise * np.eye(RECIPE.bins)
    residual = profile - profile.mean() - scale * mean
    return (
        -(residual @ np.linalg.solve(covariance, residual) + np.linalg.slogdet(covariance)[1]) / 2
    )


def noise_of(estimate, profiles):
    """The variance of a bin that the fit found, from its goodness of fit."""
    unused = np.fft.rfft(profiles)[:, RECIPE.bins // 4 + 1 : RECIPE.bins // 2]
    return estimate.goodness * np.mean(np.abs(unused) ** 2, 1) / RECIPE.bins


def test_gtm_is_the_peak_of_the_dense_posterior(model):
    profiles = fresh(4).profiles
    found = core.measure(profiles, model)
    for profile, shift, error, noise in zip(
        profiles, found.shift, found.shift_error, noise_of(found, profiles), strict=True
    ):
        peak = minimize(
            lambda p, x=profile, s=noise: -dense_log_posterior(x, model, 1e-3 * p[0], p[1], s),
            [0.0, 1.0],
            method="Nelder-Mead",
            options={"xatol": 1e-6, "initial_simplex": [[0, 1], [0.2, 1], [0, 1.01]]},
        )
        assert abs(1e-3 * peak.x[0] - shift) < 0.02 * error


@pytest.mark.parametrize("snr", [1.0, 300.0])
def test_the_posterior_matches_the_dense_one(model, snr):
    profiles = fresh(1, snr=snr).profiles
    found = core.measure(profiles, model)
    (shifts,), (density,) = core.posterior(profiles, model, points=61)
    low, high = (found.scale + found.scale_error * np.array([-8, 8])).clip(0)
    scales, noise = np.linspace(low, high, 33), noise_of(found, profiles)[0]
    log = [[dense_log_posterior(profiles[0], model, t, a, noise) for a in scales] for t in shifts]
    dense = np.trapezoid(np.exp(log - np.max(log)), scales)
    dense /= np.trapezoid(dense, shifts)
    assert np.abs(dense - density).max() < 0.02 * dense.max()


def test_faint_profiles_get_the_width_of_their_posterior(model):
    profiles = fresh(40, snr=0.9).profiles
    found = core.measure(profiles, model)
    shifts, density = core.posterior(profiles, model, points=2001)
    widths = np.sqrt(np.trapezoid(density * (shifts - found.shift[:, None]) ** 2, shifts))
    whole_turn = np.ptp(shifts, axis=1) > 0.999
    assert whole_turn.sum() > 10
    assert found.shift_error[whole_turn] == pytest.approx(widths[whole_turn], rel=0.02)


@pytest.mark.parametrize("snr", [0.5, 2.0, 1e4])
def test_fdm_errors_match_a_brute_force_integral(snr):
    data = fresh(5, snr=snr, pulses=10**9)
    found = core.measure(data.profiles, data.template)
    count = RECIPE.bins // 4
    template = np.fft.rfft(data.template)[1 : count + 1]
    for profile, shift, error in zip(data.profiles, found.shift, found.shift_error, strict=True):
        harmonics = np.fft.rfft(profile)[1 : count + 1]
        offsets = np.linspace(-1, 1, 20001) * min(0.5, 500 * error)
        ramps = np.exp(2j * np.pi * np.outer(shift + offsets, np.arange(1, count + 1)))
        match = (ramps @ (harmonics * template.conj())).real / np.linalg.norm(template)
        noise = (np.linalg.norm(harmonics) ** 2 - match.max() ** 2) / (2 * count - 2)
        z = match / np.sqrt(2 * noise)
        density = np.exp(z**2 - z.max() ** 2) * (1 + erf(z))
        assert error == pytest.approx(np.sqrt(np.average(offsets**2, weights=density)), rel=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_every_estimator_has_honest_errors(model, method):
    data = fresh(1500)
    found = core.measure(3 * data.profiles + 7, model, method=method)
    assert 0.85 < rms(found.shift / found.shift_error) < 1.15
    assert np.median(found.scale) == pytest.approx(3, rel=0.01)
    assert np.median(found.baseline) == pytest.approx(7, abs=0.01)
    assert np.median(found.goodness) == pytest.approx(1, abs=0.1)
    assert found.amplitudes.shape == found.amplitude_errors.shape
    assert (found.amplitudes.shape[1] == 0) == (method == "SKW")


def test_the_errors_of_scale_and_components_are_their_scatter(model):
    quiet = core.measure(fresh(1500, pulses=10**9).profiles, model, method="GML", pulses=1000)
    assert quiet.scale.std() == pytest.approx(np.median(quiet.scale_error), rel=0.1)
    assert quiet.baseline.std() == pytest.approx(np.median(quiet.baseline_error), rel=0.1)
    assert quiet.amplitudes.std(0) == pytest.approx(np.median(quiet.amplitude_errors, 0), rel=0.1)


@pytest.mark.parametrize("bins", [64, 1000])
def test_a_model_serves_another_number_of_bins(model, bins):
    found = core.measure(fresh(500, bins=bins, snr=300 * (128 / bins) ** 0.5).profiles, model)
    assert found.trusted.all()
    assert 0.85 < rms(found.shift / found.shift_error) < 1.15
    assert rms(found.shift) < 0.5 * rms(found.shift - found.correction)


def test_flat_and_nan_profiles_give_nan_and_spoil_no_others(model):
    profiles = fresh(4).profiles
    expected = core.measure(profiles, model).shift
    profiles[0], profiles[1, 5] = 2.0, np.nan
    found = core.measure(profiles, model)
    assert np.isnan(found.shift[:2]).all()
    assert found.shift[2:] == pytest.approx(expected[2:], abs=1e-12)


def test_bad_arguments_are_explained(model):
    data = fresh(2)
    for call, words in (
        (lambda: core.measure(data.profiles[0], model), "n_profiles, n_bins"),
        (lambda: core.measure(data.profiles, model, method="SIS"), "SIS"),
        (lambda: core.measure(data.profiles, data.template, method="GTM"), "trained model"),
        (lambda: core.measure(data.profiles, np.ones(128)), "flat"),
        (lambda: core.measure(data.profiles, model, pulses=0), "positive"),
    ):
        with pytest.raises(JitterError, match=words):
            call()


def test_the_series_in_the_shift_gives_what_rotating_does(monkeypatch):
    recipe = paper_recipe(3, 0.04, 0.3, bins=256, channels=3, subints=128, pulses=300)
    model, fresh = trained(recipe), simulate(replace(recipe, seed=1))
    by_series = core.measure(fresh.profiles, model)
    monkeypatch.setattr(joint, "_SERIES_REACH", 0.0)
    rotated = core.measure(fresh.profiles, model)
    assert 0 < np.abs(by_series.shift - rotated.shift).max() < 1e-9
    assert by_series.shift_error == pytest.approx(rotated.shift_error, rel=1e-4)
