"""The cold-plasma delay, with the constant that pulsar timing uses by convention."""

import numpy as np

from pint_jitter.common.arrays import Array


def dispersion_delay(dm: float | Array, frequencies_mhz: float | Array) -> Array:
    """Seconds after infinite frequency. A placeholder frequency of zero has no delay."""
    squares = np.square(frequencies_mhz)
    return dm / 2.41e-4 / np.where(squares > 0, squares, np.inf)
