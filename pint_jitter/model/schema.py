"""The model file's tables and columns. docs/model-file.md is their specification.

A table holds a record, and has a column for each of its fields. So a change to those fields is a
change of the format: raise FORMAT_VERSION, and add a migration.
"""

import hashlib
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.template import Template
from pint_jitter.model.record import Band, ModelRecord

# Columns by name, for each table by (EXTNAME, EXTVER).
Tables = dict[tuple[str, int], dict[str, Array]]

FORMAT_VERSION = 8
_STORED_TYPES = {"f": "<f8", "c": "<c16", "i": "<i8", "b": "?", "u": "u1"}


def to_cell(value: Any) -> Array:
    if isinstance(value, tuple):
        value = json.dumps(value)
    if isinstance(value, str):
        value = np.frombuffer(value.encode(errors="surrogateescape"), np.uint8)
    return np.asarray(value).astype(_STORED_TYPES[np.asarray(value).dtype.kind], order="C")


def text(cell: Array) -> str:
    return cell.tobytes().decode(errors="surrogateescape")


def texts(cell: Array) -> tuple[str, ...]:
    return tuple(json.loads(text(cell)))


def _table(parent: str, field: str) -> str:
    return f"{parent}_SCORES" if field == "scores" else field.upper()


def _store(record: Any, name: str, band: int) -> Tables:
    tables: Tables = {(name, band): {}}
    for item in fields(record):
        if is_dataclass(value := getattr(record, item.name)):
            tables |= _store(value, _table(name, item.name), band)
        else:
            tables[name, band][item.name.upper()] = to_cell(
                float(value) if item.type is float else value
            )
    return tables


def restore(kind: Any, tables: Tables, name: str, band: int) -> Any:
    readers: dict[Any, Any] = {
        str: text,
        tuple[str, ...]: texts,
        int: int,
        float: float,
        bool: bool,
    }
    values = {
        item.name: restore(item.type, tables, _table(name, item.name), band)
        if is_dataclass(item.type)
        else readers.get(item.type, np.asarray)(tables[name, band][item.name.upper()])
        for item in fields(kind)
    }
    return kind(**values)


def to_tables(model: ModelRecord) -> Tables:
    about = {
        "PULSAR": model.pulsar,
        "PERIOD_S": model.period_s,
        "BANDS": len(model.bands),
        "BAND_CORRELATION": model.band_correlation,
        "FILES": model.files,
        "SETTINGS": json.dumps(dict(model.settings), sort_keys=True),
        "BAD_FILES": model.bad_files,
        "BAD_SPANS": model.bad_spans,
        "FIRST_HASH": model.first_hash,
    }
    tables = {("ABOUT", 1): {name: to_cell(value) for name, value in about.items()}}
    tables |= _store(model.template, "TEMPLATE", 1)
    for number, band in enumerate(model.bands, 1):
        tables |= _store(band, "BAND", number)
    return tables


def from_tables(tables: Tables) -> ModelRecord:
    about = tables["ABOUT", 1]
    return ModelRecord(
        text(about["PULSAR"]),
        float(about["PERIOD_S"]),
        restore(Template, tables, "TEMPLATE", 1),
        tuple(restore(Band, tables, "BAND", n + 1) for n in range(int(about["BANDS"]))),
        float(about["BAND_CORRELATION"]),
        texts(about["FILES"]),
        json.loads(text(about["SETTINGS"])),
        texts(about["BAD_FILES"]),
        texts(about["BAD_SPANS"]),
        text(about["FIRST_HASH"]),
    )


def checksum(tables: Tables) -> str:
    digest = hashlib.sha256()
    for table, columns in sorted(tables.items()):
        for name, cell in sorted(columns.items()):
            digest.update(repr((table, name, cell.shape)).encode() + cell.tobytes())
    return digest.hexdigest()


def model_hash(model: ModelRecord) -> str:
    """Of all that decides a TOA. Tim files name a model by this, so it outlasts a migration."""
    if model.first_hash:
        return model.first_hash
    tables = {
        ("ABOUT", 1): {"STOKES": to_cell(model.template.stokes), "BAD": to_cell(model.bad_spans)}
    }
    for number, band in enumerate(model.bands, 1):
        tables |= _store(band.training.model, "MODEL", number)
        tables["BAND", number] = {"EDGES": to_cell([band.low_mhz, band.high_mhz])}
    return checksum(tables)[:8]
