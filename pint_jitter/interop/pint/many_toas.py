"""PINT's TOAs for a release's tim file, from one TOA of each sub-integration.

PINT takes a millisecond and 15 kB to read each TOA, nearly all for clocks and positions that the
channels of a sub-integration share.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from pint_jitter.archives.epochs import DAY
from pint_jitter.output.tim.flags import SYSTEM_FLAG

_NEAR_SECONDS = 0.1  # over which clocks, TDB and the telescope's velocity err by under 0.1 ns


def _flags(words: list[str]) -> dict[str, str]:
    names = (sys.intern(word[1:].lower()) for word in words[5::2])
    return dict(zip(names, map(sys.intern, words[6::2]), strict=True), name=words[0])


def read_many(tim: str, read: Callable[[str], Any]) -> Any:
    """As PINT would `read` it, except that the columns of `Time` objects are only near enough."""
    head, *lines = tim.splitlines()
    flags, values = np.empty(len(lines), object), np.empty((len(lines), 4))
    for row, words in enumerate(map(str.split, lines)):
        day, _, fraction = words[2].partition(".")
        flags[row], values[row] = _flags(words), (day, f"0.{fraction}", words[1], words[3])
    days, fractions, frequencies, errors = values.T
    systems = np.unique([row[SYSTEM_FLAG] for row in flags], return_inverse=True)[1]
    keys = np.column_stack([systems, days, fractions * DAY // _NEAR_SECONDS])
    _, firsts, nearest = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    toas = read("\n".join([head, *(lines[row] for row in firsts), ""]))
    table = toas.table = toas.table[nearest]
    later = fractions - fractions[firsts][nearest]
    table["tdbld"] += later
    table["mjd_float"] += later
    table["ssb_obs_pos"] += DAY * later[:, None] * table["ssb_obs_vel"].value
    table["freq"][:], table["error"][:] = np.where(frequencies, frequencies, np.inf), errors
    table["flags"][:], table["index"][:] = flags, np.arange(len(lines))
    toas.max_index = len(lines) - 1
    return toas
