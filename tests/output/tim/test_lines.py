import re
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pint.toa import read_toa_file, toa_commands
from support import ARCHIVES, TEMPLATE, flags_of, seconds_of, toa_lines, with_header

import pint_jitter as pj
from pint_jitter.output.tim.flags import safe_name, safe_value
from pint_jitter.output.tim.style import ALIASES, HEADER_KEYS, TOA_KEYS
from pint_jitter.simulation import simulate_archives
from pint_jitter.simulation.theory import paper_recipe

NAMES = [
    "sim_1.ar",
    "Model.ar",
    "CHIME_1.ar",
    "I.ar",
    "a",
    "#1.ar",
    "my scan.ar",
    " lead",
    "100%d.ar",
]
NAMES += ["x\nJUMP\n.ar", "\N{LATIN SMALL LETTER E WITH ACUTE}\N{LINE SEPARATOR}.ar", "\udcff.ar"]


def read_by_pint(text, tmp_path):
    (tmp_path / "a.tim").write_text(text)
    toas, commands = read_toa_file(str(tmp_path / "a.tim"))
    assert [command[0][0] for command in commands] == ["FORMAT"]
    return toas


def test_pint_reads_every_toa_whatever_the_name_and_headers(
    jpat, tmp_path, monkeypatch, model_file
):
    monkeypatch.chdir(tmp_path)
    names = NAMES + [f"{word.lower()}1.ar" for word in toa_commands]
    content = with_header(
        ARCHIVES[0], "plain.ar", FRONTEND="Our Frontend", BACKEND="", OBSERVER="-x y"
    )
    content = (tmp_path / content).read_bytes().replace(b"PROJID  = '' ", b"PROJID  = '\n'")
    for name in names:
        (tmp_path / name).write_bytes(content)
    keys = " ".join([*HEADER_KEYS, *ALIASES, *TOA_KEYS])
    words = ("-FT", "--model", model_file, "-f", "tempo2 IPTA i r o", "-C", keys, "-X", "-pta 100%")
    run = jpat(*words, "--reader", "direct", "plain.ar", *names)
    toas = read_by_pint(run.out, tmp_path)
    assert len({toa.flags["name"] for toa in toas}) == len(names) + 1
    assert toas[0].flags["name"] == "plain.ar"
    expected = {"fe": "Our_Frontend", "be": "unknown", "o": "_-x_y", "pta": "100%", "jitalg": "GTM"}
    for toa in toas:
        assert {key: toa.flags[key] for key in expected} == expected
        assert (toa.flags["ar_name"], toa.flags["projid"]) == ("J0100+0100", "unknown")
    assert "written as -ar_freq" in run.err
    assert "tempo2 holds only 39 flags" in run.err


@given(st.text(min_size=1))
def test_any_text_becomes_one_harmless_word(text):
    name, value = safe_name(text), safe_value(text)
    assert (name + " " + value).split() == [name, value]
    assert not name.upper().startswith((*toa_commands, "#"))
    assert not name.startswith(("C", "I"))
    assert not re.match("-[A-Za-z]", value)


@pytest.mark.parametrize("format", ["tempo2", "parkes", "princeton"])
def test_no_error_is_written_as_zero(jpat, tmp_path, format):
    files = simulate_archives(paper_recipe(2, 0.05, 0, snr=1e9, pulses=10**9, subints=2), tmp_path)
    run = jpat("-f", format, "-s", files.template, files.template, files.archives[0])
    column = {"tempo2": 3, "parkes": -2, "princeton": 3}[format]
    errors = [float(line.split()[column]) for line in toa_lines(run.out)]
    assert len(errors) == 3
    assert 0 < min(errors) <= max(errors) <= 0.01


def test_jitcorr_undoes_the_correction(jpat, model_file, model):
    corrected = jpat("--model", model_file, ARCHIVES[0]).out
    plain = jpat("-A", "FDM", "-f", "tempo2", "-s", TEMPLATE, ARCHIVES[0]).out
    flags = [flags_of(line) for line in toa_lines(corrected)]
    undone = seconds_of(corrected) - [Decimal(row["jitcorr"]) / 10**6 for row in flags]
    assert np.abs(undone - seconds_of(plain)).max() < 1e-10
    assert list(flags[0])[:4] == ["jitalg", "jitmodel", "jitcorr", "jiterr"]
    assert {row["jitmodel"] for row in flags} == {model.hash}
    assert len({row["jiterr"] for row in flags[:4]}) == 1
    assert float(flags[0]["jiterr"]) > 0


def test_the_shared_error_is_never_lost(jpat, model_file):
    single = toa_lines(jpat("-F", "--model", model_file, ARCHIVES[0]).out)[0]
    channel = toa_lines(jpat("--model", model_file, ARCHIVES[0]).out)[0]
    own, shared = (float(flags_of(channel)[name]) for name in ("jitown", "jiterr"))
    assert flags_of(single)["jiterr"] == "0"
    assert float(single.split()[3]) == pytest.approx(np.hypot(own / 2, shared), rel=0.15)
    run = jpat("--model", model_file, "-f", "princeton", ARCHIVES[0])
    assert run.out.split()[3] == channel.split()[3]
    run = jpat("--model", model_file, "--errors", "own", "-f", "princeton", ARCHIVES[0])
    assert float(run.out.split()[3]) == pytest.approx(np.hypot(own, shared), abs=0.002)
    assert "no -jiterr" in run.err


def test_python_writes_what_jpat_writes(jpat, tmp_path, model_file):
    pj.measure(ARCHIVES, model_file).write(tmp_path / "a.tim")
    run = jpat("--model", model_file, "-f", "tempo2 IPTA", "-C", "chan subint snr", *ARCHIVES)
    assert (tmp_path / "a.tim").read_text() == run.out


@pytest.mark.parametrize("name", ["iar_J0738", "wsrt_B1839"])
def test_train_then_time_a_real_pulsar(jpat, command, real, tmp_path, name):
    assert (
        command("train", "-s", f"templates/{name}.std", "-o", tmp_path / "m", f"{name}.ar").status
        == 0
    )
    run = jpat("--model", tmp_path / "m", "-f", "tempo2 IPTA", f"{name}.ar")
    kept, lines = len(read_by_pint(run.out, tmp_path)), len(toa_lines(run.out))
    assert run.status == 0
    assert (kept, lines) == {"iar_J0738": (1920, 1920), "wsrt_B1839": (0, 4165)}[name]
    assert ("PINT will drop TOAs at a negative frequency" in run.err) == (not kept)


@pytest.mark.parametrize(
    ("name", "count", "size", "warning"),
    [
        ("a-1.ar", 39, 1, ""),
        ("a-b.ar", 39, 1, "have 40, counting a hyphen"),
        ("a-to", 1, 1, "for the flag -to"),
        ("a.ar", 24, 31, ""),
        ("a.ar", 27, 31, "only 998 characters of a line"),
    ],
)
def test_tempo2s_limits_draw_warnings(jpat, tmp_path, monkeypatch, name, count, size, warning):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).symlink_to(ARCHIVES[0])
    flags = " ".join(f"-k{n} {'x' * size}" for n in range(count))
    run = jpat("-FT", "-ftempo2", "-X", flags, "--reader=direct", "-s", TEMPLATE, name)
    assert (len(toa_lines(run.out)[0]) > 998) == ("998" in warning)
    assert warning in run.err if warning else not run.err
