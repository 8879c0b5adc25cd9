"""Training on the data that releases keep: split files, scrunched epochs and par files."""

import io
from dataclasses import replace

import numpy as np
import pint.logging
import pytest
from pint.models import get_model
from pint.residuals import Residuals
from support import (
    ARCHIVES,
    POLARISED,
    TEMPLATE,
    across_halves,
    cut,
    edited,
    flags_of,
    half_hours,
    rms,
    toa_lines,
    truth_residuals,
)

import pint_jitter as pj
from pint_jitter.simulation import expected_errors, simulate_archives
from pint_jitter.simulation.pulses import plan_archive
from pint_jitter.simulation.theory import paper_recipe

pint.logging.setup(level="ERROR")
EPOCHS = half_hours(POLARISED, archives=100, calibration_error=0.01)
DIRECT = {"reader": "direct"}


def test_a_file_for_each_subintegration_in_any_order_trains_the_same_model(model, tmp_path):
    paths = sorted(path for archive in ARCHIVES for path in cut(archive, tmp_path, 1))
    split = pj.train(paths, TEMPLATE, **DIRECT)
    assert split.bands[0].training.observations.trained == 4
    whole, parts = (pj.measure(ARCHIVES[0], m).to_table() for m in (model, split))
    for column in ("jitcorr_us", "jiterr_us"):
        assert np.array(parts[column]) == pytest.approx(np.array(whole[column]), abs=1e-3)


def test_a_millisecond_pulsars_hour_gains_as_much_in_216_files(real):
    pair = real / "gbt_J2145.ar", real / "templates" / "gbt_J2145.std"
    ratio = across_halves(*pair, rows=1)
    assert ratio <= 0.86
    assert ratio == pytest.approx(across_halves(*pair, rows=108), abs=1e-3)


@pytest.mark.parametrize("options", [["-T", "-F"], ["-j", "FT"]])
def test_scrunching_in_time_trains_on_the_subintegrations(jpat, tmp_path, options):
    recipe = paper_recipe(2, 0.05, 0, bins=256, snr=200.0, channels=2, archives=30, subints=16)
    files = simulate_archives(recipe, tmp_path)
    run = jpat("-AGTM", *options, "-s", files.template, "--reader", "direct", *files.archives)
    rows = [flags_of(line) for line in toa_lines(run.out)]
    assert (run.status, len(rows)) == (0, 30)
    table = pj.measure(
        files.archives, template=files.template, algorithm="GTM", jobs="FT"
    ).to_table()
    corrections = [float(row["jitcorr"]) for row in rows]
    assert np.array(table["jitcorr_us"]) == pytest.approx(corrections, abs=1e-5)
    left = truth_residuals(table, files) * 1e6 * table["period"]
    whole = replace(recipe, pulses=16 * recipe.pulses, snr=4 * recipe.snr)
    assert rms(left) < 1.4 * 1e6 * recipe.period_s * expected_errors(whole).bound
    assert 0.6 < rms(left / table["error_us"]) < 1.4


def test_no_scrunched_toa_is_corrected_by_a_model_that_saw_it(tmp_path):
    recipe = paper_recipe(2, 0.05, 0.3, archives=5, subints=20)
    files = simulate_archives(recipe, tmp_path)

    def swap(hdus):
        """One pulse early and one late, which spoils the couplings but hardly moves the sum."""
        samples = hdus["SUBINT"].data["DATA"]
        samples[9], samples[10] = np.roll(samples[9], 1, -1), np.roll(samples[10], -1, -1)

    def corrections():
        toas = pj.measure(files.archives, template=files.template, algorithm="GTM", jobs="T")
        return np.array(toas.to_table()["jitcorr_us"])

    before = corrections()
    edited(files.archives[2], files.archives[2], swap)
    change = np.abs(corrections() - before)
    assert change[2] < 0.2 * rms(np.delete(change, 2))


