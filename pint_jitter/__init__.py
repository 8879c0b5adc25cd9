"""Jitter-corrected pulsar times of arrival."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pint_jitter.common.errors import JitterError, JitterWarning
from pint_jitter.common.version import __version__

if TYPE_CHECKING:
    from pint_jitter.model.jitter_model import JitterModel, read_model
    from pint_jitter.pipeline.api import measure, train
    from pint_jitter.pipeline.toas import TOAs

__all__ = ["train", "measure", "read_model", "JitterModel", "TOAs"]  # noqa: RUF022  (as shown)
__all__ += ["JitterError", "JitterWarning", "__version__"]

# These load on first use, so that the command line starts without importing NumPy.
_HOMES = {
    "JitterModel": "model.jitter_model",
    "TOAs": "pipeline.toas",
    "measure": "pipeline.api",
    "read_model": "model.jitter_model",
    "train": "pipeline.api",
}


def __getattr__(name: str) -> Any:
    if name in ("core", "enterprise", "noise", "simulation"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
