"""With no par file, the ephemeris that the archives carry serves as the timing model."""

import re
from dataclasses import replace

import pytest
from astropy.io import fits
from support import POLARISED, edited, half_hours, rms, truth_residuals

import pint_jitter as pj
from pint_jitter.simulation import expected_errors, simulate_archives

EPOCHS = half_hours(POLARISED, archives=60, calibration_error=0.01)


def carrying(files, f0_change):
    """It is a little stale, and has no free parameter."""
    text = re.sub(r"(?m)^(\S+\s+\S+)\s+1$", r"\1", files.par.read_text())
    text = re.sub(r"(?m)^F0\s+(\S+)", lambda line: f"F0 {float(line[1]) + f0_change!r}", text)

    def add(hdus):
        column = fits.Column("PARAM", "128A", array=text.splitlines())
        hdus.insert(1, fits.BinTableHDU.from_columns([column], name="PSRPARAM"))

    return [edited(path, path, add) for path in files.archives]


def test_scrunched_epochs_train_on_it_and_the_summary_says_so(tmp_path):
    files = simulate_archives(EPOCHS, tmp_path)
    model = pj.train(carrying(files, 1e-9), files.template, reader="direct")
    assert f"the ephemeris in {files.archives[-1]}" in model.summary()
    fresh = simulate_archives(replace(EPOCHS, seed=1, archives=150), tmp_path / "fresh")
    table = pj.measure(fresh.archives, model, reader="direct").to_table()
    left = truth_residuals(table, fresh)
    assert left.std() < 1.4 * expected_errors(EPOCHS).bound
    assert 0.7 < rms((left - left.mean()) * 1e6 * table["period"] / table["error_us"]) < 1.3


def test_one_that_does_not_connect_them_is_set_aside_with_the_cause(tmp_path):
    files = simulate_archives(replace(EPOCHS, archives=20, subints=6, pulses=50_000), tmp_path)
    with pytest.warns(pj.JitterWarning, match="own ephemeris cannot serve.*phase-connect"):
        model = pj.train(carrying(files, 1.37e-6), files.template, reader="direct")
    assert "ephemeris" not in model.settings
    assert model.bands[0].training.model.jitter.corrects
