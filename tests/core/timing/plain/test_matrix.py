"""Matrix template matching, against a general least-squares fit and the truth."""

from dataclasses import replace

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from support import POLARISED, delayed, rms, with_components

from pint_jitter import core
from pint_jitter.core.polarisation import jones
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.simulation import expected_errors, simulate

ERRORS = {"calibration_error": 0.02, "faraday_rad": 10.0, "offset_turns": 0.3}
STEADY = with_components(replace(POLARISED, polarisations=4, snr=100.0, **ERRORS), modulation=0.0)
EPOCHS = replace(STEADY, subints=5, archives=200)
PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
PARAMETERS = st.lists(st.floats(-1, 1), min_size=6, max_size=6).map(np.array)


def mueller(values):
    """That of the Jones matrix with these eight real numbers."""
    matrix = values.view(complex).reshape(2, 2)
    return np.einsum("iab,bc,jcd,ad->ij", PAULI, matrix, PAULI, matrix.conj()).real / 2


@given(PARAMETERS)
def test_parameters_survive_their_matrix(values):
    matrix = jones.to_matrices(values)
    assert jones.to_parameters(matrix) == pytest.approx(values, abs=1e-7)
    assert jones.inverse(matrix) @ matrix == pytest.approx(np.eye(4), abs=1e-12)


def test_the_fit_is_that_of_a_general_solver_on_jones_matrices():
    data = simulate(replace(STEADY, subints=3, faraday_rad=0.2, offset_turns=0.005))
    found = core.measure(data.profiles, data.template)
    for profile, shift, error in zip(data.profiles, found.shift, found.shift_error, strict=True):

        def misses(values, profile=profile):
            rest = profile - delayed(mueller(values[:8].copy()) @ data.template, values[8])
            return (rest - rest.mean(1, keepdims=True)).ravel()

        best = scipy.optimize.least_squares(misses, [1.0, 0, 0, 0, 0, 0, 1, 0, 0], xtol=1e-12).x
        assert shift == pytest.approx(best[8], abs=0.1 * error)


@given(PARAMETERS, st.floats(-0.5, 0.5))
def test_no_jones_matrix_moves_a_shift(values, shift):
    template = simulate(replace(STEADY, subints=1)).template
    values *= [0.3, 0.3, 0.3, 1.5, 1.5, 3]
    noise = 1e-7 * np.random.default_rng(0).standard_normal(template.shape)
    profile = 3 * delayed(jones.to_matrices(values) @ template, shift) + noise
    found = core.measure(profile[None], template)
    assert wrap(found.shift - shift) == pytest.approx(0, abs=1e-7)
    assert np.append(found.boost, found.rotation) == pytest.approx(values, abs=1e-4)


@pytest.mark.parametrize(
    "recipe",
    [
        EPOCHS,
        replace(EPOCHS, snr=10.0),
        replace(EPOCHS, differential_gain=0.2, differential_phase_rad=10.0),
        with_components(EPOCHS, linear=0.0, circular=0.0),
        with_components(EPOCHS, linear=0.6, circular=0.0, angle_deg=0.0, swing_deg=0.0),
    ],
    ids=["bright", "faint", "uncalibrated", "unpolarised", "constant angle"],
)
def test_errors_are_honest_and_near_the_bound(recipe):
    data = simulate(recipe)
    found = core.measure(data.profiles, data.template)
    misses = wrap(found.shift - data.shifts)
    assert rms(misses / found.shift_error) == pytest.approx(1, abs=0.1)
    assert rms(misses) < 1.1 * expected_errors(recipe).bound
