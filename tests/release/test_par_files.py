"""Par files of each kind go through a release, and stock PINT and the real tempo2 judge it."""

import re

import pytest
from from_par import AGREEMENT_NS, judge, simulate
from with_tempo2 import with_de421

ISOLATED = """PSRJ J1630-2210
RAJ 16:30:12.5 1
DECJ -22:10:41.2 1
PMRA 14
PMDEC -31
F0 287.123456789012 1
F1 -2e-15 1
PEPOCH 56000
DM 21.4 1
"""
CIRCULAR = "PB 2.4 1\nA1 3.1 1\nTASC 56000.3 1\nEPS1 4e-6 1\nEPS2 -9e-6 1\n"
TEMPO2, PINT = f"{ISOLATED}EPHVER 5\n", f"{ISOLATED}UNITS TDB\nCLOCK TT(TAI)\n"


@pytest.fixture
def judged(tmp_path, tempo2, offline_pint):
    def run(text, **options):
        verdict = judge(simulate(tmp_path, with_de421(text), 8, site="coe", **options))
        assert (verdict.refusal, verdict.faults) == ("", [])
        return verdict

    return run


def released(folder, suffix):
    return (folder / "out" / "J" / f"J{suffix}").read_text()


def test_a_binary_with_a_dm_series_and_fixed_fd_terms(judged, tmp_path):
    verdict = judged(f"{TEMPO2}BINARY T2\n{CIRCULAR}DM1 1e-4 1\nDMEPOCH 56000\nFD1 3e-5\nFD2 -1e-5")
    assert verdict.difference_ns < AGREEMENT_NS
    assert {"DM", "DM1", "FD1", "FD2"} < verdict.sigmas.keys()
    assert any("frees FD1, FD2" in warning for warning in verdict.warnings)
    par = released(tmp_path, ".par")
    assert len(re.findall("(?m)^FDJUMPDM", par)) == 1
    assert float(re.search(r"(?m)^DM .* 1 (\S+)", par)[1]) < 0.002
    assert re.search(r"(?m)^CLK +TT", par)
    assert re.search(r"(?m)^CLK +TT", released(tmp_path, ".tempo2.par"))


def test_an_annual_dm_reaches_tempo2_as_it_was_fitted(judged, tmp_path):
    verdict = judged(f"{TEMPO2}DMEPOCH 56100\nDM_S1YR 3e-4 1\nDM_C1YR -2e-4 1\n")
    assert verdict.difference_ns < AGREEMENT_NS
    assert "DM_S1YR" in released(tmp_path, ".tempo2.par")


def test_a_jump_that_is_too_large_for_its_last_digit_settles(tmp_path, tempo2, offline_pint):
    text = with_de421(f"{TEMPO2}JUMP -g A -394310532.4879971 1\n")
    path = simulate(tmp_path, text, 8, ["-g A", "-g B"], site="coe")
    assert not any("does not settle" in warning for warning in judge(path).warnings)


def test_an_orbit_with_terms_that_pint_writes_in_its_own_way(judged, tmp_path):
    terms = "H3 1e-6\nSTIG 0.6\nKIN 62\nKOM 205\n"
    verdict = judged(f"{TEMPO2}BINARY T2\n{CIRCULAR.replace('2.4 1', '2.4')}{terms}")
    assert verdict.difference_ns < AGREEMENT_NS
    assert "# PINT has no KIN or KOM" in released(tmp_path, ".par")
    assert not re.search("EQUAD|ECORR", released(tmp_path, ".par"))


def test_jumps_of_every_kind_and_more_flags_than_tempo2_holds(judged, tmp_path):
    jumps = ["-B 20CM 2e-5 1", "-j first 3e-5 1", "-j last 1e-5 0", "NAME 00.ar 5e-5 0"]
    jumps += ["FREQ 1300 1462.5 1e-5 0", "MJD 55000 55900 4e-5 1", "-sys absent 1e-3 1"]
    many = " ".join(f"-mine{number} x" for number in range(30))
    flags = [f"-B 40CM {many}", "-B 20CM -j first -j last"]
    text = TEMPO2 + "".join(f"JUMP {jump}\n" for jump in jumps)
    verdict = judged(text, flags=flags, settings='template = "pulse.txt"')
    assert verdict.difference_ns < AGREEMENT_NS
    idle = [warning for warning in verdict.warnings if "selected by" in warning]
    assert idle == ["no TOA is selected by JUMP -sys absent"]
    assert any(".tempo2.tim" in warning for warning in verdict.warnings)
    assert "-mine29" in released(tmp_path, ".tim")
    written = re.findall(r"(?m)^JUMP .*", released(tmp_path, ".tempo2.par"))
    assert len(written) >= 6
    assert all(re.search(r" [01]( \S+)?$", line) for line in written)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("NE_SW 9\nSWM 1\nSWP 2.4", "has no SWM"),
        (f"BINARY ELL1\n{CIRCULAR.replace('e-6', 'e-4')}", "ELL1 to first order"),
        (
            f"BINARY ELL1\n{CIRCULAR}ORBWAVE_OM 1e-7\nORBWAVE_EPOCH 56000\nORBWAVEC0 1e-6\n"
            "ORBWAVES0 2e-6",
            "has no ORBWAVE",
        ),
    ],
    ids=["solar wind", "eccentric", "orbital waves"],
)
def test_what_tempo2_computes_otherwise_is_stated_with_its_size(judged, tmp_path, terms, cause):
    verdict = judged(PINT + terms)
    (loss,) = verdict.losses
    assert cause in loss
    stated = float(re.search(r"up to (\d+) ns", loss)[1])
    assert verdict.difference_ns == pytest.approx(stated, abs=AGREEMENT_NS)
    assert stated > 3 * AGREEMENT_NS
    assert cause in (tmp_path / "out" / "J" / "index.html").read_text()


def test_a_position_is_fitted_beside_a_power_law_solar_wind(judged):
    verdict = judged(re.sub(r"PM.*\n", "", PINT) + "NE_SW 9\nSWM 1\nSWP 2.4")
    assert {"RAJ", "DECJ"} < verdict.sigmas.keys()


def test_a_dm_series_that_the_release_adds_is_about_the_middle_of_its_toas(judged, tmp_path):
    judged(PINT.replace("21.4 1", "21.4") + "DMEPOCH 50000\n")
    assert float(re.search(r"DMEPOCH +(\S+)", released(tmp_path, ".par"))[1]) == pytest.approx(
        56000, abs=200
    )


def test_a_glitchs_decay_that_the_toas_hardly_show_is_held(judged):
    verdict = judged(f"{PINT}GLEP_1 55900\nGLF0_1 1e-9\nGLF0D_1 1e-13 1\nGLTD_1 30 1")
    assert verdict.warnings == ["the fit does not settle with GLTD_1 free, so it holds that"]
