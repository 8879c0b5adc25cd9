import io
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from support import (
    ARCHIVES,
    TEMPLATE,
    edited,
    flags_of,
    rms,
    toa_lines,
    truth_residuals,
    with_header,
)

import pint_jitter as pj
from pint_jitter.pipeline.pairing import same_pulsar
from pint_jitter.pipeline.training import reduction
from pint_jitter.simulation import expected_errors, simulate_archives
from pint_jitter.simulation.theory import paper_recipe

SMALL = paper_recipe(2, 0.05, 0, bins=256, snr=400.0)


def scatter(model, files):
    table = pj.measure(files.archives, model, reader="direct").to_table()
    residuals = truth_residuals(table, files)
    return rms(residuals), rms(residuals * 1e6 * table["period"] / table["error_us"])


@pytest.mark.parametrize("case", [(2, 0.05, 0), (2, 0.03, 0.1), (3, 0.05, 0), (3, 0.07, 0.3)])
def test_the_commands_reach_the_bound_on_longer_subintegrations(command, jpat, tmp_path, case):
    recipe = paper_recipe(*case, archives=8, subints=64, offset_turns=0.1, drift_turns=0.003)
    known = simulate_archives(recipe, tmp_path / "known")
    longer = replace(recipe, pulses=4000, snr=2000.0, subints=192, seed=1)
    timed = simulate_archives(longer, tmp_path / "timed")
    assert command("train", "-s", known.template, "-o", tmp_path / "m", *known.archives).status == 0
    assert (
        jpat("--model", tmp_path / "m", "--table", tmp_path / "t.fits", *timed.archives).err == ""
    )
    table = Table.read(tmp_path / "t.fits")
    residuals = truth_residuals(table, timed)
    assert rms(residuals) < 1.10 * expected_errors(longer).bound
    assert 0.88 < rms(residuals * 5000 / table["error_us"]) < 1.12
    if case == (2, 0.05, 0):
        assert rms(residuals) < 0.1 * rms(residuals - table["jitcorr_us"] / 5000)


@pytest.mark.parametrize(
    ("words", "limit"),
    [
        ("pushchino_B0834.npy", 0.75),
        ("-j|T x4|-s|templates/wsrt_B1839.std|wsrt_B1839.ar", 0.85),
        ("-F|-s|templates/iar_J0738.std|iar_J0738.ar", 0.95),
        ("-s|templates/iar_J0738.std|iar_J0738.ar", 0.95),
        ("-s|templates/gbt_J2145.std|gbt_J2145.ar", 0.86),
        ("-s|templates/gbt_J0337.std|gbt_J0337.ar", 1.02),
        ("-F|-s|templates/iar_J0437.std|iar_J0437.ar", 1.02),
        ("iar_J0437.ar", 1.02),
    ],
)
def test_held_out_gains_on_real_pulsars(command, real, words, limit):
    out = command("compare", *words.split("|")).out
    assert float(re.search(r"^GTM .* (\S+) ±", out, re.M)[1]) <= limit


def test_a_drifting_pulsar_fails_the_scaling_test(real):
    model = pj.train("wsrt_B1839.ar", "templates/wsrt_B1839.std", jobs="T x4")
    assert "does NOT average down" in model.summary()
    with pytest.warns(pj.JitterWarning, match="train on sub-integrations as long as these"):
        pj.measure("wsrt_B1839.ar", model, jobs="T x16")


def test_training_on_the_fly_reaches_the_bound_with_one_zero_point(tmp_path):
    files = simulate_archives(replace(SMALL, archives=4, subints=128), tmp_path)
    table = pj.measure(files.archives, template=files.template, algorithm="GTM").to_table()
    assert rms(truth_residuals(table, files)) < 1.15 * expected_errors(SMALL).bound


def test_no_toa_is_corrected_by_couplings_fitted_to_itself(tmp_path):
    """Delaying a training TOA changes the couplings, but not those that correct its own block."""
    files = simulate_archives(paper_recipe(2, 0.05, 0.3, bins=2048, subints=60), tmp_path)

    def delay(hdus):
        samples = hdus["SUBINT"].data["DATA"]
        samples[31] = np.roll(samples[31], 1, -1)

    moved = edited(files.archives[0], tmp_path / "moved.ar", delay)
    before, after = (
        pj.measure(
            [path, shutil.copy(path, tmp_path / "copy.ar")],
            template=files.template,
            algorithm="GTM",
        ).to_table()["jitcorr_us"]
        for path in (files.archives[0], moved)
    )
    change = np.abs(after - before)[:60]
    assert change[30:36].max() < 0.2 * rms(change)  # The trend and the mean profile are shared.
    assert np.array_equal(after[:60], after[60:])


