"""The raw tables that every reader hands over, and the direct reader."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from pint_jitter.archives.predictors import POLYCO_COLUMNS
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.common.fitsfile import FitsFile, Table

HISTORY_COLUMNS = (
    *("POL_TYPE", "NPOL", "NBIN", "NBIN_PRD", "TBIN", "CTR_FREQ", "NCHAN", "CHAN_BW", "DM", "RM"),
    *("DEDISP", "RM_CORR", "AUX_DM_C", "SCALE", "CAL_MTHD", "AUX_RM_C", "BE_CORR", "FD_CORR"),
)


@dataclass(frozen=True)
class RawTables:
    """Headers by keyword, and tables by column: numbers as (rows, count), text as (rows,).

    The SUBINT rows are not here. They stream from the file, whichever reader opened it.
    """

    primary: Mapping[str, Any]
    subint: Mapping[str, Any]
    history: Mapping[str, Array]
    polyco: Mapping[str, Array]
    t2predict: list[str]

    @cached_property
    def latest(self) -> dict[str, Any]:
        """The history's last row."""
        return {name: c[-1:].item(0) for name, c in self.history.items() if c.size}


def read_direct(file: FitsFile) -> RawTables:
    def columns(name: str, wanted: tuple[str, ...]) -> dict[str, Array]:
        table = file.tables.get(name)
        return table.read(wanted) if table and table.rows else {}

    predictor = file.tables.get("T2PREDICT")
    return RawTables(
        file.primary,
        file.tables["SUBINT"].header,
        columns("HISTORY", HISTORY_COLUMNS),
        columns("POLYCO", POLYCO_COLUMNS),
        predictor.first_column() if predictor else [],
    )


@dataclass(frozen=True)
class Rows:
    """The SUBINT table's small columns: (rows, channels) for the first two, otherwise (rows,)."""

    dat_freq: Array
    dat_wts: Array
    offs_sub: Array
    tsubint: Array
    period: Array
    aux_dm: Array
    aux_rm: Array
    par_ang: Array | None


def read_rows(table: Table, nchan: int) -> Rows:
    cells = table.read(tuple(item.name.upper() for item in fields(Rows)))
    with np.errstate(invalid="ignore"):
        found = {name: c.astype(float) for name, c in cells.items() if c.ndim == 2 and c.size}
    for name in ("DAT_FREQ", "DAT_WTS"):
        if name not in found or found[name].shape[1] < nchan:
            raise JitterError(f"its {name} column does not cover {nchan} channels; restore it")
    first = {name: values[:, 0] for name, values in found.items()}
    zeros = np.zeros(table.rows)
    return Rows(
        dat_freq=found["DAT_FREQ"][:, :nchan],
        dat_wts=found["DAT_WTS"][:, :nchan],
        offs_sub=first.get("OFFS_SUB", np.full(table.rows, np.nan)),
        tsubint=first.get("TSUBINT", zeros),
        period=first.get("PERIOD", zeros),
        aux_dm=first.get("AUX_DM", zeros),
        aux_rm=first.get("AUX_RM", zeros),
        par_ang=first.get("PAR_ANG"),
    )


def number(value: Any) -> float | None:
    """A header's number, even if it was quoted; None if it is unset ('*'), blank or not finite."""
    try:
        result = float(value)
    except (TypeError, ValueError):
        return None
    return result if math.isfinite(result) else None


def text(value: Any) -> str:
    """A header's text; empty if it is unset."""
    result = "" if value is None else str(value).strip()
    return "" if result == "*" else result
