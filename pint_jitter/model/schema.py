"""The model file's tables and columns. docs/model-file.md is their specification.

Names here belong to the format. To rename a field, keep its column as ``COLUMN=new_name``. To
change the format, raise FORMAT_VERSION and add to MIGRATIONS.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import (
    Census,
    HeldOut,
    Observations,
    Scaling,
    Scores,
    Spectrum,
    StokesEvidence,
    TimingFit,
    Training,
)
from pint_jitter.core.shapes import model as shape
from pint_jitter.core.shapes.spline import Spline
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.shapes.zero import Zero
from pint_jitter.model.record import Band, ModelRecord

# Columns by name, for each table by (EXTNAME, EXTVER).
Tables = dict[tuple[str, int], dict[str, Array]]

FORMAT_VERSION = 7

# Each record's table, then its columns. A field that is itself a record has a table of its own.
_SCHEMA: dict[Any, str] = {
    Template: "TEMPLATE NAME SOURCE CENTRE_MHZ PROFILES FREQUENCIES_MHZ WEIGHTS ANALYTIC POLARISED "
    "SMOOTH",
    Band: "BAND LOW_MHZ HIGH_MHZ",
    shape.ShapeModel: "MODEL NBIN PULSES LEVEL MEAN",
    shape.Components: "COMPONENTS SHAPES VARIANCES COUPLINGS DEPARTURES CORRELATIONS",
    shape.Evolution: "EVOLUTION LOW_MHZ HIGH_MHZ TERMS LOGARITHMIC",
    shape.Skewness: "SKEWNESS SLOPE VARIANCE",
    shape.Excess: "EXCESS PULSES VARIANCE CHROMATIC",
    shape.Calibration: "CALIBRATION OFFSETS SCALES CHANNEL_SCALE",
    shape.Tolerance: "TOLERANCE LEFTOVER MEAN_ERROR TOTAL_PULSES CENTRES SPREADS",
    shape.Changes: "CHANGES SHAPES VARIANCES COUPLINGS ALLOWANCE LEFTOVER OBSERVATIONS PULSES "
    "DEPARTURES CORRELATIONS CHROMATIC",
    shape.Polarisation: "POLARISATION NPOL CENTRE WIDTHS PULSES",
    shape.Uncertainty: "UNCERTAINTY TAIL_FREEDOM FACTOR SINUSOIDS AFTER_FIT",
    shape.BackEnds: "BACK_ENDS NAMES OFFSETS",
    Spline: "SPLINE KNOTS_MHZ PARABOLIC",
    Zero: "ZERO DELAY DISPERSION REFERENCE_MHZ",
    Training: "TRAINING TEMPLATE TEMPLATE_NBIN",
    Census: "CENSUS GIVEN TRAINED SCORED",
    Spectrum: "SPECTRUM EIGENVALUES EDGE",
    HeldOut: "HELD_OUT SEGMENTS ROWS TIMES RESIDUALS ERRORS RADIOMETER CORRECTIONS MISFITS",
    Scores: "SCORES SCATTER RATIO RATIO_ERROR AFTER_DM",
    Scaling: "SCALING FACTORS RATIOS ERRORS",
    Observations: "OBSERVATIONS TIMES PULSES AMPLITUDES MISFITS",
    TimingFit: "TIMING_FIT TIMES RESIDUALS ERRORS SCATTER RATIO RATIO_ERROR SLOW SLOW_ALLOWANCE "
    "CHROMATIC LEARNED AFTER_DM",
    StokesEvidence: "STOKES TIMES TRANSFORMATIONS WIDTHS PRIOR_RATIO SCATTER ERRORS",
}
_STORED_TYPES = {"f": "<f8", "c": "<c16", "i": "<i8", "b": "<i8", "u": "u1"}


def to_cell(value: Any) -> Array:
    if isinstance(value, str):
        value = np.frombuffer(value.encode(errors="surrogateescape"), np.uint8)
    return np.asarray(value).astype(_STORED_TYPES[np.asarray(value).dtype.kind], order="C")


def _text(cell: Array) -> str:
    return cell.tobytes().decode(errors="surrogateescape")


def _layout(kind: Any) -> tuple[str, dict[str, str]]:
    """A record's table, and its columns by field."""
    table, *columns = _SCHEMA[kind].split()
    return table, {c.rpartition("=")[2].lower(): c.partition("=")[0] for c in columns}


def _store(record: Any, band: int) -> Tables:
    name, columns = _layout(type(record))
    tables = {(name, band): {c: to_cell(getattr(record, field)) for field, c in columns.items()}}
    for item in fields(record):
        tables |= {} if item.name in columns else _store(getattr(record, item.name), band)
    return tables


def _restore(kind: Any, tables: Tables, band: int) -> Any:
    name, columns = _layout(kind)
    readers: dict[Any, Any] = {str: _text, int: int, float: float, bool: bool}
    values = {
        item.name: readers.get(item.type, np.asarray)(tables[name, band][columns[item.name]])
        if item.name in columns
        else _restore(item.type, tables, band)
        for item in fields(kind)
    }
    return kind(**values)


