"""What a PSRFITS header says of its four polarisations, as PSRCHIVE reads it."""

import re

import numpy as np

from pint_jitter.archives.polarisation import SWAPPED_RECEPTORS, needs_four, to_stokes
from pint_jitter.archives.psrfits.quirks import header_version
from pint_jitter.archives.psrfits.raw import RawTables, number, text
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.common.fitsfile import FitsFile


def _is_conjugate(raw: RawTables, bandwidth_mhz: float) -> bool:
    """The back end's convention and a lower sideband each reverse the phase, until corrected."""
    if number(raw.latest.get("BE_CORR")) == 1:
        return False
    primary, phase = raw.primary, number(raw.primary.get("BE_PHASE"))
    if not phase and text(primary.get("BACKEND")) == "WBCORR":
        phase = 1 if re.search("wb.*_c", text(primary.get("BECONFIG"))) else -1
    lower_sideband = bandwidth_mhz < 0 and not number(primary.get("BE_DCC"))
    return (phase == -1) != lower_sideband


def stokes_matrix(file: FitsFile, raw: RawTables, state: str, npol: int, bandwidth: float) -> Array:
    """Takes the stored polarisations to I, Q, U and V."""
    if npol != 4:
        raise needs_four(npol)
    feed = text(raw.primary.get("FD_POLN")).upper()
    if feed and not feed.startswith(("LIN", "CIRC")):
        raise JitterError(f"its FD_POLN ({feed}) is not LIN or CIRC; set 'psredit -c rcvr:basis='")
    conjugate = _is_conjugate(raw, bandwidth)
    matrix = to_stokes(state, circular=feed.startswith("CIRC"), conjugate=conjugate)
    early = (1, 10) <= (header_version(file) or (0, 0)) < (1, 14)
    halved = early and state == "Coherence" and text(raw.primary.get("BACKEND")) == "WBCORR"
    return matrix * np.array([1, 1, 2, 2]) if halved else matrix


def hand_notes(raw: RawTables) -> tuple[str, ...]:
    """For an archive whose Faraday rotation is still to be corrected."""
    swapped = number(raw.primary.get("FD_HAND")) == -1 and number(raw.latest.get("FD_CORR")) != 1
    return (SWAPPED_RECEPTORS,) * swapped
