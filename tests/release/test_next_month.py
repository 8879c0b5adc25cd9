"""A release that is run again, with new archives, other settings or --retrain."""

import os
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from releases import GAINS, add, archives, contents, lines, project, summary
from support import delayed, edited, flags_of, rewrite_profiles, seconds_of

import pint_jitter as pj
from pint_jitter.pipeline.listener import Listener
from pint_jitter.release import folder as folder_module
from pint_jitter.release import timing, training

pytestmark = pytest.mark.xdist_group("next month")
OLD, NEW = archives()[:34], archives()[34:]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    (pulsar,) = pj.release(project(folder, OLD), folder / "out").pulsars
    assert pulsar.groups[0].released == "corrected"
    return folder


@pytest.fixture
def here(first, tmp_path):
    return shutil.copytree(first, tmp_path / "moved")


@pytest.fixture
def again(here, command):
    return lambda *words: command("release", here / "release.toml", "-o", here / "out", *words)


@pytest.fixture
def timed(monkeypatch):
    """The names of the archives that a run times for their lines."""
    names, original = [], timing.time_one
    monkeypatch.setattr(timing, "time_one", lambda *a: names.append(a[0].name) or original(*a))
    return names


def test_with_nothing_new_nothing_changes(first, here, again, timed):
    assert again().status == again("--retrain").status == 0
    assert timed == []
    assert contents(here / "out") == contents(first / "out")


def test_new_archives_alone_are_timed_and_earlier_lines_stay(first, here, again, timed):
    add(here, NEW, prefix="0")
    (notes := here / "out" / GAINS / "notes.txt").write_text("A reviewer's.")
    run = again()
    assert (run.status, "warning" in run.err) == (0, False)
    assert timed == [f"data/0{path.name}" for path in NEW]
    for kind in "", ".plain", ".corrected":
        assert lines(here / "out", kind)[: -4 * len(NEW)] == lines(first / "out", kind)
    assert notes.read_text() == "A reviewer's."


def test_new_data_that_do_not_fit_the_model_are_reported(here, again):
    for path in add(here, NEW):
        rewrite_profiles(path, lambda profiles: 0.8 * profiles + 0.2 * delayed(profiles, 0.3))
    assert "the new data of L_1400 no longer fit its model: 24 of 24" in again().err


def test_changed_and_missing_archives_are_named(first, here, again, timed):
    changed, gone = (here / "data" / path.name for path in OLD[:2])
    edited(changed, changed, lambda hdus: hdus["SUBINT"].data["DAT_WTS"][0].put(0, 0))
    gone.unlink()
    run = again()
    assert f"the archive data/{changed.name} has changed" in run.err
    assert f"the archive data/{gone.name} is gone" in run.err
    assert timed == [f"data/{changed.name}"]
    assert lines(here / "out")[3:] == lines(first / "out")[8:]


def test_a_setting_that_would_move_toas_needs_retraining(first, here, again):
    project(here, [], 'jobs = "F"')
    run = again()
    assert run.status == 1
    assert "the setting jobs of L_1400 has changed" in run.err
    assert "--retrain" in run.err
    assert contents(here / "out" / GAINS) == contents(first / "out" / GAINS)


def test_new_flags_are_said_and_move_no_toa(first, here, again):
    project(here, [], 'flags = "-pta NEW"')
    assert "the setting flags of L_1400 has changed" in again().err
    assert [line.replace(" -pta NEW", "") for line in lines(here / "out")] == lines(first / "out")
    assert all(" -pta NEW" in line for line in lines(here / "out"))


def test_flags_follow_the_date_and_the_back_end(first, here, again, timed):
    rules = '[[flag_rule]]\nbackend = "pj"\nfrom = 2019-01-01\nflags = "-sys late -j B"\n'
    rules += '[[pulsar.flag_rule]]\nbackend = "other"\nflags = "-sys other"\n'
    project(here, [], 'flags = "-sys early -j A"')
    again()
    project(here, [], f'flags = "-sys early -j A"\n{rules}')
    timed.clear()
    run = again()
    assert "pulsar[1].flag_rule[1] selects no archive" in run.err
    late = {line.split()[0] for line in lines(here / "out") if float(line.split()[2]) > 58484}
    assert set(timed) == late
    assert 0 < len(late) < len(OLD)
    assert "have changed, and so have their lines" in run.err
    for line, before in zip(lines(here / "out"), lines(first / "out"), strict=True):
        flags = " -sys late -j A -j B" if line.split()[0] in late else " -sys early -j A"
        assert line.replace(flags, "") == before


