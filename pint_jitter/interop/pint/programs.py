"""Run one of PINT's own programs, with our noise component loaded."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import EntryPoint, distribution

from pint_jitter.common.errors import JitterError


def find_program(name: str) -> EntryPoint:
    programs = distribution("pint-pulsar").entry_points.select(group="console_scripts")
    if name not in programs.names:
        raise JitterError(f"PINT has no {name!r}; it has {', '.join(sorted(programs.names))}")
    return programs[name]


def run_program(program: EntryPoint, arguments: Sequence[str]) -> int:
    from pint.exceptions import CorrelatedErrors

    import_module("pint_jitter.interop.pint.component")
    before, sys.argv = sys.argv, [program.name, *arguments]
    try:
        return int(program.load()() or 0)
    except CorrelatedErrors:
        raise JitterError(
            "these errors are correlated, so they need a GLS fitter; give pintempo --gls"
        ) from None
    finally:
        sys.argv = before
