"""The signal, on the real enterprise. `tox -e enterprise` runs these."""

import io
from dataclasses import replace

import numpy as np
import pint.logging
import pytest
from enterprise.pulsar import Pulsar
from enterprise.signals import deterministic_signals, gp_signals, selections, white_signals
from enterprise.signals.parameter import Constant, Uniform, function
from enterprise.signals.signal_base import PTA
from pint.models import get_model
from scipy.stats import multivariate_normal

import pint_jitter as pj
from pint_jitter.enterprise import JitterNoise
from pint_jitter.simulation import simulate_archives
from pint_jitter.simulation.theory import paper_recipe

pint.logging.setup(level="ERROR")
RECIPE = paper_recipe(2, 0.05, 0.1, channels=4, snr=50.0, bins=256, archives=8, subints=64)
SIGNAL = {"signal_us": 2.0, "signal_period_days": 300.0}
WHITE = white_signals.MeasurementNoise(efac=Constant(1.0))


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """PINT's TOAs and timing model for 80 new epochs. The model lacks their signal."""
    known = simulate_archives(RECIPE, tmp_path_factory.mktemp("known"))
    model = pj.train(known.archives, known.template, reader="direct")
    recipe = replace(RECIPE, archives=80, subints=3, seed=1, **SIGNAL)
    files = simulate_archives(recipe, tmp_path_factory.mktemp("release"))
    par = (
        known.par.read_text()
        + "RAJ 00:00:00\nDECJ 00:00:00\nPMRA 1\nPOSEPOCH 58000\nPLANET_SHAPIRO Y\n"
    )
    timing_model = get_model(io.StringIO(par))
    # Out of order, because enterprise sorts the TOAs.
    toas = pj.measure(files.archives[::-1], model, reader="direct").to_pint(timing_model)
    for row, flags in enumerate(toas.table["flags"]):
        flags["be"], flags["f"] = ("old", "old") if row < 480 else ("new", "new")
    return toas, timing_model


def dense_likelihood(psr, scales, further=0.0):
    """From the flags' definition, with none of the package's code."""
    shared = 1e-6 * scales * psr.flags["jiterr"].astype(float)
    lasting = 1e-6 * scales * psr.flags["jitobserr"].astype(float)
    covariance = np.diag((1e-6 * psr.flags["jitown"].astype(float)) ** 2) + further
    for errors, flag in ((shared, "jitsub"), (lasting, "jitobs")):
        covariance += np.outer(errors, errors) * (psr.flags[flag] == psr.flags[flag][:, None])
    return multivariate_normal.logpdf(psr.residuals, cov=covariance)


def test_an_efac_scales_own_errors_wherever_the_signal_is_added(release):
    psr, efac = Pulsar(*release), white_signals.MeasurementNoise(efac=Constant(1.5))
    whole, timing = psr.toaerrs.copy(), gp_signals.TimingModel()
    own = 1e-6 * psr.flags["jitown"].astype(float)
    ours = JitterNoise()
    for model in (ours + efac, efac + ours + timing, efac + timing + ours, efac + (timing + ours)):
        assert np.asarray(model(psr).get_ndiag({})) / own**2 == pytest.approx(1.5**2)
    assert np.array_equal(psr.toaerrs, whole)


def test_the_couplings_uncertainty_joins_all_toas(release):
    psr = Pulsar(*release)
    errors = np.random.default_rng(0).normal(0, 0.3, (len(psr.toas), 2)).round(3)
    psr.set_flags("jitcov1", np.array([f"{first},{second}" for first, second in errors]))
    expected = dense_likelihood(psr, 1.0, 1e-12 * errors @ errors.T)
    assert PTA([(WHITE + JitterNoise())(psr)]).get_lnlikelihood({}) == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize("scale", [0.0, 0.7, 2.0])
@pytest.mark.parametrize("lasting_us", ["0", "0.3"])
def test_the_likelihood_is_that_of_a_dense_covariance(release, scale, lasting_us):
    psr = Pulsar(*release)
    psr.set_flags("jitobserr", np.full(len(psr.toas), lasting_us))
    sampled, fixed = (PTA([(WHITE + JitterNoise(s))(psr)]) for s in (Uniform(0, 3), scale))
    assert (sampled.param_names, fixed.param_names) == (["J0000+0000_jitter_scale"], [])
    expected = dense_likelihood(psr, scale)
    assert sampled.get_lnlikelihood([scale]) == pytest.approx(expected, abs=1e-6)
    assert fixed.get_lnlikelihood({}) == pytest.approx(expected, abs=1e-6)


def test_each_back_end_can_have_its_own_scale(release, tmp_path):
    Pulsar(*release).to_feather(str(tmp_path / "saved.feather"))
    psr = Pulsar(str(tmp_path / "saved.feather"))
    signal = JitterNoise(Uniform(0, 3), selections.Selection(selections.by_backend))
    scales = {"J0000+0000_jitter_old_scale": 2.0, "J0000+0000_jitter_new_scale": 0.5}
    expected = dense_likelihood(psr, np.where(psr.flags["f"] == "old", 2.0, 0.5))
    assert PTA([(WHITE + signal)(psr)]).get_lnlikelihood(scales) == pytest.approx(
        expected, abs=1e-6
    )


def test_an_injected_signal_is_recovered_with_a_scale_of_one(release):
    @function
    def sinusoid(toas, amplitude_us=0.0):
        return 1e-6 * amplitude_us * np.sin(2 * np.pi * (toas / 86400 - RECIPE.start_mjd) / 300)

    model = WHITE + gp_signals.TimingModel(use_svd=True) + JitterNoise(Uniform(0.1, 3))
    model += deterministic_signals.Deterministic(sinusoid(amplitude_us=Uniform(0, 4)), name="wave")
    pta = PTA([model(Pulsar(*release))])
    scales, amplitudes = np.linspace(0.5, 1.5, 21), np.linspace(1.7, 2.3, 21)
    logs = np.array([[pta.get_lnlikelihood([s, a]) for a in amplitudes] for s in scales])
    posterior = np.exp(logs - logs.max())
    for values, weights, truth in (
        (scales, posterior.sum(1), 1),
        (amplitudes, posterior.sum(0), 2),
    ):
        mean = np.average(values, weights=weights)
        width = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert abs(mean - truth) < 3 * width < 0.3


def test_toas_without_the_flags_gain_nothing_and_draw_a_warning(release):
    psr = Pulsar(*release)
    for flag in ("jiterr", "jitobserr", "jitobs"):
        psr.set_flags(flag, np.full(len(psr.toas), ""))
    rest = WHITE + gp_signals.TimingModel(use_svd=True)
    with pytest.warns(pj.JitterWarning, match="J0000.0000 has -jiterr"):
        pta = PTA([(rest + JitterNoise())(psr)])
    assert pta.get_lnlikelihood({}) == pytest.approx(
        PTA([rest(psr)]).get_lnlikelihood({}), abs=1e-6
    )


def test_errors_across_the_band_join_the_toas_of_a_sub_integration(release):
    psr = Pulsar(*release)
    errors = np.random.default_rng(0).normal(0, 0.3, (len(psr.toas), 2)).round(3)
    psr.set_flags("jitchrom1", np.array([f"{first},{second}" for first, second in errors]))
    together = psr.flags["jitsub"] == psr.flags["jitsub"][:, None]
    expected = dense_likelihood(psr, 1.0, 1e-12 * errors @ errors.T * together)
    assert PTA([(WHITE + JitterNoise())(psr)]).get_lnlikelihood({}) == pytest.approx(
        expected, abs=1e-4
    )
