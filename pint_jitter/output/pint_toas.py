"""Hand TOAs to PINT without a file in between."""

import re
from collections.abc import Iterable
from typing import Any

import pint.toa

from pint_jitter.common.errors import JitterError
from pint_jitter.output.flags import line_flags, safe_name
from pint_jitter.output.results import ArchiveTOAs
from pint_jitter.output.style import TimStyle
from pint_jitter.output.tim import site_code


def _preparation(timing_model: Any) -> dict[str, Any]:
    """The ephemeris and clock that PINT would take from this model when reading a tim file."""
    if timing_model is None:
        return {}
    options = {"ephem": timing_model.EPHEM.value}
    clock = timing_model.CLOCK.value or ""
    if clock == "TT(TAI)":
        options["include_bipm"] = False
    elif version := re.fullmatch(r"TT\((BIPM\d+)\)", clock):
        options["bipm_version"] = version[1]
    planets = getattr(timing_model, "PLANET_SHAPIRO", None)
    return options | {"planets": bool(planets is not None and planets.value)}


def to_pint(parts: Iterable[ArchiveTOAs], style: TimStyle, timing_model: Any) -> Any:
    toas = []
    for part in parts:
        columns, flags = part.columns, line_flags(part, style)
        for row in (columns["frequency_mhz"] >= 0).nonzero()[0]:
            values = {f.name: f.text if f.values is None else f.text % f.values[row] for f in flags}
            toas.append(
                pint.toa.TOA(
                    (int(columns["mjd_day"][row]), columns["mjd_seconds"][row] / 86400),
                    error=float(columns["error_us"][row]),
                    obs=site_code(part),
                    freq=float(columns["frequency_mhz"][row]),
                    flags={"name": safe_name(part.name), "format": "Tempo2", **values},
                )
            )
    if not toas:
        raise JitterError("there are no TOAs that PINT can use")
    return pint.toa.get_TOAs_list(toas, **_preparation(timing_model))
