"""The release in data/small_release, as a reviewer and the real programs downstream see it."""

import hashlib
import re
import subprocess
from pathlib import Path

import pytest
from releases import EVENT, GAINS, NO_GAIN, SMALL, assert_as_expected, lines, refitted, summary
from support import ROOT

import pint_jitter as pj

# The fixture is slow, so one worker takes all of these.
pytestmark = pytest.mark.xdist_group("example")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    release = pj.release(SMALL / "release.toml", folder)
    assert release.ok
    return folder, {pulsar.name: pulsar for pulsar in release.pulsars}


def test_corrected_toas_are_released_where_they_gain(made):
    folder, pulsars = made
    for name, kind in (GAINS, "corrected"), (NO_GAIN, "plain"), (EVENT, "corrected"):
        assert {g.name: g.released for g in pulsars[name].groups} == {
            "L_1400": kind,
            "UHF_820": kind,
        }
        assert lines(folder, "", name) == lines(folder, f".{kind}", name)
        assert lines(folder, ".plain", name) != lines(folder, ".corrected", name)
    assert all("verdict is against" in group.reason for group in pulsars[NO_GAIN].groups)
    for name in GAINS, EVENT:
        fits = pulsars[name].fits
        for plain, corrected in zip(fits["plain"].groups, fits["corrected"].groups, strict=True):
            assert corrected.rms_us < 0.7 * plain.rms_us
            assert 0.6 < corrected.over_error < 1.4


def test_every_signal_survives_and_only_an_orbit_gets_an_orbital_one(made):
    for name, orbital in (GAINS, ["orbital"]), (EVENT, []):
        for group in made[1][name].groups:
            signals = [found.signal for found in group.injections]
            assert signals == ["background", "annual", *orbital, "dm"]
            assert all(abs(found.recovered - 1) < 0.15 for found in group.injections)
    assert made[1][GAINS].groups[0].injections[2].period_days == pytest.approx(12.3)


def test_the_fit_finds_the_true_orbit(made):
    found = {each.name: each for each in made[1][GAINS].fits["released"].parameters}
    plain = {each.name: each for each in made[1][GAINS].fits["plain"].parameters}
    for name, truth in ("A1", 1e-4), ("PB", 12.3), ("TASC", 58000):
        assert abs(float(found[name].value) - truth) < 3 * found[name].error < 2 * plain[name].error


def test_the_record_has_every_checksum(made):
    folder, pulsars = made
    for pulsar in pulsars.values():
        files = [(SMALL, file) for file in (pulsar.par, *pulsar.archives)]
        own = (file for group in pulsar.groups for file in (group.template, group.model))
        files += [(folder / pulsar.name, file) for file in (*pulsar.files, *own)]
        for base, file in files:
            assert hashlib.sha256((base / file.name).read_bytes()).hexdigest() == file.sha256
        assert len(pulsar.archives) * 4 == len(lines(folder, "", pulsar.name)) == 320


def test_the_manual_has_every_key_of_the_summary(made):
    def keys(value):
        if isinstance(value, dict):
            yield from value
            value = [v for key, v in value.items() if key not in ("software", "skipped")]
        for each in value if isinstance(value, list) else ():
            yield from keys(each)

    manual = (ROOT / "docs" / "release-files.md").read_text()
    assert {key for key in keys(summary(made[0])) if f"`{key}`" not in manual} == set()


def test_the_pages_need_nothing_outside_the_folder_and_have_one_unit(made):
    pages = list(made[0].rglob("*.html"))
    assert len(pages) == 1 + 3 * 3
    for page in pages:
        text = re.sub(r'src="data:[^"]*"', "", page.read_text())
        for target in re.findall(r'(?:src|href)="([^"]*)"', text):
            assert (page.parent / target.replace("%2B", "+")).is_file()
        assert not re.findall(r"<script|url\(|\d (?:ns|us)\b|\((?:ns|us)\)", text)
        assert str(made[0]) not in text


def test_pint_fits_the_files_as_they_are(made, tmp_path):
    stem, names = made[0] / GAINS / GAINS, ["F0", "F1", "DM", "DM1", "PB", "A1", "TASC"]
    words = ["pint-jitter", "pint", "pintempo", "--gls", "--outfile", tmp_path / "new.par"]
    subprocess.run([*words, f"{stem}.par", f"{stem}.tim"], check=True, capture_output=True)
    ratios, moves = refitted(Path(f"{stem}.par"), tmp_path / "new.par", names)
    assert ratios == pytest.approx(1, abs=0.01)
    assert moves == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("name", [GAINS, NO_GAIN, EVENT])
def test_tempo2_agrees_with_pint_as_the_summary_expects(made, tempo2, name):
    stem, expected = made[0] / name / name, made[1][name].tempo2
    ratios, moves = assert_as_expected(stem, tempo2(stem), expected)
    assert ratios == pytest.approx(1, abs=0.1)
    assert moves == pytest.approx(0, abs=0.5)
