"""The couplings' uncertainty, from the model through the tim file to a fit."""

import io
from dataclasses import replace

import numpy as np
import pint.logging
import pytest
from pint.models import get_model
from support import POLARISED, flags_of, half_hours, periodic_leakage, toa_lines

import pint_jitter as pj
import pint_jitter.noise
from pint_jitter.interop.couplings import coupling_errors
from pint_jitter.simulation import simulate, simulate_archives

pint.logging.setup(level="ERROR")
DIRECT = {"reader": "direct"}
EPOCHS = half_hours(POLARISED, archives=40, calibration_error=0.01)


@pytest.mark.parametrize("stokes", [1, 2, 3])
@pytest.mark.parametrize("period_days", [365.25, 67.825])
def test_a_calibration_error_that_repeats_is_not_taken_for_a_signal(tmp_path, period_days, stokes):
    assert periodic_leakage(tmp_path, period_days, stokes, seed=0) < 3.5


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    files = simulate_archives(EPOCHS, tmp_path_factory.mktemp("epochs"))
    return files, pj.train(files.archives, files.template, par=files.par, **DIRECT)


def test_the_flags_give_the_covariance_of_the_model(trained, tmp_path):
    files, model = trained
    pj.measure(files.archives, model, **DIRECT).write(tmp_path / "a.tim")
    found = coupling_errors(list(map(flags_of, toa_lines((tmp_path / "a.tim").read_text()))))
    training = model.bands[0].training
    errors = (
        1e6 * model.period_s * pj.core.measure(simulate(EPOCHS).profiles, training).coupling_errors
    )
    covariance = errors @ errors.T
    assert found @ found.T == pytest.approx(covariance, abs=0.05 * covariance.max())


def with_uncertainty(model, **changes):
    training = model.bands[0].training
    shape = replace(training.model, uncertainty=replace(training.model.uncertainty, **changes))
    return replace(model, bands=(replace(model.bands[0], training=replace(training, model=shape)),))


def test_the_fullest_flags_fit_tempo2_and_lose_no_variance(trained, jpat, tmp_path):
    files, model = trained
    count = len(model.bands[0].training.model.changes.variances)
    factor = 1e-3 * np.random.default_rng(0).normal(size=(count, 1, 20))
    model = with_uncertainty(
        model, factor=factor, sinusoids=np.tile([0.0123456789, 1e-9, 1e4], (3, 1))
    )
    model.write(tmp_path / "m")
    options = (
        "-f",
        "tempo2 IPTA",
        "-C",
        "chan subint snr wt flux fluxe",
        "-X",
        "-proc a -pta b -ver c",
    )
    run = jpat("--model", tmp_path / "m", *options, files.archives[0])
    assert run.err == ""
    flags = flags_of(toa_lines(run.out)[0])
    assert len(flags) <= 39
    assert max(len(value) for name, value in flags.items() if name.startswith("jit")) <= 31
    whole = pj.core.measure(simulate(EPOCHS).profiles[:1], model.bands[0].training).shift_error
    variance = float(flags["jitown"]) ** 2 + np.sum(coupling_errors([flags]) ** 2)
    assert variance**0.5 == pytest.approx(1e6 * model.period_s * whole[0], rel=0.03)


def test_a_route_that_cannot_carry_it_says_how_large_it_is(trained, command, tmp_path):
    files, model = trained
    toas = pj.measure(files.archives, model, **DIRECT)
    toas.write(tmp_path / "a.tim", errors="own")
    size = np.sqrt(np.var(toas.to_table()["jitcov_us"], 0).sum())
    run = command("ecorr", tmp_path / "a.tim")
    assert run.status == 0
    assert f"couplings, {size:.2g} us rms" in run.err
    par = get_model(io.StringIO(files.par.read_text() + "ECORR -be PJ 0.1"))
    with pytest.warns(pj.JitterWarning, match=f"couplings, {size:.2g} us rms"):
        toas.to_pint(par, errors="own")


def test_wideband_toas_carry_it_too(tmp_path):
    files = simulate_archives(replace(EPOCHS, channels=4), tmp_path)
    model = pj.train(files.archives, files.template, par=files.par, **DIRECT)
    narrow, wide = (pj.measure(files.archives[0], model, wideband=n).to_table() for n in (0, 1))
    assert narrow["jitcov_us"].any()
    assert wide["jitcov_us"][0] == pytest.approx(narrow["jitcov_us"][0])


@pytest.mark.parametrize(
    "flags",
    [
        {"jitcov1": "1"},
        {"jitcov1": "1,nan"},
        {"jitsine1": "0,1,9", "jitobs": "a_5_1"},
        {"jitsine1": "9,1,9"},
    ],
)
def test_damaged_flags_are_refused_by_name(flags):
    with pytest.raises(pj.JitterError, match=f"a.ar.*-{next(iter(flags))}"):
        coupling_errors([flags | {"name": "a.ar"}])
