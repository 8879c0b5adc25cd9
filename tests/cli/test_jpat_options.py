import getopt
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from support import (
    ARCHIVES,
    MODEL_V1,
    TEMPLATE,
    edited,
    flags_of,
    rms,
    seconds_of,
    toa_lines,
    truth_residuals,
    with_header,
)

import pint_jitter as pj
from pint_jitter.archives.archive import Source
from pint_jitter.archives.formats import open_archive
from pint_jitter.cli.console import UsageError
from pint_jitter.cli.getopt import split_options
from pint_jitter.cli.jpat import HELP, OPTIONS
from pint_jitter.simulation import expected_errors, simulate_archives
from pint_jitter.simulation.theory import paper_recipe

HEAVY = "pypulse pint matplotlib astropy distributed"
BASE = ("-s", TEMPLATE, ARCHIVES[0])
WORDS = [
    "-F",
    "-FT",
    "-jp",
    "-Fj",
    "-X",
    "-pta X",
    "a.ar",
    "--",
    "-",
    "-Z",
    "--model",
    "--model=m",
    "",
]


@given(st.lists(st.sampled_from(WORDS), max_size=8))
def test_options_split_as_in_gnu_getopt(words):
    try:
        expected = getopt.gnu_getopt(words, "FTpta:j:X:", ["model="])
    except getopt.GetoptError:
        with pytest.raises(UsageError):
            split_options(words, OPTIONS, {})
    else:
        assert split_options(words, OPTIONS, {}) == expected


def test_the_help_lists_every_option():
    assert {name for name in OPTIONS if name not in HELP} == {"-V", "--help"}


def test_spellings_of_one_command_agree(jpat):
    expected = jpat(
        "-F", "-T", "-A", "FDM", "-e", "mcmc=0", "-f", "tempo2 i", "-C", "chan snr", *BASE
    )
    assert len(toa_lines(expected.out)) == 1
    spelled = ("-qFTAFDM:mcmc=0", "-G", ":", "-ftempo2:i", "-Cchan", "-C", "snr", f"-s{TEMPLATE}")
    assert jpat(ARCHIVES[0], *spelled) == expected
    assert (
        jpat("-jfscrunch,T", "-AFDM", "-eerr=trad", "-fTempo2 i", "-Cchan,snr", *BASE) == expected
    )


@pytest.mark.parametrize(
    ("words", "name"),
    [
        *(([option], option) for option in ("-g", "-S", "-r", "-u", "-o", "-z", "-Y")),
        (["-t2"], "-t2"),
        (["--fast"], "--fast"),
        (["-A", "COF"], "COF"),
        (["-j", "F,zap median"], "zap"),
        (["-C", "chan az"], "az"),
        (["-f", "itoa"], "itoa"),
        (["-f", "tempo2 PPTA"], "PPTA"),
        (["-A", "FDM", "-e", "walkers=4"], "walkers"),
        (["-e", "mcmc=0"], "mcmc"),
        (["-t", "-K", "/xs"], "/xs"),
        (["-X", "-pta"], "-pta"),
        (["-X", "-freq 5"], "-freq"),
        (["-X", "-a 1\nJUMP 2"], "JUMP"),
        (["-n", "many"], "many"),
        (["--reader", "fitsio"], "fitsio"),
        (["--workers", "0"], "--workers"),
        (["-m", "x.m"], "-m"),
    ],
)
def test_what_we_lack_is_refused_by_name_before_any_work(jpat, words, name):
    run = jpat("-s", "missing.std", "missing.ar", *words)
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)
    assert name in run.err


@pytest.mark.parametrize(
    ("words", "note"),
    [
        (["-C", "snr"], "-C"),
        (["-A", "FDM:iter=5"], "iter has no effect"),
        (["-ftempo2", "-Cdm"], "in place of the timing model's DM"),
        (["-ftempo2", "-X", "-to 1"], "add its value to the TOA"),
        (["-f", "tempo2 IPTA", "-Cbw"], "-bw is written twice"),
    ],
)
def test_nothing_is_ignored_in_silence(jpat, words, note):
    run = jpat(*BASE, *words)
    assert run.status == 0
    assert note in run.err


