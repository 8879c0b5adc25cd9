"""Read back the TOAs of a tim file that have flags, as PINT would."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from pint_jitter.common.errors import FileError
from pint_jitter.common.textfile import read_text
from pint_jitter.output.tim.flags import COMMANDS

_MAX_INCLUDES = 20  # within one another
_MAX_REPEATS = 100  # of one file; a few lines could otherwise stand for any number of TOAs
_SETTINGS = {"EFAC": 1, "EQUAD": 0, "EMIN": 0, "EMAX": math.inf, "FMIN": 0, "FMAX": math.inf}


@dataclass(frozen=True, slots=True)
class TimLine:
    """`mjd` is good to a microsecond. `flags` has the archive too, under "name", as in PINT."""

    frequency_mhz: float
    mjd: float
    error_us: float
    flags: dict[str, str]


def _toa(line: str) -> TimLine | None:
    """In tempo2's format. A # may start a comment, or a flag's value."""
    for words in (re.split(r"\s#", line)[0].split(), line.split()):
        with suppress(ValueError):
            name, frequency, mjd, error, _, *rest = words
            pairs = zip(rest[::2], rest[1::2], strict=True)
            flags = {flag.lstrip("-").lower(): value for flag, value in pairs}
            if math.isfinite(float(mjd)):
                return TimLine(float(frequency), float(mjd), float(error), flags | {"name": name})
    return None


def _lines(
    path: Path, counts: Counter[Path], parents: tuple[Path, ...] = ()
) -> Iterator[tuple[Path, int, str]]:
    """All but blanks and comments, with those of included files in their place."""
    if path.resolve() in parents or len(parents) > _MAX_INCLUDES:
        raise FileError(path, "includes itself")
    counts[path.resolve()] += 1
    if counts[path.resolve()] > _MAX_REPEATS:
        raise FileError(path, f"is included over {_MAX_REPEATS} times")
    for number, line in enumerate(read_text(path, limit=2**32).split("\n"), 1):
        first, *rest = line.split() or ["#"]
        if first.upper() == "INCLUDE" and rest:
            yield from _lines(path.parent / rest[0], counts, (*parents, path.resolve()))
        elif first.upper() not in ("C", "CC") and not first.startswith("#"):
            yield path, number, line


def _as_fitted(toa: TimLine, settings: dict[str, float]) -> TimLine | None:
    """None for a TOA that the commands cut, or that has no error to weigh it by."""
    kept = settings["EMIN"] <= toa.error_us <= settings["EMAX"]
    kept &= settings["FMIN"] <= toa.frequency_mhz <= settings["FMAX"]
    error = math.hypot(settings["EFAC"] * toa.error_us, settings["EQUAD"])
    return replace(toa, error_us=error) if kept and 1e-100 < error < 1e100 else None


def read_tim(path: Path) -> Iterator[TimLine]:
    """The TOAs of the file and of those that it includes. Other formats have no flags."""
    settings = dict(_SETTINGS)
    skipping = False
    for name, number, line in _lines(path, Counter()):
        first, *rest = line.upper().split()
        if first == "END":
            return
        if first in ("SKIP", "NOSKIP"):
            skipping = first == "SKIP"
        elif first in settings:
            try:
                settings[first] = float(rest[0])
            except (ValueError, IndexError):
                raise FileError(name, f"line {number} gives {first} no number") from None
        elif skipping or first in COMMANDS:
            continue
        elif toa := _toa(line):
            yield from filter(None, [_as_fitted(toa, settings)])
        elif " -jit" in line:
            raise FileError(name, f"line {number} is not a tempo2-format TOA with paired flags")
