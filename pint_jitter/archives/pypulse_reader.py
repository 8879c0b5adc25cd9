"""Everything that touches PyPulse.

PyPulse supplies the headers, the history and the predictors. It cannot load samples on current
NumPy, and would load them all at once, so those stream from the file. Its timing is not used.
"""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from pint_jitter.archives.fitsfile import FitsFile
from pint_jitter.archives.raw import HISTORY_COLUMNS, POLYCO_COLUMNS, RawTables
from pint_jitter.common.errors import FileError
from pint_jitter.core.fourier import Array

# What PyPulse does by itself on loading. None of it loses anything that the file still has.
_LOADING_STEPS = {"__init__", "pscrunch", "dedisperse", "center", "removeBaseline"}
_HARMLESS_STEPS = {"shape", "getWeights", "getSN", "isCalibrator", "setWeights", "reset"}
_TIMING_KEYS = ("STT_IMJD", "STT_SMJD", "STT_OFFS", "BE_DELAY", "TELESCOP")


@cache
def _archive_class() -> Any:
    # Importing PyPulse changes NumPy's error handling for the whole program, unless undone.
    with np.errstate():
        from pypulse import Archive
    return Archive


def _columns(table: Any, names: tuple[str, ...]) -> dict[str, Array]:
    result = {}
    for name, entry in getattr(table, "dictionary", {}).items():
        if name.upper() in names and len(values := np.array(entry[-1])):
            if values.dtype.kind in "SU":
                result[name.upper()] = np.array([_line(value) for value in values], object)
            else:
                result[name.upper()] = values.reshape(len(values), -1)
    return result


def _line(value: Any) -> str:
    text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
    return text.partition("\0")[0].strip()


def _values(header: Mapping[str, Any]) -> dict[str, Any]:
    """Plain values, with the first of repeated keywords."""
    return {key: header[key] for key in header if isinstance(header[key], str | int | float)}


def read_with_pypulse(file: FitsFile) -> RawTables | None:
    """The tables as PyPulse reads them, or None for a file that it cannot open."""
    if file.is_gzipped:  # PyPulse would unpack all of it into memory.
        return None
    archive_class = _archive_class()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            archive = archive_class(
                file.path, prepare=False, onlyheader=True, lowmem=True, verbose=False
            )
            tables = {table.name: table for table in archive.tables}
            if "T2PREDICT" in file.tables and "T2PREDICT" not in tables:
                return None
            rows = tables["T2PREDICT"].data.field(0) if "T2PREDICT" in tables else []
            return RawTables(
                _values(archive.header),
                _values(archive.subintheader),
                _columns(archive.history, HISTORY_COLUMNS),
                _columns(archive.polyco, POLYCO_COLUMNS),
                [_line(row) for row in rows],
            )
    except Exception:  # PyPulse raises many kinds of error on valid files.
        return None


def is_archive_object(value: object) -> bool:
    return any(kind.__module__ == "pypulse.archive" for kind in type(value).__mro__)


def resolve_object(archive: Any) -> tuple[str, Array | None]:
    """The file behind a `pypulse.Archive`, and the weights that were set on the object.

    PyPulse rotates samples without moving their epochs, so they are always read afresh from the
    file. An object whose samples were edited in memory is refused, or the edits would be lost.
    """
    name = str(archive.filename)
    steps = {entry.partition("(")[0] for entry in archive.pypulse_history}
    state: Any = defaultdict(lambda: None, vars(archive))
    samples, original = state["_data"], state["data_orig"]
    changed = sorted(steps - _LOADING_STEPS - _HARMLESS_STEPS)
    comparable = samples is not None and np.ndim(original) > 0
    if comparable and not np.array_equal(samples, original, equal_nan=True):
        changed = changed or ["its samples differ from those it loaded"]
    file = FitsFile(name, name)
    file.close()
    for key in _TIMING_KEYS:
        if key in file.primary and file.primary[key] not in (archive.header.get(key), None):
            changed.append(f"{key} differs from the file's")
    if changed:
        raise FileError(
            name,
            f"this pypulse.Archive was changed in memory ({', '.join(changed)}), so its epochs "
            "cannot be trusted; pass the file's name, and scrunch with jobs=",
        )
    weights = archive.weights
    if weights is None or np.array_equal(weights, state["weights_orig"]):
        return name, None
    return name, np.array(weights, float)
