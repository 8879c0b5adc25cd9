"""How far a change of shape of unknown origin moves a TOA.

See "Without a timing model" in docs/method.md.
"""

import numpy as np

from pint_jitter.common.arrays import Array

# With power P outside the jitter's components and B inside, this many times P in each is taken to
# be there by chance, and P plus this many times root(P B) to lie along the derivative. Over random
# polarised pulsars, errors were about as honest with anything from half to twice these.
_CHANCE_POWER, _MIXED_POWER = 5, 0.5


def jitter_like_share(outside: Array, inside: Array) -> Array:
    """How much of the power `inside` (..., m) each component comes with the jitter's coupling."""
    return np.maximum(1 - _CHANCE_POWER * outside[..., None] / (inside + 1e-300), 0)


def unexplained_variance(
    outside: Array, inside: Array, couplings: Array, sharpness: float
) -> Array:
    """That of the shift which those shares leave. `sharpness` is the derivative's power."""
    alike = jitter_like_share(outside, inside)
    along_slope = outside + _MIXED_POWER * np.sqrt(outside * inside.sum(-1))
    return along_slope / sharpness + np.sum(couplings**2 * inside * alike * (1 - alike), -1)
