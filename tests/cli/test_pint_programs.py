"""PINT's own programs, run with our component. Each needs a process in which it is not loaded."""

import re
import subprocess
from importlib.metadata import EntryPoint

import pytest
from pint.fitter import DownhillGLSFitter
from pint.models import get_model_and_toas
from support import ARCHIVES, EXAMPLE

import pint_jitter as pj
import pint_jitter.noise
from pint_jitter.interop.pint.programs import run_program


@pytest.fixture
def files(model, tmp_path):
    par, tim = tmp_path / "pulsar.par", tmp_path / "pulsar.tim"
    par.write_text((EXAMPLE / "J0100+0100.par").read_text() + "JITSCALE 2\n")
    pj.measure(ARCHIVES[:2], model, reader="direct").write(tim)
    return par, tim


def test_pintempo_fits_with_the_shared_errors(files):
    command = ["pint-jitter", "pint", "pintempo", "--gls", *files]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    timing_model, toas = get_model_and_toas(*files)
    fitter = DownhillGLSFitter(toas, timing_model)
    fitter.fit_toas()
    assert re.search(r"^JITSCALE +2", printed, re.M)
    error = float(re.findall(r"^F0 .* (\S+)$", printed, re.M)[-1])
    assert error == pytest.approx(fitter.model.F0.uncertainty_value, rel=1e-6, abs=0)


def test_a_fit_that_cannot_use_them_says_what_to_add(command, files):
    run = command("pint", "pintempo", "--log-level", "ERROR", *files)
    assert run.status == 1
    assert "give pintempo --gls" in run.err


def test_an_unknown_program_is_refused_with_those_that_exist(command):
    run = command("pint", "tempo2", "-f")
    assert run.status == 2
    assert "pintempo, pintk" in run.err


def test_a_file_that_a_program_leaves_open_is_written(tmp_path, monkeypatch):
    code = "import sys\ndef main():\n  global f\n  (f := open(sys.argv[1], 'w')).write('F0')"
    (tmp_path / "forgetful.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    run_program(EntryPoint("forgetful", "forgetful:main", "console_scripts"), [f"{tmp_path}/a.par"])
    assert (tmp_path / "a.par").read_text() == "F0"
