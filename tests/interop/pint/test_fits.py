import io
import itertools
from dataclasses import replace

import numpy as np
import pint.logging
import pytest
from pint.fitter import DownhillGLSFitter, GLSFitter, WLSFitter
from pint.models import get_model
from pint.residuals import Residuals
from pint.toa import get_TOAs
from support import ARCHIVES, EXAMPLE, MODEL_V1, ROOT

import pint_jitter as pj
import pint_jitter.noise
from pint_jitter.simulation import load_recipe, simulate_archives
from pint_jitter.simulation.theory import paper_recipe

pint.logging.setup(level="ERROR")


def timing_model(par, *lines):
    return get_model(io.StringIO("\n".join([par.read_text(), *lines])))


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """100 epochs with a signal, which the model is trained on too."""
    folder = tmp_path_factory.mktemp("release")
    band = {"channels": 6, "snr": 35.0, "bins": 512, "dm": 15.0, "scintillation": 0.3}
    span = {"archives": 100, "subints": 5, "signal_us": 1.0, "signal_period_days": 400.0}
    recipe = paper_recipe(2, 0.05, 0.1, **band, **span)
    files = simulate_archives(recipe, folder)
    toas = pj.measure(files.archives, template=files.template, algorithm="GTM", reader="direct")
    toas.write(folder / "corrected.tim", errors="own")
    return (
        files,
        toas.to_pint(timing_model(files.par, "JITSCALE 1"), errors="own"),
        folder / "corrected.tim",
    )


def test_a_release_fits_with_no_efac_and_beats_plain_toas(release):
    files, toas, _ = release
    fitter = GLSFitter(toas, timing_model(files.par, "JITSCALE 1"))
    fitter.fit_toas()
    assert 0.9 < fitter.resids.reduced_chi2 < 1.1
    for name, truth in {"F0": 200, "DM": 15, "WXSIN_0001": 1e-6, "WXCOS_0001": 0}.items():
        assert abs(fitter.model[name].value - truth) < 3 * fitter.model[name].uncertainty_value
    # Plain TOAs need an ECORR of their true jitter before their errors mean anything.
    plain = pj.measure(files.archives, template=files.template, algorithm="FDM", reader="direct")
    model = timing_model(files.par, "ECORR -be PJ 2.5")
    other = GLSFitter(plain.to_pint(model), model)
    other.fit_toas()
    for name in ("F0", "WXSIN_0001"):
        assert fitter.model[name].uncertainty < 0.5 * other.model[name].uncertainty


def test_the_shared_error_is_the_right_size_and_has_a_stock_equivalent(release, command):
    files, toas, tim = release

    def likelihood(line):
        model = timing_model(files.par, line)
        model.WXSIN_0001.value = 1e-6
        return Residuals(toas, model).lnlikelihood()

    best = likelihood("JITSCALE 1")
    assert best > max(likelihood("JITSCALE 0.8"), likelihood("JITSCALE 1.25"))
    lines = command("ecorr", tim).out
    assert "\nECORR -f Simulated_PJ 0." in lines
    assert likelihood(lines) == pytest.approx(best, abs=10)


@pytest.fixture(scope="module")
def small(model):
    par = EXAMPLE / "J0100+0100.par"
    return par, pj.measure(ARCHIVES[0], model).to_pint(timing_model(par))


def test_the_component_survives_a_par_file_and_builds_the_covariance(small):
    par, toas = small
    model = get_model(io.StringIO(timing_model(par, "JITSCALE 1.5").as_parfile()))
    assert isinstance(model.components["JitterNoise"], pint_jitter.noise.JitterNoise)
    assert "JitterNoise" not in timing_model(par).components
    shared = 1.5e-6 * np.array(toas["jiterr"], float)
    expected = np.outer(shared, shared) * np.kron(np.eye(24), np.ones((4, 4)))
    expected += np.diag((1e-6 * np.array(toas["jitown"], float)) ** 2)
    assert model.toa_covariance_matrix(toas) == pytest.approx(expected, rel=1e-9, abs=1e-30)


@pytest.mark.parametrize("lines", [[], ["PHOFF 0 1"], ["ECORR -be PJ 0.01"]])
def test_every_gls_fitter_agrees(small, lines):
    par, toas = small
    results = []
    for kind, options in (
        (GLSFitter, {}),
        (GLSFitter, {"full_cov": True}),
        (DownhillGLSFitter, {}),
    ):
        fitter = kind(toas, timing_model(par, "JITSCALE 1", *lines))
        fitter.fit_toas(**options)
        results.append((fitter.resids.chi2, fitter.model.F0.uncertainty_value))
    assert results[1] == pytest.approx(results[0], rel=1e-3)
    assert results[2] == pytest.approx(results[0], rel=1e-3)


