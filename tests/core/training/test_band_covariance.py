import numpy as np
import pytest

from pint_jitter.core.training.band_covariance import diagonal, fit_covariance, without_dm
from pint_jitter.core.training.knots import no_power, place_knots, terms_needed

TRUE = 0.7 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
DISPERSION = np.linspace(900, 1600, 4) ** -2 * 1e6
NOISE = np.tile(0.1 * np.eye(4), (160, 1, 1))


def test_a_covariance_is_found_under_uneven_noise_with_values_missing():
    rng = np.random.default_rng(0)
    scale, variances = rng.uniform(0.5, 2, 4000), rng.exponential(1, (4000, 4)) ** -1
    values = rng.multivariate_normal(np.zeros(4), TRUE, 4000) * np.sqrt(scale)[:, None]
    values += rng.normal(0, np.sqrt(variances))
    missing = rng.random(values.shape) < 0.2
    known = diagonal(np.where(missing, np.inf, variances))
    assert fit_covariance(values * ~missing, known, scale) == pytest.approx(TRUE, abs=0.15)


def test_a_varying_dm_is_no_error_and_the_rest_is():
    assert without_dm(3 * TRUE, NOISE, DISPERSION, TRUE, 0.0) == pytest.approx(3 * TRUE)
    for variance, tail in (1e4, 0.0), (2.0, 2.0):
        with_dm = 3 * TRUE + variance * np.outer(DISPERSION, DISPERSION)
        found = without_dm(with_dm, NOISE, DISPERSION, TRUE, tail)
        assert found == pytest.approx(3 * TRUE, rel=0.05)


def variance_of_dm(covariance):
    for_dm = np.linalg.pinv(np.vander(DISPERSION, 2))[0]
    return for_dm @ covariance @ for_dm


def test_a_large_dm_is_not_mistaken_for_errors_by_chance():
    rng, found = np.random.default_rng(0), []
    for _ in range(50):
        values = rng.multivariate_normal(np.zeros(4), 3 * TRUE + NOISE[0], len(NOISE))
        values += np.outer(rng.normal(0, 1000, len(NOISE)), DISPERSION)
        measured = np.cov(values.T) - NOISE[0]
        found.append(variance_of_dm(without_dm(measured, NOISE, DISPERSION, TRUE, 0.0)))
    assert max(found) < 2 * variance_of_dm(3 * TRUE)


def test_varying_scattering_is_not_taken_for_a_dm():
    true = TRUE + 1000 * np.outer(DISPERSION**2, DISPERSION**2)
    found = without_dm(true, NOISE, DISPERSION, TRUE, 0.0)
    assert variance_of_dm(found) == pytest.approx(variance_of_dm(true), rel=0.2)


@pytest.mark.parametrize(("slope", "curvature", "knots"), [(100, 0, 2), (100, 2, 3), (100, 10, 4)])
def test_a_strong_curvature_needs_a_knot_more(slope, curvature, knots):
    found = no_power()
    found.counts[:], found.sums[:] = 200, 200
    found.sums[1:3, 1] += 200 * np.array([slope, curvature])
    assert terms_needed(found) == knots


def test_knots_find_bands_that_are_unevenly_spaced():
    bands = np.array([800.0, 1096.0, 1380.0, 1772.0, 3315.0])
    channels = bands + np.random.default_rng(0).normal(0, 10, (40, 5))
    assert place_knots(channels, 5).knots_mhz == pytest.approx(bands, abs=5)


def test_knots_of_an_ultra_wide_band_are_spaced_by_ratios():
    knots = place_knots([np.linspace(750, 3950, 32)], 5).knots_mhz
    assert knots[1:] / knots[:-1] == pytest.approx((4000 / 700) ** (1 / 5), rel=0.1)
