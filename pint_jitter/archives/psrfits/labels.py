"""Header values that only describe an archive, under the names that pat's -C gives them."""

import re

from pint_jitter.archives.archive import Labels
from pint_jitter.archives.psrfits.raw import RawTables, number, text
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError

_SCALES = {"RefFlux": "ReferenceFluxDensity", "Jansky": "Jansky"}
_VOLTAGES = ("XRXIYRYI", "LRLIRRRI", "ARAIBRBI", "XY", "LR", "AB")


def polarisation_state(kind: str, npol: int) -> tuple[str, tuple[str, ...]]:
    """What POL_TYPE `kind` means, and any warning. Only Coherence and PPQQ need two summed."""
    kind = kind.upper()
    if kind in _VOLTAGES:
        raise JitterError(f"holds voltages (POL_TYPE = {kind}), not power; detect them first")
    if npol == 1:
        return "Invariant" if kind == "INVAR" else "Intensity", ()
    if kind.startswith(("AABB", "XXYY", "LLRR", "RRLL")):
        return "PPQQ" if npol == 2 else "Coherence", ()
    if kind.startswith("PSTOKE"):
        return "PseudoStokes", ()
    if kind.startswith(("IQ", "IV", "STOKE")):
        return "Stokes", ()
    if npol == 2:
        return "PPQQ", ()
    if npol != 4:
        raise JitterError(f"has {npol} polarisations of unknown kind; sum them with 'pam -p'")
    return "Stokes", (
        f"its POL_TYPE ({kind or 'unset'}) does not say what its four polarisations are, so as in "
        "pat the first is taken for total intensity; set it with 'psredit -c state='",
    )


def rotation_measure(raw: RawTables) -> float:
    return number(raw.subint.get("RM")) or number(raw.latest.get("RM")) or 0.0


def header_labels(
    raw: RawTables, angles: Array | None, state: str, npol: int, *, total: bool
) -> Labels:
    """`angles` are the parallactic angles."""
    last, primary = raw.latest, raw.primary
    if total:  # pat keeps four polarisations as Stokes parameters, and sums two.
        state, npol = ("Stokes", 4) if npol == 4 else ("Intensity", 1)
    keys = ("RA", "STT_CRD1"), ("DEC", "STT_CRD2")
    position = [text(primary.get(key)) or text(primary.get(fallback)) for key, fallback in keys]
    # pat gives the declination's seconds to two decimals.
    position[1] = re.sub(r"(?<=:)\d\d\.\d+$", lambda found: f"{float(found[0]):05.2f}", position[1])
    sign = "" if position[1].startswith(("+", "-")) else "+"
    scale = text(raw.subint.get("SCALE")) or text(last.get("SCALE"))
    return Labels(
        name=text(primary.get("SRC_NAME")),
        telescope=text(primary.get("TELESCOP")),
        site=next(iter(text(primary.get("TELESCOP")).split()), ""),
        rcvr=text(primary.get("FRONTEND")),
        backend=text(primary.get("BACKEND")),
        observer=text(primary.get("OBSERVER")),
        projid=text(primary.get("PROJID")),
        type="Pulsar" if text(primary.get("OBS_MODE")).endswith("PSR") else "Unknown",
        coord=sign.join(position) if all(position) else "",
        npol=str(npol),
        state=state,
        scale=_SCALES.get(scale, "FluxDensity"),
        rm=f"{rotation_measure(raw):.15g}",
        rmc=str(int(number(last.get("RM_CORR")) == 1)),
        polc=str(int(text(last.get("CAL_MTHD", "NONE")) not in ("NONE", ""))),
        parang="" if angles is None else f"{(angles[len(angles) // 2] + 180) % 360 - 180:g}",
    )
