"""Read the TOAs of a user's tim file, with PINT's own reader."""

import io
import re
from collections import Counter
from pathlib import Path
from typing import Any

import pint.toa

from pint_jitter.common.errors import FileError
from pint_jitter.common.textfile import read_text
from pint_jitter.interop.pint.calling import through_pint

_INCLUDE = re.compile(r"(?mi)^[ \t]*INCLUDE[ \t]+(\S+)")
_MAX_REPEATS = 100  # of one file; a few lines could otherwise stand for any number of TOAs


def _checked_text(path: Path, counts: Counter[Path]) -> str:
    counts[path.resolve()] += 1
    if counts[path.resolve()] > _MAX_REPEATS:
        raise FileError(path, f"includes itself, or is included over {_MAX_REPEATS} times")
    text = read_text(path, limit=2**32)
    for name in _INCLUDE.findall(text):
        _checked_text(path.parent / name, counts)
    return text


def read_tim(path: Path) -> list[Any]:
    """PINT's TOA for each line of the file and of those that it includes, after any commands."""
    text = _checked_text(path, Counter())
    with through_pint(path, "is not a tim file that PINT can read"):
        return list(pint.toa.read_toa_file(io.StringIO(text), dir=path.parent)[0])
