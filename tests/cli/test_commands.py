import re
import subprocess

import numpy as np
import pytest
from astropy.table import Table
from support import ARCHIVES, ROOT, TEMPLATE, flags_of, toa_lines

import pint_jitter as pj
from pint_jitter.studies.paper import redraw

RECIPE = ROOT / "data" / "two_components.toml"


def number(text, label):
    return float(re.search(rf"^{re.escape(label)}\s+(\S+)", text, re.M)[1])


def test_the_demo_recovers_its_signal(tmp_path):
    run = subprocess.run(["pint-jitter", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    plain, corrected = (
        [
            float(word)
            for word in re.search(rf"^{name} (.*)", run.stdout, re.M)[1].replace("±", "").split()
        ]
        for name in ("plain", "corrected")
    )
    assert corrected[0] < 0.4 * plain[0]
    assert 0.8 < corrected[1] < 1.2 < plain[1]
    assert abs(corrected[2] - 1) < 3 * corrected[3]
    assert (tmp_path / "pint-jitter-demo" / "demo.png").stat().st_size > 10_000


def test_train_reports_the_gain_and_goes_on_past_a_bad_file(command, tmp_path, model):
    run = command(
        "train", ARCHIVES[0], "-s", TEMPLATE, "-o", tmp_path / "m", *ARCHIVES[1:], "gone.ar"
    )
    assert (run.status, run.err.count("gone.ar")) == (1, 1)
    assert re.search(r"scatter ratio 0\.\d+ ± 0\.\d+", run.out)
    assert re.search(r"\d us per pulse, [\d.]+ us per hour", run.out)
    assert pj.read_model(tmp_path / "m").hash == model.hash


def test_train_refuses_too_little_data(command, tmp_path):
    run = command("train", "-o", tmp_path / "m", ARCHIVES[0])
    assert run.status == 1
    assert "24 of 24 are usable, and at least 30 are needed" in run.err
    assert not (tmp_path / "m").exists()


def test_predict_from_a_recipe(command):
    out = command("predict", RECIPE).out
    # For two equal components: amplitude jitter, and phase jitter that averages over both.
    sigma = 0.05 / 2.35482
    overlap = 0.05**2 / (2 * sigma**2 * (1 + 0.1**2))
    amplitude = 0.05 / (np.exp(overlap / 2) + 1 - overlap)
    jitter = 1e6 * np.sqrt((amplitude**2 + 2 * (0.1 * sigma) ** 2) / 2000)
    assert number(out, "Jitter, multi-component formula") == pytest.approx(jitter, rel=1e-3)
    assert number(out, "Jitter, projection formula") == pytest.approx(jitter, rel=0.02)
    assert number(out, "TOA error with correction (the bound)") == pytest.approx(67, rel=0.02)
    longer = command("predict", RECIPE, "--time", 500).out
    for label in ("Radiometer error", "TOA error without correction"):
        assert number(longer, label) == pytest.approx(number(out, label) / 10, rel=1e-3)


def test_a_model_predicts_what_its_recipe_does(command, model_file):
    asked = ("--snr", 100, "--time", 20)
    theory, measured = (
        command("predict", s, *asked).out for s in (ROOT / "data/example.toml", model_file)
    )
    for label in (
        "Radiometer error",
        "TOA error without correction",
        "TOA error with correction (the bound)",
    ):
        assert number(measured, label) == pytest.approx(number(theory, label), rel=0.2)
    assert float(re.search(r"S/N (\S+)", command("predict", model_file).out)[1]) == pytest.approx(
        300, rel=0.1
    )


def test_compare_on_a_recipe_and_on_its_arrays(command, tmp_path):
    small = ("--set", "bins=256", "--set", "snr=400")
    out = command("compare", RECIPE, *small).out
    assert number(out, "GTM") == pytest.approx(number(out, "Bound"), rel=0.1)
    assert command("simulate", RECIPE, *small, "-o", tmp_path / "a.npz").status == 0
    np.save(tmp_path / "a.npy", np.load(tmp_path / "a.npz")["profiles"])
    held_out = command("compare", tmp_path / "a.npy").out
    for method in ("Fixed", "SKW", "PCR", "GML", "GTM"):
        assert number(held_out, method) == pytest.approx(number(out, method), rel=0.15)


def test_the_papers_figures_are_redrawn(tmp_path):
    lines = list(redraw(tmp_path, points=1, profiles=64))
    assert len(list(tmp_path.glob("*.png"))) == 4
    assert sum(line.startswith(("| 2 |", "| 3 |")) for line in lines) == 6


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_jpat_saves_a_table_with_amplitudes(jpat, tmp_path, model_file, suffix):
    run = jpat("--model", model_file, "--table", tmp_path / f"t.{suffix}", *ARCHIVES[:2])
    table = Table.read(tmp_path / f"t.{suffix}")
    written = [float(flags_of(line)["jitcorr"]) for line in toa_lines(run.out)]
    assert np.array(table["jitcorr_us"]) == pytest.approx(written, abs=1e-5)
    assert abs(np.corrcoef(table["amplitudes"][:, 0], written)[0, 1]) > 0.95
    assert table["error_us"].unit == "us"


@pytest.mark.parametrize(
    "words",
    [
        ["predict", "gone.toml"],
        ["predict", ARCHIVES[0]],
        ["report", TEMPLATE],
        ["simulate", RECIPE, "--set", "bins=x", "-o", "unused"],
        ["ecorr", RECIPE],
        ["train", "-o", "/no/such/folder/m.fits", ARCHIVES[0]],
        ["compare", RECIPE, "-F"],
    ],
)
def test_bad_input_gets_one_line(command, words):
    run = command(*words)
    assert run.status in (1, 2)
    assert re.fullmatch("pint-jitter: error: .*\n", run.err)
