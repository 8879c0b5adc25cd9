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


class Header(Mapping[str, Any]):
    """Cards by keyword. A value is a string, a number, or None where it is blank."""

    def __init__(self, text: str) -> None:
        # Backwards, so that the first of repeated keywords wins, as in other readers.
        starts = range(len(text) - 80, -1, -80)
        self._cards = {text[i : i + 9]: text[i + 9 : i + 80] for i in starts}

    def raw(self, key: str) -> str:
        return self._cards.get(f"{key:8}=", "")

    def __getitem__(self, key: str) -> Any:
        text = self._cards[f"{key:8}="].lstrip()
        if quoted := re.match(r"'((?:[^']|'')*)'", text):
            return quoted[1].replace("''", "'").rstrip()
        text = text.partition("/")[0].strip()
        try:
            is_whole = text.lstrip("+-").isdigit()
            return int(text) if is_whole else float(text.upper().replace("D", "E"))
        except ValueError:
            return text or None

    def __iter__(self) -> Iterator[str]:
        return (key[:8].rstrip() for key in self._cards if key.endswith("="))

    def __len__(self) -> int:
        return sum(1 for _ in self)


@dataclass(frozen=True)
class Column:
    """`count` values of FITS type `code`, starting `offset` bytes into a row."""

    number: int
    offset: int
    count: int
    code: str

    @property
    def numeric(self) -> bool:
        return self.code in _TYPES

    @property
    def size(self) -> int:
        return math.ceil(self.count * _WIDTHS[self.code])


@lru_cache(64)
def _columns(cards: tuple[tuple[str, str], ...]) -> tuple[dict[str, Column], int]:
    """Columns by name, and the row's size. The files of one backend share their layouts."""
    columns: dict[str, Column] = {}
    offset = 0
    for number, (name, form) in enumerate(cards, 1):
        match = re.match(r"\s*'\s*(\d*)([LXBIJKAEDCMPQ])", form.upper())
        if not match:
            raise ValueError(f"column {number} has no valid TFORM")
        column = Column(number, offset, int(match[1] or 1), match[2])
        columns.setdefault([*name.split("'"), ""][1].strip().upper(), column)
        offset += column.size
    return columns, offset


class Table:
    """A binary table whose data lie within the file."""

    def __init__(self, file: "FitsFile", header: Header, start: int) -> None:
        self.file, self.header, self.start = file, header, start
        self.row_bytes: int = header["NAXIS1"]
        self.rows: int = header["NAXIS2"]

    @cached_property
    def columns(self) -> dict[str, Column]:
        header = self.header
        try:
            numbers = range(1, min(int(header.get("TFIELDS") or 0), 999) + 1)
            cards = tuple((header.raw(f"TTYPE{n}"), header.raw(f"TFORM{n}")) for n in numbers)
            columns, size = _columns(cards)
            if size != self.row_bytes or not size:
                raise ValueError(f"its columns fill {size} bytes of a {self.row_bytes}-byte row")
        except (ValueError, OverflowError) as error:
            raise self.file.damaged(f"the {header.get('EXTNAME')} table: {error}") from None
        return columns

    def _bytes(self, rows: range, offset: int, size: int) -> Array:
        """The same run of bytes from each row: (len(rows), size)."""
        return self.file.binary.read_rows(self.start, self.row_bytes, rows, offset, size)

    def _decode(self, column: Column, data: Array) -> Array:
        if not column.numeric:
            cells = (bytes(row).partition(b"\0")[0] for row in data)
            return np.array([cell.decode("latin-1").strip() for cell in cells], object)
        values = data.view(_TYPES[column.code])
        scale = self.header.get(f"TSCAL{column.number}", 1)
        zero = self.header.get(f"TZERO{column.number}", 0)
        if not all(isinstance(value, int | float) for value in (scale, zero)):
            raise self.file.damaged(f"column {column.number} has a scale that is not a number")
        return values if (scale, zero) == (1, 0) else values * float(scale) + float(zero)

    def cells(self, name: str, rows: range, first: int, count: int) -> Array:
        """`count` values of a numeric column from index `first` on: (len(rows), count)."""
        column = self.columns[name]
        width = column.size // column.count
        return self._decode(column, self._bytes(rows, column.offset + first * width, count * width))

    def read(self, names: tuple[str, ...]) -> dict[str, Array]:
        """Those of the named columns that exist: numbers as (rows, count), text as (rows,)."""
        found = {name: self.columns[name] for name in names if name in self.columns}
        runs: list[dict[str, Column]] = []
        end = -np.inf
        for name, column in sorted(found.items(), key=lambda item: item[1].offset):
            if column.offset > end + 256:
                runs.append({})
            runs[-1][name], end = column, column.offset + column.size
        result = {}
        for run in runs:
            low = min(c.offset for c in run.values())
            size = max(c.offset + c.size for c in run.values()) - low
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
                return Header(text + block[:end]), position + len(text) + BLOCK
            text += block
        raise self.damaged("a header has no end")

    def _data_bytes(self, header: Header) -> int:
        def whole(key: str, default: int | None = None) -> int:
            value = header.get(key, default)
            if not isinstance(value, int) or (value < 0 and key != "BITPIX"):
                raise self.damaged(f"{key} is not a valid size")
            return value

        axes = [whole(f"NAXIS{n + 1}") for n in range(min(whole("NAXIS"), 999))]
        values = (math.prod(axes) + whole("PCOUNT", 0)) * whole("GCOUNT", 1) if axes else 0
        return values * abs(whole("BITPIX")) // 8

    def _walk(self) -> None:
        size = self.binary.unpack()
        position = 0
        for index in range(MAX_EXTENSIONS):
            head = self.binary.read(position, 80)
            if index and not b"XTENSION".startswith(head[:8] or b"end"):
                self.has_stray_bytes = bool(head.strip(b"\0 \r\n"))
                return
            header, start = self._header(position)
            length = self._data_bytes(header)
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