def test_the_scale_can_be_fitted(small):
    par, toas = small
    fitter = DownhillGLSFitter(toas, timing_model(par, "JITSCALE 3 1"))
    fitter.fit_toas()
    assert fitter.model.JITSCALE.value == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize("free", list(itertools.product([0, 1], repeat=3)))
@pytest.mark.parametrize("order", [1, -1])
def test_the_scale_efac_and_equad_are_each_free_or_fixed_in_any_order(small, free, order):
    par, toas = small
    starts = {"JITSCALE": 2, "EFAC1": 2, "EQUAD1": 0.5}
    lines = "JITSCALE 2 {}\nEFAC -be PJ 2 {}\nEQUAD -be PJ 0.5 {}".format(*free)
    model = timing_model(par, lines)
    model.NoiseComponent_list.sort(key=lambda c: order * (c.category == "jitter_noise"))
    fitter = DownhillGLSFitter(toas, model)
    fitter.fit_toas(compute_noise_uncertainties=False)
    assert [fitter.model[name].value != start for name, start in starts.items()] == list(free)
    slope = model.d_toasigma_d_param(toas, "EFAC1").to_value("us")
    assert slope == pytest.approx(np.hypot(toas.get_errors().to_value("us"), 0.5))


def test_a_component_added_later_can_be_freed(small):
    model = timing_model(small[0], "EFAC -be PJ 2 1")
    model.add_component(pint_jitter.noise.JitterNoise())
    model.JITSCALE.frozen = False
    assert {"EFAC1", "JITSCALE"} <= set(model.fittable_params)


def test_bands_share_their_errors_in_part():
    model = timing_model(EXAMPLE / "J0100+0100.par", "JITSCALE 1")
    toas = pj.measure(ARCHIVES[0], MODEL_V1).to_pint(model)
    shared, rho = 1e-6 * np.array(toas["jiterr"][:4], float), float(toas["jitrho"][0])
    expected = np.outer(shared, shared) * np.kron([[1, rho], [rho, 1]], np.ones((2, 2)))
    found = model.components["JitterNoise"].jitter_cov_matrix(toas)
    assert found[:4, :4] == pytest.approx(expected, rel=1e-9, abs=1e-30)
    assert not found[:4, 4:].any()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"CLOCK": "UNCORR"},
        {"PLANET_SHAPIRO": True},
        {"PLANET_SHAPIRO": False, "EPHEM": "builtin"},
    ],
)
def test_to_pint_equals_the_tim_file(real, offline_pint, tmp_path, settings):
    toas = pj.measure("parkes/s0*", template="templates/parkes_J1643.std", algorithm="FDM")
    toas.write(tmp_path / "a.tim")
    model = get_model(offline_pint / "J1643-1224.par", allow_tcb=True, allow_T2=True)
    for name, value in settings.items():
        model[name].value = value
    direct, from_file = toas.to_pint(model), get_TOAs(str(tmp_path / "a.tim"), model=model)
    gaps = [(a - b).sec for a, b in zip(direct.table["tdb"], from_file.table["tdb"], strict=True)]
    assert np.abs(gaps).max() < 1e-10
    assert list(map(dict, direct.table["flags"])) == list(map(dict, from_file.table["flags"]))
    assert (direct.ephem, direct.clock_corr_info) == (from_file.ephem, from_file.clock_corr_info)
    assert direct.table.colnames == from_file.table.colnames
    assert np.array_equal(direct.get_errors(), from_file.get_errors())


def test_a_signal_in_the_training_archives_comes_back_unbiased(tmp_path):
    recipe = replace(load_recipe(ROOT / "data" / "two_components.toml"), bins=256, archives=40)
    files = simulate_archives(replace(recipe, subints=12, signal_us=5.0), tmp_path)
    model = pj.train(files.archives, files.template, reader="direct")
    timing = timing_model(files.par)
    fitter = WLSFitter(pj.measure(files.archives, model, reader="direct").to_pint(timing), timing)
    fitter.fit_toas()
    signal = fitter.model.WXSIN_0001
    assert abs(signal.value - 5e-6) < 3 * signal.uncertainty_value < 1e-7
