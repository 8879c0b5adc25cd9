"""New bins follow the par file's own rule, and stay as they are from month to month."""

import io

import numpy as np
import pint.models
import pytest
from older import BASE

from pint_jitter.release.fits.dmx import new_bins

pytestmark = pytest.mark.filterwarnings("ignore")
BINS = "DMX_0007 1e-3 1\nDMXR1_0007 100\nDMXR2_0007 103\n"
MJDS = np.array([99.5, 101, 103.2, 110, 112, 115, 116.6])


def ends(lines, mjds):
    words = list(map(str.split, new_bins(pint.models.get_model(io.StringIO(BASE + lines)), mjds)))
    return [float(own[1]) for own in words if own[0].startswith("DMXR")]


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("", [99.5, 99.5, 103.2, 103.2, 110, 112, 115, 116.6]),
        ("DMX 6.5", [99.5, 99.5, 103.2, 103.2, 110, 115, 116.6, 116.6]),
    ],
)
def test_the_width_is_the_line_dmx_or_that_of_the_latest_bins(rule, expected):
    assert ends(BINS + rule, MJDS) == pytest.approx(expected, abs=0.011)
    assert ends(BINS + rule, np.append(MJDS, 130))[:-2] == ends(BINS + rule, MJDS)


def test_a_model_without_bins_gets_none():
    assert ends("DMX 6.5", MJDS) == []
