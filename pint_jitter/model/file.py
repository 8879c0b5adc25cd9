"""The model file: the schema's tables as FITS, with a checksum."""

import io
import json
import math
import os
from pathlib import Path

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.atomic import replacing
from pint_jitter.common.binary import BinaryFile
from pint_jitter.common.errors import FileError, unreadable
from pint_jitter.common.fitsfile import FitsFile, Table
from pint_jitter.common.version import __version__
from pint_jitter.model import schema
from pint_jitter.model.record import ModelRecord

MAX_MODEL_BYTES = 2**30
_KIND = "pint-jitter model"
_FORMS = {"f": "D", "c": "M", "i": "K", "u": "B", "b": "I"}
_TYPES = {"D": ">f8", "M": ">c16", "K": ">i8", "B": "u1", "I": ">i2"}


def write_record(model: ModelRecord, path: str | os.PathLike[str]) -> None:
    from astropy.io import fits

    tables = schema.to_tables(model)
    primary = fits.PrimaryHDU()
    primary.header.update(
        FILETYPE=_KIND,
        FORMATV=schema.FORMAT_VERSION,
        CREATOR=f"pint-jitter {__version__}",
        PULSAR=model.pulsar.encode("unicode_escape").decode()[:60],
        FREQ_LO=model.bands[0].low_mhz,
        FREQ_HI=model.bands[-1].high_mhz,
        MODELID=schema.model_hash(model),
        SHA256=schema.checksum(tables),
    )
    hdus = [primary]
    for (name, version), cells in tables.items():
        columns = []
        for column, cell in cells.items():
            # Readers disagree about empty columns, so an empty array stores one unused zero.
            flat = cell.ravel() if cell.size else np.zeros(1, cell.dtype)
            form = f"{flat.size}{_FORMS[cell.dtype.kind]}"
            columns.append(fits.Column(column, form, array=flat[None].astype(_TYPES[form[-1]])))
        hdus.append(fits.BinTableHDU.from_columns(columns, name=name, ver=version))
        for number, cell in enumerate(cells.values(), 1):
            hdus[-1].header[f"SHAPE{number}"] = json.dumps(cell.shape)
    content = io.BytesIO()
    fits.HDUList(hdus).writeto(content)
    with replacing(path) as file:
        file.write(content.getvalue())


def _cells(table: Table) -> dict[str, Array]:
    row, cells = table.file.binary.read(table.start, table.row_bytes), {}
    for name, column in table.columns.items():
        shape = json.loads(table.header[f"SHAPE{column.number}"])
        values = np.frombuffer(row, _TYPES[column.code], column.count, column.offset)
        values = values.astype(bool) if column.code == "I" else values
        cells[name] = schema.to_cell(values[: math.prod(shape)].reshape(shape))
    return cells


def _parse(name: str, content: bytes) -> ModelRecord:
    """With our own reader, because importing astropy takes longer than timing a small archive."""
    if not content.startswith(b"SIMPLE") or _KIND.encode() not in content[:2880]:
        raise FileError(name, "is not a pint-jitter model; make one with 'pint-jitter train'")
    try:
        file = FitsFile(BinaryFile(name, name, content))
    except FileError as error:
        raise ValueError(error.cause) from None
    if (version := file.primary["FORMATV"]) > schema.FORMAT_VERSION:
        raise FileError(name, f"has the newer model format {version}; upgrade pint-jitter")
    tables = {(t.header["EXTNAME"], t.header.get("EXTVER", 1)): _cells(t) for t in file.all_tables}
    if version < 1 or schema.checksum(tables) != file.primary["SHA256"]:
        raise ValueError("the checksum differs")
    if version < schema.FORMAT_VERSION:
        from pint_jitter.model.migration import from_old_tables

        return from_old_tables(tables, file.primary["MODELID"])
    return schema.from_tables(tables)


def read_record(path: str | os.PathLike[str]) -> ModelRecord:
    name = os.fspath(path)
    try:
        if Path(path).stat().st_size > MAX_MODEL_BYTES:
            raise FileError(name, "is too large to be a pint-jitter model")
        content = Path(path).read_bytes()
    except OSError as error:
        raise unreadable(name, error) from None
    try:
        return _parse(name, content)
    except FileError:
        raise
    except Exception:  # Damaged bytes raise many kinds.
        cause = "is a damaged or incomplete model; restore it or train again"
        raise FileError(name, cause) from None
