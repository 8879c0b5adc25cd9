"""An enterprise signal for the errors that corrected TOAs share."""

import copy
import warnings
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError, JitterWarning
from pint_jitter.interop.couplings import noise_basis
from pint_jitter.interop.sharing import own_errors, scaled_variance

try:
    from enterprise.signals import gp_signals, parameter, selections, signal_base
except ImportError as error:
    raise ImportError(f'{error}; install the extra, with pip install ".[enterprise]"') from error


def _basis(flag_rows: Array) -> tuple[Array, Array]:
    basis = noise_basis(list(flag_rows))
    if not basis.size:  # enterprise cannot index a basis that has no columns.
        basis = np.zeros((len(flag_rows), 1))
    return basis, np.arange(basis.shape[1])


def _prior(labels: Array, scale: float = 1.0) -> Array:
    return np.full(len(labels), scaled_variance(scale))


def _flag_rows(pulsar: Any) -> list[dict[str, str]]:
    flags = pulsar.flags
    return [
        {name: str(values[row]) for name, values in flags.items() if str(values[row])}
        for row in range(len(pulsar.toas))
    ]


def _with_flag_rows(pulsar: Any) -> Any:
    """enterprise gives a function any array of the pulsar's that it names, cut to a selection."""
    rows = _flag_rows(pulsar)
    if not any("jiterr" in row for row in rows):
        warnings.warn(f"no TOA of {pulsar.name} has -jiterr", JitterWarning, stacklevel=3)
    pulsar = copy.copy(pulsar)
    pulsar.flag_rows = np.array(rows, object)
    return pulsar


def _with_own_errors(pulsar: Any) -> Any:
    """A copy, since the user's may also serve a model that lacks our signal."""
    own = 1e-6 * own_errors(_flag_rows(pulsar))
    errors = np.where(np.isnan(own), pulsar.toaerrs, own)
    pulsar = copy.copy(pulsar)
    if "toaerrs" in vars(pulsar):
        pulsar.toaerrs = errors
    else:
        pulsar._toaerrs = errors[pulsar.iisort]
    return pulsar


class _OwnErrors(signal_base.MetaSignal, signal_base.MetaCollection):
    """The type of any sum that has our signal. All its terms see each TOA's own error.

    Python asks a subclass first, even if it is on the right of the plus sign.
    """

    def __add__(cls, other: Any) -> Any:
        return _added(cls, other)

    def __radd__(cls, other: Any) -> Any:
        return _added(other, cls)


def _added(*models: Any) -> Any:
    terms = [term for model in models for term in getattr(model, "_metasignals", [model])]

    class Sum(signal_base.SignalCollection(terms), metaclass=_OwnErrors):  # type: ignore[misc]
        def __init__(self, psr: Any) -> None:
            super().__init__(_with_own_errors(psr))

    return Sum


def JitterNoise(scale: Any = 1.0, selection: Any = None, name: str = "jitter") -> Any:
    """Make an enterprise signal for the errors that corrected TOAs share.

    It adds the same covariance as `pint_jitter.noise.JitterNoise` does in PINT. The signals that
    it is added to see each TOA's own error, from any ``-jitown``.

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

    class Signal(base, metaclass=_OwnErrors):  # type: ignore[misc, valid-type]
        def __init__(self, psr: Any) -> None:
            super().__init__(_with_flag_rows(psr))

    return Signal
