"""Templates saved as text: columns, pdv and psrtxt dumps, PRESTO .bestprof and paas models."""

import re

import numpy as np
import scipy
from scipy.special import i0e, i1e

from pint_jitter.common.errors import JitterError
from pint_jitter.common.textfile import content_lines
from pint_jitter.core.fourier import Array

# A paas model has no bins of its own. This many hold any component that paas can fit.
PAAS_BINS = 2**14
_PAAS_SETTINGS = (
    *("log height", "fix relative phases", "fix widths", "fit primary first", "retain memory"),
    "report absolute phases",
)
_PDV_HEADERS = ("File:", "MJD(mid):")


def _numbers(line: str) -> list[float] | None:
    line = line.replace("\N{MINUS SIGN}", "-").replace('"', "")
    # Beside semicolons or tabs, a comma can only be a decimal point.
    if re.search(r"[;\t]", line) and not re.search(r",\s|\s,|\.", line):
        line = line.replace(",", ".")
    words = re.split(r"\s*[,;]\s*|\s+", line.strip(",; \t"))
    try:
        return [float(re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", word)) for word in words]
    except ValueError:
        return None


def _table(lines: list[tuple[int, str]]) -> Array:
    rows: list[list[float]] = []
    for number, line in lines:
        values = _numbers(line)
        if line.startswith(_PDV_HEADERS) or not line.strip(',; \t"'):
            continue
        if values is None and not rows and not re.match(r"[-+.]?\d", line):
            continue  # a title, or the names of the columns
        if values is None or not np.isfinite(values).all():
            raise JitterError(f"line {number} ({line[:40]!r}) is not a row of finite numbers")
        if rows and len(values) != len(rows[0]):
            raise JitterError(f"line {number} has {len(values)} columns, not {len(rows[0])}")
        rows.append(values)
    if not rows:
        raise JitterError("holds no numbers, so it is not a template")
    return np.array(rows)


def _is_axis(values: Array) -> bool:
    """Whether the values rise evenly, as bins or phases do."""
    steps = np.diff(values)
    return len(steps) > 0 and bool(np.all(np.abs(steps - steps.mean()) < 0.4 * steps.mean()))


def _from_dump(table: Array) -> Array:
    """Rows of sub-integration, channel, bin and polarisations, as pdv -t and psrtxt write."""
    shape = [len(np.unique(column)) for column in table.T[:3]]
    table = table[np.lexsort(table.T[2::-1])]
    complete = np.prod(shape, dtype=float) == len(table) == len(np.unique(table[:, :3], axis=0))
    if not complete or not np.array_equal(table[: shape[2], 2], np.arange(shape[2])):
        raise JitterError("is not a whole 'sub-integration channel bin value' dump; write it again")
    return table[:, 3].reshape(shape).mean(0)


def _concentration(value: float) -> float:
    """paas writes a concentration above 1, or else a width in turns."""
    if value > 1:
        return value
    variance = (2 * np.pi * value) ** 2
    if not (value > 0 and 1e-9 < variance < 1 - 1e-9):
        raise JitterError(f"{value:g} is neither a concentration nor a width that paas allows")
    return float(
        scipy.optimize.brentq(lambda kappa: 1 - i1e(kappa) / i0e(kappa) - variance, 1e-12, 1e12)
    )


def parse_paas(text: str) -> Array:
    """Lines of centre, concentration and height: a sum of von Mises functions, (1, PAAS_BINS)."""
    phases = (np.arange(PAAS_BINS) + 0.5) / PAAS_BINS
    profile = np.zeros(PAAS_BINS)
    lines = [
        (n, line) for n, line in content_lines(text) if " ".join(line.split()) not in _PAAS_SETTINGS
    ]
    if not 0 < len(lines) <= 1000:
        raise JitterError(f"is not a paas model: it has {len(lines)} components")
    for number, line in lines:
        values = _numbers(" ".join(line.split()[:3]))
        if values is None or len(values) != 3 or not np.all(np.abs(values) < 1e100):
            raise JitterError(
                f"line {number} is not a paas component (centre, concentration, height)"
            )
        centre, width, height = values
        profile += height * np.exp(
            _concentration(width) * (np.cos(2 * np.pi * (phases - centre)) - 1)
        )
    return profile[None]


def is_paas(text: str) -> bool:
    """Three columns are a paas model, unless the first is a long axis of bins or phases."""
    lines = [line.split() for _, line in content_lines(text)[:8]]
    if lines and " ".join(lines[0]) in _PAAS_SETTINGS:
        return True
    rows = [_numbers(" ".join(words[:3])) or [] for words in lines]
    if not rows or len(rows[0]) != 3 or len(_numbers(" ".join(lines[0])) or []) > 3:
        return False
    return len(rows) < 8 or not _is_axis(np.array([row[0] for row in rows if row]))


def parse_columns(text: str) -> Array:
    """The profiles (channels, nbin) of any tabular template."""
    table = _table(content_lines(text))
    if len(table) == 1 or table.shape[1] == 1:
        if _is_axis(table.ravel()):
            raise JitterError("holds only rising bins or phases; the column of values is missing")
        return table.reshape(1, -1)
    if table.shape[1] > 3:
        return _from_dump(table)
    # A missing or repeated row would move every TOA, so the bins must be evenly spaced.
    if table.shape[1] != 2 or not _is_axis(table[:, 0]):
        raise JitterError(
            "must have one column of values, or evenly rising bins or phases and then values, "
            "with points for decimals"
        )
    return table[None, :, 1]


def pulsar_name(text: str) -> str:
    found = re.search(r"(?:\bSrc:|^\s*#\s*Candidate\s*=)\s*(\S+)", text[:4000], re.M)
    return found[1] if found else ""
