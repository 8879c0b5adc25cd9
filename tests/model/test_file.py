import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from model import stored_toas
from support import (
    ARCHIVES,
    ROOT,
    TEMPLATE,
    with_header,
)

import pint_jitter as pj
from pint_jitter.model import schema


def test_a_model_survives_writing_and_reading(model, model_file, tmp_path):
    again = pj.read_model(model_file)
    again.write(tmp_path / "again.fits")
    assert (tmp_path / "again.fits").read_bytes() == model_file.read_bytes()
    assert again.summary() == model.summary()
    assert again.files == tuple(map(str, ARCHIVES))
    assert (again.pulsar, again.template.name) == ("J0100+0100", str(TEMPLATE))
    first, second = (pj.measure(ARCHIVES[0], m).to_table() for m in (model, again))
    assert np.array_equal(first.as_array(), second.as_array())


def test_a_model_with_no_components_and_odd_names_survives(tmp_path):
    paths = [with_header(a, tmp_path / f"\udcff {a.name}") for a in ARCHIVES]
    pj.train(paths, components=0, reader="direct").write(tmp_path / "m")
    model = pj.read_model(tmp_path / "m")
    assert model.files == tuple(map(str, paths))
    assert "corrects nothing" in model.summary()
    assert not pj.measure(ARCHIVES[0], model).to_table()["jitcorr_us"].any()


@pytest.mark.parametrize("name", stored_toas.RECIPES)
def test_a_stored_model_keeps_its_name_its_toas_and_their_errors(name, tmp_path):
    path = stored_toas.FOLDER / f"model_{name}.fits"
    assert pj.read_model(path).hash == fits.getval(path, "MODELID")
    for method, corrections, errors in stored_toas.timed(name, tmp_path):
        before, errors_before = stored_toas.recorded(name, method)
        assert np.abs((corrections - before) / errors_before).max() < 0.1, method
        assert (errors / errors_before).min() > 0.9, method


def test_stored_evidence_opens_whole():
    first, second, third, fourth = (
        pj.read_model(stored_toas.FOLDER / f"model_v{n}.fits") for n in "1234"
    )
    assert (first.pulsar, len(first.files), len(first.bands)) == ("J0100+0100", 4, 2)
    assert first.settings == {"bands": "2", "components": "auto", "harmonics": "auto", "jobs": ""}
    assert first.bands[1].training.subints.residuals.shape == (96, 5)
    observations = second.bands[0].training.observations
    assert (observations.amplitudes.shape, observations.residuals.shape) == ((40, 2), (40, 5))
    assert (third.npol, third.template.stokes.shape) == (4, (1, 4, 128))
    assert third.bands[0].training.stokes.transformations.shape == (12, 6)
    assert fourth.bands[0].training.model.back_ends == ("NEW/Simulated/@", "PJ/Simulated/@")


@pytest.mark.parametrize("name", stored_toas.RECIPES)
def test_a_stored_model_is_written_again_and_reported_under_its_own_name(name, command, tmp_path):
    model = pj.read_model(stored_toas.FOLDER / f"model_{name}.fits")
    model.write(tmp_path / "m")
    assert pj.read_model(tmp_path / "m").summary() == model.summary()
    assert command("report", "-o", tmp_path / "r.html", tmp_path / "m").status == 0
    assert model.hash in (tmp_path / "r.html").read_text()


def test_the_specification_names_every_table_and_column(model_file):
    page = (ROOT / "docs" / "model-file.md").read_text()
    with fits.open(model_file) as hdus:
        names = {name for hdu in hdus[1:] for name in (hdu.name, *hdu.columns.names)}
    assert {name for name in names if f"`{name}`" not in page} == set()


def test_a_newer_format_is_refused(jpat, model_file, tmp_path):
    newer = schema.FORMAT_VERSION + 1
    run = jpat("--model", with_header(model_file, tmp_path / "m", FORMATV=newer), ARCHIVES[0])
    assert (run.status, run.out) == (1, "")
    assert f"newer model format {newer}; upgrade" in run.err


@given(st.data())
def test_damage_is_refused_or_harmless(model, model_file, tmp_path, data):
    content = bytearray(model_file.read_bytes())
    at = data.draw(
        st.sampled_from([i for i in range(0, len(content), 7) if content[i] not in b" \0"])
    )
    content[at] ^= 0x10
    (tmp_path / "m").write_bytes(content[:at] if data.draw(st.booleans()) else content)
    try:
        opened = pj.read_model(tmp_path / "m")
    except pj.JitterError as error:
        assert str(error).startswith(f"{tmp_path / 'm'}: ")
    else:
        assert (opened.hash, opened.summary()) == (model.hash, model.summary())
