"""PINT's TOAs for a release's tim file, from one TOA of each sub-integration.

PINT takes a millisecond and 15 kB to read each TOA, nearly all for clocks and positions that the
channels of a sub-integration share.
"""

import copy
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pint_jitter.archives.epochs import DAY
from pint_jitter.common.arrays import Array

_NEAR_SECONDS = 0.1  # over which clocks, TDB and the telescope's velocity err by under 0.1 ns
_MOVING = ("to", "telx", "tely", "telz")  # flags that change a TOA's time or place as it is read


def _parsed(lines: Sequence[str]) -> tuple[Array, Array]:
    """The flags, and rows of a day, its fraction, a frequency and an error."""
    flags, values = np.empty(len(lines), object), np.empty((len(lines), 4))
    for row, words in enumerate(map(str.split, lines)):
        day, _, fraction = words[2].partition(".")
        names = (sys.intern(word[1:].lower()) for word in words[5::2])
        flags[row] = dict(zip(names, map(sys.intern, words[6::2]), strict=True), name=words[0])
        values[row] = day, f"0.{fraction}", words[1], words[3]
    return flags, values


def _taken(toas: Any, rows: Array) -> Any:
    """PINT's own selection copies every `Time`."""
    toas = copy.copy(toas)
    toas.table = toas.table[rows]
    toas.table["index"][:] = np.arange(len(toas))
    toas.max_index = len(toas) - 1
    return toas


def _move(table: Any, rows: Any, flags: Array, values: Array) -> None:
    later = np.sum(values[:, :2] - np.asarray(table["as_given"][rows]), 1)
    table["as_given"][rows] = values[:, :2]
    table["tdbld"][rows] += later
    table["mjd_float"][rows] += later
    table["ssb_obs_pos"][rows] += DAY * later[:, None] * table["ssb_obs_vel"].value[rows]
    table["freq"][rows] = np.where(values[:, 2], values[:, 2], np.inf)
    table["error"][rows] = values[:, 3]
    table["flags"][rows] = flags
    turns = [float(row.get("phase", 0)) + float(row.get("padd", 0)) for row in flags]
    table["delta_pulse_number"][rows] = turns


def read_many(lines: Sequence[str], read: Callable[[str], Any]) -> Any:
    """As PINT would `read` them, except that the columns of `Time` objects are only near enough."""
    flags, values = _parsed(lines)
    sites = (line.split(maxsplit=5)[4] for line in lines)
    places = [str([site, *map(row.get, _MOVING)]) for site, row in zip(sites, flags, strict=True)]
    moments = values[:, 0], values[:, 1] * DAY // _NEAR_SECONDS
    keys = np.column_stack([np.unique(places, return_inverse=True)[1], *moments])
    _, firsts, nearest = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    toas = read("\n".join(["FORMAT 1", *(lines[row] for row in firsts), ""]))
    toas.table["as_given"] = values[firsts, :2]
    toas = _taken(toas, nearest)
    _move(toas.table, slice(None), flags, values)
    return toas


def retimed(toas: Any, kept: Array, last_lines: Sequence[str]) -> Any:
    """Those that are `kept`, of which the last have other lines for the same profiles."""
    toas = _taken(toas, kept)
    _move(toas.table, slice(len(toas) - len(last_lines), None), *_parsed(last_lines))
    return toas
