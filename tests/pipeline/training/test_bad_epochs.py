"""Observations that are not like the others, and archives that hold no pulsar."""

from dataclasses import replace

import numpy as np
import pytest
from support import POLARISED, delayed, half_hours, rewrite_profiles, rms, truth_residuals

import pint_jitter as pj
from pint_jitter.model.verdict import Advice, judge
from pint_jitter.simulation import simulate_archives

pytestmark = pytest.mark.filterwarnings("ignore:.*fell back", "ignore:.*verdict is against")
EPOCHS = half_hours(POLARISED, archives=48, calibration_error=0.01, channels=4, bins=256)
BAD = [5, 19, 33]
PHASES = np.arange(256) / 256


def spiked(profiles, size):
    spike = np.exp(-(((PHASES - 0.1 - 0.8 * (0.37 * size % 1)) / 0.006) ** 2))
    return profiles + size**3 / 3 * profiles.max() * spike


def smeared(profiles, size):
    spectra = np.fft.rfft(profiles) * np.sinc(0.02 * size * np.arange(129))
    return delayed(np.fft.irfft(spectra), 0.008)


def eclipsed(profiles, size):
    squares = np.linspace(1.15, 0.85, 4) ** 2
    tails = 1 + 2j * np.pi * np.arange(129) * 0.002 * size * squares[:, None] ** 2
    return delayed(np.fft.irfft(np.fft.rfft(profiles) / tails), 0.004 * size * squares)


def late(profiles, size):
    return delayed(profiles, 0.003 * size)


def timed(files):
    model = pj.train(files.archives, files.template, par=files.par, reader="direct")
    table = pj.measure(files.archives, model, jobs="F", reader="direct").to_table()
    left = np.delete(truth_residuals(table, files) * 1e6 * table["period"], BAD)
    return model, table, left.std(), rms(np.delete(table["error_us"], BAD))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return timed(simulate_archives(EPOCHS, tmp_path_factory.mktemp("clean")))


def test_no_good_epoch_is_named(clean):
    assert clean[0].bad_files == ()


@pytest.mark.parametrize("spoil", [spiked, smeared, eclipsed, late])
def test_bad_epochs_are_named_and_flagged_and_harm_no_other(clean, tmp_path, spoil):
    files = simulate_archives(EPOCHS, tmp_path)
    for size, number in enumerate(BAD, 1):
        rewrite_profiles(files.archives[number], lambda profiles, n=size: spoil(profiles, n))
    with pytest.warns(pj.JitterWarning, match="training left this observation out"):
        model, table, scatter, error = timed(files)
    assert model.bad_files == tuple(str(files.archives[number]) for number in BAD)
    assert np.flatnonzero(~table["trusted"]).tolist() == BAD
    assert (scatter, error) == pytest.approx(clean[2:], rel=0.2)
    assert judge(model).advice is Advice.USE


def test_a_release_names_bad_epochs_and_takes_no_noise_from_them(tmp_path):
    """The first is 5 sigma late by the error that its shape gives it, and the second far more."""
    files = simulate_archives(EPOCHS, tmp_path)
    rewrite_profiles(files.archives[20], lambda profiles: smeared(profiles, 1.5))
    rewrite_profiles(files.archives[33], lambda profiles: late(smeared(profiles, 1.5), 5))
    (path := tmp_path / "r.toml").write_text(
        f'[[pulsar]]\npar = "{files.par.name}"\narchives = "*.ar"'
    )
    with pytest.warns(pj.JitterWarning, match="training left this observation out"):
        (pulsar,) = pj.release(path, tmp_path / "out").pulsars
    assert pulsar.groups[0].released == "corrected"
    assert [number for number, each in enumerate(pulsar.archives) if each.flagged] == [20, 33]
    assert {number for number, each in enumerate(pulsar.archives) if each.outliers} - {20} == {33}
    fit = pulsar.fits["released"]
    assert not fit.white_noise[0].terms
    assert all(abs(each.from_par_sigma) < 3 for each in fit.parameters if each.name in ("F0", "DM"))


def test_interference_that_drifts_through_the_turn_is_no_pulsar(tmp_path):
    files = simulate_archives(replace(POLARISED, archives=1, subints=60, bins=128), tmp_path)
    drift = np.linspace(0, 1.7, 60)[:, None, None]
    rewrite_profiles(files.archives[0], lambda profiles: delayed(profiles, drift))
    with pytest.warns(pj.JitterWarning, match="Do not use this model"):
        model = pj.train(files.archives, files.template, reader="direct")
    assert judge(model).advice is Advice.NO_PULSAR


def test_a_jitter_that_no_pulsar_has_draws_a_warning(tmp_path):
    recipe = replace(POLARISED, archives=1, subints=60, bins=128, pulses=10_000)
    files = simulate_archives(recipe, tmp_path)
    jumps = np.random.default_rng(0).normal(0, 0.003, (60, 1, 1))
    rewrite_profiles(files.archives[0], lambda profiles: delayed(profiles, jumps))
    with pytest.warns(pj.JitterWarning, match="which no pulsar has"):
        pj.train(files.archives, files.template, reader="direct")
