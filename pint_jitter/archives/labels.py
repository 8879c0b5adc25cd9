"""Header values that only describe an archive, under the names that pat's -C gives them."""

import re
from typing import Any

from pint_jitter.archives.raw import RawTables, number, text
from pint_jitter.common.errors import JitterError
from pint_jitter.core.fourier import Array

_TEXT_KEYS = {
    "name": "SRC_NAME",
    "rcvr": "FRONTEND",
    "backend": "BACKEND",
    "observer": "OBSERVER",
    "projid": "PROJID",
}
_SCALES = {"RefFlux": "ReferenceFluxDensity", "Jansky": "Jansky"}


def polarisation_state(header: str, history: str, npol: int) -> str:
    """What the polarisations are. Only Coherence and PPQQ need two of them summed."""
    kind = (header or history).upper()
    if npol == 1:
        return "Invariant" if kind == "INVAR" else "Intensity"
    if kind.startswith(("AABB", "XXYY", "LLRR", "RRLL")):
        return "PPQQ" if npol == 2 else "Coherence"
    if npol not in (2, 4):
        raise JitterError(f"has {npol} polarisations of unknown kind; sum them with 'pam -p'")
    return "PPQQ" if npol == 2 else "Stokes"


def header_labels(
    raw: RawTables,
    last: dict[str, Any],
    angles: Array | None,
    state: str,
    npol: int,
    *,
    total: bool,
) -> dict[str, str]:
    """`last` is the history's last row, and `angles` the parallactic angles."""
    labels = {key: text(raw.primary.get(card)) for key, card in _TEXT_KEYS.items()}
    if total:  # pat keeps four polarisations as Stokes parameters, and sums two.
        state, npol = ("Stokes", 4) if npol == 4 else ("Intensity", 1)
    position = [
        text(raw.primary.get(key)) or text(raw.primary.get(fallback))
        for key, fallback in (("RA", "STT_CRD1"), ("DEC", "STT_CRD2"))
    ]
    # pat gives the declination's seconds to two decimals.
    position[1] = re.sub(r"(?<=:)\d\d\.\d+$", lambda found: f"{float(found[0]):05.2f}", position[1])
    sign = "" if position[1].startswith(("+", "-")) else "+"
    return labels | {
        "site": next(iter(text(raw.primary.get("TELESCOP")).split()), ""),
        "type": "Pulsar" if text(raw.primary.get("OBS_MODE")).endswith("PSR") else "Unknown",
        "coord": sign.join(position) if all(position) else "",
        "npol": str(npol),
        "state": state,
        "scale": _SCALES.get(
            text(raw.subint.get("SCALE")) or text(last.get("SCALE")), "FluxDensity"
        ),
        "rm": f"{number(raw.subint.get('RM')) or number(last.get('RM')) or 0:.15g}",
        "rmc": str(int(number(last.get("RM_CORR")) == 1)),
        "polc": str(int(text(last.get("CAL_MTHD", "NONE")) not in ("NONE", ""))),
        "parang": "" if angles is None else f"{(angles[len(angles) // 2] + 180) % 360 - 180:g}",
    }
