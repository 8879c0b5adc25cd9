"""The structure of a FITS file: headers, and binary tables read a few rows at a time.

General FITS libraries spend several times as long opening a small archive as pat spends timing
it. This reads only the cards that are asked for, and checks every size before using it.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.binary import BinaryFile

BLOCK = 2880
MAX_HEADER_BLOCKS = 1000
MAX_EXTENSIONS = 1000
MAX_TABLE_BYTES = 2**28  # for a table that is read whole

_TYPES = {"L": "i1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_WIDTHS = {"A": 1, "X": 1 / 8, "C": 8, "M": 16, "P": 8, "Q": 16}
_WIDTHS |= {code: np.dtype(kind).itemsize for code, kind in _TYPES.items()}


@dataclass(frozen=True)
class Column:
    """`count` values of FITS type `code`, which fill `size` bytes from `offset` in a row.

    `scaling` is their TSCAL and TZERO.
    """

    number: int
    offset: int
    size: int
    count: int
    code: str
    scaling: tuple[Any, Any]

    @property
    def numeric(self) -> bool:
        return self.code in _TYPES


@lru_cache(4096)
def _value(card: str) -> Any:
    text = card.lstrip()
    if quoted := re.match(r"'((?:[^']|'')*)'", text):
        return quoted[1].replace("''", "'").rstrip()
    text = text.partition("/")[0].strip()
    try:
        is_whole = text.lstrip("+-").isdigit()
        return int(text) if is_whole else float(text.upper().replace("D", "E"))
    except ValueError:
        return text or None


class Header(Mapping[str, Any]):
    """Cards by keyword. A value is a string, a number, or None where it is blank.

    Its properties raise ValueError if it is damaged.
    """

    def __init__(self, text: str) -> None:
        # Backwards, so that the first of repeated keywords wins, as in other readers.
        starts = range(len(text) - 80, -1, -80)
        self._cards = {text[i : i + 9]: text[i + 9 : i + 80] for i in starts}

    def raw(self, key: str) -> str:
        return self._cards.get(key.ljust(8) + "=", "")

    def get(self, key: str, default: Any = None) -> Any:
        return _value(card) if (card := self.raw(key)) else default

    def __getitem__(self, key: str) -> Any:
        return _value(self._cards[key.ljust(8) + "="])

    def __iter__(self) -> Iterator[str]:
        return (key[:8].rstrip() for key in self._cards if key.endswith("="))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    @cached_property
    def data_bytes(self) -> int:
        def whole(key: str, default: int | None = None) -> int:
            value = self.get(key, default)
            if not isinstance(value, int) or (value < 0 and key != "BITPIX"):
                raise ValueError(f"{key} is not a valid size")
            return value

        axes = [whole(f"NAXIS{n + 1}") for n in range(min(whole("NAXIS"), 999))]
        values = (math.prod(axes) + whole("PCOUNT", 0)) * whole("GCOUNT", 1) if axes else 0
        return values * abs(whole("BITPIX")) // 8

    @cached_property
    def columns(self) -> dict[str, Column]:
        numbers = range(1, min(int(self.get("TFIELDS") or 0), 999) + 1)
        keys = (f"{key}{n}" for n in numbers for key in ("TTYPE", "TFORM", "TSCAL", "TZERO"))
        columns, size = _columns(tuple(map(self.raw, keys)))
        if size != self["NAXIS1"] or not size:
            raise ValueError(f"its columns fill {size} bytes of a {self['NAXIS1']}-byte row")
        return columns


# The files of one back end share most of their headers, and all of their layouts.
_shared_header, _SHARED_BYTES = lru_cache(32)(Header), 8 * BLOCK


@lru_cache(64)
def _columns(cards: tuple[str, ...]) -> tuple[dict[str, Column], int]:
    """Columns by name, and the row's size, from each one's TTYPE, TFORM, TSCAL and TZERO."""
    columns: dict[str, Column] = {}
    offset = 0
    for number in range(1, len(cards) // 4 + 1):
        name, form, scale, zero = cards[4 * number - 4 : 4 * number]
        match = re.match(r"\s*'\s*(\d*)([LXBIJKAEDCMPQ])", form.upper())
        if not match:
            raise ValueError(f"column {number} has no valid TFORM")
        count, scaling = int(match[1] or 1), (_value(scale or "1"), _value(zero or "0"))
        column = Column(
            number, offset, math.ceil(count * _WIDTHS[match[2]]), count, match[2], scaling
        )
        columns.setdefault([*name.split("'"), ""][1].strip().upper(), column)
        offset += column.size
    return columns, offset


class Table:
    """A binary table whose data lie within the file."""

    def __init__(self, file: "FitsFile", header: Header, start: int) -> None:
        self.file, self.header, self.start = file, header, start
        self.row_bytes: int = header["NAXIS1"]
        self.rows: int = header["NAXIS2"]

    @property
    def columns(self) -> dict[str, Column]:
        try:
            return self.header.columns
        except (ValueError, OverflowError) as error:
            raise self.file.damaged(f"the {self.header.get('EXTNAME')} table: {error}") from None

    def _bytes(self, rows: range, offset: int, size: int) -> Array:
        """The same run of bytes from each row: (len(rows), size)."""
        return self.file.binary.read_rows(self.start, self.row_bytes, rows, offset, size)

    def _decode(self, column: Column, data: Array) -> Array:
        if not column.numeric:
            text, size = data.tobytes().decode("latin-1"), column.size
            cells = [text[row * size : (row + 1) * size] for row in range(len(data))]
            return np.array([cell.partition("\0")[0].strip() for cell in cells], object)
        values = data.view(_TYPES[column.code])
        if column.scaling == (1, 0):
            return values
        if not all(isinstance(value, int | float) for value in column.scaling):
            raise self.file.damaged(f"column {column.number} has a scale that is not a number")
        return values * float(column.scaling[0]) + float(column.scaling[1])

    def cells(self, name: str, rows: range, first: int, count: int) -> Array:
        """`count` values of a numeric column from index `first` on: (len(rows), count)."""
        column = self.columns[name]
        width = column.size // column.count
        return self._decode(column, self._bytes(rows, column.offset + first * width, count * width))

    def read(self, names: tuple[str, ...]) -> dict[str, Array]:
        """Those of the named columns that exist: numbers as (rows, count), text as (rows,)."""
        runs: list[dict[str, Column]] = []
        end = -np.inf
        for name, column in self.columns.items():
            if name in names:
                runs += [{}] * (column.offset > end + 256)
                runs[-1][name], end = column, column.offset + column.size
        result = {}
        for run in runs:
            first, last = next(iter(run.values())), next(reversed(run.values()))
            low, size = first.offset, last.offset + last.size - first.offset
            if size * self.rows > MAX_TABLE_BYTES * (8 if "DATA" in self.columns else 1):
                cause = f"the {self.header.get('EXTNAME')} table is implausibly large"
                raise self.file.damaged(cause)
            data = self._bytes(range(self.rows), low, size)
            for name, c in run.items():
                result[name] = self._decode(c, data[:, c.offset - low : c.offset - low + c.size])
        return result

    def first_column(self) -> list[str]:
        """The lines of a table that holds a text file."""
        columns = self.read(tuple(self.columns)[:1]) if self.rows else {}
        return [str(line) for column in columns.values() for line in column]


def is_fits(head: bytes) -> bool:
    """Also true of one that is cut short within its signature."""
    return b"SIMPLE  =".startswith(head[:9])


class FitsFile:
    """The headers and tables of an open file."""

    def __init__(self, binary: BinaryFile) -> None:
        self.binary, self.damaged = binary, binary.damaged
        self.has_stray_bytes = False
        self.all_tables: list[Table] = []
        self.tables: dict[str, Table] = {}  # the first of each name
        self._walk()

    def _header(self, position: int) -> tuple[Header, int]:
        """The header at this position, and where its data start."""
        text = ""
        for _ in range(MAX_HEADER_BLOCKS):
            block = self.binary.read(position + len(text), BLOCK).decode("latin-1")
            end = block.find("END     ")
            while end > 0 and end % 80:
                end = block.find("END     ", end + 1)
            if len(block) < BLOCK:
                raise self.binary.cut_short()
            if end >= 0:
                parse = _shared_header if len(text) < _SHARED_BYTES else Header
                return parse(text + block[:end]), position + len(text) + BLOCK
            text += block
        raise self.damaged("a header has no end")

    def _walk(self) -> None:
        size = self.binary.unpack()
        position = 0
        for index in range(MAX_EXTENSIONS):
            head = self.binary.read(position, 80)
            if index and not b"XTENSION".startswith(head[:8] or b"end"):
                self.has_stray_bytes = bool(head.strip(b"\0 \r\n"))
                return
            header, start = self._header(position)
            try:
                length = header.data_bytes
            except ValueError as error:
                raise self.damaged(str(error)) from None
            if start + length > size:
                raise self.binary.cut_short()
            if not index:
                self.primary = header
            elif header.get("XTENSION") == "BINTABLE" and header["NAXIS"] == 2:
                if header["NAXIS1"] * header["NAXIS2"] > length:
                    raise self.damaged("a table's sizes disagree")
                self.all_tables.append(Table(self, header, start))
                self.tables.setdefault(str(header.get("EXTNAME")).upper(), self.all_tables[-1])
            position = start + -(-length // BLOCK) * BLOCK
        raise self.damaged(f"it has over {MAX_EXTENSIONS} extensions")
