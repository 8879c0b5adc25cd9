"""Templates that are lists of components: paas models are read, and others refused by name."""

import re

import numpy as np
import scipy

from pint_jitter.archives.templates.axis import is_axis
from pint_jitter.archives.templates.table import to_number
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.common.textfile import content_lines

# A paas model has no bins of its own. This many hold any component that paas can fit.
PAAS_BINS = 2**14
_PAAS_SETTINGS = (
    *("log height", "fix relative phases", "fix widths", "fit primary first", "retain memory"),
    "report absolute phases",
)
# Published models have up to about 20 components, and a profile has more bins than this.
_MOST_RECOGNISED = 50
# Each program has its own rule for phase zero, and PulsePortraiture's profiles also evolve.
_OTHER_MODELS = {
    r"(phas|fwhm|ampl)\d+\s*=": "a PRESTO Gaussian model",
    r"COMP\d+\s": "a PulsePortraiture Gaussian model",
    r"Components:": "a Gaussian model for pat's -g",
}


def refuse_other_models(text: str) -> None:
    for pattern, kind in _OTHER_MODELS.items():
        if re.search(rf"^[ \t]*{pattern}", text[: 2**16], re.M):
            raise JitterError(
                f"is {kind}, which is not supported; save the profile that it describes as "
                "PSRFITS or one column of values, or fit a model with paas"
            )


def _concentration(value: float) -> float:
    """paas writes a concentration above 1, or else a width in turns."""
    if value > 1:
        return value
    variance = (2 * np.pi * value) ** 2
    if not (value > 0 and 1e-9 < variance < 1 - 1e-9):
        raise JitterError(f"{value:g} is neither a concentration nor a width that paas allows")
    i0e, i1e = scipy.special.i0e, scipy.special.i1e
    return scipy.optimize.brentq(lambda kappa: 1 - i1e(kappa) / i0e(kappa) - variance, 1e-12, 1e12)


def _leading_numbers(line: str) -> list[float]:
    """The numbers before a component's name."""
    values = [*map(to_number, line.split()), None]
    return [value for value in values[: values.index(None)] if value is not None]


def parse_paas(text: str) -> Array:
    """Lines of centre, concentration and height: a sum of von Mises functions, (1, PAAS_BINS)."""
    phases = (np.arange(PAAS_BINS) + 0.5) / PAAS_BINS
    profile = np.zeros(PAAS_BINS)
    lines = [row for row in content_lines(text) if " ".join(row[1].split()) not in _PAAS_SETTINGS]
    if not 0 < len(lines) <= 1000:
        raise JitterError(f"is not a paas model: it has {len(lines)} components")
    for number, line in lines:
        values = _leading_numbers(line)[:3]
        if len(values) != 3 or not np.all(np.abs(values) < 1e100):
            raise JitterError(
                f"line {number} is not a paas component (centre, concentration, height)"
            )
        centre, width, height = values
        cosines = np.cos(2 * np.pi * (phases - centre))
        profile += height * np.exp(_concentration(width) * (cosines - 1))
    return profile[None]


def is_paas(text: str) -> bool:
    """A few rows of three numbers are a paas model, unless a column is a long axis."""
    lines = [line for _, line in content_lines(text)[: _MOST_RECOGNISED + 1]]
    if lines and " ".join(lines[0].split()) in _PAAS_SETTINGS:
        return True
    rows = [_leading_numbers(line) for line in lines]
    if not 0 < len(rows) <= _MOST_RECOGNISED or len(rows[0]) != 3:
        return False
    columns = np.transpose([row for row in rows if len(row) == 3])
    return len(rows) < 8 or not any(is_axis(c[:8]) or is_axis(c[-8:]) for c in columns)
