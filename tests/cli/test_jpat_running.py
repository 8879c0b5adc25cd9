import os
import pty
import resource
import signal
import subprocess
import termios
import time

import pytest
from support import ARCHIVES, TEMPLATE, toa_lines, with_header

import pint_jitter as pj
from pint_jitter.archives.psrfits import loader

JPAT = ["jpat", "--reader", "direct", "-f", "tempo2", "-s", str(TEMPLATE)]
MANY = [str(ARCHIVES[0])] * 3000


@pytest.mark.parametrize("more", [[], ["--workers", "2"]])
def test_a_closed_pipe_is_quiet(more):
    with subprocess.Popen(
        [*JPAT, *more, *MANY], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        assert run.stdout.readline() == b"FORMAT 1\n"
        run.stdout.close()
        assert run.stderr.read() == b""
    assert run.returncode == 141


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize("more", [[], ["--workers", "2"]])
def test_an_interrupt_leaves_the_old_output_whole(tmp_path, number, more):
    (tmp_path / "a.tim").write_text("old")
    with subprocess.Popen(
        [*JPAT, *more, "-v", "--output", tmp_path / "a.tim", *MANY],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: [signal.signal(n, signal.SIG_DFL) for n in (number, signal.SIGINT)],
    ) as run:
        assert b"timing" in run.stderr.readline()
        run.send_signal(number)
        assert b"Traceback" not in run.stderr.read()
    assert run.returncode == 128 + number
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.tim", "old")]


def test_the_next_run_clears_what_a_killed_one_left_but_not_a_live_ones(tmp_path):
    words = [*JPAT, "-v", "--output", tmp_path / "a.tim"]
    with subprocess.Popen([*words, *MANY], stderr=subprocess.PIPE) as run:
        assert b"timing" in run.stderr.readline()
        run.send_signal(signal.SIGSTOP)
        subprocess.run([*words, ARCHIVES[0]], check=True)
        assert len(list(tmp_path.glob(".*.partial"))) == 1
        run.kill()
    (old := tmp_path / ".b.tim.0123abcd.partial").touch()
    os.utime(old, (0, 0))
    subprocess.run([*words, ARCHIVES[0]], check=True)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tim"]


def test_closed_streams_give_no_traceback(tmp_path):
    def run(descriptor, *words):
        options = {"capture_output": True, "text": True}
        return subprocess.run(words, **options, preexec_fn=lambda: os.close(descriptor))

    for words in ([*JPAT, ARCHIVES[0]], ["pint-jitter", "--version"]):
        found = run(1, *words)
        assert found.returncode == 1
        assert found.stderr.endswith(": error: standard output: is closed\n")
    assert run(1, *JPAT, "--output", tmp_path / "a.tim", ARCHIVES[0]).returncode == 0
    assert run(2, *JPAT, ARCHIVES[0], "lost.ar").stdout == (tmp_path / "a.tim").read_text()


def test_a_full_disk_leaves_the_old_output_whole(tmp_path):
    (tmp_path / "a.tim").write_text("old")
    run = subprocess.run(
        [*JPAT, "--output", tmp_path / "a.tim", *ARCHIVES],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (15000, 15000)),
    )
    assert (run.returncode, run.stderr.count("\n")) == (1, 1)
    assert "a.tim: cannot be written" in run.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.tim", "old")]


def test_output_never_replaces_an_input_or_good_toas_with_none(jpat, tmp_path):
    path = with_header(ARCHIVES[0], tmp_path / "a.ar")
    before = path.read_bytes()
    assert "also an input" in jpat("-s", TEMPLATE, "--output", path, path).err
    assert "no archive gave" in jpat("-s", TEMPLATE, "--output", path, "missing.ar").err
    assert path.read_bytes() == before


def test_a_terminal_gets_a_progress_bar_and_stdout_only_toas():
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    with subprocess.Popen(
        [*JPAT, *MANY[:100]], stdout=subprocess.PIPE, stderr=theirs, text=True
    ) as run:
        first = run.stdout.readline()
        time.sleep(1.2)  # The pipe fills, which makes the run a long one.
        lines = toa_lines(first + run.stdout.read())
    assert len(lines) == 9600
    assert all(line.startswith(MANY[0]) for line in lines)
    os.set_blocking(ours, False)
    assert b"/100" in os.read(ours, 10000)
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("algorithm", ["PGS", "GTM"])
def test_results_do_not_depend_on_the_order_of_files(jpat, algorithm):
    words = ("-A", algorithm, "-ftempo2", "-s", TEMPLATE)
    forward, backward = jpat(*words, *ARCHIVES).out, jpat(*words, *ARCHIVES[::-1]).out
    assert forward != backward
    assert sorted(forward.splitlines()) == sorted(backward.splitlines())


def test_another_pulsar_or_band_draws_one_warning(jpat, tmp_path, model_file):
    paths = [
        with_header(ARCHIVES[0], tmp_path / f"{n}.ar", SRC_NAME="J2145-0750") for n in range(3)
    ]
    lines = jpat("--model", model_file, *paths).err.splitlines()
    assert lines[0].endswith("0.ar: the template is for J0100+0100, not J2145-0750")
    assert lines[1].endswith("0.ar: the model is for J0100+0100, not J2145-0750")
    assert len(lines) == 4
    assert "2 more archives" in lines[2]


def test_a_model_for_another_band_draws_a_warning(jpat, real, model_file):
    err = jpat("--model", model_file, "gmrt_J1909.fits").err
    assert "the template is for 1400 MHz, not 399 MHz" in err
    assert "the model is for 1200 to 1600 MHz" in err


def test_the_environment_chooses_the_reader_unless_the_command_does(jpat, command, monkeypatch):
    opened = []
    monkeypatch.setattr(loader, "read_with_pypulse", opened.append)
    monkeypatch.setenv("JPAT_READER", "direct")
    words = "-s", TEMPLATE, ARCHIVES[0]
    assert (jpat(*words).status, len(pj.measure(ARCHIVES[0], template=TEMPLATE))) == (0, 96)
    assert not opened
    assert jpat("--reader", "pypulse", *words).status == 0
    assert len(opened) == 2
    monkeypatch.setenv("JPAT_READER", "fast")
    for run in (jpat(*words), command("train", "-o", "unused.fits", *words)):
        assert run.status == 2
        assert "'fast' (in JPAT_READER)" in run.err
