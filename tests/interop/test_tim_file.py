"""Tim files are read as PINT or as tempo2 reads them, and give lines that mean the same."""

import io
import subprocess

import numpy as np
import pint.toa
import pytest
from older import BASE
from with_tempo2 import with_de421

import pint_jitter as pj
from pint_jitter.interop.tim_file import TimReader

pytestmark = pytest.mark.filterwarnings("ignore")
PRINCETON = f"@{'':14}{1400.5:9.3f}{'55001.1234567890123':>20}{1.5:9.2f}"
PARKES = f" {'old.ar':24}{430:9.3f}{'55002.1234567890123':>21}{0:8.4f}{2.5:8.2f}{'@':>9}"


def toa(number, more=""):
    return f"a{number}.ar {1000 + number} {55000 + number}.12345678901234567 {number} @ {more}"


def read(folder, *lines, as_tempo2=False, inner=()):
    (folder / "inner.tim").write_text("\n".join(["FORMAT 1", *inner, ""]))
    (folder / "a.tim").write_text("\n".join([*lines, ""]))
    return TimReader(as_tempo2).read(folder / "a.tim")


def in_pint(source):
    toas = pint.toa.get_TOAs(source, ephem="builtin", include_bipm=False)
    columns = "tdbld", "freq", "error", "delta_pulse_number"
    flags = [[row.get(key) for key in ("info", "tim_jump", "be")] for row in toas.table["flags"]]
    return np.array([toas.table[name].value for name in columns]), flags


def test_every_format_and_command_means_what_it_does_in_pint(tmp_path):
    lines = ["C old", PRINCETON, PARKES, "FORMAT 1", "MODE 1", toa(3, "-be X"), "TIME 0.25"]
    lines += ["EFAC 2", toa(4), "JUMP", "INFO new", "INCLUDE inner.tim", "JUMP", "SKIP", toa(6)]
    lines += ["NOSKIP", "TIME -0.5", "EMAX 8", toa(7), toa(9), "# note", "END", toa(8)]
    ours = read(tmp_path, *lines, inner=["PHASE 1", "EQUAD 3", toa(5)])
    found, flags = in_pint(io.StringIO("\n".join(["FORMAT 1", *map(str, ours)])))
    expected, their_flags = in_pint(str(tmp_path / "a.tim"))
    assert found.shape == (4, 6)
    assert np.abs(found - expected).max() < 1e-14
    assert flags == their_flags


def test_commands_mean_what_they_do_in_tempo2(tmp_path, tempo2):
    def residuals(name):
        words = ["tempo2", "-nofit", "-output", "general2", "-s", "row {pre} {err}\n"]
        words += ["-f", "a.par", name]
        rows = subprocess.check_output(words, cwd=tmp_path, text=True).splitlines()
        return np.array([row.split()[1:] for row in rows if row.startswith("row ")], float)

    (tmp_path / "a.par").write_text(with_de421(BASE))
    lines = ["FORMAT 1", toa(1), "TIME 0.001", "EFAC 2", "EQUAD 1", toa(2, "-addsat 0.002")]
    lines += [f"C{toa(3)}", "INCLUDE inner.tim", toa(6, "-padd 0.1")]
    ours = read(tmp_path, *lines, inner=[toa(4), "TIME 0.0005", "END", toa(5)], as_tempo2=True)
    (tmp_path / "ours.tim").write_text("\n".join(["FORMAT 1", *map(str, ours), ""]))
    assert len(ours) == 4
    assert residuals("ours.tim") == pytest.approx(residuals("a.tim"), abs=1e-9)


def test_a_line_keeps_its_digits_and_every_flag(tmp_path):
    line = toa(1, "-j A -j B -Be x -snr -1.50")
    assert list(map(str, read(tmp_path, "FORMAT 1", f" {line}\t"))) == [line]


def test_flags_that_pint_refuses_become_ones_that_it_takes(tmp_path):
    (found,) = read(tmp_path, toa(1, "-name B1855 -be X -last"))
    toas = pint.toa.get_TOAs(io.StringIO(f"FORMAT 1\n{found}"), ephem="builtin", include_bipm=False)
    assert {"ar_name", "be", "last"} < set(toas.table["flags"][0])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("a.ar 1400 55000.1 1", "line 2 is neither a TOA nor a command"),
        ("a.ar 1400 55000,1 1 @", "line 2 is neither"),
        ("TIME soon", "line 2 is neither"),
        ("INCLUDE a.tim", "includes itself"),
        ("INCLUDE lost.tim", "lost.tim"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, line, cause):
    with pytest.raises(pj.JitterError, match=cause):
        read(tmp_path, "FORMAT 1", line)