def to_tables(model: ModelRecord) -> Tables:
    about = {
        "PULSAR": model.pulsar,
        "PERIOD_S": model.period_s,
        "BANDS": len(model.bands),
        "BAND_CORRELATION": model.band_correlation,
        "FILES": json.dumps(model.files),
        "SETTINGS": json.dumps(dict(model.settings), sort_keys=True),
    }
    tables = {("ABOUT", 1): {name: to_cell(value) for name, value in about.items()}}
    for number, record in [(1, model.template), *enumerate(model.bands, 1)]:
        tables |= _store(record, number)
    return tables


def _add_to_bands(tables: Tables, *records: Any) -> Tables:
    for band in range(1, int(tables["ABOUT", 1]["BANDS"]) + 1):
        for record in records:
            tables |= _store(record, band)
    return tables


def _add_changes(tables: Tables) -> Tables:
    """Format 1 never compared observations."""
    return _add_to_bands(tables, shape.no_changes(), Observations(), TimingFit())


def _add_polarisation(tables: Tables) -> Tables:
    """Format 2 had only total intensity."""
    tables["TEMPLATE", 1]["POLARISED"] = np.zeros(0)
    return _add_to_bands(tables, shape.Polarisation(), StokesEvidence())


def _add_uncertainty(tables: Tables) -> Tables:
    """Format 3 had Gaussian changes, one mean profile, and all its errors in the allowance."""
    for (name, _), columns in tables.items():
        if name == "TIMING_FIT":
            columns["LEARNED"] = to_cell(TimingFit().learned)
    return _add_to_bands(tables, shape.Uncertainty(), shape.BackEnds())


# The columns that format 5 added, as they are for a model with no change across the band.
_FLAT: dict[str, dict[str, Any]] = {
    "COMPONENTS": {"DEPARTURES": 0.0, "CORRELATIONS": 1.0},
    "CHANGES": {"DEPARTURES": 0.0, "CORRELATIONS": 1.0, "CHROMATIC": 0.0},
    "EXCESS": {"CHROMATIC": np.zeros(len(shape.METHODS))},
    "EVOLUTION": {"LOGARITHMIC": False},
    "TEMPLATE": {"SMOOTH": False},
    "SCORES": {"AFTER_DM": np.zeros(0)},
    "TIMING_FIT": {"AFTER_DM": np.zeros(0)},
}


def _add_spline(tables: Tables) -> Tables:
    """Format 4 gave every channel the same change of shape."""
    for (name, _), columns in tables.items():
        columns |= {column: to_cell(value) for column, value in _FLAT.get(name, {}).items()}
    return _add_to_bands(tables, Spline())


def _add_zero(tables: Tables) -> Tables:
    """Format 5 could not be tied to an earlier model."""
    return _add_to_bands(tables, Zero())


def _add_ends(tables: Tables) -> Tables:
    """Format 6 had natural splines."""
    for (name, _), columns in tables.items():
        if name == "SPLINE":
            columns["PARABOLIC"] = to_cell(False)
    return tables


# For each older version, what turns its tables into those of the next.
MIGRATIONS: dict[int, Callable[[Tables], Tables]] = {
    1: _add_changes,
    2: _add_polarisation,
    3: _add_uncertainty,
    4: _add_spline,
    5: _add_zero,
    6: _add_ends,
}


def from_tables(tables: Tables, version: int) -> ModelRecord:
    for older in range(version, FORMAT_VERSION):
        tables = MIGRATIONS[older](tables)
    about = tables["ABOUT", 1]
    return ModelRecord(
        _text(about["PULSAR"]),
        float(about["PERIOD_S"]),
        _restore(Template, tables, 1),
        tuple(_restore(Band, tables, n + 1) for n in range(int(about["BANDS"]))),
        float(about["BAND_CORRELATION"]),
        tuple(json.loads(_text(about["FILES"]))),
        json.loads(_text(about["SETTINGS"])),
    )


def checksum(tables: Tables) -> str:
    digest = hashlib.sha256()
    for table, columns in sorted(tables.items()):
        for name, cell in sorted(columns.items()):
            digest.update(repr((table, name, cell.shape)).encode() + cell.tobytes())
    return digest.hexdigest()


def model_hash(model: ModelRecord) -> str:
    """Tim files name a model by this, so a migration must leave an older model's as it was."""
    tables = {("TEMPLATE", 1): {"PROFILES": to_cell(model.template.profiles)}}
    if model.template.npol > 1:
        tables["TEMPLATE", 1]["POLARISED"] = to_cell(model.template.polarised)
    for number, band in enumerate(model.bands, 1):
        tables |= _store(band.training.model, number)
        if not band.training.model.spline.parabolic:
            del tables["SPLINE", number]["PARABOLIC"]
        if not band.training.model.evolution.logarithmic:
            del tables["SPLINE", number]
            for name, columns in _FLAT.items():
                for column in columns:
                    tables.get((name, number), {}).pop(column, None)
        if band.training.model.zero == Zero():
            del tables["ZERO", number]
        if not band.training.model.changes.observations:
            del tables["CHANGES", number]
        if band.training.model.npol == 1:
            del tables["POLARISATION", number]
        if not band.training.model.uncertainty.tail_freedom:
            del tables["UNCERTAINTY", number], tables["BACK_ENDS", number]
        tables["BAND", number] = {"EDGES": to_cell([band.low_mhz, band.high_mhz])}
    return checksum(tables)[:8]
