"""The normal distribution's tail, without SciPy, whose import would triple a short run."""

import math
from functools import cache

import numpy as np

from pint_jitter.common.arrays import Array


@cache
def _table() -> tuple[Array, Array]:
    """Less its parabola, the logarithm is nearly straight. Past these ends, doubles give out."""
    nodes = np.arange(-37, 8.5, 1 / 128)
    chances = np.array(list(map(math.erfc, (-nodes / 2**0.5).tolist()))) / 2
    return nodes, np.log(chances) + np.minimum(nodes, 0) ** 2 / 2


def log_normal_cdf(z: Array) -> Array:
    """To 1e-5, from -37 up."""
    return np.interp(z, *_table()) - np.minimum(z, 0) ** 2 / 2
