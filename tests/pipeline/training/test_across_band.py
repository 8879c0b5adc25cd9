"""Shapes, couplings and errors that depend on frequency, scored after a fit of the DM."""

from dataclasses import replace

import numpy as np
import pytest
from across_band import DIRECT, LIKE_J0437, ULTRA_WIDE, Epochs, best_possible, wide_band
from event import across_three_bands
from pint.models import get_model
from support import POLARISED, delayed, edited, flags_of, toa_lines, trained

import pint_jitter as pj
from pint_jitter import core
from pint_jitter.interop.couplings import noise_basis
from pint_jitter.noise import JitterNoise
from pint_jitter.simulation import simulate, simulate_archives
from pint_jitter.simulation.theory import paper_recipe

SMALL = {"bins": 256, "channels": 12}
HONEST = pytest.approx([1, 1], abs=0.25)
DECORRELATING = paper_recipe(
    3, 0.05, 0.1, channels=8, bins=256, snr=300.0, pulses=300, subints=64, archives=6
)
DECORRELATING = replace(DECORRELATING, jitter_correlation=0.3, scintillation=0.5)


@pytest.fixture(scope="module")
def epochs(tmp_path_factory):
    recipe = wide_band(POLARISED, LIKE_J0437, **SMALL)
    return Epochs(recipe, tmp_path_factory.mktemp("epochs"), 100, 150)


@pytest.fixture(scope="module")
def wide_model(epochs):
    return epochs.train()


@pytest.fixture(scope="module")
def jitter_model():
    return trained(DECORRELATING)


def assert_half_way_to_the_best(epochs, model):
    plain, found = epochs.plain().scatter, epochs.corrected(model)
    assert np.all(found.scatter < (plain + best_possible(epochs.recipe)) / 2)
    assert found.over_error == HONEST


def test_scrunched_epochs_gain_with_true_errors(epochs, wide_model):
    assert_half_way_to_the_best(epochs, wide_model)
    assert epochs.wideband(wide_model).over_error == HONEST
    assert "After a DM fit" in wide_model.summary()


def test_sub_integrations_of_a_real_template_gain_with_true_errors(shared, tmp_path):
    epochs = Epochs(wide_band("B1855", LIKE_J0437, 5, **SMALL), tmp_path, 60, 80)
    assert_half_way_to_the_best(epochs, epochs.train())


def test_the_tail_of_a_narrow_pulse_is_no_spike_in_a_whole_observation(shared, tmp_path):
    recipe = wide_band("B1937", LIKE_J0437, seed=24, polarisations=4, subints=6)
    assert not Epochs(recipe, tmp_path, 24, 0).train().bad_files


def test_weak_scattering_that_varies_is_in_the_errors(tmp_path):
    varying = {"scattering_turns": 3e-4, "scattering_variation": 0.1}
    epochs = Epochs(wide_band(POLARISED, LIKE_J0437, **SMALL | varying), tmp_path, 100, 100)
    assert epochs.corrected(epochs.train()).over_error == HONEST


def test_scattering_that_varies_across_a_wide_band_is_found_unasked(shared, tmp_path):
    varying = {"scattering_turns": 0.002, "scattering_variation": 0.1}
    epochs = Epochs(wide_band("B1855", LIKE_J0437, **varying), tmp_path, 160, 100)
    found = epochs.corrected(epochs.train())
    assert found.scatter[0] < 150 < epochs.plain().scatter[0] / 4
    assert found.over_error == HONEST


def test_strong_scattering_is_in_the_errors_of_an_ultra_wide_band(shared, tmp_path):
    varying = {"scattering_turns": 2e-5, "scattering_variation": 0.1, "bins": 256, "seed": 503}
    epochs = Epochs(wide_band("J0030", LIKE_J0437, **ULTRA_WIDE | varying), tmp_path, 120, 40)
    assert epochs.corrected(epochs.train()).over_error == HONEST


def in_stokes(folder, spectral_indices):
    recipe = wide_band(POLARISED, LIKE_J0437, bins=128, channels=8, polarisations=4)
    pairs = zip(recipe.components, spectral_indices, strict=True)
    components = tuple(replace(each, spectral_index=index) for each, index in pairs)
    return Epochs(replace(recipe, components=components), folder, 60, 100)


def test_four_polarisations_gain_with_true_errors(tmp_path):
    epochs = in_stokes(tmp_path, (-1, -1.1, -0.8))
    found = epochs.corrected(model := epochs.train())
    assert model.npol == 4
    assert np.all(found.scatter < 0.9 * epochs.plain().scatter)
    assert found.over_error == HONEST