def test_a_new_cut_moves_no_other_toa_and_is_forgotten_on_retraining(first, here, again):
    (here / "cuts.txt").write_text(f"{OLD[0].name} # rain\n{OLD[1].name} chan 0 # radar")
    project(here, [], 'cuts = "cuts.txt"')
    said = again().err
    assert f"data/{OLD[0].name} is cut, so its TOAs are taken out" in said
    assert f"the cuts of data/{OLD[1].name} have changed" in said
    assert lines(here / "out")[3:] == lines(first / "out")[8:]
    add(here, NEW[:1])
    assert again().err.count(f"learned from data of data/{OLD[0].name}, data/{OLD[1].name}") == 1
    assert "learned from" not in again("--retrain").err
    model = pj.read_model(here / "out" / GAINS / "groups" / "L_1400.model.fits")
    assert f"data/{OLD[0].name}" not in model.files


def test_a_new_par_file_and_an_edited_tim_file_move_no_toa(first, here, again):
    (par := here / "pulsar.par").write_text(par.read_text() + "F2 0 1\n")
    (here / "out" / GAINS / f"{GAINS}.plain.tim").write_text("FORMAT 1\n")
    run = again()
    assert "the par file pulsar.par has changed" in run.err
    assert "plain.tim was edited" in run.err
    assert all(lines(here / "out", kind) == lines(first / "out", kind) for kind in ("", ".plain"))
    assert "\nF2 " in (here / "out" / GAINS / f"{GAINS}.par").read_text()


def test_archives_that_move_keep_their_lines_and_their_zeros(first, here, again, timed):
    (here / "data").rename(here / "2026")
    (path := here / "release.toml").write_text(path.read_text().replace("data/", "*/"))
    assert "some archives have moved" in again().err
    assert timed == []
    assert lines(here / "out") == [f"2026{line[4:]}" for line in lines(first / "out")]
    (here / "2026").rename(here / "older")
    add(here, NEW)
    assert again("--retrain").status == 0
    assert abs(summary(here / "out")["pulsars"][0]["groups"][0]["moved"]["median_us"]) < 0.01


def test_a_par_file_that_stops_connecting_keeps_the_last_release(first, here, again):
    add(here, NEW)
    text, folder = (here / "pulsar.par").read_text(), here / "out" / GAINS
    (here / "pulsar.par").write_text(text.replace("200 1", "200.0000001234 1"))
    assert again().status == again().status == 1
    before, after = contents(first / "out" / GAINS), contents(folder)
    changed = {name for name in after if after[name] != before.get(name)}
    assert changed == {"index.html", "summary.json", f"{GAINS}.unfitted.tim"}
    assert after["index.html"].count(b"does not phase-connect") == 1
    assert after["index.html"].endswith(before["index.html"][-9000:])
    plain = lines(here / "out", ".unfitted")
    (here / "pulsar.par").write_text(text)
    assert again().status == 0
    assert lines(here / "out", ".plain") == plain
    assert contents(folder).keys() == before.keys()


def test_no_file_of_the_users_is_lost(here, again):
    folder = here / "out" / GAINS
    added = ["groups/L_1400.model.fits.bak", "groups/L_1400.notes.txt", f"{GAINS}.par.kept"]
    edits = {f"{GAINS}.par": f"{GAINS}.par.kept1", f"{GAINS}.tim": f"{GAINS}.tim.kept"}
    for name in (*added, *edits):
        (folder / name).write_text(f"My {name}")
    add(here, NEW[:1])
    assert f"it is kept as {GAINS}.tim.kept" in again().err
    assert again("--retrain").status == 0
    for name in (*added, *edits):
        assert (folder / edits.get(name, name)).read_text() == f"My {name}"


@pytest.mark.parametrize("name", ["index.html", "summary.json"])
def test_a_front_page_or_record_of_the_users_stops_the_run(here, again, name):
    (here / "out" / name).write_text("[" * 5000)
    before, run = contents(here / "out"), again()
    assert (run.status, f"{name}: is not as a release wrote it" in run.err) == (1, True)
    assert contents(here / "out") == before


def test_a_folder_of_schema_1_takes_its_next_month(command, tmp_path, timed):
    """Its record lists a user's notes among its own files. Its pictures are left out here."""
    stored = Path(__file__).with_name("schema_1")
    out, path = shutil.copytree(stored, tmp_path / "out"), project(tmp_path, OLD + NEW)
    assert command("release", path, "-o", out).status == 0
    assert len(timed) == len(NEW)
    for kind in "", ".plain", ".corrected":
        assert lines(out, kind)[: -4 * len(NEW)] == lines(stored, kind)
    assert summary(out)["pulsars"][0]["groups"][0]["settings"]["min_snr"] == 0
    assert (out / GAINS / "groups" / "L_1400.notes.txt").exists()
    assert command("release", path, "-o", out, "--retrain").status == 0
    assert (out / GAINS / "groups" / "L_1400.notes.txt").exists()
    assert not list(out.rglob("*.kept"))


