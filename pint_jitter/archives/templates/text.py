"""Templates saved as rows of text: columns, pdv and psrtxt dumps, and PRESTO's .bestprof."""

import re

import numpy as np

from pint_jitter.archives.templates.axis import counts_rows, is_axis, numbered_turn, one_turn
from pint_jitter.archives.templates.dump import is_dump, parse_dump
from pint_jitter.archives.templates.table import Table, bad_row, read_table
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError

_VALUE_NAME = re.compile(r"value|intensity|flux|amp|profile|power|template|total|^(stokes.?)?i\b")
_ERROR_NAME = re.compile(r"err|sigma|std|rms|unc|noise|weight")


def _values(table: Table, axes: list[int], *, total: bool) -> Array:
    """The column that holds the profile: the only one that can, or the one so named."""
    varied = [i for i, column in enumerate(table.values.T) if i not in axes and np.ptp(column)]
    by_name = {table.names[i]: table.values[:, i] for i in varied}
    if {"aa", "bb"} <= by_name.keys():
        return by_name["aa"] + total * by_name["bb"]
    candidates = [i for i in varied if not _ERROR_NAME.search(table.names[i])]
    named = [i for i in candidates if _VALUE_NAME.search(table.names[i])]
    # Without an axis, two nameless columns of whole numbers may be one with decimal commas.
    distinct = axes or len(table.names) > 2 or np.any(table.values % 1)
    chosen = candidates if distinct and len(candidates) == 1 else named
    if len(chosen) == 1:
        return table.values[:, chosen[0]]
    if axes and not varied:
        raise JitterError("holds only bins or phases, and nothing that varies like a pulse")
    if axes:
        raise JitterError(
            "has several columns that could be the profile; name that one 'value' in a first "
            "line, or remove the others"
        )
    raise JitterError(
        "must have one column of values, or one of evenly rising bins or phases beside it, with "
        "no row missing and with points for decimals"
    )


def _profile(table: Table, *, total: bool) -> Array:
    columns = table.values.T
    axes = [i for i, column in enumerate(columns) if is_axis(np.sort(column))]
    # A phase says more than a count of the rows does.
    axes.sort(key=lambda i: counts_rows(np.sort(columns[i])))
    # A row above one at phase zero has no place in the turn, so it is a title.
    if table.doubtful_line and not (axes and columns[axes[0], 0] == 0):
        raise bad_row(*table.doubtful_line)
    if 1 in columns.shape:
        if is_axis(columns.ravel()):
            raise JitterError("holds only rising bins or phases; the column of values is missing")
        return numbered_turn(columns.ravel())
    values = _values(table, axes, total=total)
    if not axes:
        if any(re.search(r"bin|phase|deg|turn|long", name) for name in table.names):
            raise JitterError("its axis is not evenly rising; a row is missing or repeated")
        return numbered_turn(values)
    order = np.argsort(columns[axes[0]])
    return one_turn(columns[axes[0], order], values[order], table.names[axes[0]])


def parse_rows(text: str, *, total: bool = True) -> tuple[Array, Array | None]:
    """The profiles (channels, npol, nbin), and their frequencies where the text gives them."""
    table = read_table(text)
    if len(table.values) > 1 and is_dump(table.values):
        profiles, frequencies = parse_dump(table.values, text, total=total)
    else:
        profiles, frequencies = _profile(table, total=total)[None, None], None
    stated = re.search(r"(?:\bNbin:|^\s*#\s*Profile Bins\s*=)\s*(\d+)", text[:4000], re.M)
    if stated and stated[1] != str(profiles.shape[-1]):
        raise JitterError(
            f"has {profiles.shape[-1]} of the {stated[1]} bins that its header states"
        )
    return profiles, frequencies


def pulsar_name(text: str) -> str:
    found = re.search(r"(?:\bSrc:|^\s*#\s*Candidate\s*=)\s*(\S+)", text[:4000], re.M)
    return found[1] if found else ""
