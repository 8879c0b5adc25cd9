"""-p through the commands and the Python interface."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from support import (
    ARCHIVES,
    POLARISED,
    ROOT,
    TEMPLATE,
    edited,
    half_hours,
    rms,
    seconds_of,
    toa_lines,
    truth_residuals,
    with_components,
)

import pint_jitter as pj
from pint_jitter.simulation import expected_errors, simulate, simulate_archives
from pint_jitter.simulation.pulses import plan_archive

ERRORS = {"calibration_error": 0.01, "faraday_rad": 0.03, "rm": 30.0}
RECIPE = replace(POLARISED, polarisations=4, bins=128, channels=4, archives=4, subints=32, **ERRORS)
DIRECT = ("--reader", "direct")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return simulate_archives(RECIPE, tmp_path_factory.mktemp("known"))


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    return simulate_archives(replace(RECIPE, seed=1), tmp_path_factory.mktemp("fresh"))


@pytest.fixture(scope="module")
def stokes_model(files):
    path = files.template.with_name("model.fits")
    pj.train(files.archives, files.template, polarised=True, reader="direct").write(path)
    return path


@pytest.mark.parametrize("reader", ["pypulse", "direct"])
@pytest.mark.parametrize(
    ("name", "words", "most"),
    [
        ("matrix_gbt", "-s templates/gbt_J0337_stokes.std gbt_J0337.ar", 0.35),
        ("matrix_channels", "-P -s templates/parkes_J1644_stokes.std parkes_J1644_stokes.ar", 0.2),
    ],
)
def test_real_toas_are_pats(jpat, real, name, words, most, reader):
    ours = jpat("-p", "-f", "tempo2", "--reader", reader, *words.split()).out
    theirs = (real.parent / "pat" / f"{name}.tim").read_text()
    cells = [np.array([line.split() for line in toa_lines(text)]) for text in (ours, theirs)]
    assert np.array_equal(cells[0][:, [0, 1, 4]], cells[1][:, [0, 1, 4]])
    misses_us = 1e6 * (seconds_of(ours) - seconds_of(theirs)).astype(float)
    assert rms(misses_us / cells[1][:, 3].astype(float)) < most


def test_a_real_pulsar_with_no_jitter_takes_no_harm(real):
    pair = "gbt_J0337.ar", "templates/gbt_J0337_stokes.std"
    models = [pj.train(*pair, polarised=p, reader="direct") for p in (False, True)]
    plain, offered = (pj.measure(pair[0], m, reader="direct").to_table() for m in models)
    times = np.vander(plain["subint"], 4)
    left = [np.linalg.lstsq(times, table["shift"])[1] ** 0.5 for table in (plain, offered)]
    assert left[1] < 1.05 * left[0]


@pytest.mark.parametrize("jobs", ["", "F"])
def test_a_model_implies_p_and_reaches_the_bound(stokes_model, fresh, jobs):
    table = pj.measure(fresh.archives, stokes_model, jobs=jobs, reader="direct").to_table()
    misses = truth_residuals(table, fresh).reshape(128, -1).mean(1)
    assert rms(misses) < 1.25 * expected_errors(RECIPE).bound


def test_the_table_has_each_transformation(jpat, stokes_model, fresh, tmp_path):
    jpat(*DIRECT, "--model", stokes_model, "--table", tmp_path / "t.fits", fresh.archives[0])
    table, truth = Table.read(tmp_path / "t.fits"), plan_archive(replace(RECIPE, seed=1), 0)[0]
    assert np.mean(table["boost"], 0) == pytest.approx(truth.conditions.boost, abs=2e-3)
    turns = 2 * truth.conditions.rotation * (1400 / table["channel_mhz"]) ** 2
    assert np.abs(table["rotation"][:, 2] - turns).max() < 0.02


def test_every_mode_gives_the_same_bytes(jpat, stokes_model, files, fresh, tmp_path):
    words = *DIRECT, "--model", stokes_model, *fresh.archives
    expected = jpat(*words).out
    for more in (["--workers", 2], *2 * [["--cache", tmp_path]], ["-p", "--reader", "pypulse"]):
        assert jpat(*words, *more).out == expected
    with ThreadPoolExecutor(2) as pool:
        options = {"polarised": True, "reader": "direct", "executor": pool}
        assert pj.train(files.archives, files.template, **options).hash in expected


@pytest.mark.parametrize("options", [["--bands", 2], ["-F"]], ids=["sub-bands", "no template"])
def test_other_ways_to_train(command, files, fresh, tmp_path, options):
    template = ["-s", files.template] * ("-F" not in options)
    run = command(
        "train", "-p", *DIRECT, *template, *options, "-o", tmp_path / "m", *files.archives
    )
    assert "Polarisation helps" in " ".join(run.out.split())
    table = pj.measure(fresh.archives, tmp_path / "m", reader="direct").to_table()
    misses = truth_residuals(table, fresh).reshape(128, -1).mean(1)
    assert misses.std() < 1.4 * expected_errors(RECIPE).bound


def test_correcting_with_no_model_trains_first(files):
    options = {"template": files.template, "algorithm": "GTM", "reader": "direct"}
    table = pj.measure(files.archives, jobs="F", polarised=True, **options).to_table()
    assert rms(truth_residuals(table, files)) < 1.25 * expected_errors(RECIPE).bound


def test_scrunched_epochs_train_with_a_par_file(tmp_path):
    recipe = half_hours(RECIPE, archives=50, signal_us=0.5)
    files = simulate_archives(recipe, tmp_path)
    options = {"par": files.par, "polarised": True, "reader": "direct"}
    model = pj.train(files.archives, files.template, **options)
    table = pj.measure(files.archives, model, jobs="F", reader="direct").to_table()
    assert model.npol == 4
    assert truth_residuals(table, files).std() < 1.5 * expected_errors(recipe).bound


def test_every_kind_of_template_gives_the_same_toas(files, tmp_path):
    def shifts(template, **options):
        options |= {"template": template, "polarised": True, "reader": "direct"}
        return np.array(pj.measure(files.archives[0], **options).to_table()["shift"])

    stokes = simulate(replace(RECIPE, archives=1, subints=1)).template
    i, q, u, v = stokes
    np.save(tmp_path / "t.npy", stokes)
    for name, columns in (("iquv", stokes), ("aabb", np.array([i + q, i - q, u, v]) / 2)):
        np.savetxt(tmp_path / name, np.c_[np.zeros((128, 2)), np.arange(128), columns.T], "%.7g")
    expected = shifts(files.template)
    for template in (stokes, *(tmp_path / name for name in ("t.npy", "iquv", "aabb"))):
        assert shifts(template) == pytest.approx(expected, abs=5e-7)
    assert shifts(np.array(4 * [stokes]), per_channel=True) == pytest.approx(expected, abs=5e-7)


def test_what_lacks_four_polarisations_is_refused(jpat, files, stokes_model, model_file, tmp_path):
    np.savetxt(tmp_path / "t.txt", np.hanning(64) ** 9)
    for status, cause, words in (
        (1, f"{TEMPLATE}: has 1 polarisation", ["-p", "-s", TEMPLATE, files.archives[0]]),
        (1, "t.txt: has 1 polarisation", ["-p", "-s", tmp_path / "t.txt", files.archives[0]]),
        (1, f"{ARCHIVES[0]}: has 1 polarisation", ["--model", stokes_model, ARCHIVES[0]]),
        (1, "needs one trained with -p", ["-p", "--model", model_file, files.archives[0]]),
        (1, "SKW works on total intensity", ["-ASKW", "--model", stokes_model, files.archives[0]]),
        (2, "a job here sums", ["-p", "-jp", "-s", files.template, files.archives[0]]),
    ):
        run = jpat(*DIRECT, *words)
        assert (run.status, toa_lines(run.out), cause in run.err) == (status, [], True), run.err


def test_a_mirror_image_draws_a_warning(jpat, files, tmp_path):
    def reverse_v(hdus):
        hdus["SUBINT"].data["DATA"][:, 3] *= -1

    words = "-p", *DIRECT, "-s", files.template
    assert "mirror image" in jpat(*words, edited(files.archives[0], tmp_path / "a", reverse_v)).err
    assert "mirror image" not in jpat(*words, files.archives[0]).err


@pytest.mark.parametrize("fault", ["zero", "noise", "halved", "another shape"])
def test_a_bad_match_draws_a_warning_and_honest_errors(tmp_path, fault):
    def spoil(hdus):
        cross = hdus["SUBINT"].data["DATA"][:, 2:]
        scales = hdus["SUBINT"].data["DAT_SCL"].reshape(cross.shape[0], 4, -1)[:, 2:]
        if fault == "halved":
            scales /= 2
        elif fault == "another shape":
            cross[:] = np.roll(cross, 3, -1)
        else:
            noise = np.random.default_rng(0).normal(size=cross.shape) * cross[..., :20].std()
            cross[:] = noise * (fault == "noise")

    steady = with_components(POLARISED, modulation=0.0, jitter=0.0)
    made = simulate_archives(replace(steady, polarisations=4, archives=1, subints=32), tmp_path)
    options = {"template": made.template, "polarised": True, "reader": "direct"}
    with warnings.catch_warnings(action="error"):
        pj.measure(made.archives, **options)
    edited(made.archives[0], made.archives[0], spoil)
    with pytest.warns(pj.JitterWarning, match="no Jones matrix"):
        table = pj.measure(made.archives, **options).to_table()
    assert rms(truth_residuals(table, made) * 1e6 * table["period"] / table["error_us"]) < 1.5


def test_dead_cross_products_are_named(jpat, shared):
    folder = shared / "reports" / "dead-cross-products"
    run = jpat("-pR", "-s", folder / "template.std", folder / "data.ar")
    assert "dead cross products" in run.err
    shifts, errors = np.array([line.split()[3:5] for line in run.out.splitlines()], float).T
    assert rms(shifts / errors) < 1.5


def test_residuals_keep_four_polarisations(jpat, files, tmp_path):
    path = edited(files.archives[0], tmp_path / "a.ar", lambda hdus: None)
    assert jpat("-pb", *DIRECT, "-s", files.template, path).status == 0
    rows = fits.getdata(f"{path}.resid", "SUBINT")
    assert rows["DATA"].shape == (32, 4, 4, 128)
    assert np.max(rows["DAT_SCL"]) * 32500 < 0.1


def test_compare_predict_and_report_show_what_p_gains(command, files, stokes_model, tmp_path):
    def says(*words):
        return " ".join(command(*words).out.split())

    recipe = ROOT / "data" / "polarised.toml"
    assert "-p gains a further 83%" in says("predict", recipe, "--time", 1800)
    assert "Polarisation helps" in says("predict", stokes_model)
    assert "Polarisation helps" in says("compare", "-F", *DIRECT, *files.archives)
    assert "-p" not in says("compare", "-F", *DIRECT, *ARCHIVES)
    small = ("--set", "bins=128", "--set", "archives=2")
    assert "With -p: Rms" in says("compare", recipe, *small)
    command("report", "-o", tmp_path / "r.html", *DIRECT, stokes_model, files.archives[0])
    assert "Calibration error against date" in (tmp_path / "r.html").read_text()
