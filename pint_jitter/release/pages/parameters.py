"""The tables of a pulsar's parameters."""

from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from pint_jitter.output.plots import MICROSECONDS
from pint_jitter.output.report import markup
from pint_jitter.release.pages.decisions import FAR_SIGMAS
from pint_jitter.release.summary import InProgram, Parameter, Pulsar

_MOVED_SIGMAS = 1  # from one program to another, past which a move is stressed
_RIGHT = 0.85, 1.5  # times the exact error, outside which another program's is stressed


def _value(parameter: Parameter) -> tuple[str, str, str]:
    """With its unit and error. Seconds become microseconds, and it has the error's digits."""
    scale, unit = (10**6, MICROSECONDS) if parameter.unit == "s" else (1, parameter.unit)
    error, value = scale * parameter.error, parameter.value
    if ":" not in value and error > 0:
        number = scale * Decimal(value)
        digits = max(number.adjusted() - int(np.floor(np.log10(error))) + 2, 1)
        value = f"{number:.{digits}g}"
    return unit, value, f"{error:.2g}"


def _move(sigmas: float | None, limit: float = FAR_SIGMAS) -> object:
    return "" if sigmas is None else markup.stressed(f"{sigmas:+z.1f}", when=abs(sigmas) > limit)


def parameters(pulsar: Pulsar) -> Iterator[str]:
    plain, corrected = (
        {own.name: own for own in pulsar.fits[kind].parameters} if kind in pulsar.fits else {}
        for kind in ("plain", "corrected")
    )
    rows: dict[str, list[tuple[object, ...]]] = {"Released": [], "JUMPs": [], "DMX": []}
    for own in pulsar.fits["released"].parameters:
        row = own.name, *_value(own), _move(own.from_par_sigma), _move(own.from_last_sigma)
        gain: tuple[object, ...] = ()
        if (after := corrected.get(own.name)) and own.name in plain:
            gain = f"{after.error / plain[own.name].error:.2f}", _move(after.moved_sigma)
        kind = (
            "DMX" if own.name.startswith("DMX_") else "JUMPs" if "JUMP" in own.name else "Released"
        )
        rows[kind].append(row + gain)
    yield markup.heading(
        "Parameters",
        "Each move is in units of the error that the parameter had before. The columns on plain "
        "TOAs compare corrected ones with them. The spin and the DM's terms trade against the "
        "power laws, so they also move when those do.",
    )
    columns = ["Name", "Unit", "Value", "Error", "From the par file", "From the last release"]
    columns += ["Error / plain", "From plain"] * bool(corrected)
    for kind, own_rows in rows.items():
        yield markup.table(kind, columns, own_rows, shown=kind == "Released")
    yield markup.listing(
        "Lines of the par file that were dropped, changed or added", pulsar.par_changes, shown=True
    )


def _in_program(parameter: InProgram | None) -> tuple[object, object]:
    if parameter is None:
        return "", ""
    ratio = parameter.error_ratio
    is_wrong = not _RIGHT[0] < ratio < _RIGHT[1]
    return markup.stressed(f"{ratio:.2f}", when=is_wrong), _move(
        parameter.moved_sigma, _MOVED_SIGMAS
    )


def stock_programs(pulsar: Pulsar) -> Iterator[str]:
    yield markup.heading(
        "In stock PINT and tempo2",
        "What each program's par file gives with no code of ours. Errors and moves are in units of "
        "the exact error. A parameter that moves far needs JITSCALE.",
    )
    yield markup.listing("What tempo2 lacks", pulsar.tempo2_lacks, shown=True)
    tempo2 = {own.name: own for own in pulsar.tempo2}
    rows = [
        (own.name, *_in_program(own), *_in_program(tempo2.get(own.name)))
        for own in pulsar.stock_pint
    ]
    columns = "Name", "Error in PINT", "Move", "Error in tempo2", "Move"
    far = [row for row in rows if any(map(markup.is_stressed, row))]
    yield markup.table("Parameters that differ", columns, far)
    yield markup.table("All parameters", columns, rows, shown=False)
