from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from model import stored_toas
from support import (
    ARCHIVES,
    MODEL_V1,
    MODEL_V2,
    MODEL_V3,
    MODEL_V4,
    MODEL_V5,
    MODEL_V6,
    MODEL_V7,
    POLARISED,
    ROOT,
    TEMPLATE,
    half_hours,
    with_header,
)

import pint_jitter as pj
from pint_jitter.core.evidence import Census
from pint_jitter.model import schema
from pint_jitter.simulation import simulate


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


def test_format_version_1_still_opens_whole():
    model = pj.read_model(MODEL_V1)
    assert model.hash == fits.getval(MODEL_V1, "MODELID")
    assert (model.pulsar, len(model.files), len(model.bands)) == ("J0100+0100", 4, 2)
    assert model.settings == {"bands": "2", "components": "auto", "harmonics": "auto", "jobs": ""}
    assert model.bands[1].training.held_out.residuals.shape == (96, 5)
    table = pj.measure(ARCHIVES[0], model).to_table()
    assert np.array(table["jitcorr_us"][:4]) == pytest.approx(
        [-5.22955, -5.1749, -5.37279, -5.42296], abs=1e-3
    )
    assert np.array(table["jiterr_us"][:4]) == pytest.approx(
        [0.55295, 0.55295, 0.52937, 0.52937], abs=1e-3
    )


def test_format_version_2_still_opens_whole():
    model = pj.read_model(MODEL_V2)
    assert model.hash == fits.getval(MODEL_V2, "MODELID")
    training = model.bands[0].training
    assert training.observations.amplitudes.shape == (40, 2)
    assert training.timing_fit.residuals.shape == (40, 5)
    shape = {"bins": 128, "subints": 4, "pulses": 75000, "snr": 2000.0}
    profiles = simulate(replace(POLARISED, calibration_error=0.01, seed=1, **shape)).profiles
    found = pj.core.measure(profiles, training)
    assert 1e6 * found.correction == pytest.approx([-26.988, -121.519, -121.095, -37.962], abs=0.01)
    assert 1e6 * found.shift_error == pytest.approx([41.599, 40.291, 43.417, 43.570], abs=0.01)


def test_format_version_3_still_opens_whole():
    model = pj.read_model(MODEL_V3)
    assert model.hash == fits.getval(MODEL_V3, "MODELID")
    training = model.bands[0].training
    assert (model.npol, model.template.stokes.shape) == (4, (1, 4, 128))
    assert training.stokes.transformations.shape == (12, 6)
    shape = {"polarisations": 4, "bins": 128, "subints": 4, "pulses": 160_000, "snr": 2800.0}
    profiles = simulate(replace(POLARISED, calibration_error=1e-3, seed=1, **shape)).profiles
    found = pj.core.measure(profiles, training, pulses=160_000)
    assert 1e6 * found.correction == pytest.approx([-12.802, -9.552, -21.157, 5.303], abs=0.01)
    assert 1e6 * found.shift_error == pytest.approx([8.812, 8.382, 8.4, 8.535], abs=0.01)


def test_format_version_4_still_opens_whole():
    model = pj.read_model(MODEL_V4)
    assert model.hash == fits.getval(MODEL_V4, "MODELID")
    training = model.bands[0].training
    assert training.model.back_ends.known == ["NEW/Simulated/@", "PJ/Simulated/@"]
    assert training.model.uncertainty.factor.shape == (2, 2)
    assert training.timing_fit.learned.tolist() == [1, 1]
    recipe = half_hours(replace(POLARISED, bins=128), archives=4, calibration_error=0.02, seed=1)
    found = pj.core.measure(simulate(recipe).profiles, training)
    assert 1e6 * found.correction == pytest.approx(
        [-135.404, -135.817, 311.934, -487.569], abs=0.01
    )
    assert 1e6 * found.shift_error == pytest.approx([317.231, 315.225, 317.558, 319.781], abs=0.01)


def test_format_version_5_still_opens_whole():
    model = pj.read_model(MODEL_V5)
    assert model.hash == fits.getval(MODEL_V5, "MODELID")
    training = model.bands[0].training
    assert training.model.spline.size == 3
    band = {"channels": 6, "frequency_mhz": 1284.0, "bandwidth_mhz": 768.0, "bins": 64}
    changes = {"jitter_correlation": 0.3, "calibration_error": 0.01, "calibration_slope": 0.01}
    data = simulate(
        replace(POLARISED, subints=1, snr=3000.0, pulses=30000, seed=1, **band | changes)
    )
    found = pj.core.measure(data.profiles, training, frequencies_mhz=data.frequencies_mhz)
    assert 1e6 * found.correction[0] == pytest.approx(
        [1.163, -41.235, -78.627, -112.099, -143.345, -172.943], abs=0.01
    )
    sizes = 1e6 * np.linalg.norm(found.shared_factor[0, :, 1:], axis=1)
    assert sizes == pytest.approx([26.529, 17.909, 21.348, 21.676, 23.037, 31.879], abs=0.01)


def test_format_version_6_still_opens_whole():
    """It is the file of version 4, with zeros that are tied."""
    model, loose = pj.read_model(MODEL_V6), pj.read_model(MODEL_V4)
    assert model.hash == fits.getval(MODEL_V6, "MODELID") != loose.hash
    data = simulate(half_hours(replace(POLARISED, bins=128), channels=2))
    tied, before = (
        pj.core.measure(data.profiles, each.bands[0].training, frequencies_mhz=[700.0, 1400.0])
        for each in (model, loose)
    )
    assert 1e6 * (tied.shift - before.shift)[0] == pytest.approx([35, 20])


def test_format_version_7_still_opens_whole():
    """It is the file of version 5, with parabolic ends."""
    model, straight = pj.read_model(MODEL_V7), pj.read_model(MODEL_V5)
    assert model.hash == fits.getval(MODEL_V7, "MODELID") != straight.hash
    spline, before = (each.bands[0].training.model.spline for each in (model, straight))
    assert np.array_equal(spline.knots_mhz, before.knots_mhz)
    assert spline.at(np.array(900.0)) @ np.log(spline.knots_mhz) ** 2 == pytest.approx(
        np.log(900) ** 2
    )


def test_the_specification_names_every_table_and_column(model_file):
    page = (ROOT / "docs" / "model-file.md").read_text()
    with fits.open(model_file) as hdus:
        names = {name for hdu in hdus[1:] for name in (hdu.name, *hdu.columns.names)}
    assert {name for name in names if f"`{name}`" not in page} == set()


def test_a_migration_opens_a_file_whose_column_has_moved(monkeypatch):
    expected = pj.read_model(MODEL_V1)

    def migrate(tables):
        for band in (1, 2):
            tables["CENSUS", band]["OFFERED"] = tables["CENSUS", band].pop("GIVEN")
        return tables

    monkeypatch.setitem(schema._SCHEMA, Census, "CENSUS OFFERED=given TRAINED SCORED")
    with pytest.raises(pj.JitterError):
        pj.read_model(MODEL_V1)
    monkeypatch.setitem(schema.MIGRATIONS, schema.FORMAT_VERSION, migrate)
    monkeypatch.setattr(schema, "FORMAT_VERSION", schema.FORMAT_VERSION + 1)
    assert pj.read_model(MODEL_V1).summary() == expected.summary()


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
