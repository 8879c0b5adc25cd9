"""Columns of numbers from text, however a program or a spreadsheet delimited them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import compress

import numpy as np

from pint_jitter.archives.templates.axis import is_one_from_usual
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.common.textfile import content_lines

_PDV_HEADERS = ("File:", "MJD(mid):")
# A spreadsheet's failed cells, which would otherwise pass for comments.
_FAILED_CELL = re.compile(r"#(N/A|VALUE!|DIV/0!|REF!|NUM!|NAME\?|NULL!)")
# What stands in for a missing number, or is left of a garbled one.
_NOT_A_NAME = re.compile(r"n/?a|null|none|\W+|\S*\d\.\d\S*", re.I)


@dataclass(frozen=True)
class Table:
    """`values` (rows, columns) holds the numeric columns, and `names` is "" where one has none.

    `doubtful_line` is one that was taken for a title, although it may be a damaged first row.
    """

    values: Array
    names: tuple[str, ...]
    doubtful_line: tuple[int, str] | None


def to_number(word: str) -> float | None:
    """Also with a decimal comma, or Fortran's exponent."""
    word = word.replace("\N{MINUS SIGN}", "-").replace(",", ".")
    try:
        return float(re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", word))
    except ValueError:
        return None


def _fields(line: str) -> list[str]:
    # Beside semicolons or tabs, a comma can only be a decimal point.
    delimiter = next((mark for mark in ";\t," if mark in line), None)
    if delimiter == "\t" and re.search(r",\s|\s,", line):
        line, delimiter = line.replace("\t", " "), ","
    if delimiter is None:
        # Units in brackets belong to the name before them.
        return [word.strip('"') for word in re.split(r"\s+(?![\s(\[])", line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    fields = []
    for cell in cells:
        words = cell.split()
        fields += words if None not in map(to_number, words) else [cell.strip()]
    return fields


def bad_row(number: int, line: str) -> JitterError:
    return JitterError(f"line {number} ({line[:40]!r}) is not a row of finite numbers")


def _names(heading: list[str], width: int) -> list[str]:
    """From the nearest line above the rows that can name them, even as a comment."""
    for line in reversed(heading):
        line = line.strip("#% ")
        # pandas leaves the name of its index blank.
        names = [""] * line.startswith((",", ";", "\t")) + _fields(line.strip())
        if len(names) == width and any(to_number(name) is None for name in names):
            return [name.lower() for name in names]
    return [""] * width


def read_table(text: str) -> Table:
    """The rows are the lines laid out like most; those above them are titles or names."""
    text = _FAILED_CELL.sub("n/a", text)
    lines = [(n, line) for n, line in content_lines(text) if not line.startswith(_PDV_HEADERS)]
    rows = [(n, line, list(map(to_number, f))) for n, line in lines if (f := _fields(line))]
    layouts = [tuple(value is not None for value in values) for _, _, values in rows]
    if not any(map(any, layouts)):
        raise JitterError("holds no numbers, so it is not a template")
    ((usual, _),) = Counter(filter(any, layouts)).most_common(1)
    first = layouts.index(usual)
    pairs = zip(rows, layouts, strict=True)
    regular = np.array([values for (_, _, values), layout in pairs if layout == usual], float)
    # A column of text, or of nothing but NaN, is left out.
    kept = np.isfinite(regular).any(0)
    if not kept.any():
        raise bad_row(*rows[first][:2])
    doubtful = None
    for index, ((number, line, values), layout) in enumerate(zip(rows, layouts, strict=True)):
        if index < first and not re.match(r'"?[-+.]?\d', line) and not all(layout):
            like_a_row = any(layout) or any(map(_NOT_A_NAME.fullmatch, _fields(line)))
            if like_a_row and len(layout) <= len(usual):
                doubtful = number, line
        elif len(layout) != len(usual) and all(layout):
            raise JitterError(f"line {number} has {len(layout)} columns, not {len(usual)}")
        elif layout != usual or not np.isfinite(np.array(values, float)[kept]).all():
            raise bad_row(number, line)
    table = regular[:, kept]
    if first and len(usual) == 1 and is_one_from_usual(len(table)):
        doubtful = rows[first - 1][:2]
    names = _names(text.split("\n", rows[first][0] - 1)[:-1][-3:], len(usual))
    return Table(table, tuple(compress(names, kept)), doubtful)
