"""A DM is right within its error or is withheld, however few channels are bright."""

import tracemalloc

import numpy as np
import pytest
from dispersed import one_scintle, scintillating_dms, some_bright
from support import rms

PULSE = np.exp(-((np.arange(1, 41) / 6) ** 2) / 2) + 0j


@pytest.mark.parametrize(
    ("draw", "least_share"),
    [
        (some_bright(0, rest=2.5), 0.95),
        (some_bright(1, rest=1.0), 0.25),
        (some_bright(1, rest=2.0), 0.95),
        (some_bright(2, 5.0), 0.4),
        *((some_bright(count), 1) for count in (3, 8, 16)),
        (one_scintle(20.0, 1.0, channels=24), 0.95),
    ],
)
def test_the_dms_that_the_data_support_are_given_and_are_right(draw, least_share):
    misses = scintillating_dms(draw, PULSE, 60)
    assert len(misses) >= 60 * least_share
    assert np.abs(misses).max() < 5
    assert 0.7 < rms(misses) < 1.4


@pytest.mark.parametrize("turns", [0.003, 0.3])
@pytest.mark.parametrize("count", [0, 1])
def test_empty_channels_give_no_dm(count, turns):
    assert len(scintillating_dms(some_bright(count), PULSE, 40, turns)) <= 1


@pytest.mark.parametrize("turns", [0.003, 0.4, 1])
def test_two_channels_that_cannot_tell_a_whole_turn_give_no_dm(turns):
    ends = np.array([50.0, *[0] * 14, 50])
    assert not len(scintillating_dms(lambda _: ends, PULSE, 10, turns))


def test_two_neighbouring_channels_give_a_dm():
    misses = scintillating_dms(lambda _: np.array([50.0, 50]), PULSE, 20)
    assert len(misses) == 20
    assert np.abs(misses).max() < 5


def test_memory_is_linear_in_the_channels():
    tracemalloc.start()
    misses = scintillating_dms(some_bright(4500, 20.0, 1.0, channels=8192), PULSE, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(misses[0]) < 4
    assert peak < 80e6
