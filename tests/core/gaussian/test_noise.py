"""The fit of timing residuals, against dense algebra and a known truth."""

import numpy as np
import pytest
import scipy

from pint_jitter.core.gaussian.likelihood import TimingResiduals, WhiteTerm
from pint_jitter.core.gaussian.noise import fit_noise
from pint_jitter.core.gaussian.priors import power_law, prior_variances, solve, waves

EPOCHS, CHANNELS = 100, 4
TIMES = np.repeat(np.sort(np.random.default_rng(0).uniform(size=EPOCHS)), CHANNELS)
MEMBERS = scipy.sparse.csr_array(np.repeat(np.eye(EPOCHS), CHANNELS, 0))
RED, LAWS = [power_law(waves(TIMES, np.arange(1, 11)), 13 / 3)], np.array([[1.0, 4.0]])
WHITE = [WhiteTerm(np.ones(len(TIMES)), MEMBERS[:, :0]), WhiteTerm(0 * TIMES, MEMBERS)]


def drawn(seed, equad=0.0, ecorr=0.0):
    """Residuals of a timing model that is right, and their dense covariance."""
    rng = np.random.default_rng(seed)
    variances, common = rng.uniform(0.5, 2, len(TIMES)), rng.normal(0, 0.3, (len(TIMES), 2))
    red = RED[0].columns * np.sqrt(prior_variances(RED, LAWS))
    columns = np.hstack([np.hypot(0.5, ecorr) * MEMBERS.toarray(), common, red])
    covariance = np.diag(variances + equad**2) + columns @ columns.T
    values = np.linalg.cholesky(covariance) @ rng.standard_normal(len(TIMES))
    design = np.column_stack([np.vander(TIMES, 3), np.sin(200 * TIMES)])
    return TimingResiduals(values, design, variances, 0.5 * MEMBERS, common), covariance


def test_the_solution_is_that_of_dense_least_squares():
    data, covariance = drawn(0)
    found, weighted = solve(data, RED, LAWS), np.linalg.solve(covariance, data.design)
    errors = np.linalg.inv(data.design.T @ weighted)
    step = errors @ weighted.T @ data.values
    left = data.values - data.design @ step
    assert found.step == pytest.approx(step)
    assert found.errors == pytest.approx(np.sqrt(np.diag(errors)))
    assert found.chi2 == pytest.approx(left @ np.linalg.solve(covariance, left))


@pytest.mark.parametrize(("equad", "ecorr"), [(0, 0), (2, 0), (1, 2)])
def test_missing_white_noise_is_found_and_the_errors_are_right(equad, ecorr):
    sizes, sigmas = [], []
    for seed in range(40):
        data = drawn(seed, equad, ecorr)[0]
        noise = fit_noise(data, RED, WHITE, np.zeros(2))
        found = solve(data.with_white(WHITE, noise.sizes), RED, noise.laws)
        sizes.append(np.sqrt(noise.sizes))
        sigmas.append(found.step / found.errors)
    assert np.median(sizes, 0) == pytest.approx([equad, ecorr], rel=0.1)
    assert np.std(sigmas, 0) == pytest.approx(1, abs=0.3)
