"""An enterprise signal for the errors that corrected TOAs share."""

import copy
import warnings
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError, JitterWarning
from pint_jitter.interop.couplings import noise_basis
from pint_jitter.interop.sharing import scaled_variance

try:
    from enterprise.signals import gp_signals, parameter, selections
except ImportError as error:
    raise ImportError(f'{error}; install the extra, with pip install ".[enterprise]"') from error


def _basis(flag_rows: Array) -> tuple[Array, Array]:
    basis = noise_basis(list(flag_rows))
    if not basis.size:  # enterprise cannot index a basis that has no columns.
        basis = np.zeros((len(flag_rows), 1))
    return basis, np.arange(basis.shape[1])


def _prior(labels: Array, scale: float = 1.0) -> Array:
    return np.full(len(labels), scaled_variance(scale))


def _with_flag_rows(pulsar: Any) -> Any:
    """enterprise gives a function any array of the pulsar's that it names, cut to a selection."""
    flags = pulsar.flags
    rows = [
        {name: str(values[row]) for name, values in flags.items() if str(values[row])}
        for row in range(len(pulsar.toas))
    ]
    if not any("jiterr" in row for row in rows):
        warnings.warn(f"no TOA of {pulsar.name} has -jiterr", JitterWarning, stacklevel=3)
    pulsar = copy.copy(pulsar)
    pulsar.flag_rows = np.array(rows, object)
    return pulsar


def JitterNoise(scale: Any = 1.0, selection: Any = None, name: str = "jitter") -> Any:
    """Make an enterprise signal for the errors that corrected TOAs share.

    It adds the same covariance as `pint_jitter.noise.JitterNoise` does in PINT.

    Parameters
    ----------
    scale : float or enterprise parameter, optional
        Multiplies every shared error. Give a prior, such as ``Uniform(0.5, 2)``, to
        sample it as ``PULSAR_jitter_scale``.
    selection : enterprise.signals.selections.Selection, optional
        Gives each group of TOAs its own scale. Groups share no error, so it must not divide an
        observation.
    name : str, optional
        The signal's name, which is also in those of its parameters.

    Returns
    -------
    type
        A signal to add to the others of a model.
    """
    if isinstance(scale, int | float) and not 0 <= scale < np.inf:
        raise JitterError(f"the scale must be a finite number that is not negative, not {scale}")
    base = gp_signals.BasisGP(
        parameter.Function(_prior, scale=scale),
        parameter.Function(_basis),
        combine=False,  # which would count two equal columns once
        selection=selection or selections.Selection(selections.no_selection),
        name=name,
    )

    class Signal(base):  # type: ignore[misc, valid-type]
        def __init__(self, psr: Any) -> None:
            super().__init__(_with_flag_rows(psr))

    return Signal
