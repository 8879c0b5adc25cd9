"""Run one of PINT's own programs, with our noise component and our fitters."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.metadata import EntryPoint, distribution

from pint_jitter.common.errors import JitterError


def find_program(name: str) -> EntryPoint:
    programs = distribution("pint-pulsar").entry_points.select(group="console_scripts")
    if name not in programs.names:
        raise JitterError(f"PINT has no {name!r}; it has {', '.join(sorted(programs.names))}")
    return programs[name]


@contextmanager
def _closing_files(module: str) -> Iterator[None]:
    """pintempo never closes its par file, and Python's garbage collector can leave that empty."""
    names = vars(import_module(module))
    with ExitStack() as files:
        names["open"] = lambda *a, **k: files.enter_context(open(*a, **k))  # noqa: PTH123
        files.callback(names.pop, "open")
        yield


def run_program(program: EntryPoint, arguments: Sequence[str]) -> int:
    from pint.exceptions import CorrelatedErrors

    from pint_jitter.interop.pint.gls import in_place_of_pints

    import_module("pint_jitter.interop.pint.component")
    before, sys.argv = sys.argv, [program.name, *arguments]
    try:
        with _closing_files(program.module), in_place_of_pints():
            return int(program.load()() or 0)
    except CorrelatedErrors:
        raise JitterError(
            "these errors are correlated, so they need a GLS fitter; give pintempo --gls"
        ) from None
    finally:
        sys.argv = before
