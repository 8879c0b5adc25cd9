"""Steps and events in a profile's shape are dated, and noise, drifts and single visits are not."""

import numpy as np
import pytest

from pint_jitter.core.changes import find_changes

VISITS = np.arange(60)


def changes(added, seed=0):
    series = np.random.default_rng(seed).normal(size=(len(VISITS), 4))
    series[:, 1] += added
    return find_changes(series, np.ones(series.shape))


def test_noise_a_drift_and_one_bad_visit_are_no_change():
    for seed in range(50):
        walk = 3 * np.cumsum(np.random.default_rng(seed + 100).normal(size=len(VISITS)))
        for added in 0, 5 * np.sin(VISITS / 5), 100 * (seed + 10 == VISITS), walk:
            assert changes(added, seed) == []


@pytest.mark.parametrize("first", [20, 58])
def test_a_step_is_dated_from_its_second_visit(first):
    (found,) = changes(20 * (first <= VISITS))
    assert (found.first, found.end) == (first, None)


def test_an_event_is_one_change_with_an_end():
    (found,) = changes(100 * np.exp(-np.abs(VISITS - 20) / 6) * (VISITS >= 20))
    assert (found.first, found.end) == (20, pytest.approx(30, abs=2))
