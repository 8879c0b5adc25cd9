"""Faults are left out, and signals stay in, whatever either does to the noise that is measured."""

from dataclasses import replace

import numpy as np
import pytest
import scipy

from pint_jitter.core.gaussian.likelihood import TimingResiduals, WhiteTerm
from pint_jitter.core.gaussian.noise import fit_noise
from pint_jitter.core.gaussian.outliers import Layout, find_outliers
from pint_jitter.core.gaussian.priors import power_law, solve, waves

SHAPE = 50, 3, 4  # observations, sub-integrations and channels
ROWS, OBSERVATIONS = np.arange(np.prod(SHAPE)), np.indices(SHAPE)[0].ravel()
LAYOUT = Layout.of(len(ROWS), ROWS, OBSERVATIONS, ROWS // SHAPE[2], np.zeros(SHAPE[0]))
MEMBERS = scipy.sparse.csr_array(np.eye(SHAPE[0])[OBSERVATIONS])
WHITE = [WhiteTerm(np.ones(len(ROWS)), MEMBERS[:, :0]), WhiteTerm(0.0 * ROWS, MEMBERS)]
RED = [power_law(waves(OBSERVATIONS / SHAPE[0], np.arange(1, 13)), 13 / 3)]


def left_out(added, seed=0):
    values = np.random.default_rng(seed).normal(added, 1, SHAPE).ravel()
    design = np.vander(OBSERVATIONS / SHAPE[0], 3)
    data = TimingResiduals(values, design, np.ones(len(ROWS)), MEMBERS[:, :0], design[:, :0])

    def measure(loose):
        noise = fit_noise(data.with_white([loose], [1]), RED, WHITE, np.zeros(2))
        sizes = [1, *noise.sizes]
        return lambda term: solve(data.with_white([term, *WHITE], sizes), RED, noise.laws)

    first = measure(replace(WHITE[0], variances=0.0 * ROWS))
    found = find_outliers(LAYOUT, first, measure, np.zeros(SHAPE[0], bool))
    return (found.alone | found.whole).reshape(SHAPE)


def test_clean_data_have_none():
    assert not any(left_out(0, seed).any() for seed in range(20))


@pytest.mark.parametrize("seed", range(3))
def test_faults_of_every_extent_and_size_are_found_together(seed):
    added = np.zeros(SHAPE)
    added[7], added[15], added[25:27], added[49] = 1000, -5, 40, 30
    added[32, 1], added[40, 2, 3] = 20, -12
    assert np.array_equal(left_out(added, seed), added != 0)


@pytest.mark.parametrize(
    "signal",
    [
        lambda after: 30.0 * (after >= 0),
        lambda after: 60 * np.exp(-np.abs(after) / 5) * (after >= 0),
    ],
    ids=["step", "dip"],
)
def test_a_signal_that_lasts_stays(signal):
    assert not left_out(signal(OBSERVATIONS - 30).reshape(SHAPE)).any()


def test_a_glitch_that_the_model_lacks_costs_no_more_than_its_corner():
    visits = left_out(10.0 * np.maximum(OBSERVATIONS - 30, 0).reshape(SHAPE)).any((1, 2))
    assert set(np.flatnonzero(visits)) <= {29, 30, 31}


@pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="only later visits tell its start from a fault"
)
def test_a_signal_that_begins_with_the_last_visit_stays():
    assert not left_out(30.0 * (SHAPE[0] - 1 == OBSERVATIONS).reshape(SHAPE)).any()
