"""Everything that touches PyPulse.

PyPulse supplies the headers, the history and the predictors. It cannot load samples on current
NumPy, and would load them all at once, so those stream from the file. Its timing is not used.
"""

import gc
import warnings
from collections.abc import Mapping
from contextlib import closing
from functools import cache
from typing import Any

import numpy as np

from pint_jitter.archives.predictors import POLYCO_COLUMNS
from pint_jitter.archives.psrfits.raw import HISTORY_COLUMNS, RawTables
from pint_jitter.common.arrays import Array
from pint_jitter.common.binary import BinaryFile
from pint_jitter.common.errors import FileError
from pint_jitter.common.fitsfile import FitsFile

# What PyPulse does by itself on loading. None of it loses anything that the file still has.
_LOADING_STEPS = {"__init__", "pscrunch", "dedisperse", "center", "removeBaseline"}
_HARMLESS_STEPS = {"shape", "getWeights", "getSN", "isCalibrator", "setWeights", "reset"}
_LOADING_OPTIONS = ("prepare", "center_pulse", "baseline_removal", "wcfreq")


@cache
def _archive_class() -> Any:
    collecting = gc.isenabled()
    gc.disable()  # The import makes no garbage, and searching for some is a tenth of its time.
    try:
        # Importing PyPulse changes NumPy's error handling for the whole program, unless undone.
        with np.errstate():
            from pypulse import Archive
    finally:
        if collecting:
            gc.enable()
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


def _t2predict(archive: Any) -> list[str]:
    tables = (table for table in archive.tables if table.name == "T2PREDICT")
    return [_line(row) for table in tables for row in table.data.field(0)]


def read_with_pypulse(file: FitsFile) -> RawTables | None:
    """The tables as PyPulse reads them, or None for a file that it cannot open."""
    if file.binary.is_gzipped:  # PyPulse would unpack all of it into memory.
        return None
    archive_class = _archive_class()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            archive = archive_class(
                file.binary.path, prepare=False, onlyheader=True, lowmem=True, verbose=False
            )
            lines = _t2predict(archive)
            if "T2PREDICT" in file.tables and not lines:
                return None
            return RawTables(
                _values(archive.header),
                _values(archive.subintheader),
                _columns(archive.history, HISTORY_COLUMNS),
                _columns(archive.polyco, POLYCO_COLUMNS),
                lines,
            )
    except Exception:  # PyPulse raises many kinds of error on valid files.
        return None


def is_archive_object(value: object) -> bool:
    return any(kind.__module__ == "pypulse.archive" for kind in type(value).__mro__)


def _freshly_loaded(archive: Any, *, samples: bool) -> Any:
    """What `archive` was when it was made."""
    options = {name: getattr(archive, name) for name in _LOADING_OPTIONS}
    options["onlyheader"] = not samples
    options["weight"] = "weight=False" not in archive.pypulse_history[0]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return _archive_class()(archive.filename, lowmem=True, verbose=False, **options)


def _same(ours: Any, theirs: Any) -> bool:
    """Whether two values, or nests of them, are equal. NaN equals itself."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(_same(v, theirs[k]) for k, v in ours.items())
    if isinstance(ours, list | tuple) and isinstance(theirs, list | tuple):
        return len(ours) == len(theirs) and all(map(_same, ours, theirs))
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    return np.array_equal(ours, theirs, equal_nan=ours.dtype.kind == theirs.dtype.kind == "f")


def _description(archive: Any) -> dict[str, Any]:
    """Everything but the samples that a TOA or its labels come from."""
    return {
        "header": _values(archive.header),
        "SUBINT header": _values(archive.subintheader),
        "SUBINT columns": archive.subintinfo,
        "history": _columns(archive.history, HISTORY_COLUMNS),
        "predictor": [_columns(archive.polyco, POLYCO_COLUMNS), _t2predict(archive)],
    }


def _edits(archive: Any, fresh: Any) -> list[str]:
    """What was changed without a record in the object's own history."""
    then = _description(fresh)
    changed = [name for name, now in _description(archive).items() if not _same(now, then[name])]
    if not _same(archive._data, getattr(archive, "data_orig", fresh._data)):
        changed.append("samples")
    if archive._data is not None:
        with closing(BinaryFile(archive.filename, archive.filename)) as file:
            frequencies = FitsFile(file).tables["SUBINT"].read(("DAT_FREQ",))["DAT_FREQ"]
        if not _same(np.ravel(archive.freq), frequencies.ravel()):
            changed.append("frequencies")
        if not _same(archive.durations, fresh.getSubintinfo("TSUBINT")):
            changed.append("durations")
    return changed


def resolve_object(archive: Any) -> tuple[str, Array | None]:
    """The file behind a `pypulse.Archive`, and the weights that were set on the object.

    PyPulse rotates samples without moving their epochs, so they are always read afresh from the
    file. An object with any other edit in memory is refused, or the edit would be lost.
    """
    name = str(archive.filename)
    BinaryFile(name, name).close()  # A file that has gone is best explained by our own errors.
    steps = {entry.partition("(")[0] for entry in archive.pypulse_history}
    changed = sorted(steps - _LOADING_STEPS - _HARMLESS_STEPS)
    if not changed:
        try:
            # With lowmem, PyPulse keeps no copy of the samples to compare with.
            fresh = _freshly_loaded(archive, samples=archive.lowmem and not archive.onlyheader)
        except Exception:  # PyPulse raises many kinds of error.
            cause = "PyPulse cannot load it again to check this object; pass the file's name"
            raise FileError(name, cause) from None
        changed = _edits(archive, fresh)
    if changed:
        raise FileError(
            name,
            f"this pypulse.Archive was changed in memory ({', '.join(changed)}), and only its "
            "weights can be; pass the file's name, and scrunch with jobs=",
        )
    weights = archive.weights
    if weights is None or _same(weights, getattr(archive, "weights_orig", fresh.weights)):
        return name, None
    return name, np.array(weights, float)
