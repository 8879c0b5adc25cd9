"""Jitter-corrected pulsar times of arrival."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pint_jitter.common.errors import JitterError, JitterWarning
from pint_jitter.common.version import __version__
from pint_jitter.release import release  # The function takes the place of its package's name.

if TYPE_CHECKING:
    from pint_jitter.model.jitter_model import JitterModel, read_model
    from pint_jitter.output.results import Injection
    from pint_jitter.pipeline.api import build_template, inject_signals, measure, train
    from pint_jitter.pipeline.template.portrait import Portrait
    from pint_jitter.pipeline.toas import TOAs
    from pint_jitter.release.summary import Release

__all__ = ["build_template", "train", "measure", "read_model"]  # noqa: RUF022  (as shown)
__all__ += ["Injection", "Release", "inject_signals", "release"]
__all__ += ["JitterError", "JitterModel", "JitterWarning", "Portrait", "TOAs", "__version__"]

# These load on first use, so that the command line starts without importing NumPy.
_HOMES = {
    "Injection": "output.results",
    "Release": "release.summary",
    "inject_signals": "pipeline.api",
    "JitterModel": "model.jitter_model",
    "Portrait": "pipeline.template.portrait",
    "build_template": "pipeline.api",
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
