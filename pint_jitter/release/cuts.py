"""A pulsar's list of cuts, and the profiles that each one selects."""

import datetime
import math
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import PurePath
from urllib.parse import unquote

import numpy as np

from pint_jitter.archives.epochs import mjd_of
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import FileError, naming_file
from pint_jitter.common.textfile import read_text
from pint_jitter.release.file import Entry

_KEY = re.compile(r"(?i)(?:^|\s)-?(subint|chan|freq|mjd|date)s?(?=\s|$)")
_INDICES = re.compile(r"(\d{1,9})(?:\s*-\s*(\d{1,9}))?")
_NUMBER, _DATE = r"(\d{1,9}(?:\.\d*)?)", r"(\d{4}-\d\d-\d\d)"
_SPAN = r"{0}(?:(?:\s*-\s*|\s+to\s+|\s+){0})?"
_EXAMPLES = {
    "subint": "0-3,7",
    "chan": "0-3,7",
    "freq": "1520-1560",
    "mjd": "59320-59350",
    "date": "2021-04-16 to 2021-05-16",
}

Ranges = list[tuple[float, float]]


@dataclass(frozen=True)
class Cut:
    """One line. It has what is within all its `ranges`, in the archives that match its `pattern`.

    The ranges include both ends, and are by key: subint, chan, freq or mjd.
    """

    place: str
    text: str
    reason: str
    pattern: str
    ranges: Mapping[str, Ranges]

    def names(self, name: str) -> bool:
        """The pattern may leave out leading folders, or be a name as a tim file spells it."""
        parts = PurePath(os.path.normpath(name)).parts
        ends = [str(PurePath(*parts[first:])) for first in range(len(parts))]
        return unquote(self.pattern) in ends or any(
            end == self.pattern or fnmatchcase(end, self.pattern) for end in ends
        )

    def within(self, **values: Array) -> Array:
        """Of things that have these `values` of some keys."""
        chosen = np.ones(len(next(iter(values.values()))), bool)
        for key in values.keys() & self.ranges.keys():
            own = values[key]
            chosen &= np.any([(low <= own) & (own <= high) for low, high in self.ranges[key]], 0)
        return chosen


def _ends(key: str, text: str) -> tuple[float, float]:
    """A date, or an MJD without a point, stands for that whole day."""
    number = _DATE if key == "date" else _NUMBER
    form = _INDICES if key in ("subint", "chan") else _SPAN.format(number)
    if not (match := re.fullmatch(form, text.strip())) or (key == "freq" and not match[2]):
        raise ValueError
    ends = match[1], match[2] or match[1]
    if key == "date":
        low, high = (mjd_of(datetime.date.fromisoformat(end)) for end in ends)
    else:
        low, high = map(float, ends)
    if high < low:
        raise ValueError
    is_day = key in ("mjd", "date") and "." not in ends[1]
    return low, math.nextafter(high + 1, 0) if is_day else high


def _cut(file: str, number: int, line: str) -> Cut:
    text, *reason = map(
        str.strip, re.split(r"\s#" if re.search(r"\s#", line) else "#", line, maxsplit=1)
    )
    if not any(reason):
        raise FileError(file, f"line {number} has no reason; end it with a # and why: {line!r:.80}")
    pattern, *parts = _KEY.split(text.replace("\N{EN DASH}", "-"))
    ranges: dict[str, Ranges] = {}
    for key, values in zip(map(str.lower, parts[::2]), parts[1::2], strict=True):
        try:
            own = [_ends(key, value) for value in values.split(",")]
        except ValueError:
            cause = f"needs a range such as '{key} {_EXAMPLES[key]}', not {values.strip()!r:.40}"
            raise FileError(file, f"line {number} {cause}") from None
        ranges.setdefault("mjd" if key == "date" else key, []).extend(own)
    pattern = os.path.normpath(pattern.strip().strip("\"'") or "*")
    return Cut(f"line {number} of {file}", text, reason[0], pattern, ranges)


def read_cuts(entry: Entry) -> Iterator[Cut]:
    for file in entry.cuts:
        with naming_file(file):
            lines = map(str.strip, read_text(entry.path(file), limit=2**24).split("\n"))
        for number, line in enumerate(lines, 1):
            if line and not line.startswith("#"):
                yield _cut(file, number, line)
