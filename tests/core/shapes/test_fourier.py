import numpy as np
import pytest
from scipy.special import log_ndtr

from pint_jitter.core.normal import log_normal_cdf
from pint_jitter.core.shapes.fourier import phasors, to_profiles, to_spectra


@pytest.mark.parametrize("profiles", [3, 300])
@pytest.mark.parametrize(("count", "first"), [(0, 1), (1, 0), (77, 1), (435, 78)])
def test_small_and_large_tables_of_phasors_are_exponentials(profiles, count, first):
    shifts = np.random.default_rng(0).uniform(-2, 2, profiles)
    expected = np.exp(2j * np.pi * np.outer(shifts, first + np.arange(count)))
    assert np.allclose(phasors(shifts, count, first=first), expected, rtol=0, atol=1e-11)


def test_the_normal_tail_is_scipys():
    z = np.linspace(-37, 40, 10_001)
    assert log_normal_cdf(z) == pytest.approx(log_ndtr(z), abs=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_transforms_keep_the_precision_and_give_rows_whatever_the_order(dtype):
    profiles = np.random.default_rng(0).normal(size=(24, 5)).astype(dtype).T
    spectra = to_spectra(profiles)
    again = to_profiles(np.asfortranarray(spectra), 24)
    assert spectra.flags.c_contiguous and again.flags.c_contiguous
    assert again.dtype == dtype
    assert again == pytest.approx(profiles, abs=1e-5)
