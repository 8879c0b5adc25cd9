import numpy as np
import pytest
import scipy

from pint_jitter.core.gaussian.covariance import BlockCovariance, fit_covariance
from pint_jitter.core.gaussian.trend import Trend


def test_the_block_solver_is_the_dense_one():
    rng = np.random.default_rng(0)
    variances, columns = rng.uniform(0.5, 2, 12), rng.standard_normal((12, 5))
    shared = scipy.linalg.block_diag(*rng.standard_normal((3, 4, 2)))
    dense = np.diag(variances) + shared @ shared.T
    blocks = BlockCovariance(variances, scipy.sparse.csr_array(shared))
    assert blocks.solve(columns) == pytest.approx(np.linalg.solve(dense, columns))
    gram = blocks.gram([columns[:, :2], columns[:, 2:]])
    assert gram == pytest.approx(columns.T @ np.linalg.solve(dense, columns))
    assert blocks.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    sets = 1.0 * (rng.random((12, 6)) < 0.2)
    sparse, solved = scipy.sparse.csc_array(sets), np.linalg.solve(dense, sets)
    assert blocks.squares(sparse) == pytest.approx(np.diag(sets.T @ solved))
    assert blocks.products(sparse, columns) == pytest.approx(solved.T @ columns)


def test_a_covariance_is_recovered_through_noise_and_unequal_gains():
    rng, true = np.random.default_rng(1), np.array([[2.0, -0.6], [-0.6, 0.5]])
    roots = np.triu(rng.uniform(0.5, 2, (4000, 2, 2)))
    amplitudes = rng.multivariate_normal([0, 0], true, 4000)
    seen = np.vecdot(roots, amplitudes[:, None]) + rng.standard_normal((4000, 2))
    fitted = fit_covariance(seen, roots, np.eye(2), np.ones(4000), np.eye(2), steps=50)
    assert fitted == pytest.approx(true, abs=0.15)


def test_a_trend_through_an_exact_line_takes_no_curve_from_rounding():
    times = np.linspace(0, 1, 60)
    trend = Trend(np.zeros(60, int), times, np.ones(60), 0.1 + 0.37 * times)
    assert trend.freedom.sum() == pytest.approx(58)
