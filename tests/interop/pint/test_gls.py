"""Fits with sparse blocks give what PINT's own dense algebra does."""

import io
from dataclasses import replace

import numpy as np
import pint.fitter
import pint.logging
import pint.residuals
import pytest
from across_band import DIRECT, LIKE_J0437, Epochs, wide_band
from pint.models import get_model
from support import POLARISED

import pint_jitter as pj
from pint_jitter.noise import DownhillGLSFitter, GLSFitter, JitterNoise, Residuals

pint.logging.setup(level="ERROR")
NOISE = "JITSCALE 1.3\nEFAC -be PJ 1.1\nECORR -be PJ 0.01\nTNREDAMP -13.5\nTNREDGAM 4\nTNREDC 5\n"


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    recipe = replace(wide_band(POLARISED, LIKE_J0437, 3, bins=128, channels=6), signal_us=0.1)
    epochs = Epochs(recipe, tmp_path_factory.mktemp("epochs"), 24, 0)
    text = epochs.files.par.read_text() + NOISE
    toas = pj.measure(epochs.known, epochs.train(), **DIRECT)
    return toas.to_pint(get_model(io.StringIO(text))), text


@pytest.mark.parametrize("more", ["", "PHOFF 0 1\nTZRMJD 58000\nTZRSITE @\nTZRFRQ inf"])
@pytest.mark.parametrize("kind", [GLSFitter, DownhillGLSFitter])
def test_a_fit_is_the_dense_one_and_builds_no_dense_basis(release, kind, more, monkeypatch):
    toas, text = release
    dense = pint.fitter.GLSFitter(toas, get_model(io.StringIO(text + more)))
    dense.fit_toas(3)
    expected = dense.resids.noise_ampls
    delays = dense.model.components["JitterNoise"].get_noise_basis(toas) @ expected["jitter_noise"]

    monkeypatch.setattr(JitterNoise, "get_noise_basis", None)
    ours = kind(toas, get_model(io.StringIO(text + more)))
    ours.fit_toas(3)
    for name in dense.model.free_params:
        one, other = ours.model[name], dense.model[name]
        assert abs(one.value - other.value) < 1e-3 * other.uncertainty_value
        assert one.uncertainty_value == pytest.approx(other.uncertainty_value, rel=1e-5)
    for name, values in expected.items():
        found = ours.resids.noise_ampls[name].value
        assert found == pytest.approx(values.value, abs=1e-3 * np.abs(values.value).max())
    assert ours.resids.noise_resids["jitter_noise"].value == pytest.approx(delays.value, abs=1e-10)
    assert "WXSIN_0001" in ours.get_summary()


def test_the_likelihood_is_pints(release):
    residuals = Residuals(release[0], get_model(io.StringIO(release[1])))
    stock = pint.residuals.Residuals(residuals.toas, residuals.model).calc_chi2(lognorm=True)
    assert residuals.calc_chi2(lognorm=True) == pytest.approx(stock, rel=1e-7)