@pytest.mark.parametrize(
    ("option", "value", "strays"),
    [("-f", "tempo2", "IPTA"), ("-f", "tempo2", "i r"), ("-C", "chan", "snr"), ("-j", "T", "x4")],
)
def test_words_left_outside_quotes_are_passed_over_as_in_pat(jpat, option, value, strays):
    run = jpat("-ftempo2", option, value, *strays.split(), *BASE)
    assert (run.status, run.out) == (0, jpat("-ftempo2", option, value, *BASE).out)
    assert f'{option} "{value} {strays}"' in run.err
    assert jpat("-ftempo2", option, value, "gone", *BASE).status == 1


@pytest.mark.parametrize(
    ("words", "forbidden"),
    [
        (["-h"], "numpy pypulse pint matplotlib"),
        (["-A", "SIS"], "pypulse pint matplotlib"),
        (
            ["--reader", "direct", *BASE],
            f"{HEAVY} scipy multiprocessing pint_jitter.core.shapes.model",
        ),
        (["--reader", "direct", "-A", "FDM", *BASE], "scipy"),
        (["--reader", "direct", "--model", MODEL_V1, ARCHIVES[0]], f"{HEAVY} scipy.special"),
    ],
)
def test_heavy_libraries_load_only_when_needed(words, forbidden):
    code = "import sys; from pint_jitter.cli.jpat import main; main(); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    loaded = set(run.stdout.splitlines()[-1].split())
    assert "pint_jitter" in loaded
    assert not loaded & set(forbidden.split())


def test_the_other_commands_do_not_all_wait_for_pint():
    code = "import sys, pint_jitter.cli.commands; sys.exit('pint' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("words", [["-D"], ["-c"], ["-AFDM", "-n9"]])
def test_smoothing_and_fewer_harmonics_ignore_a_ripple_in_the_template(jpat, tmp_path, words):
    files = simulate_archives(paper_recipe(2, 0.05, 0, bins=1024, subints=4), tmp_path)

    def ripple(hdus):
        samples = hdus["SUBINT"].data["DATA"]
        noise = np.random.default_rng(0).normal(0, 1, 1024)
        samples[:] = samples / 2 + noise + 3000 * np.sin(2 * np.pi * 200 * np.arange(1024) / 1024)

    def toas(template, *more):
        return seconds_of(jpat("-ftempo2", "-s", template, files.archives[0], *more).out)

    rippled = edited(files.template, tmp_path / "rippled.std", ripple)
    assert np.abs(toas(rippled, *words) - toas(files.template, *words)).max() < 3e-9
    assert np.abs(toas(rippled) - toas(files.template)).max() > 3e-9


@pytest.mark.parametrize("words", [["-n20"], ["-n31"], ["-AFDM", "-n12"]])
def test_few_harmonics_give_the_true_shift_and_an_ordinary_gof(jpat, tmp_path, words):
    recipe = paper_recipe(2, 0.05, 0, bins=256, pulses=10**9, archives=8, subints=8)
    files = simulate_archives(replace(recipe, offset_turns=0.2), tmp_path)
    run = jpat(*words, "--table", tmp_path / "t.fits", "-s", files.template, *files.archives)
    table = Table.read(tmp_path / "t.fits")
    assert run.err == ""
    assert rms(truth_residuals(table, files)) < 1.4 * expected_errors(recipe).radiometer
    assert np.mean(table["gof"]) == pytest.approx(1, abs=0.2)


