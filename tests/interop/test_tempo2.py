"""Par files predict what tempo2 does, or a note names what they lack."""

import csv
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.coordinates import solar_system_ephemeris
from interop.par_cases import BASE, CASES, ELL1, PHASES, TIM
from with_tempo2 import with_de421, worst_difference_ns

from pint_jitter import JitterError
from pint_jitter.interop.pint.timing_model import TimingModel

TEMPO2 = {row[0]: np.array(row[1:], float) for row in csv.reader(PHASES.read_text().splitlines())}
# Where we do not follow tempo2, and the parameter that a note must name.
DIFFERENT = {
    "chromatic": "CM1",
    "negative SINI": "SINI",
    "T2 with DR": "DTHETA",
    "T2 with DR in millionths": "DR",
    "DD with DR": "DR",
}


@pytest.fixture
def read(tmp_path, offline_pint):
    def timing_model(text):
        (path := tmp_path / "pulsar.par").write_text(with_de421(text))
        return TimingModel(path)

    return timing_model


@pytest.mark.parametrize("name", [name for name in CASES if name not in DIFFERENT])
def test_phases_are_tempo2s_before_any_fit(read, name):
    assert worst_difference_ns(read(CASES[name]), TIM, TEMPO2[name], refit=False) < 20


@pytest.mark.parametrize(("name", "parameter"), DIFFERENT.items())
def test_a_difference_from_tempo2_is_named(read, name, parameter):
    model = read(CASES[name])
    assert any(parameter in note for note in model.notes)
    assert np.isfinite(model.compare(TIM).turns).all()


@pytest.mark.parametrize("kind", ["T2", "DD"])
def test_millionths_are_understood(read, kind):
    given = read(CASES["T2 with DR in millionths"].replace("T2", kind)).compare(TIM).turns
    assert given == pytest.approx(read(CASES["T2 with DR"]).compare(TIM).turns, abs=1e-9)
    assert np.ptp(given - read(CASES["T2 with DR"].partition("DR")[0]).compare(TIM).turns) > 1e-4


@pytest.mark.parametrize(
    "line",
    [
        *("PB2DOT 1e-20", "BPJEP_1 56000", "ORBPX 1", "PMRV 10", "DSHK 1", "GWM_AMP 1e-14"),
        *("TELX 1", "F2", "GLF0D_1 1e-8\nGLEP_1 56000", "XOMDOT 1", "GAMMA 1e-3", "TYPO 0 1"),
        *("CLK_CORR_CHAIN a.clk", "CLK UTC(NIST)"),
    ],
)
def test_a_parameter_changes_the_phase_or_is_named(tmp_path, read, line):
    (path := tmp_path / "more.par").write_text(with_de421(BASE + ELL1) + line)
    model = TimingModel(path)
    change = np.ptp(model.compare(TIM).turns - read(BASE + ELL1).compare(TIM).turns)
    assert change > 1e-6 or line.split()[0] in " ".join(model.notes)


def test_a_local_ephemeris_is_used_again_after_another(read):
    solar_system_ephemeris.set("builtin")
    assert worst_difference_ns(read(BASE), TIM, TEMPO2["no units"], refit=False) < 20


def test_an_ordinary_file_has_no_notes(read):
    assert read(CASES["T2 as ELL1 with KIN"] + "TNECORR -f A 1\nNTOA 9\nPX 0.90\n").notes == []


def test_a_file_with_no_sign_of_tempo2_is_in_tdb(read):
    assert read(BASE.replace("EPHVER 5", "")).units == "TDB"


def test_fitted_angles_have_the_derivatives_of_the_phase(read):
    text = CASES["T2 as ELL1 with KIN and SINI"].replace("63", "63 1").replace("205", "205 1")
    found = read(text).compare(TIM)
    for name, old, new in (("KIN", "63", "63.1"), ("KOM", "205", "205.1")):
        change = found.turns - read(text.replace(old, new)).compare(TIM).turns
        expected = found.design[:, found.parameters.index(name)] * np.radians(0.1) * 339.3
        assert change == pytest.approx(expected, abs=0.01 * np.ptp(expected))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("F1 -1e-15x", "line 13 is not a valid F1"),
        ("JUMP 0.1", "not a valid JUMP"),
        ("F999999 0", "line 13 is not a valid F999999"),
        ("F2 1e999999999", "line 13 is not a valid F2"),
        ("DMX_0001 1e-3\nDMXR1_0001 55500", "DMX_0001 lacks DMXR1 or DMXR2"),
        ("UNITS UTC", "UNITS must be TDB or TCB"),
        ("PB 1.5", "no BINARY line"),
        ("BINARY DDK\nPB 1.5", "BINARY DDK but no KIN"),
        ("BINARY MSS\nPB 1.5", "PINT lacks its BINARY MSS"),
    ],
)
def test_a_mistake_is_refused_by_name(read, lines, cause):
    with pytest.raises(JitterError, match=f"pulsar.par: .*{cause}"):
        read(BASE + lines)


def test_threads_keep_their_own_ephemerides(read, tmp_path):
    (path := tmp_path / "builtin.par").write_text(with_de421(BASE).replace("DE421", "builtin"))
    models = [read(BASE), TimingModel(path)]
    alone = [model.compare(TIM).turns for model in models]
    assert np.ptp(alone[0] - alone[1]) > 1e-4
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda model: model.compare(TIM).turns, 4 * models))
    assert np.array_equal(together, 4 * alone)