def test_jones_matrices_take_up_none_of_a_strong_evolution(tmp_path):
    epochs = in_stokes(tmp_path, (-0.4, -1.8, -0.9))
    toas = pj.measure(epochs.new, model := epochs.train(), **DIRECT)
    assert model.bands[0].training.stokes.widths[:3] == pytest.approx([0.005] * 3, rel=0.4)
    assert np.median(np.reshape(toas.to_table()["gof"], (-1, 8)), 0) == pytest.approx(1, abs=0.15)
    assert epochs.narrowband(toas).over_error == HONEST


def test_wide_channels_are_not_averaged_over_a_second_time(tmp_path):
    recipe = wide_band(POLARISED, LIKE_J0437, bins=128, channels=2, seed=3, ripple=0.0)
    epochs = Epochs(recipe, tmp_path, 80, 20)
    table = pj.measure(epochs.new, epochs.train(), **DIRECT).to_table()
    assert table["trusted"].all()
    assert np.median(table["gof"]) == pytest.approx(1, abs=0.25)


def test_pint_builds_the_covariance_that_the_flags_define(epochs, wide_model):
    toas, par = pj.measure(epochs.new[:5], wide_model, **DIRECT), get_model(epochs.files.par)
    par.add_component(JitterNoise())
    table, found = toas.to_table(), 1e12 * par.toa_covariance_matrix(toas.to_pint(par))
    own = ["jiterr_us", "jitobserr_us", "jitchrom_us", "jitobschrom_us"]
    own, common = np.column_stack([table[name] for name in own]), np.array(table["jitcov_us"])
    together = np.equal.outer(table["archive"], table["archive"])
    expected = np.diag(table["error_us"] ** 2) + own @ own.T * together + common @ common.T
    assert np.abs(table["jitobschrom_us"]).max() > 0.003
    assert found == pytest.approx(expected, abs=1.1e-3 * table["error_us"].max())  # to 1 ns


def test_other_channels_in_either_order_and_zapped_are_timed_truly(epochs, wide_model, tmp_path):
    others = Epochs(replace(epochs.recipe, channels=17, seed=1), tmp_path, 0, 100)

    def turn_over_and_zap(hdus):
        table = hdus["SUBINT"].data
        table["DAT_WTS"][:, [0, 5, 6]] = 0
        for name in ("DAT_FREQ", "DAT_WTS", "DAT_SCL", "DAT_OFFS"):
            table[name] = table[name][:, ::-1].copy()
        table["DATA"] = table["DATA"][:, :, ::-1].copy()

    for path in others.new[::2]:
        edited(path, path, turn_over_and_zap)
    assert len(pj.measure(others.new[:2], wide_model, **DIRECT)) == 14 + 17
    assert others.corrected(wide_model).over_error == HONEST


def test_outside_its_band_a_model_says_so(epochs, wide_model, tmp_path, jpat):
    files = simulate_archives(replace(epochs.recipe, frequency_mhz=1400.0, archives=1), tmp_path)
    wide_model.write(tmp_path / "model.fits")
    assert "outside that band" in jpat("--model", tmp_path / "model.fits", *files.archives).err
    assert "outside" not in jpat("--model", tmp_path / "model.fits", epochs.new[0]).err


def test_one_channel_outside_is_enough_unless_it_is_zapped(tmp_path, jpat):
    known = simulate_archives(replace(DECORRELATING, archives=2), tmp_path / "known")
    pj.train(known.archives, known.template, **DIRECT).write(model := tmp_path / "model.fits")
    width = DECORRELATING.bandwidth_mhz / DECORRELATING.channels
    moved = replace(DECORRELATING, frequency_mhz=DECORRELATING.frequency_mhz + width, archives=1)
    (path,) = simulate_archives(replace(moved, subints=1), tmp_path).archives
    assert "this archive reaches outside that" in jpat("--model", model, path).err

    def zap_the_highest(hdus):
        hdus["SUBINT"].data["DAT_WTS"][:, -1] = 0

    zapped = edited(path, tmp_path / "zapped.ar", zap_the_highest)
    assert "outside" not in jpat("--model", model, zapped).err


def test_every_flag_fits_in_tempo2_and_a_damaged_one_is_named(epochs, wide_model, tmp_path):
    pj.measure(epochs.new[0], wide_model, **DIRECT).write(tmp_path / "a.tim")
    flags = flags_of(toa_lines((tmp_path / "a.tim").read_text())[0])
    assert len(flags) < 39
    assert max(len(value) for name, value in flags.items() if name.startswith("jit")) <= 31
    with pytest.raises(pj.JitterError, match="damaged -jitchrom1"):
        noise_basis([flags | {"jitchrom1": "1,nan"}])


def test_ecorr_refuses_to_stand_in(epochs, wide_model, tmp_path, command):
    pj.measure(epochs.new[:30], wide_model, **DIRECT).write(tmp_path / "a.tim", errors="own")
    run = command("ecorr", tmp_path / "a.tim")
    assert run.status == 1
    assert "across the band" in run.err