def test_toas_that_are_cut_are_listed(first, here, again):
    project(here, [], "min_snr = 750")
    assert again().status == 0
    before = [(line.split()[0], flags_of(line), line) for line in lines(first / "out")]
    faint = {(name, int(row["chan"])) for name, row, _ in before if float(row["snr"]) < 750}
    listed = summary(here / "out")["pulsars"][0]["archives"]
    assert {(a["name"], n) for a in listed for cut in a["cut"] for n in cut["channels"]} == faint
    assert 0 < len(faint) == len(before) - len(lines(here / "out"))
    assert "S/N under 750" in (here / "out" / GAINS / "index.html").read_text()


def test_the_least_snr_is_8_unless_the_release_has_recorded_another(here, again):
    def least():
        return summary(here / "out")["pulsars"][0]["groups"][0]["settings"]["min_snr"]

    assert least() == 8
    for setting in "min_snr = 0", "":
        project(here, [], setting)
        assert (again().status, least()) == (0, 0)


def test_the_committee_overrules_the_advice_and_may_think_again(first, here, again, timed):
    project(here, [], 'use = "plain"')
    run = again()
    assert "the setting use of L_1400 has changed" in run.err
    assert lines(here / "out") == lines(first / "out", ".plain")
    for page in here / "out" / "index.html", here / "out" / GAINS / "index.html":
        assert "overrules the advice, which is corrected" in page.read_text()
    project(here, [])
    assert again().status == 0
    assert (lines(here / "out"), timed) == (lines(first / "out"), [])


def test_a_model_that_is_lost_is_not_silently_replaced(here, again):
    (here / "out" / GAINS / "groups" / "L_1400.model.fits").unlink()
    run = again("--retrain")
    assert (run.status, "model.fits: is missing or has changed" in run.err) == (1, True)


def test_retraining_keeps_the_zeros_and_says_what_moved(first, here, again):
    add(here, NEW)
    run = again("--retrain")
    assert (run.status, "Its earlier TOAs moved by a median of" in run.err) == (0, True)
    for kind in ".plain", "":
        before, after = (seconds_of("\n".join(lines(f / "out", kind))) for f in (first, here))
        moves = 1e9 * (after[: len(before)] - before).astype(float).reshape(-1, 4)
        assert abs(np.median(moves)) < 1
        assert abs(np.median(moves[:, :2]) - np.median(moves[:, 2:])) < 10
    moved = summary(here / "out")["pulsars"][0]["groups"][0]["moved"]
    assert 1e3 * moved["largest_us"] == pytest.approx(np.abs(moves).max(), abs=0.1)
    assert moved["largest_us"] > 0.01


def test_a_killed_run_resumes_on_workers_with_the_same_bytes(first, tmp_path, monkeypatch):
    path, out = project(tmp_path, OLD), tmp_path / "elsewhere"
    words = ["pint-jitter", "release", path, "-o", out, "--workers", "2"]
    environment = os.environ | {"PYTHONHASHSEED": "5"}
    with subprocess.Popen(words, stdout=subprocess.PIPE, env=environment) as process:
        while not list(out.rglob("L_1400.json")) and process.poll() is None:
            time.sleep(0.02)
        process.kill()
        process.stdout.read()  # until its workers have gone too
    time.sleep(0.5)
    assert [each.name for each in out.iterdir()] == [".pint-jitter-work"]
    monkeypatch.delattr(training, "train_archives")
    assert pj.release(path, out).ok
    assert contents(out) == contents(first / "out")


def test_a_run_that_stops_while_publishing_is_completed(first, here, again, monkeypatch):
    add(here, NEW[:1])
    with monkeypatch.context() as patch:
        patch.setattr(folder_module.ReleaseFolder, "finish", lambda self: None)
        again()
    assert lines(here / "out") == lines(first / "out")
    monkeypatch.delattr(timing, "time_one")
    assert again().status == 0
    assert (
        len(lines(here / "out"))
        == 4 * 35
        == summary(here / "out")["pulsars"][0]["fits"]["plain"]["toas"]
    )


def test_two_runs_cannot_share_a_folder(here, again):
    with folder_module.open_folder(here / "out", Listener()):
        assert "another run is making this release" in again().err
