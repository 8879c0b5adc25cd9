"""How stored polarisations become Stokes parameters, and Faraday rotation."""

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError

_LIGHT_SPEED = 299.792458  # metres times MHz
# AA, BB and the real and imaginary parts of AB*, to their sum, difference and doubled products.
_FROM_COHERENCE = np.array([[1.0, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]])
_FROM_CIRCULAR = np.eye(4)[[0, 2, 3, 1]]
SWAPPED_RECEPTORS = (
    "its receptors are swapped (FD_HAND or rcvr:hand is -1) and not yet corrected, so as in "
    "PSRCHIVE its RM turns the position angle the wrong way; calibrate it first, as with 'pac -P'"
)


def needs_four(npol: int) -> JitterError:
    return JitterError(
        f"has {npol} polarisation{'s' * (npol > 1)}, and -p, or a model trained with it, needs "
        "all four; use data that were not scrunched in polarisation, or time total intensity"
    )


def to_stokes(state: str, *, circular: bool = False, conjugate: bool = False) -> Array:
    """The matrix that gives I, Q, U and V from a Coherence, PseudoStokes or Stokes `state`.

    With `conjugate`, the sign of the imaginary cross product is reversed.
    """
    feeds = _FROM_CIRCULAR if circular else np.eye(4)
    stored = {"Coherence": _FROM_COHERENCE, "PseudoStokes": np.eye(4), "Stokes": feeds.T}[state]
    return feeds @ np.diag([1, 1, 1, -1 if conjugate else 1]) @ stored


def faraday_angle(rm: Array | float, frequencies_mhz: Array) -> Array:
    """The rotation of the position angle since infinite frequency, in radians."""
    return rm * (_LIGHT_SPEED / np.where(frequencies_mhz > 0, frequencies_mhz, np.inf)) ** 2
