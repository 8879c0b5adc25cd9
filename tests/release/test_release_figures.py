import numpy as np
import pytest

from pint_jitter.release.pages.figures import CorrectedTOAs, corrections


def test_a_bright_scintle_does_not_look_like_a_bias_of_its_channel():
    epochs, mhz = np.arange(40).repeat(2), np.tile([1000.0, 1500.0], 40)
    values, weights = 0.2 * (-1.0) ** epochs, np.where(np.arange(80), 1.0, 1e4)
    toas = CorrectedTOAs(np.full(80, "L"), epochs, 58000.0 + epochs, epochs, mhz, values, weights)
    (drawn,) = corrections(toas, ["L"]).axes[3].containers
    assert drawn.lines[0].get_ydata() == pytest.approx([0, 0], abs=1e-9)
