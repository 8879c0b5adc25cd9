from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pint_jitter import JitterError
from pint_jitter.archives.epochs import Epochs
from pint_jitter.archives.predictors import parse_polyco, parse_t2predict


def cheby_lines(coefficients, wrapped=False):
    lines = ["ChebyModelSet 1 segments", "ChebyModel BEGIN", "PSRNAME J0000+0000"]
    lines += ["TIME_RANGE 58000.25 58000.75", "FREQ_RANGE 1500 1300"]
    lines += ["DISPERSION_CONSTANT -1906351.88", f"NCOEFF_TIME {len(coefficients)}"]
    lines += [f"NCOEFF_FREQ {len(coefficients[0])}"]
    for row in coefficients:
        words = [str(value) for value in row]
        rows = [words[:3], words[3:]] if wrapped else [words]
        lines += ["COEFFS " + " ".join(rows[0]), *map(" ".join, rows[1:])]
    return [*lines, "ChebyModel END"]


def chebyshev(order, x):
    low, high = Decimal(1), x
    for _ in range(order):
        low, high = high, 2 * x * high - low
    return low


@given(
    seconds=st.floats(21600, 64800),
    small=st.lists(st.decimals(-5, 5, places=20), min_size=18, max_size=18),
    wrapped=st.booleans(),
)
def test_t2predict_matches_long_arithmetic(seconds, small, wrapped):
    values = [Decimal("-26980844192.74546478688717"), *small[:4], Decimal("6252845.859170147838")]
    rows = np.reshape([*values, *small[4:]], (4, 5)).tolist()
    epoch = Epochs(np.array([58000]), np.array([seconds]))
    with localcontext(prec=60):
        x = (Decimal(seconds) - 43200) / 21600
        expected = Decimal("-1906351.88") / 1400**2 + sum(
            c
            * chebyshev(i, x)
            * chebyshev(j, Decimal(0))
            / (2 if i == 0 else 1)
            / (2 if j == 0 else 1)
            for i, row in enumerate(rows)
            for j, c in enumerate(row)
        )
    predictor = parse_t2predict(cheby_lines(rows, wrapped))
    assert abs(predictor.phases(epoch)[0] - Fraction(expected)) < 1e-12
    step = 1.0 if seconds < 43200 else -1.0
    turns = predictor.phases(epoch.plus(step))[0] - predictor.phases(epoch)[0]
    assert float(turns) * predictor.periods(epoch.plus(step / 2))[0] == pytest.approx(
        step, rel=1e-11
    )


@given(st.data())
def test_a_damaged_t2predict_is_refused_or_usable(data):
    lines = cheby_lines([[1e9, 0], [6e6, 0], [0.1, 0]])
    junk = st.sampled_from(["", "nan", "1e999999999", "0", "-1", "x", "1e400", "9 9 9"])
    index = data.draw(st.integers(0, len(lines) - 1))
    words = lines[index].split()
    words[data.draw(st.integers(0, len(words) - 1))] = data.draw(junk)
    lines[index] = " ".join(words)
    epoch = Epochs(np.array([58000]), np.array([43000.0]))
    try:
        predictor = parse_t2predict(lines)
        assert predictor.periods(epoch)[0] > 0
        assert predictor.phases(epoch)[0].denominator > 0
    except JitterError as error:
        assert "pam -E" in str(error)


def polyco(**changes):
    table = {
        "NSPAN": [60] * 3,
        "NCOEF": [3] * 3,
        "NPBLK": [1, 2, 2],
        "REF_MJD": [58000.5, 58000.4791666667, 58000.5208333333],
        "REF_PHS": [0.9, 3e9 + 0.25, 4e9 + 0.5],
        "REF_F0": [1.0, 200.0, 400.0],
        "COEFF": [[0.1, 0.6, 0.01]] * 3,
    }
    return {name: np.reshape(values, (3, -1)) for name, values in (table | changes).items()}


@given(seconds=st.floats(-1790, 1790), block=st.sampled_from([0, 1]))
def test_polyco_uses_the_nearest_block_of_the_last_set(seconds, block):
    centre = Fraction(("58000.4791666667", "58000.5208333333")[block])
    epoch = Epochs.from_exact([centre + Fraction(seconds) / 86400])
    spin, minutes = (200, 400)[block], seconds / 60
    turns = (0.25, 0.5)[block] + spin * seconds + 0.1 + 0.6 * minutes + 0.01 * minutes**2
    predictor = parse_polyco(polyco())
    assert float(predictor.phases(epoch)[0] - (3 + block) * 10**9) == pytest.approx(turns, abs=1e-8)
    assert 1 / predictor.periods(epoch)[0] == pytest.approx(spin + (0.6 + 0.02 * minutes) / 60)


@given(
    name=st.sampled_from(["NSPAN", "NCOEF", "NPBLK", "REF_MJD", "REF_F0", "COEFF"]),
    value=st.sampled_from([np.nan, np.inf, -1e30]),
)
def test_a_damaged_polyco_is_refused(name, value):
    with pytest.raises(JitterError, match="pam -E"):
        parse_polyco(polyco(**{name: [value] * 3})).periods(
            Epochs.from_exact([Fraction(116001, 2)])
        )


@given(st.floats(0, 86399.99), st.floats(-3e8, 3e8))
def test_epochs_hold_a_tenth_of_a_nanosecond_over_years(seconds, offset):
    moved = Epochs(np.array([58000]), np.array([seconds])).plus(offset)
    exact = 58000 * 86400 + Fraction(seconds) + Fraction(offset)
    assert abs(moved.exact()[0] * 86400 - exact) < 3e-11
