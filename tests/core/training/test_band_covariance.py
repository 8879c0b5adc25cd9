import numpy as np
import pytest

from pint_jitter.core.training.band_covariance import diagonal, fit_covariance, without_dm
from pint_jitter.core.training.knots import place_knots

TRUE = 0.7 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))


def test_a_covariance_is_found_under_uneven_noise_with_values_missing():
    rng = np.random.default_rng(0)
    scale, variances = rng.uniform(0.5, 2, 4000), rng.exponential(1, (4000, 4)) ** -1
    values = rng.multivariate_normal(np.zeros(4), TRUE, 4000) * np.sqrt(scale)[:, None]
    values += rng.normal(0, np.sqrt(variances))
    missing = rng.random(values.shape) < 0.2
    known = diagonal(np.where(missing, np.inf, variances))
    assert fit_covariance(values * ~missing, known, scale) == pytest.approx(TRUE, abs=0.15)


def test_a_varying_dm_is_no_error_and_the_rest_is():
    dispersion = np.linspace(900, 1600, 4) ** -2 * 1e6
    assert without_dm(3 * TRUE, dispersion, TRUE, 0.0) == pytest.approx(3 * TRUE)
    for variance, tail in (1e4, 0.0), (2.0, 2.0):
        with_dm = 3 * TRUE + variance * np.outer(dispersion, dispersion)
        assert without_dm(with_dm, dispersion, TRUE, tail) == pytest.approx(3 * TRUE, rel=0.05)


def test_knots_find_bands_that_are_unevenly_spaced():
    bands = np.array([800.0, 1096.0, 1380.0, 1772.0, 3315.0])
    channels = bands + np.random.default_rng(0).normal(0, 10, (40, 5))
    assert place_knots(channels, 5).knots_mhz == pytest.approx(bands, abs=5)
