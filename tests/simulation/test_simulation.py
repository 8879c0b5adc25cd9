from dataclasses import replace

import numpy as np
import pytest
from support import ARCHIVES, ROOT, rms, truth_residuals

import pint_jitter as pj
from pint_jitter import core
from pint_jitter.archives.archive import Source
from pint_jitter.archives.formats import open_archive
from pint_jitter.simulation import expected_errors, load_recipe, simulate, simulate_archives
from pint_jitter.simulation.theory import appendix_recipe, multicomponent_jitter, paper_recipe


@pytest.mark.parametrize("count", range(1, 8))
@pytest.mark.parametrize(("modulation", "jitter"), [(1, 0.3), (0, 0.3), (1, 0)])
def test_predicted_jitter_variance_matches_simulation(count, modulation, jitter):
    recipe = appendix_recipe(count, 0.08, modulation, jitter, bins=128, subints=6000, pulses=200)
    data, predicted = simulate(recipe), expected_errors(recipe)
    variance = core.measure(data.profiles, data.template).shift.var()
    assert variance == pytest.approx(
        multicomponent_jitter(recipe) ** 2 + predicted.radiometer**2, rel=0.1
    )
    assert variance == pytest.approx(predicted.fixed**2, rel=0.1)


@pytest.mark.parametrize("count", range(1, 8))
@pytest.mark.parametrize("spacing", [0.02, 0.06, 0.1, 0.12])
def test_the_appendix_formula_follows_the_exact_covariance(count, spacing):
    recipe = appendix_recipe(count, spacing, 1, 0.3)
    assert multicomponent_jitter(recipe) ** 2 == pytest.approx(
        expected_errors(recipe).jitter ** 2, rel=0.05
    )


def test_the_simulator_matches_a_plain_sum_of_pulses():
    recipe = paper_recipe(2, 0.05, 0.3, bins=128, pulses=20, subints=4000, snr=1e6)
    rng, phases, sigma = np.random.default_rng(0), (np.arange(128) + 0.5) / 128, 0.05 / 2.3548
    heights = rng.lognormal(-np.log(2) / 2, np.sqrt(np.log(2)), (4000, 20, 2, 1))
    centres = rng.normal([0.475, 0.525], 0.3 * sigma, (4000, 20, 2))[..., None]
    plain = np.sum(heights * np.exp(-((phases - centres) ** 2) / (2 * sigma**2)), 2).mean(1)
    profiles = simulate(recipe).profiles
    assert profiles.mean(0) == pytest.approx(plain.mean(0), abs=0.02)
    assert profiles.std(0) == pytest.approx(plain.std(0), abs=0.015)


def test_effective_width_of_a_gaussian():
    # The mean square slope of a unit Gaussian is sqrt(pi) / (2 sigma).
    recipe = appendix_recipe(1, 0, 0, 0)
    width = (2 * recipe.components[0].sigma / np.sqrt(np.pi)) ** 0.5
    found = expected_errors(recipe)
    assert found.effective_width == pytest.approx(width, rel=1e-4)
    assert found.bound == pytest.approx(width / 1000 / np.sqrt(2048), rel=1e-4)


def test_archives_hold_the_same_truth_as_arrays(tmp_path):
    recipe = paper_recipe(2, 0.05, 0, bins=256, subints=5, archives=3, pulses=10**9, snr=1e4)
    recipe = replace(recipe, offset_turns=0.1, drift_turns=0.01, signal_us=20.0, start_mjd=59999)
    files = simulate_archives(recipe, tmp_path)
    assert files.shifts.ravel() == pytest.approx(simulate(recipe).shifts)
    table = pj.measure(files.archives, template=files.template).to_table()
    assert rms(truth_residuals(table, files)) < 3e-6


def test_pypulse_opens_simulated_archives():
    from pypulse import Archive

    archive = Archive(ARCHIVES[0], prepare=False, onlyheader=True, lowmem=True, verbose=False)
    assert (archive.getName(), archive.getDM()) == ("J0100+0100", 10.0)


def test_the_example_data_come_from_their_recipe(tmp_path):
    files = simulate_archives(load_recipe(ROOT / "data" / "example.toml"), tmp_path)
    spectra = []
    for path in (files.archives[-1], ARCHIVES[-1]):
        with open_archive(Source(str(path), str(path)), reader="direct") as archive:
            spectra.append(archive.read(range(24), range(4)))
    assert spectra[0] == pytest.approx(spectra[1], abs=1e-5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("snr = 5", "at least one"),
        ("snrr = 5\n[[component]]\nphase=0.5\nfwhm=0.1", "did you mean snr"),
        ("bins = 1e12\n[[component]]\nphase=0.5\nfwhm=0.1", "bins must be a whole number"),
        ("snr = nan\n[[component]]\nphase=0.5\nfwhm=0.1", "snr must be"),
        ("name = '../x'\n[[component]]\nphase=0.5\nfwhm=0.1", "name must be"),
        ("[[component]]\nphase=0.5", "needs a fwhm"),
        ("[component]\nphase=0.5", "double brackets"),
        ("snr 5", "line 1"),
    ],
)
def test_a_bad_recipe_is_explained(tmp_path, text, words):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(pj.JitterError, match=f"bad.toml: .*{words}"):
        load_recipe(tmp_path / "bad.toml")
