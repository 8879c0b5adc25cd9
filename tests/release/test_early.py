"""What a release finds before it trains, and what it keeps when a par file fails."""

import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from releases import GAINS, NO_GAIN, SMALL, add, archives, lines, project, summary
from support import delayed, edited, flags_of, rewrite_profiles, with_header

import pint_jitter as pj
from pint_jitter.release import plan, training
from pint_jitter.release.fits import fitting
from pint_jitter.simulation import load_recipe, simulate_archives

FEW = archives()[:3]  # too few to train on, and so quick


@pytest.fixture
def release(command, tmp_path):
    return lambda: command("release", tmp_path / "release.toml", "-o", tmp_path / "out")


def test_every_pulsars_faults_are_told_before_any_checksum(release, tmp_path, monkeypatch):
    others = "".join(
        f'[[pulsar]]\nname = "{name}"\npar = "{par}"\narchives = "{name}/data/*"\n'
        for name, par in (("site", "pulsar.par"), ("par", "bad.par"))
    )
    project(tmp_path, FEW, others)
    (tmp_path / "bad.par").write_text("F0 fast\n")
    (copy,) = add(tmp_path / "site", FEW[:1])
    with_header(copy, copy, TELESCOP="Shed")

    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(plan, "_checksums", stop)
    said = release().err
    assert f"{copy.name}: PINT does not know its site, 'shed'" in said.replace("Shed", "shed")
    assert "bad.par: its F0 must be a number" in said


def test_wideband_for_one_receiver_is_a_mistake_in_the_release_file(release, tmp_path):
    project(tmp_path, FEW, "[receiver.UHF]\nwideband = true")
    add(tmp_path, archives(receiver="UHF")[:2], prefix="low")
    run = release()
    assert (run.status, "release.toml: receiver.UHF.wideband: " in run.err) == (2, True)
    assert "warning" not in run.err
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize(
    ("name", "change"), [("F0", lambda value: value + 1.234e-7), ("DM", lambda value: value + 6)]
)
def test_a_par_file_that_does_not_connect_gets_plain_toas_and_no_training(
    release, tmp_path, monkeypatch, name, change
):
    project(tmp_path, archives()[:24])
    good = (par := tmp_path / "pulsar.par").read_text()
    par.write_text(re.sub(rf"(?m)^{name} +(\S+)", lambda m: f"{name} {change(float(m[1]))}", good))
    with monkeypatch.context() as patch:
        patch.delattr(training, "train_archives")
        assert release().status == 1
    (pulsar,) = summary(tmp_path / "out")["pulsars"]
    (failure,) = pulsar["failures"]
    assert (pulsar["status"], pulsar["fits"], failure["file"]) == ("failed", {}, "pulsar.par")
    assert re.search(f"does not phase-connect.*another value of {name}", failure["cause"])
    assert "does not phase-connect" in (tmp_path / "out" / GAINS / "index.html").read_text()
    plain = lines(tmp_path / "out")
    assert len(plain) == 4 * 24
    par.write_text(good)
    assert (release().status, lines(tmp_path / "out", ".plain")) == (0, plain)
    assert summary(tmp_path / "out")["pulsars"][0]["groups"][0]["model"]


def test_a_fault_of_ours_in_the_fit_is_called_ours(release, tmp_path, monkeypatch):
    project(tmp_path, FEW)
    monkeypatch.setattr(fitting, "prepare", None)
    said = release().err
    assert "pint-jitter met a fault of its own" in said
    assert not re.search("PINT|pulsar.par", said)
    assert len(lines(tmp_path / "out")) == 4 * 3


def test_an_observation_is_released_once(release, tmp_path):
    project(tmp_path, FEW)
    relabelled, calibrated, other_back_end = add(tmp_path, FEW, prefix="z")
    with_header(relabelled, relabelled, BACKEND="NEW")
    for path in calibrated, other_back_end:
        rewrite_profiles(path, lambda profiles: delayed(profiles, 1e-5))
    with_header(other_back_end, other_back_end, BACKEND="NEW")
    said = release().err
    assert f"data/{relabelled.name} is a copy of data/{FEW[0].name}" in said
    assert f"data/{calibrated.name} is the same observation as data/{FEW[1].name}" in said
    assert len(lines(tmp_path / "out")) == 4 * 4


def test_a_wrong_dm_in_the_headers_does_not_smear_the_template(tmp_path):
    def median_error(folder, offset):
        def change(hdus):
            hdus["SUBINT"].header["DM"] += offset

        path = project(folder, files.archives, pulsar=NO_GAIN)
        for archive in folder.glob("data/*"):
            edited(archive, archive, change)
        assert pj.release(path, folder / "out").ok
        return np.median([float(line.split()[3]) for line in lines(folder / "out", "", NO_GAIN)])

    recipe = replace(load_recipe(SMALL / f"{NO_GAIN}.toml"), receiver="L", archives=6)
    files = simulate_archives(recipe, tmp_path / "simulated")
    ratio = median_error(tmp_path / "wrong", 0.15) / median_error(tmp_path / "right", 0)
    assert ratio == pytest.approx(1, abs=0.05)


def test_the_users_flags_replace_pats_and_repeat_where_they_should(release, tmp_path):
    path = project(tmp_path, FEW, 'flags = "-f mine -j B -j C -group late"')
    path.write_text(f'flags = "-j A -group early"\n{path.read_text()}')
    assert release().status == 0
    line = lines(tmp_path / "out")[0]
    assert re.findall(r" -(?:f|j|group) (\S+)", line) == ["A", "B", "C", "late", "mine"]
    assert flags_of(line)["fe"] == "L"


def test_quiet_is_quiet_in_a_process_of_its_own(tmp_path):
    """PINT's log and the warnings of its libraries would go straight to standard error."""
    path = project(tmp_path, FEW)
    par = tmp_path / "pulsar.par"
    par.write_text(re.sub(r"(?m)^(PB +\S+).*", r"\1 0 0", par.read_text()))
    for more in [], ["--workers", "2"]:
        words = ["pint-jitter", "release", "-q", path, "-o", tmp_path / f"out{len(more)}", *more]
        said = subprocess.run(words, capture_output=True, text=True, check=True).stderr
        assert all(line.startswith("pint-jitter: warning: ") for line in said.splitlines()), said