def test_a_lone_observation_that_is_scrunched_keeps_its_plain_toa(jpat, tmp_path):
    files = simulate_archives(paper_recipe(2, 0.05, 0, bins=256, subints=64), tmp_path)
    run = jpat("-AGTM", "-T", "-s", files.template, *files.archives)
    assert float(flags_of(toa_lines(run.out)[0])["jitcorr"]) == 0
    assert "no model could be trained without it" in run.err


@pytest.fixture(scope="module")
def epochs(tmp_path_factory):
    return simulate_archives(EPOCHS, tmp_path_factory.mktemp("epochs"))


def test_scrunched_epochs_without_a_par_file_name_the_option(command, epochs, tmp_path):
    run = command("train", "--reader", "direct", "-o", tmp_path / "m", *epochs.archives)
    assert (run.status, run.out) == (1, "")
    assert "scrunched in time" in run.err
    assert "--par" in run.err


def test_a_par_file_or_a_pint_model_trains_a_model_that_needs_neither(command, epochs, tmp_path):
    options = "-s", epochs.template, "--par", epochs.par, "--reader", "direct"
    run = command("train", *options, "-o", tmp_path / "m", *epochs.archives)
    assert (run.status, run.err) == (0, "")
    assert "Use the correction: it lowers the scatter of held-out observations" in run.out
    given = get_model(epochs.par)
    text = given.as_parfile(include_info=False)
    model = pj.train(epochs.archives[::-1], epochs.template, par=given, **DIRECT)
    assert model.hash == pj.read_model(tmp_path / "m").hash
    assert given.as_parfile(include_info=False) == text

    fresh = simulate_archives(replace(EPOCHS, seed=1), tmp_path / "fresh")
    table = pj.measure(fresh.archives, tmp_path / "m", **DIRECT).to_table()
    left = truth_residuals(table, fresh)
    assert rms(left) < 1.3 * expected_errors(EPOCHS).bound
    assert 0.8 < rms(left * 1e6 * table["period"] / table["error_us"]) < 1.25


def test_a_dm_variation_survives_among_channels_jumps_and_gaps(tmp_path):
    band = {"channels": 8, "dm": 30.0, "dm_variation": 3e-3, "scintillation": 0.3}
    recipe = replace(EPOCHS, archives=160, snr=EPOCHS.snr / 8**0.5, **band)
    files = simulate_archives(recipe, tmp_path)

    def other_back_end(hdus):
        hdus[0].header["BACKEND"] = "NEW"
        hdus[0].header["STT_OFFS"] += 1e-3

    for path in files.archives[::3]:
        edited(path, path, other_back_end)
    kept = files.archives[:50] + files.archives[80:]
    par = get_model(io.StringIO(files.par.read_text() + "JUMP -be NEW -0.001\n"))
    toas = pj.measure(kept, pj.train(kept, files.template, par=par, **DIRECT), **DIRECT)
    table, bound = toas.to_table(), expected_errors(recipe).bound
    found = Residuals(toas.to_pint(par), par, subtract_mean=False).phase_resids.value
    found = found.astype(float).reshape(-1, 8)

    steady = plan_archive(replace(recipe, dm_variation=0.0), 0)[0].delays
    truth = [plan_archive(recipe, files.archives.index(path))[0].delays - steady for path in kept]
    assert np.polyfit(np.ravel(truth), found.ravel(), 1)[0] == pytest.approx(1, abs=0.03)
    weights = np.reshape(table["error_us"], (-1, 8)) ** -2
    assert np.std(np.average(found - truth, 1, weights)) < 1.3 * bound


def test_real_parkes_epochs_train_on_a_tempo2_par_file_and_take_no_harm(real, offline_pint):
    template, par = real / "templates" / "parkes_J1643.std", offline_pint / "J1643-1224.par"
    model = pj.train(sorted(real.glob("parkes/*")), template, par=par, **DIRECT)
    observations = model.bands[0].training.observations
    assert observations.trained > 90
    assert observations.gain[0] < 1.01
