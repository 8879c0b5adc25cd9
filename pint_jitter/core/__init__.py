"""Arrays to arrays: estimators, training and predictions. Phases are in turns."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pint_jitter.core.evidence import Training
    from pint_jitter.core.timing.time_profiles import Estimate, measure, posterior
    from pint_jitter.core.training.train_profiles import train

__all__ = ["Estimate", "Training", "measure", "posterior", "train"]

# These load on first use, so that timing does not wait for training's imports.
_HOMES = {"Training": "evidence", "train": "training.train_profiles"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _HOMES.get(name, "timing.time_profiles")
    return getattr(import_module(f"{__name__}.{home}"), name)


def __dir__() -> list[str]:
    return __all__