def test_a_sample_of_many_subintegrations_serves_for_the_jitter(tmp_path, monkeypatch):
    recipe = paper_recipe(3, 0.05, 0.1, bins=256, snr=100.0, archives=12, subints=100)
    known = simulate_archives(replace(recipe, offset_turns=0.1), tmp_path / "known")
    timed = simulate_archives(replace(recipe, seed=1), tmp_path / "timed")
    monkeypatch.setattr(reduction, "_SAMPLE_PROFILES", (600, 600))
    model = pj.train(known.archives, known.template, reader="direct")
    training = model.bands[0].training
    assert (training.subints.given, len(training.subints.times), len(model.files)) == (
        1200,
        600,
        12,
    )
    assert training.observations.trained == 12
    found, honesty = scatter(model, timed)
    assert found < 1.08 * expected_errors(recipe).bound
    assert 0.85 < honesty < 1.15


def test_copies_beyond_the_sample_count_once_and_never_correct_each_other(tmp_path, monkeypatch):
    files = simulate_archives(replace(SMALL, archives=8, subints=32), tmp_path)
    monkeypatch.setattr(reduction, "_SAMPLE_PROFILES", (64, 64))
    copies = [with_header(path, f"{path}.copy", OBSERVER="x") for path in files.archives]
    both = [*files.archives, *copies]
    census = pj.train(both, files.template, reader="direct").bands[0].training.subints
    assert (census.given, len(census.times)) == (256, 64)
    table = pj.measure(both, template=files.template, algorithm="GTM", reader="direct").to_table()
    assert np.array_equal(table["jitcorr_us"][:256], table["jitcorr_us"][256:])
    # TOAs that a model without their own block corrected carry no amplitudes.
    assert np.isnan(table["amplitudes"][:, 0]).sum() == 2 * 64


def slower(hdus):
    hdus["SUBINT"].data["PERIOD"] *= 1.5


@pytest.mark.parametrize(
    "change", [lambda hdus: hdus[0].header.update(SRC_NAME="B1937+21"), slower]
)
def test_two_pulsars_make_no_model(command, jpat, tmp_path, change):
    paths = [edited(ARCHIVES[0], tmp_path / "other.ar", change), *ARCHIVES[1:]]
    for run in (
        command("train", "-o", tmp_path / "m", *paths),
        jpat("-AGTM", "-s", TEMPLATE, *paths),
    ):
        assert (run.status, run.out) == (1, "")
        assert "other.ar is of" in run.err
        assert "a model for each pulsar" in run.err
    assert not (tmp_path / "m").exists()


def test_a_nickname_is_only_a_warning(tmp_path):
    paths = [with_header(ARCHIVES[0], tmp_path / "a.ar", SRC_NAME="Crab"), *ARCHIVES[1:]]
    with pytest.warns(pj.JitterWarning, match="it is of Crab"):
        assert pj.train(paths, reader="direct").pulsar == "J0100+0100"


def test_epochs_joined_in_one_file_keep_their_own_offsets(tmp_path):
    files = simulate_archives(replace(SMALL, subints=200), tmp_path)

    def spread(hdus):
        rows = hdus["SUBINT"].data
        for epoch, bins in enumerate(np.random.default_rng(0).integers(-3, 4, 10)):
            own = slice(20 * epoch, 20 * epoch + 20)
            rows["OFFS_SUB"][own] += 864000 * epoch
            rows["DATA"][own] = np.roll(rows["DATA"][own], bins, -1)

    model = pj.train(edited(files.archives[0], tmp_path / "joined.ar", spread), files.template)
    assert model.bands[0].training.gain[0] < 0.1