def test_the_report_draws_the_band(wide_model, tmp_path, command):
    wide_model.write(tmp_path / "model.fits")
    assert command("report", tmp_path / "model.fits").status == 0
    page = (tmp_path / "model.html").read_text()
    assert "against phase and frequency" in page
    assert "Correlation against separation" in page


@pytest.mark.parametrize("method", ["GTM", "GML", "PCR", "SKW", "FDM"])
def test_every_estimator_has_true_errors_and_passes_any_delay(jitter_model, method):
    data = simulate(replace(DECORRELATING, archives=1, subints=300, seed=1))
    options = {"method": method, "pulses": 300, "frequencies_mhz": data.frequencies_mhz}
    found = core.measure(data.profiles, jitter_model, **options)
    covariances = found.shared_factor @ found.shared_factor.mT
    covariances += found.shift_error[..., None] ** 2 * np.eye(8)
    line = np.vander((1400 / data.frequencies_mhz) ** 2, 2)
    weighted = np.linalg.solve(covariances, line)
    inverses = np.linalg.inv(line.T @ weighted)
    misses = (inverses @ weighted.mT @ found.shift[..., None])[..., 0]
    assert np.std(misses / np.einsum("nkk->nk", inverses) ** 0.5, 0) == HONEST

    delays = np.random.default_rng(0).uniform(-0.3, 0.3, (300, 8))
    moved = core.measure(delayed(data.profiles, delays), jitter_model, **options)
    assert np.abs(moved.shift - delays - found.shift).max() < 1e-3 * found.shift_error.min()


@pytest.mark.parametrize("changes", [{}, {"ripple": 0.3}, {"scintillation": 1.0}])
def test_a_band_that_is_flat_gets_one_polynomial(changes):
    recipe = replace(DECORRELATING, jitter_correlation=1.0, channels=16, subints=32, **changes)
    assert trained(recipe).model.terms == 1


@pytest.fixture(scope="module")
def varying_dm():
    """For four training sets with a red or white DM: how much of it the correction takes, and the
    scatter over error in new data of the delay at infinite frequency, the DM and the mean."""
    recipe = replace(wide_band(POLARISED, LIKE_J0437, **SMALL), dm=0.0, dm_variation=0.0)
    steps, taken, sigmas = np.random.default_rng(2).standard_normal(80), [], []
    for first, dms in zip(
        (0, 2, 4, 6), [1e-3 * steps, 1e-3 * np.cumsum(steps) / 4] * 2, strict=True
    ):
        known, new = (simulate(replace(recipe, archives=80, seed=first + n)) for n in (0, 1))
        design = np.vander((1000 / known.frequencies_mhz) ** 2, 2, increasing=True)
        profiles = delayed(known.profiles, np.outer(dms, design[:, 1]))
        band = {"frequencies_mhz": known.frequencies_mhz, "pulses": recipe.pulses}
        options = band | {"groups": known.groups, "times": known.mjds, "predicted": 0.0}
        model = core.train(profiles, known.template, **options)
        corrections = core.measure(profiles, model, **band).correction
        steady = core.train(known.profiles, known.template, **options)
        corrections = corrections - core.measure(known.profiles, steady, **band).correction
        taken.append(np.polyfit(dms, np.linalg.lstsq(design, corrections.T)[0][1], 1)[0])
        found = core.measure(new.profiles, model, **band)
        misses = found.shift - new.shifts - (found.shift - new.shifts).mean(0)
        for miss, own, shared in zip(misses, found.shift_error, found.shared_factor, strict=True):
            covariance = np.diag(own**2) + shared @ shared.T
            weighted = np.linalg.solve(covariance, design)
            means = np.vstack([np.linalg.solve(design.T @ weighted, weighted.T), own**0])
            sigmas.append(means @ miss / np.sqrt(np.diag(means @ covariance @ means.T)))
    return np.array(taken), np.sqrt(np.mean(np.square(sigmas), 0))


@pytest.mark.xdist_group("varying DM")
def test_a_varying_dm_stays_in_the_toas_and_out_of_a_fits_errors(varying_dm):
    taken, over_error = varying_dm
    assert np.abs(taken).max() < 0.02
    assert over_error[:2] == pytest.approx(1, abs=0.25)


@pytest.mark.xdist_group("varying DM")
def test_a_varying_dm_hardly_raises_the_error_of_the_bands_mean(varying_dm):
    """It hides some of what the residuals could teach, so that error is cautious."""
    assert 0.6 < varying_dm[1][2] < 1.25


def test_one_model_of_the_real_event_does_about_as_well_as_one_for_each_band(shared):
    together, alone = across_three_bands()
    assert together.mean() < 1.15 * alone.mean()
    assert np.all(together < 0.4)
