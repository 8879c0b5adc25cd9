"""Releases of other kinds of archive and with other settings, and of input that is bad."""

import shutil
from dataclasses import replace

import numpy as np
from distributed import LocalCluster
from releases import EVENT, GAINS, NO_GAIN, SMALL, add, archives, contents, lines, project, summary
from support import ARCHIVES, EXAMPLE, flags_of, seconds_of, with_header

import pint_jitter as pj
from pint_jitter.core.training import regression
from pint_jitter.simulation import load_recipe, simulate_archives

FEW = archives()[:3]  # too few to train on, and so quick


def simulated(folder, settings="", **changes):
    recipe = replace(load_recipe(SMALL / f"{GAINS}.toml"), receiver="L", **changes)
    files = simulate_archives(recipe, folder / "simulated")
    shutil.copy(files.template, folder / "true.std")
    (pulsar,) = pj.release(project(folder, files.archives, settings), folder / "out").pulsars
    assert pulsar.status == "released"
    return pulsar


def assert_true_orbit(fit):
    (size,) = (each for each in fit.parameters if each.name == "A1")
    assert abs(float(size.value) - 1e-4) < 3 * size.error < 1e-6


def test_bad_archives_and_pulsars_do_not_stop_the_rest(command, tmp_path):
    more = '[[pulsar]]\npar = "bad.par"\narchives = "data/*.ar"\n'
    path = project(
        tmp_path, FEW, f'{more}[[pulsar]]\npar = "{SMALL / NO_GAIN}.par"\narchives = "*.no"'
    )
    (tmp_path / "bad.par").write_text("PSR J0000+0000\nF0 fast\n")
    (tmp_path / "data" / "cut.ar").write_bytes(archives()[5].read_bytes()[:4000])
    add(tmp_path, archives(EVENT)[:1])
    add(tmp_path, FEW[:1], prefix="copy")
    run, found = command("release", path, "-o", tmp_path / "out"), summary(tmp_path / "out")
    assert (run.status, found["ok"]) == (1, False)
    failed = [(p["status"], [f["file"] for f in p["failures"]]) for p in found["pulsars"]]
    assert failed == [
        ("partial", [f"data/{EVENT}_0000.ar", "data/cut.ar"]),
        ("failed", ["bad.par"]),
        ("failed", ["*.no"]),
    ]
    assert all(f"{name}: " in run.err for _, names in failed for name in names)
    assert "is a copy of" in run.err
    assert len(lines(tmp_path / "out")) == 3 * 4
    assert "No model could be trained" in found["pulsars"][0]["groups"][0]["reason"]


def test_names_from_headers_stay_text_and_sort_the_archives(command, tmp_path):
    path = project(tmp_path, FEW, '[pulsar.receiver."<b>../x"]\nflags = "-fe2 odd"')
    for copy in add(tmp_path, archives()[3:5], prefix="<i>"):
        with_header(copy, copy, FRONTEND="<b>../x", BACKEND="<script>")
    for copy in add(tmp_path, archives(receiver="UHF")[:2], prefix="low"):
        with_header(copy, copy, FRONTEND="L")
    assert command("release", path, "-o", tmp_path / "out").status == 0
    systems = {(row["jitsys"], row.get("fe2")) for row in map(flags_of, lines(tmp_path / "out"))}
    assert systems == {("L_1400.PJ", None), ("L_820.PJ", None), ("b_x_1400.script", "odd")}
    pages = "".join(page.read_text() for page in (tmp_path / "out").rglob("*.html"))
    assert "&lt;b&gt;../x" in pages
    assert not any(tag in pages for tag in ("<b>", "<i>", "<script>"))


def test_a_single_observation_is_released(tmp_path):
    path = project(tmp_path, ARCHIVES[:1])
    shutil.copy(EXAMPLE / "J0100+0100.par", tmp_path / "pulsar.par")
    fit = pj.release(path, tmp_path / "out").pulsars[0].fits["released"]
    assert fit.toas == 96
    assert 0.6 < fit.chi2 / fit.dof < 1.4


def test_dask_gives_the_same_bytes(command, tmp_path):
    path = project(tmp_path, FEW)
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1"}
    with LocalCluster(**options, dashboard_address=None, silence_logs=50) as cluster:
        command("release", path, "-o", tmp_path / "dask", "--scheduler", cluster.scheduler_address)
    assert pj.release(path, tmp_path / "out", reader="pypulse").ok
    assert contents(tmp_path / "dask") == contents(tmp_path / "out")


def test_a_given_template_gives_jpats_toas(jpat, tmp_path):
    pulsar = simulated(tmp_path, 'template = "true.std"\njobs = "F"', archives=6)
    run = jpat(
        "-s",
        tmp_path / "true.std",
        "-F",
        "-A",
        "FDM",
        "-f",
        "tempo2",
        *sorted(tmp_path.glob("data/*")),
    )
    assert list(seconds_of(run.out)) == list(seconds_of("\n".join(lines(tmp_path / "out"))))
    assert pulsar.groups[0].template.name == "true.std"


def test_dedispersed_archives_give_toas_at_their_channels_frequencies(jpat, tmp_path):
    simulated(tmp_path, 'template = "true.std"\njobs = "D"', archives=6)
    words = "-s", tmp_path / "true.std", "-A", "FDM", "-f", "tempo2"
    theirs = seconds_of(jpat(*words, *sorted(tmp_path.glob("data/*"))).out)
    ours = seconds_of("\n".join(lines(tmp_path / "out")))
    assert np.abs((ours - theirs).astype(float)).max() < 1e-9


def test_wideband_toas_have_their_dms(tmp_path):
    pulsar = simulated(tmp_path, "wideband = true")
    assert pulsar.groups[0].released == "corrected"
    assert ["pp_dm" in flags_of(line) for line in lines(tmp_path / "out")] == [True] * 40
    assert_true_orbit(fit := pulsar.fits["released"])
    assert 0.6 < fit.chi2 / fit.dof < 1.4


def test_full_stokes_sub_integrations_are_released(tmp_path):
    changes = {"polarisations": 4, "archives": 32, "subints": 3, "pulses": 2000, "channels": 2}
    pulsar = simulated(tmp_path, "polarised = true", **changes)
    model = pj.read_model(tmp_path / "out" / GAINS / pulsar.groups[0].model.name)
    assert (model.npol, pulsar.groups[0].released) == (4, "corrected")
    assert_true_orbit(pulsar.fits["released"])


def test_a_plain_regression_fails_the_check_and_is_not_released(tmp_path, monkeypatch):
    monkeypatch.setattr(regression.ShiftRows, "has_red_noise", False)
    path = project(tmp_path, archives(EVENT), pulsar=EVENT)
    (group,) = pj.release(path, tmp_path / "out").pulsars[0].groups
    assert group.injections[0].recovered < 0.7
    assert group.released == "plain"
    assert "of the injected background signal" in group.reason
    assert lines(tmp_path / "out", "", EVENT) == lines(tmp_path / "out", ".plain", EVENT)
    assert np.isfinite(group.injections[0].error)
