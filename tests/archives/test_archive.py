import numpy as np
import pytest

from pint_jitter.archives.archive import usable_spectra


@pytest.mark.parametrize(
    ("value", "finite", "varied"),
    [
        (1.0, True, True),
        (1e-30, True, True),
        (-1e30j, True, True),
        (0.0, True, False),
        (np.nan, False, False),
        (-np.inf, False, False),
    ],
)
def test_a_profile_is_usable_at_any_scale(value, finite, varied):
    spectra = np.zeros((1, 2, 33), np.complex64)
    spectra[0, :, 5] = value, 1.0
    assert np.array(usable_spectra(spectra))[:, 0].tolist() == [[finite, True], [varied, True]]
