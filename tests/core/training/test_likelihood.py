"""The likelihood against a dense one, and the shapes that it is given."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.core.training.likelihood import fit_couplings
from pint_jitter.core.training.principal import Moments, MomentSum, ShapeFinder


def test_the_posterior_is_that_of_a_dense_covariance_at_its_peak():
    rng = np.random.default_rng(0)
    amplitudes, red = rng.normal(size=(2, 80, 6))
    residuals = amplitudes @ rng.normal(size=6) + red @ rng.normal(0, 2, 6) + rng.normal(0, 3, 80)
    found = fit_couplings(residuals, amplitudes, 80, red)
    width, slow = found.prior[0], red * found.prior[6:]

    def covariance(width, scale):
        return width**2 * amplitudes @ amplitudes.T + slow @ slow.T + scale * np.eye(80)

    def log_posterior(width, scale):
        likelihood = multivariate_normal.logpdf(residuals, cov=covariance(width, scale))
        return likelihood - np.log(width / 0.5) ** 2 / 2

    gain = width**2 * amplitudes.T @ np.linalg.inv(covariance(width, found.scale))
    assert found.couplings == pytest.approx(gain @ residuals)
    assert found.covariance == pytest.approx(width**2 * (np.eye(6) - gain @ amplitudes))
    for first, second in ((1.05, 1), (0.95, 1), (1, 1.05), (1, 0.95)):
        assert log_posterior(first * width, second * found.scale) < log_posterior(
            width, found.scale
        )


def test_noise_seldom_gets_couplings_and_their_errors_cover_the_truth():
    rng, taken, sizes = np.random.default_rng(1), 0, []
    for _ in range(200):
        amplitudes, truth, noise = (
            rng.normal(size=(60, 3)),
            rng.normal(0, 0.5, 3),
            rng.normal(size=60),
        )
        taken += fit_couplings(noise, amplitudes, 60).if_supported.any()
        found = fit_couplings(noise + amplitudes @ truth, amplitudes, 60)
        sizes.append((error := found.couplings - truth) @ np.linalg.solve(found.covariance, error))
    assert taken < 10
    assert np.mean(sizes) == pytest.approx(3, rel=0.2)


def test_a_projection_with_random_columns_is_a_gaussian_process():
    rng = np.random.default_rng(2)
    fixed, random, values = rng.normal(size=(30, 2)), rng.normal(size=(30, 5)), rng.normal(size=30)
    weights = rng.uniform(1, 9, 30)
    covariance = np.diag(1 / weights) + random @ random.T + 1e8 * fixed @ fixed.T
    white = np.linalg.solve(covariance, values) / weights
    assert Projection(fixed, weights, random).remove(values) == pytest.approx(white, abs=1e-5)


def moments_of(rows):
    count = len(rows)
    return Moments(rows, count, count, count, count, count, count)


def test_moments_add_up_in_bounded_rows():
    rows, total = np.random.default_rng(3).normal(size=(700, 12)), MomentSum()
    for piece in np.split(rows, 100):
        total.add([moments_of(piece)])
    first, *others = total.parts()
    found = first.joined(others)
    assert len(found.rows) <= 24
    assert found.rows.T @ found.rows == pytest.approx(rows.T @ rows)
    assert replace(found, rows=None) == replace(moments_of(rows), rows=None)


@pytest.mark.parametrize("strong", [0, 3])
def test_noise_adds_a_shape_in_few_trainings(strong):
    rng, axes = np.random.default_rng(4), np.eye(200)
    finder, false = ShapeFinder(axes[-2:], axes[:64], 1, None), 0
    for _ in range(100):
        rows = rng.normal(size=(60, 201)) * np.where(np.arange(201) <= strong, 30, 1)
        count = len(finder.find(moments_of(rows)).axes)
        assert count >= strong
        false += count > strong
    assert false <= 4
