"""What changes between observations, on arrays: the errors, the correction and the signal."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support import (
    ORTHOGONAL,
    POLARISED,
    against_par,
    delayed,
    half_hours,
    j1713_connected,
    j1713_flags,
    rms,
    trained,
    with_components,
)

import pint_jitter as pj
from pint_jitter import core
from pint_jitter.core.prediction import predict_length
from pint_jitter.core.shapes.model import METHODS, steady
from pint_jitter.model.verdict import unmeasured_shapes
from pint_jitter.simulation import expected_errors, simulate

CAMPAIGN = {"archives": 24, "subints": 100, "snr": 1000.0, "bins": 512}
SCATTERED = {"scattering_turns": 0.005, "scattering_variation": 0.1}
EPOCHS = half_hours(POLARISED, archives=160, calibration_error=0.01)


def new_epochs(recipe, **changes):
    return simulate(half_hours(recipe, archives=300, seed=99, **changes)).profiles


@pytest.mark.parametrize("pulsar", [POLARISED, ORTHOGONAL])
def test_errors_of_long_toas_allow_for_calibration_errors(pulsar):
    recipe = replace(pulsar, calibration_error=0.003, seed=1, **CAMPAIGN)
    model, profiles = trained(recipe), new_epochs(recipe)
    found, plain = (core.measure(profiles, model, method=m, pulses=3e5) for m in ("GTM", "FDM"))
    # Leakage moves a TOA by 0.04 to 1.8 times its own size, and the errors must allow for the most.
    assert 0.05 < rms(found.shift / found.shift_error) < 1.5
    assert 0.05 < rms(plain.shift / plain.shift_error) < 1.5
    assert rms(found.shift) < 1.03 * rms(plain.shift)
    assert predict_length(model, 3e5).bound == pytest.approx(rms(found.shift_error), rel=0.1)


def test_scattering_that_looks_like_jitter_is_not_corrected_as_jitter():
    recipe = replace(ORTHOGONAL, **CAMPAIGN | SCATTERED)
    found = core.measure(new_epochs(recipe), trained(recipe), pulses=3e5)
    assert found.shift.std() < 1.1 * np.std(found.shift - found.correction)
    assert 0.5 < np.std(found.shift / found.shift_error) < 2  # from 24 observations alone


def test_errors_hardly_grow_if_nothing_changes():
    recipe = replace(POLARISED, **CAMPAIGN)
    model, profiles = trained(recipe), new_epochs(recipe)
    unaware = replace(model, model=replace(model.model, changes=steady(len(model.model.mean))))
    found, before = (core.measure(profiles, m, pulses=3e5) for m in (model, unaware))
    assert rms(found.shift_error) < 1.1 * rms(before.shift_error)
    assert 0.8 < rms(found.shift / found.shift_error) < 1.25


def test_toas_that_fall_back_allow_for_the_change_that_made_them():
    recipe = replace(POLARISED, **CAMPAIGN)
    found = core.measure(new_epochs(recipe, calibration_error=0.03), trained(recipe), pulses=3e5)
    fallen = ~found.trusted
    assert fallen.mean() > 0.8
    assert 0.5 < rms((found.shift / found.shift_error)[fallen]) < 2


@pytest.fixture(scope="module")
def learned():
    return against_par(EPOCHS)


@pytest.mark.parametrize("method", METHODS)
def test_scrunched_epochs_give_honest_errors_with_every_method(learned, method):
    found = core.measure(simulate(replace(EPOCHS, seed=1)).profiles, learned, method=method)
    assert 0.8 < rms(found.shift / found.shift_error) < 1.25
    if method not in ("FDM", "SKW"):
        assert rms(found.shift) < 1.3 * expected_errors(EPOCHS).bound


def test_weak_shapes_of_bright_epochs_do_not_move_the_zero_point():
    recipe = half_hours(replace(ORTHOGONAL, snr=1000.0, bins=512), calibration_error=0.01)
    model = against_par(replace(recipe, archives=160, seed=2))
    found = core.measure(simulate(replace(recipe, archives=2000, seed=9)).profiles, model)
    assert rms(found.shift) < 1.3 * expected_errors(recipe).bound
    assert 0.8 < rms(found.shift / found.shift_error) < 1.15


@pytest.mark.parametrize(("brighter", "longer"), [(5, 1), (0.2, 1), (2, 4), (0.5, 0.25)])
def test_errors_hold_on_epochs_unlike_the_training_set(learned, brighter, longer):
    recipe = replace(EPOCHS, seed=1, snr=brighter * EPOCHS.snr, pulses=int(longer * EPOCHS.pulses))
    found = core.measure(simulate(recipe).profiles, learned, pulses=recipe.pulses)
    assert 0.5 < rms(found.shift / found.shift_error) < 1.3


def test_the_learned_correction_is_shift_covariant(learned):
    profiles = simulate(replace(EPOCHS, seed=1, archives=20)).profiles
    delays = np.linspace(-0.4, 0.4, 20)
    before, after = (core.measure(delayed(profiles, d), learned).shift for d in (0, delays))
    assert after - before == pytest.approx(delays, abs=1e-8)


def test_a_timing_model_adds_to_the_jitter_model():
    recipe = replace(POLARISED, calibration_error=0.01, archives=80, subints=12, pulses=25_000)
    recipe = replace(recipe, snr=1500.0)
    model = against_par(recipe)
    assert model.model.jitter.corrects
    found = core.measure(new_epochs(recipe), model, pulses=3e5)
    assert rms(found.shift) < 1.35 * expected_errors(half_hours(recipe)).bound
    assert 0.7 < rms(found.shift / found.shift_error) < 1.3


@pytest.mark.parametrize(
    "signal",
    [
        {"signal_us": 0.5, "signal_period_days": 700.0},
        {"signal_us": 0.5, "signal_period_days": 45.0},
        {"red_us": 1.0},
        {"red_us": 1.0, "red_index": 2.0},
    ],
)
def test_a_signal_that_the_timing_model_lacks_survives_in_the_training_epochs(signal):
    recipe = replace(EPOCHS, **signal)
    data = simulate(recipe)
    found, bound = core.measure(data.profiles, against_par(recipe)), expected_errors(recipe).bound
    assert np.polyfit(data.shifts, found.shift, 1)[0] == pytest.approx(1, abs=0.03)
    assert np.std(found.shift - data.shifts) < 2 * bound
    if "signal_us" in signal:
        assert np.median(found.shift_error) < 1.5 * bound


def slow_event(decay_days, signal, *, modulation=0.0, **changes):
    """The error that an event leaves in the TOAs, beside a signal that decays just as it does.

    The error that the couplings' covariance gives it, and the model, come too.
    """
    first, *others = with_components(POLARISED, modulation=modulation).components
    pulsar = replace(POLARISED, components=(replace(first, event=0.03), *others))
    data = simulate(half_hours(pulsar, archives=160, event_decay_days=decay_days, **changes))
    decay = np.exp(-(data.mjds - data.mjds[0]) / decay_days)
    profiles = delayed(data.profiles, signal * decay)
    model = core.train(profiles, data.template, pulses=3e5, groups=data.groups, predicted=0.0)
    found = core.measure(profiles, model)
    left = np.polyfit(decay, found.shift - data.shifts.ravel(), 1)[0] - signal
    return left, np.linalg.norm(np.polyfit(decay, found.coupling_errors, 1)[0]), model


@pytest.mark.parametrize(("signal", "red_us"), [(0, 0.0), (0, 1.0), (1e-4, 0.0), (1e-3, 0.0)])
def test_a_slow_shape_is_declared_unmeasured_and_its_error_covers_that(signal, red_us):
    left, error, model = slow_event(800.0, signal, red_us=red_us)
    assert unmeasured_shapes(model).sum() == 1
    assert abs(left) < 3 * error


def test_a_slow_shape_is_corrected_if_its_fast_part_teaches_the_coupling():
    left, error, model = slow_event(800.0, 1e-3, modulation=1.0)
    assert not unmeasured_shapes(model)[0]
    assert abs(left) < min(3 * error, 2e-5)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="no method can tell a signal from the effect of a shape whose history it copies",
)
def test_a_signal_that_cancels_a_fast_event_survives():
    left, error, _ = slow_event(300.0, 3e-4)
    assert abs(left) < 3 * error


@pytest.mark.parametrize("pulsar", [POLARISED, ORTHOGONAL])
def test_varying_scattering_is_corrected_in_every_toa(pulsar):
    recipe = half_hours(replace(pulsar, snr=1000.0, bins=512), archives=160, **SCATTERED)
    found = core.measure(
        simulate(replace(recipe, archives=1000, seed=1)).profiles, against_par(recipe)
    )
    assert found.shift.std() < 2 * expected_errors(recipe).bound
    assert 0.8 < rms((found.shift - found.shift.mean()) / found.shift_error) < 1.25


def test_a_large_change_of_a_known_shape_is_corrected_but_a_new_shape_is_not(learned):
    profiles = simulate(replace(EPOCHS, seed=1, calibration_error=0.08)).profiles
    found = core.measure(profiles, learned)
    assert found.trusted.all()
    assert rms(found.shift) < 0.12 * rms(found.shift - found.correction)
    assert 0.4 < rms(found.shift / found.shift_error) < 1.5
    echo = 0.1 * np.roll(ordinary := simulate(replace(EPOCHS, seed=1)).profiles, 40, -1)
    assert not core.measure(ordinary + echo, learned).trusted.any()


def test_free_parameters_and_outliers_do_not_spoil_the_couplings():
    data, rng = simulate(EPOCHS), np.random.default_rng(0)
    jump = (np.arange(160) % 3 == 0)[:, None]
    delays = 0.01 * jump[:, 0] + 0.02 * (rng.random(160) < 0.04) * rng.standard_normal(160)
    options = {"pulses": 3e5, "groups": data.groups, "predicted": 0.0, "design": jump}
    model = core.train(delayed(data.profiles, delays), data.template, **options)
    found = core.measure(simulate(replace(EPOCHS, seed=1)).profiles, model)
    assert rms(found.shift) < 1.3 * expected_errors(EPOCHS).bound
    assert 0.8 < rms(found.shift / found.shift_error) < 1.25


def few_epochs(count):
    """Trained on and timed, with Q, U and V each leaking by 10% at a period of its own."""
    data = simulate(replace(EPOCHS, archives=count, polarisations=4, calibration_error=0.0))
    leaks = 0.1 * np.sin(np.outer(np.arange(count), [1.0, 1.7, 2.3]))
    profiles = data.profiles[:, 0] + np.einsum("nk,nkb->nb", leaks, data.profiles[:, 1:])
    model = core.train(profiles, data.template[0], pulses=3e5, groups=data.groups, predicted=0.0)
    return core.measure(profiles, model)


def test_fifteen_epochs_are_the_fewest_that_train():
    assert few_epochs(15).trusted.all()
    with pytest.raises(pj.JitterError, match=r"14 are usable.*at least 15"):
        few_epochs(14)


@pytest.mark.parametrize("count", [15, 30])
def test_errors_cover_a_periodic_change_in_few_epochs(count):
    found = few_epochs(count)
    assert rms(found.shift / found.shift_error) < 1.5


@pytest.mark.parametrize("count", [15, 22, 30])
def test_few_epochs_give_cautious_errors(count):
    ratios, causes = [], [{"calibration_error": 0.01}, SCATTERED]
    for pulsar, cause in itertools.product([POLARISED, ORTHOGONAL], causes):
        recipe = half_hours(replace(pulsar, snr=1000.0, bins=512), archives=count, **cause)
        models = [against_par(replace(recipe, seed=seed)) for seed in range(3)]
        for brighter in (1, 3):
            fresh = simulate(replace(recipe, seed=70, archives=150, snr=brighter * recipe.snr))
            timed = [core.measure(fresh.profiles, model) for model in models]
            ratios += [rms((each.shift - each.shift.mean()) / each.shift_error) for each in timed]
    assert 0.4 < np.median(ratios) <= max(ratios) < 1.5


def test_epochs_that_are_all_given_one_time_still_learn_their_couplings():
    model = trained(EPOCHS, predicted=0.0, times=0.0)
    found = core.measure(simulate(replace(EPOCHS, seed=1)).profiles, model)
    assert rms(found.shift) < 1.3 * expected_errors(EPOCHS).bound


def test_scrunched_epochs_need_a_timing_model_that_connects_them():
    with pytest.raises(pj.JitterError, match="need the `predicted` shifts"):
        trained(EPOCHS)
    with pytest.raises(pj.JitterError, match="does not phase-connect"):
        against_par(replace(EPOCHS, offset_turns=1.0))


def test_the_profile_event_of_j1713_is_flagged_and_earlier_epochs_pass(real):
    early, later, days = j1713_flags(real)
    assert early.mean() < 0.1
    assert later[days < 365].mean() > 0.9


def test_real_epochs_whose_shape_predicts_nothing_take_no_harm(real):
    assert j1713_connected(real) < 1.02
