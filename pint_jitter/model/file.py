"""The model file: FITS, with one table for each record. docs/model-file.md is its specification.

Tables and columns take their names from the dataclasses, so renaming a field changes the format:
raise FORMAT_VERSION, and migrate the older versions in `read_model`.
"""

import hashlib
import io
import json
import math
import os
import warnings
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.atomic import replacing
from pint_jitter.common.errors import FileError, unreadable
from pint_jitter.common.version import __version__
from pint_jitter.core.template import Template
from pint_jitter.model.jitter_model import Band, JitterModel

FORMAT_VERSION = 1
MAX_MODEL_BYTES = 2**30
_KIND = "pint-jitter model"
_FORMS = {"f": ("D", "<f8"), "c": ("M", "<c16"), "i": ("K", "<i8"), "u": ("B", "u1")}

# Columns by name, for each table by (EXTNAME, EXTVER).
Tables = dict[tuple[str, int], dict[str, Array]]


def _cell(value: Any) -> Array:
    if isinstance(value, str):
        value = np.frombuffer(value.encode(errors="surrogateescape"), np.uint8)
    array = np.asarray(value)
    return array.astype(_FORMS[array.dtype.kind.replace("b", "i")][1], order="C")


def _flatten(record: Any, name: str, version: int) -> Tables:
    tables: Tables = {(name, version): {}}
    for item in fields(record):
        value = getattr(record, item.name)
        if is_dataclass(value):
            tables |= _flatten(value, item.name.upper(), version)
        else:
            tables[name, version][item.name.upper()] = _cell(value)
    return tables


def _text(cell: Array) -> str:
    return cell.tobytes().decode(errors="surrogateescape")


_CONVERTERS: dict[Any, Any] = {str: _text, int: int, float: float, bool: bool}


def _rebuild(kind: Any, tables: Tables, name: str, version: int) -> Any:
    values = {}
    for item in fields(kind):
        if is_dataclass(item.type):
            values[item.name] = _rebuild(item.type, tables, item.name.upper(), version)
            continue
        cell = tables[name, version][item.name.upper()]
        values[item.name] = _CONVERTERS.get(item.type, np.asarray)(cell)
    return kind(**values)


def _digest(tables: Tables) -> str:
    digest = hashlib.sha256()
    for table, columns in sorted(tables.items()):
        for name, cell in sorted(columns.items()):
            digest.update(repr((table, name, cell.shape)).encode() + cell.tobytes())
    return digest.hexdigest()


def model_hash(model: JitterModel) -> str:
    tables = {("TEMPLATE", 1): {"PROFILES": _cell(model.template.profiles)}}
    for version, band in enumerate(model.bands, 1):
        tables |= _flatten(band.training.model, "MODEL", version)
        tables["BAND", version] = {"EDGES": _cell([band.low_mhz, band.high_mhz])}
    return _digest(tables)[:8]


def _tables(model: JitterModel) -> Tables:
    about = {
        "PULSAR": model.pulsar,
        "PERIOD_S": model.period_s,
        "BANDS": len(model.bands),
        "BAND_CORRELATION": model.band_correlation,
        "FILES": json.dumps(model.files),
        "SETTINGS": json.dumps(dict(model.settings), sort_keys=True),
    }
    tables = {("ABOUT", 1): {name: _cell(value) for name, value in about.items()}}
    tables |= _flatten(model.template, "TEMPLATE", 1)
    for version, band in enumerate(model.bands, 1):
        tables |= _flatten(band, "BAND", version)
    return tables


def write_model(model: JitterModel, path: str | os.PathLike[str]) -> None:
    from astropy.io import fits

    tables = _tables(model)
    primary = fits.PrimaryHDU()
    primary.header.update(
        FILETYPE=_KIND,
        FORMATV=FORMAT_VERSION,
        CREATOR=f"pint-jitter {__version__}",
        PULSAR=model.pulsar.encode("unicode_escape").decode()[:60],
        FREQ_LO=model.bands[0].low_mhz,
        FREQ_HI=model.bands[-1].high_mhz,
        MODELID=model.hash,
        SHA256=_digest(tables),
    )
    hdus = [primary]
    for (name, version), cells in tables.items():
        columns = []
        for column, cell in cells.items():
            # Readers disagree about empty columns, so an empty array stores one unused zero.
            flat = cell.ravel() if cell.size else np.zeros(1, cell.dtype)
            form = f"{flat.size}{_FORMS[cell.dtype.kind][0]}"
            columns.append(fits.Column(column, form, array=flat[None]))
        hdus.append(fits.BinTableHDU.from_columns(columns, name=name, ver=version))
        for number, cell in enumerate(cells.values(), 1):
            hdus[-1].header[f"SHAPE{number}"] = json.dumps(cell.shape)
    content = io.BytesIO()
    fits.HDUList(hdus).writeto(content)
    with replacing(path) as file:
        file.write(content.getvalue())


def _read_tables(name: str, content: bytes) -> Tables:
    from astropy.io import fits

    if not content.startswith(b"SIMPLE") or _KIND.encode() not in content[:2880]:
        raise FileError(name, "is not a pint-jitter model; make one with 'pint-jitter train'")
    with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(content)) as hdus:
        header = hdus[0].header
        if (version := header["FORMATV"]) > FORMAT_VERSION:
            raise FileError(name, f"has the newer model format {version}; upgrade pint-jitter")
        tables: Tables = {}
        for hdu in hdus[1:]:
            if not 0 <= hdu.size <= len(content):
                raise ValueError("a table is larger than the file")
            cells = tables[hdu.name, hdu.ver] = {}
            for number, column in enumerate(hdu.columns.names, 1):
                shape = json.loads(hdu.header[f"SHAPE{number}"])
                cells[column] = _cell(hdu.data[column].ravel()[: math.prod(shape)].reshape(shape))
        if version < 1 or _digest(tables) != header["SHA256"]:
            raise ValueError("the checksum differs")
    return tables


def read_model(path: str | os.PathLike[str]) -> JitterModel:
    """Load a model. A damaged file, or one of a newer format, raises JitterError."""
    name = os.fspath(path)
    try:
        if Path(path).stat().st_size > MAX_MODEL_BYTES:
            raise FileError(name, "is too large to be a pint-jitter model")
        content = Path(path).read_bytes()
    except OSError as error:
        raise unreadable(name, error) from None
    try:
        tables = _read_tables(name, content)
        about = tables["ABOUT", 1]
        return JitterModel(
            _text(about["PULSAR"]),
            float(about["PERIOD_S"]),
            _rebuild(Template, tables, "TEMPLATE", 1),
            tuple(_rebuild(Band, tables, "BAND", n + 1) for n in range(int(about["BANDS"]))),
            float(about["BAND_CORRELATION"]),
            tuple(json.loads(_text(about["FILES"]))),
            json.loads(_text(about["SETTINGS"])),
        )
    except FileError:
        raise
    except Exception:  # astropy raises many kinds of error on damaged bytes.
        raise FileError(
            name, "is a damaged or incomplete model; restore it or train again"
        ) from None