def test_a_channel_template_is_matched_in_either_order(jpat, tmp_path):
    def dedispersed(hdus):
        hdus["HISTORY"].data["DEDISP"] = 1

    def flipped(hdus):
        dedispersed(hdus)
        rows = hdus["SUBINT"].data
        for name in ("DAT_FREQ", "DAT_SCL", "DAT_OFFS"):
            rows[name] = rows[name][:, ::-1].copy()
        rows["DATA"] = rows["DATA"][:, :, ::-1].copy()

    runs = [
        jpat("-P", "-R", "-s", edited(ARCHIVES[0], tmp_path / "t.std", change), ARCHIVES[0])
        for change in (dedispersed, flipped)
    ]
    assert runs[0] == runs[1]
    assert max(abs(float(line.split()[3])) for line in runs[0].out.splitlines()) < 0.003
    assert "pam -D" in jpat("-P", "-s", ARCHIVES[0], ARCHIVES[0]).err


@pytest.mark.parametrize(
    ("telescope", "backend", "code", "character"),
    [
        ("Jodrell", "ROACH", "jbroach", "8"),
        ("8", "Jod", "jbdfb", "8"),
        ("Jodrell", "COBRA2", "jb42", "8"),
        ("Jodrell", "AFB", "jb", "8"),
        ("JB_MKII", "ROACH", "jbmk2roach", "h"),
        ("Arecibo", "PUPPI", "ao", "3"),
        ("Effelsberg 100m", "PSRIX", "eff", "g"),
        ("DE601", "LuMP", "EFlfr", "?"),
        ("Backyard", "SDR", "Backyard", "?"),
    ],
)
def test_site_codes(jpat, tmp_path, telescope, backend, code, character):
    path = with_header(ARCHIVES[0], tmp_path / "a.ar", TELESCOP=telescope, BACKEND=backend)
    tempo2, parkes = jpat("-ftempo2", "-s", TEMPLATE, path), jpat("-s", TEMPLATE, path)
    assert toa_lines(tempo2.out)[0].split()[4] == code
    assert parkes.out[79] == character
    assert ("Backyard" in tempo2.err) == (telescope == "Backyard")
    assert ("no one-character" in parkes.err) == (character == "?")


def test_residuals_and_plots(jpat, tmp_path):
    path = with_header(ARCHIVES[0], tmp_path / "a.ar")
    words = ("-j", "F,T 2", "-f", "tempo2", "-C", "snr", "-s", TEMPLATE, path)
    run = jpat(*words, "-b", "-t", "-K", f"{tmp_path}/plot.png/PNG")
    assert run == jpat(*words)
    for name in ("plot.png", "plot.png_2"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
    with open_archive(Source("r", f"{path}.resid")) as residuals:
        spectra = residuals.read(range(2), range(1))
    assert float(flags_of(toa_lines(run.out)[0])["snr"]) > 500
    assert 1e-5 < np.abs(spectra).max() < 1e-3


def test_an_option_that_overrules_itself_draws_a_warning(jpat, command, model_file, tmp_path):
    run = jpat("--model", tmp_path / "other", "--model", model_file, "--reader=direct", ARCHIVES[0])
    assert f"only the last --model is used ({model_file})" in run.err
    assert (
        jpat("-s", TEMPLATE, "-s", TEMPLATE, "-jF", "-jT", "--reader=direct", ARCHIVES[0]).err == ""
    )
    assert "only the last --snr" in command("predict", model_file, "--snr=9", "--snr=8").err


@pytest.mark.parametrize("kind", ["ecsv", "fits"])
def test_a_table_keeps_every_name(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    names = ["#a.ar", "# b.ar", "\xe9.ar", "a\\b.ar", 'a"b,c.ar', "\u661f.ar", "a\nb.ar"]
    for name in names:
        shutil.copy(ARCHIVES[0], name)
    pj.measure(names, template=TEMPLATE, jobs="FT", reader="direct").write_table(f"t.{kind}")
    assert list(Table.read(f"t.{kind}")["archive"]) == [*names[:-1], "a%0Ab.ar"]
