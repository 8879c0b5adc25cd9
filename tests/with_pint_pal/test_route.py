"""A release in the real pint_pal. `tox -e pint_pal` runs these."""

import numpy as np
import pytest
import yaml
from enterprise_extensions import models
from matplotlib.figure import Figure
from releases import GAINS, archives, project
from support import with_header

import pint_jitter as pj
import pint_jitter.pint_pal

# isort: split
from pint_pal import lite_utils, noise_utils, plot_utils
from pint_pal.timingconfiguration import TimingConfiguration


@pytest.fixture(scope="module")
def fitter(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    path = project(folder, archives(), 'flags = "-pta NANOGrav"')
    for archive in folder.glob("data/*"):  # It fits an ECORR only for NANOGrav's back ends.
        with_header(archive, archive, BACKEND="GUPPI")
    assert pj.release(path, folder / "out").ok
    settings = {"source": GAINS, "timing-model": f"{GAINS}.par", "toas": [f"{GAINS}.tim"]}
    settings |= dict.fromkeys(["par-directory", "tim-directory"], str(folder / "out" / GAINS))
    settings |= {"toa-type": "NB", "fitter": "GLSFitter", "ephem": "builtin", "bipm": None}
    settings |= {"ignore": {"snr-cut": 8, "orphaned-rec": None, "poor-febe": None}}
    (folder / "config.yaml").write_text(yaml.dump(settings))
    configuration = TimingConfiguration(folder / "config.yaml")
    model, toas = configuration.get_model_and_toas(usepickle=False)
    fitter = configuration.construct_fitter(toas, model)
    fitter.fit_toas()
    return fitter


def test_its_fit_and_its_averaged_plot_have_the_shared_errors(fitter):
    assert 0.7 < fitter.resids.reduced_chi2 < 1.3
    axes = Figure().subplots()
    plot_utils.plot_residuals_time(fitter, avg=True, axs=axes)
    (bars,) = axes.containers
    errors = np.ptp(np.array(bars[2][0].get_segments())[..., 1], axis=1) / 2
    flags, own = fitter.toas.table["flags"], fitter.toas.get_errors().value.reshape(40, 4)
    shared = [np.hypot(float(row["jiterr"]), float(row["jitobserr"])) for row in flags]
    weights = own**-2 / np.sum(own**-2, 1, keepdims=True)
    expected = np.hypot(
        np.sum(own**-2, 1) ** -0.5, np.sum(weights * np.reshape(shared, (40, 4)), 1)
    )
    assert errors == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("ours", [True, False])
def test_its_noise_run_does_not_count_them_twice(fitter, tmp_path, monkeypatch, ours):
    """Left to itself, it finds an ECORR as large as the shared errors, by over 3 sigma."""
    if not ours:
        monkeypatch.setattr(noise_utils, "models", models)
    made, stock = [], noise_utils.ee_sampler.setup_sampler
    monkeypatch.setattr(
        noise_utils.ee_sampler,
        "setup_sampler",
        lambda pta, **k: made.append(pta) or stock(pta, **k),
    )
    lite_utils.remove_noise(fitter.model)
    options = {"base_op_dir": f"{tmp_path}/", "return_sampler_without_sampling": True}
    noise_utils.model_noise(fitter.model, fitter.toas, **options)
    (pta,) = made
    usual = {"efac": 1.0, "t2equad": -8.5, "gamma": 13 / 3, "A": -13.5}

    def likelihood(ecorr):
        values = usual | {"ecorr": ecorr}
        return pta.get_lnlikelihood([values[name.split("_")[-1]] for name in pta.param_names])

    assert "JitterNoise" in fitter.model.components
    assert (2 * (likelihood(np.log10(1.5e-7)) - likelihood(-8.5)) < 3**2) == ours
