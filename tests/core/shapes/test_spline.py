import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from pint_jitter.core.shapes.spline import Spline, channel_factors

KNOTS = [900, 1500], [900, 1200, 1500], [800, 1100, 1772, 3315], np.geomspace(750, 3800, 7)


@pytest.mark.parametrize("knots", KNOTS)
def test_it_is_scipys_natural_spline_in_the_logarithm(knots):
    knots = np.array(knots, float)
    places = np.linspace(knots[0], knots[-1], 50)
    expected = CubicSpline(np.log(knots), np.eye(len(knots)), bc_type="natural")(np.log(places))
    assert Spline(knots).at(places) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("knots", KNOTS)
def test_it_is_scipys_spline_in_the_logarithm_with_parabolas_at_the_ends(knots):
    spline, logs = Spline(np.array(knots, float), parabolic=True), np.log(knots)
    places = np.linspace(logs[0] - 0.1, logs[-1] + 0.1, 50)
    ends = (np.linspace(*logs[pair], 3) for pair in ([0, 1], [-2, -1]))
    curvatures = [(2, 2 * np.polyfit(end, spline.at(np.exp(end)), 2)[0]) for end in ends]
    expected = CubicSpline(logs, np.eye(len(knots)), bc_type=curvatures)
    assert expected(logs[[0, -1]], 3) == pytest.approx(0, abs=1e-6)
    assert spline.at(np.exp(places)) == pytest.approx(expected(places), abs=1e-8)


def test_far_outside_its_band_it_stays_constant():
    spline = Spline(np.array([1000.0, 1200.0, 1500.0]))
    low, lower, high, higher = spline.at(np.array([500.0, 0.0, 3000.0, 1e9]))
    assert np.array_equal(low, lower)
    assert np.array_equal(high, higher)


@given(st.integers(1, 7), st.integers(1, 7), st.integers(0, 1000))
def test_a_factor_gives_its_covariance_and_starts_with_what_all_knots_share(size, rank, seed):
    rows = np.random.default_rng(seed).standard_normal((3, size, rank))
    covariances = rows @ rows.mT + 0.25
    factors = channel_factors(covariances, np.eye(size))
    assert factors @ factors.mT == pytest.approx(covariances, abs=1e-4 * covariances.max())
    assert np.ptp(factors[..., 0], axis=1) == pytest.approx(0, abs=1e-12)
    assert np.all(factors[..., 0] > 0.499)
