"""Bins for the epochs that a model with DMX does not cover."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array

_LATEST = 10  # bins, which show the array's present rule
_LEAST_DAYS = 0.5  # pint_pal's narrowest, which joins the receivers of one transit
_MARGIN_DAYS = 0.01  # beside a bin's TOAs, since tempo2 and PINT date them a little differently


def bins_of(model: Any) -> dict[str, tuple[float, float]]:
    """The ends of each, by its parameter's name and in order of time."""
    names = [
        name for name in model.params if name.startswith("DMX_") and model[f"DMXR1{name[3:]}"].value
    ]
    ends = {name: tuple(float(model[f"DMXR{n}{name[3:]}"].value) for n in (1, 2)) for name in names}
    return {
        name: (start, end) for name, (start, end) in sorted(ends.items(), key=lambda each: each[1])
    }


def new_bins(model: Any, mjds: Array) -> Iterator[str]:
    """Lines for free ones, from the earliest TOA on, so that next month's will be the same.

    None is wider than the par file's line DMX allows, or else than its latest bins are.
    """
    if not (bins := bins_of(model)):
        return
    starts, ends = np.transpose([*bins.values()])
    width = float(model.DMX.value or max(_LEAST_DAYS, *(ends - starts)[-_LATEST:]))
    left = np.unique(mjds)
    left = left[~np.any((starts <= left[:, None]) & (left[:, None] <= ends), 1)]
    number, edges = max(int(name[4:]) for name in bins), np.concatenate([starts, ends])
    while len(left):
        limit = starts[starts > left[0]].min(initial=np.inf)
        inside = left[(left <= left[0] + width) & (left < limit)]
        left, number = left[len(inside) :], number + 1
        before = edges[edges < inside[0]].max(initial=-np.inf)
        after = min(limit, left.min(initial=np.inf))
        start = max(inside[0] - _MARGIN_DAYS, (before + inside[0]) / 2)
        end = min(inside[-1] + _MARGIN_DAYS, (inside[-1] + after) / 2)
        edges = np.append(edges, end)
        nearest = [*bins][np.abs(ends - start).argmin()]
        yield f"DMX_{number:04} {model[nearest].value} 1"
        yield from (f"DMXR1_{number:04} {start:.9f}", f"DMXR2_{number:04} {end:.9f}")
