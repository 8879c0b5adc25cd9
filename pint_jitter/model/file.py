"""The model file: the schema's tables as FITS, with a checksum."""

import io
import json
import math
import os
import warnings
from pathlib import Path

import numpy as np

from pint_jitter.common.atomic import replacing
from pint_jitter.common.errors import FileError, unreadable
from pint_jitter.common.version import __version__
from pint_jitter.model import schema
from pint_jitter.model.record import ModelRecord

MAX_MODEL_BYTES = 2**30
_KIND = "pint-jitter model"
_FORMS = {"f": "D", "c": "M", "i": "K", "u": "B"}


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
            columns.append(fits.Column(column, form, array=flat[None]))
        hdus.append(fits.BinTableHDU.from_columns(columns, name=name, ver=version))
        for number, cell in enumerate(cells.values(), 1):
            hdus[-1].header[f"SHAPE{number}"] = json.dumps(cell.shape)
    content = io.BytesIO()
    fits.HDUList(hdus).writeto(content)
    with replacing(path) as file:
        file.write(content.getvalue())


def _parse(name: str, content: bytes) -> ModelRecord:
    from astropy.io import fits

    if not content.startswith(b"SIMPLE") or _KIND.encode() not in content[:2880]:
        raise FileError(name, "is not a pint-jitter model; make one with 'pint-jitter train'")
    with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(content)) as hdus:
        header = hdus[0].header
        if (version := header["FORMATV"]) > schema.FORMAT_VERSION:
            raise FileError(name, f"has the newer model format {version}; upgrade pint-jitter")
        tables: schema.Tables = {}
        for hdu in hdus[1:]:
            if not 0 <= hdu.size <= len(content):
                raise ValueError("a table is larger than the file")
            cells = tables[hdu.name, hdu.ver] = {}
            for number, column in enumerate(hdu.columns.names, 1):
                shape = json.loads(hdu.header[f"SHAPE{number}"])
                values = hdu.data[column].ravel()[: math.prod(shape)]
                cells[column] = schema.to_cell(values.reshape(shape))
        if version < 1 or schema.checksum(tables) != header["SHA256"]:
            raise ValueError("the checksum differs")
    return schema.from_tables(tables, version)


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
    except Exception:  # astropy raises many kinds of error on damaged bytes.
        cause = "is a damaged or incomplete model; restore it or train again"
        raise FileError(name, cause) from None
