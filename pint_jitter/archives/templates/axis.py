"""Put a template's rows on the bins of one turn, by its column of bins, turns or degrees."""

import re

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.fourier import TWO_PI

_TURN_IN = {"turns": 1.0, "degrees": 360.0, "radians": TWO_PI}
# Of the profile's range: values that were printed twice agree this well, and noise does not.
_SAME_VALUE = 1e-5
_REMEDY = "write exactly one turn, or if the rows are that already, keep only the column of values"


def is_axis(values: Array) -> bool:
    """Whether the values rise evenly. The slack lets rounding through, but no missing row."""
    steps = np.diff(values)
    return len(steps) > 0 and bool(np.all(np.abs(steps - steps.mean()) < 0.4 * steps.mean()))


def counts_rows(axis: Array) -> bool:
    """Whether an axis is 0, 1, 2, ... or 1, 2, 3, ..."""
    return axis[0] in (0, 1) and np.array_equal(axis, axis[0] + np.arange(len(axis)))


def _repeats_after(values: Array, nbin: int) -> bool:
    return bool(np.all(np.abs(values[nbin:] - values[:-nbin]) <= _SAME_VALUE * np.ptp(values)))


def numbered_turn(values: Array) -> Array:
    """Rows that nothing places in the turn are one whole turn, unless they repeat."""
    half = len(values) // 2
    if half >= 16 and np.ptp(values) and _repeats_after(values, half):
        return values[:half]
    return values


def _by_bins(axis: Array, values: Array) -> Array:
    count = len(values)
    if not counts_rows(axis):
        raise JitterError(f"its bins span only {axis[0]:g} to {axis[-1]:g}; {_REMEDY}")
    # Bins 0 to 512 may close the turn.
    closed = axis[0] == 0 and count > 60 and (count - 1).bit_count() == 1
    return numbered_turn(values[:-1] if closed and _repeats_after(values, count - 1) else values)


def _by_phases(axis: Array, values: Array, unit: str) -> Array | None:
    """One turn from its first bin on, or None if the steps do not divide a turn in this unit."""
    rows = np.arange(len(axis))
    step, start = np.polyfit(rows, axis, 1)
    # In bins: what the rounding of the printed axis leaves uncertain.
    slack = 1e-3 + 8 * np.std(axis - start - step * rows) / step / np.sqrt(len(axis))
    exact = _TURN_IN[unit] / step
    if not 8 <= exact < 1e9 or abs(exact - round(exact)) > slack * max(2 * exact / len(axis), 1):
        return None
    nbin, span = round(exact), f"{axis[0]:g} to {axis[-1]:g} {unit}"
    if len(values) < nbin:
        raise JitterError(f"spans only {span}, {len(values)} of a turn's {nbin} bins; {_REMEDY}")
    if len(values) > nbin and not _repeats_after(values, nbin):
        raise JitterError(f"spans {span}, but its values differ from turn to turn; {_REMEDY}")
    # A bin is labelled by its start or its centre, or as with bins from 1, by its end.
    halves = round(2 * start / step)
    if abs(start / step - halves / 2) > slack:
        raise JitterError(f"spans {span}, which puts phase zero within a bin; {_REMEDY}")
    return np.roll(values[:nbin], 0 if halves == 2 else halves // 2)


def one_turn(axis: Array, values: Array, name: str) -> Array:
    """The values of one turn, given their rising `axis` and any name that it has."""
    units = [unit for unit in _TURN_IN if unit[:3] in name]
    if not units and np.all(np.diff(axis) == 1):
        if len(axis) not in (360, 361) or "bin" in name:
            return _by_bins(np.floor(axis), values)
        units = ["degrees"]
    elif re.search(r"time|sec|\b[mu]?s\b|_[mu]?s\b", name) and axis[0] == 0:
        return numbered_turn(values)
    # The unit whose turn is nearest the span is tried first.
    span = axis[-1] - axis[0]
    for unit in units or sorted(_TURN_IN, key=lambda unit: abs(np.log(span / _TURN_IN[unit]))):
        if (profile := _by_phases(axis, values, unit)) is not None:
            return profile
    raise JitterError(
        f"its axis spans {axis[0]:g} to {axis[-1]:g}, which is no whole turn in bins, turns, "
        f"degrees or radians; {_REMEDY}"
    )


def is_one_from_usual(nbin: int) -> bool:
    """Profiles nearly always have a power of two of bins, so one beside that has a row astray."""
    return nbin > 60 and 1 in ((nbin - 1).bit_count(), (nbin + 1).bit_count())
