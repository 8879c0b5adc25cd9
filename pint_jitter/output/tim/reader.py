"""Read back the TOAs of a tempo2-format tim file."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pint_jitter.common.errors import FileError
from pint_jitter.common.textfile import content_lines, read_text

_MAX_INCLUDES = 20


@dataclass(frozen=True, slots=True)
class TimLine:
    """`mjd` is good to a microsecond. `flags` has the archive too, under "name", as in PINT."""

    mjd: float
    error_us: float
    flags: dict[str, str]


def _line(words: list[str]) -> TimLine:
    if not all(word.startswith("-") for word in words[5::2]):
        raise ValueError
    flags = {flag[1:].lower(): value for flag, value in zip(words[5::2], words[6::2], strict=True)}
    line = TimLine(float(words[2]), float(words[3]), flags | {"name": words[0]})
    if not (0 < line.mjd < 1e6 and 0 < line.error_us < 1e100):
        raise ValueError
    return line


def read_tim(path: Path, parents: tuple[Path, ...] = ()) -> Iterator[TimLine]:
    """The TOAs of the file and of those that it includes."""
    if path.resolve() in parents or len(parents) > _MAX_INCLUDES:
        raise FileError(path, "includes itself")
    skipping = False
    for number, line in content_lines(read_text(path, limit=2**32)):
        words = line.split()
        command = words[0].upper()
        if command == "END":
            return
        if command in ("SKIP", "NOSKIP"):
            skipping = command == "SKIP"
        elif skipping or command in ("C", "CC"):
            continue
        elif command == "INCLUDE" and len(words) == 2:
            yield from read_tim(path.parent / words[1], (*parents, path.resolve()))
        elif len(words) >= 5:
            try:
                yield _line(words)
            except ValueError:
                cause = "is not a tempo2-format TOA with a positive error and paired flags"
                raise FileError(path, f"line {number} {cause}") from None
