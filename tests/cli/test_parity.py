"""jpat against what pat printed for telescope data."""

import runpy
import subprocess
import sys
import warnings

import numpy as np
import pytest
from support import ARCHIVES, TEMPLATE, flags_of, seconds_of, toa_lines

import pint_jitter as pj


def test_all_of_pats_cases_with_the_direct_reader(shared):
    command = [sys.executable, shared / "pat" / "compare.py", "--command", "jpat --reader direct"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.stdout == "30 of 30 cases match pat\n"


def test_all_of_pats_cases_with_pypulse(jpat, shared, real):
    """The same checks in one process, which spares 30 imports of PyPulse."""
    compare = runpy.run_path(str(shared / "pat" / "compare.py"))
    cases = list(compare["read_cases"](shared / "pat" / "cases.txt", real))
    assert len(cases) == 30
    for case in cases:
        run, expected = jpat(*case.arguments), (shared / "pat" / f"{case.name}.tim").read_text()
        assert (run.status, compare["check"](run.out, expected, case)) == (0, None), case.name


def test_header_keys_have_pats_values(jpat, real):
    expected = {"parang": "48.8405", "tsub": "10.5696", "observer": "Ingrid_Stairs", "npol": "4"}
    expected |= {"projid": "AGBT11B_063_12", "backend": "GUPPI", "period": "0.0027328442548477"}
    expected |= {"be_delay": "0", "file": "gbt_J0337.ar", "type": "Pulsar", "site": "GBT"}
    expected |= {"coord": "03:37:43.824+17:15:16.20", "dm": "21.312", "rm": "0", "dmc": "0"}
    expected |= {"rmc": "0", "polc": "1", "state": "Stokes", "rcvr:name": "Rcvr1_2"}
    words = ("-f", "tempo2 c s", "-C", ",".join(expected), "-s", "templates/gbt_J0337.std")
    assert flags_of(toa_lines(jpat(*words, "gbt_J0337.ar").out)[0]) == expected | {
        "c": "1",
        "s": "58",
    }


def test_x_times_the_first_polarisation_alone(jpat, real):
    def errors(*words):
        run = jpat("-f", "tempo2", "-s", "templates/gbt_J0337.std", "gbt_J0337.ar", *words)
        return np.median([float(line.split()[3]) for line in toa_lines(run.out)])

    assert errors("-x") == pytest.approx(2**0.5 * errors(), rel=0.1)
    assert errors("-xjp") == errors()


def test_pint_fits_our_toas_as_it_fits_pats(jpat, real, offline_pint, tmp_path):
    from pint.fitter import WLSFitter
    from pint.models import get_model
    from pint.toa import get_TOAs

    words = ("-A", "FDM", "-e", "mcmc=0", "-f", "tempo2 IPTA", "-s", "templates/parkes_J1643.std")
    assert jpat(*words, "--output", tmp_path / "ours.tim", "parkes/*").status == 0
    results = []
    for tim in (tmp_path / "ours.tim", real.parent / "pat" / "parkes_all.tim"):
        model = get_model(offline_pint / "J1643-1224.par", allow_tcb=True, allow_T2=True)
        toas = get_TOAs(str(tim), model=model)
        model.find_empty_masks(toas, freeze=True)
        fitter = WLSFitter(toas, model)
        fitter.fit_toas(maxiter=2)
        results.append((len(toas), fitter.resids.rms_weighted().to_value("us")))
    assert results[0] == pytest.approx(results[1], rel=0.01)
    assert results[0] == pytest.approx((800, 12.09), rel=0.01)


@pytest.mark.parametrize("reader", ["pypulse", "direct"])
def test_pats_awkward_cases(jpat, shared, real, reader):
    compare = runpy.run_path(str(shared / "pat" / "compare.py"))
    cases = compare["read_cases"](shared / "pat" / "more_cases.txt", real)
    exact = [case for case in cases if case.name.startswith(("odd_", "timer_", "sinc"))]
    assert len(exact) == 11
    for case in exact:
        run = jpat("--reader", reader, *case.arguments)
        expected = (shared / "pat" / f"{case.name}.tim").read_text()
        # PINT takes a line that begins with "time" for a command, and so loses all of pat's.
        expected = expected.replace("\ntimer/", "\n./timer/")
        assert (run.status, compare["check"](run.out, expected, case)) == (0, None), case.name


def test_gis_is_pats_but_for_its_rounding(jpat, real):
    """This template's baseline is 600 times its pulse, which costs pat four of its errors."""
    run = jpat("-A", "GIS", "-f", "tempo2", "-s", "templates/gbt_J0337.std", "gbt_J0337.ar")
    texts = run.out, (real.parent / "pat" / "gaussian_interpolation.tim").read_text()
    ours, theirs = (np.array([float(line.split()[3]) for line in toa_lines(t)]) for t in texts)
    gaps_us = 1e6 * (seconds_of(texts[0]) - seconds_of(texts[1])).astype(float)
    assert np.sum(ours == theirs) == 54
    assert np.all(np.abs(gaps_us) < 0.3 * theirs)
    assert "rule of thumb" in run.err


@pytest.mark.parametrize("algorithm", ["SIS", "GIS", "PIS", "ZPS"])
def test_interpolation_finds_the_peak_with_any_number_of_bins(algorithm):
    def shifts(algorithm):
        options = {"template": TEMPLATE, "algorithm": algorithm, "reader": "direct"}
        table = pj.measure(ARCHIVES[0], jobs="F, B x2", **options).to_table()
        return np.array(table["shift"])

    with warnings.catch_warnings(action="ignore"):
        assert shifts(algorithm) == pytest.approx(shifts("FDM"), abs=3e-4)