@pytest.mark.parametrize(("jitter_bands", "low", "high"), [(1, 0.8, 1.0), (2, 0.0, 0.2)])
def test_sub_bands_correct_their_own_jitter(tmp_path, jitter_bands, low, high):
    recipe = paper_recipe(2, 0.05, 0.1, bins=128, snr=200.0, channels=8, jitter_bands=jitter_bands)
    known = simulate_archives(recipe, tmp_path / "known")
    timed = simulate_archives(replace(recipe, seed=1, channels=4, bins=256), tmp_path / "timed")
    model = pj.train(known.archives, known.template, bands=2)
    assert low <= model.band_correlation <= high
    table = pj.measure(timed.archives, model).to_table()
    residuals = truth_residuals(table, timed) * 5000
    assert list(table["band"][:4]) == [0, 0, 1, 1]
    assert rms(residuals) < 0.25 * rms(residuals - table["jitcorr_us"])
    assert 0.85 < rms(residuals / np.hypot(table["error_us"], table["jiterr_us"])) < 1.15


def test_a_channel_template_sets_each_channels_zero_point(tmp_path):
    profile = pj.train(ARCHIVES, TEMPLATE).template.profiles[0]
    portrait = np.array([np.roll(profile, bins) for bins in (0, 1, 2, 3)])
    model = pj.train(ARCHIVES, portrait, per_channel=True)
    corrected = pj.measure(ARCHIVES, model).to_table()
    plain = pj.measure(ARCHIVES, template=portrait, per_channel=True, algorithm="FDM").to_table()
    undone = corrected["shift"] - corrected["jitcorr_us"] / 5000
    assert np.array(undone) == pytest.approx(np.array(plain["shift"]), abs=1e-12)
    assert np.abs(np.reshape(corrected["jitcorr_us"], (-1, 4)).mean(0)).max() < 0.8
    assert corrected["trusted"].all()


def test_a_fallback_is_announced(jpat, tmp_path, model_file):
    def echo(hdus):
        samples = hdus["SUBINT"].data["DATA"]
        samples[3] = 0.9 * samples[3] + 0.1 * np.roll(samples[3], 20, -1)

    run = jpat("--model", model_file, edited(ARCHIVES[0], tmp_path / "a.ar", echo))
    flags = [flags_of(line) for line in toa_lines(run.out)[::4]]
    assert [row["jitalg"] for row in flags] == ["GTM"] * 3 + ["FDM"] + ["GTM"] * 20
    assert float(flags[3]["jitmisfit"]) > 6
    assert float(flags[3]["jitcorr"]) == 0
    assert float(flags[3]["jiterr"]) > 4 * float(flags[2]["jiterr"])
    assert "a.ar: 1 sub-integration (3) outside the model" in run.err


def test_errors_that_are_mostly_an_allowance_draw_a_warning(jpat, tmp_path):
    faint = paper_recipe(2, 0.05, 0, bins=256, snr=50.0, subints=192, seed=2)
    known = simulate_archives(faint, tmp_path / "known")
    bright = simulate_archives(replace(faint, snr=1000.0, subints=8), tmp_path / "bright")
    pj.train(known.archives, known.template, reader="direct").write(tmp_path / "m")
    assert "far brighter than the training" in jpat("--model", tmp_path / "m", *bright.archives).err
    assert jpat("--model", tmp_path / "m", *known.archives).err == ""


def test_python_reports_failures_as_warnings_and_values(model):
    with pytest.warns(pj.JitterWarning, match="gone.ar"):
        toas = pj.measure([ARCHIVES[0], "gone.ar"], model)
    assert (len(toas), [failure.name for failure in toas.failures]) == (96, ["gone.ar"])
    with pytest.warns(pj.JitterWarning), pytest.raises(pj.JitterError, match="no such file"):
        pj.measure("gone.ar", model)
    with pytest.raises(pj.JitterError, match="must be a path"):
        pj.measure([io.BytesIO()], model)


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("PSR_0738-4042", "J0738-4042", True),
        ("0337+17", "J0337+1715", True),
        ("B1855+09", "J1857+0943", True),
        ("", "J1857+0943", True),
        ("J1909-3744", "J1910-3744", False),
        ("J0711-6830", "J0711+0931", False),
    ],
)
def test_names_of_one_pulsar(first, second, same):
    assert same_pulsar(first, second) == same_pulsar(second, first) == same
