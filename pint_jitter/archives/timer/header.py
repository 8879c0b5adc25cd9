"""The header of a TIMER archive, and the variants that it can announce. All is big-endian."""

import re
import struct
from dataclasses import dataclass, field, fields
from typing import Any

from pint_jitter.archives.timer.signature import has_a_date
from pint_jitter.common.errors import JitterError

HEADER_BYTES = 1024
PULSAR = 0  # the `obstype` of an observation that has a predictor and an ephemeris
# Bits of `corrected`.
FARADAY_DONE, DEDISPERSED, PHASE_DONE, SIDEBAND_DONE, _CLOCK_DONE = 0x1, 0x10, 0x20, 0x40, 0x1000
_FEED_DONE = 0x8
BASEBAND_MACHINES = ("CPSR", "CPSR2")
# For each `mode` of the correlator: the state, and the number of polarisations.
STATES = {0: ("Intensity", 1), 1: ("PPQQ", 2), 2: ("Coherence", 4), 5: ("Invariant", 1)}
STATES[6] = "Stokes", 4


def _at(offset: int, code: str) -> Any:
    return field(metadata={"offset": offset, "code": code})


@dataclass(frozen=True)
class Header:
    """The fields that timing needs, each with its byte offset and its `struct` code.

    After the header come `backend_bytes` if the `backend` is "baseband", a predictor and an
    ephemeris as text, and the sub-integrations.
    """

    machine: str = _at(64, "8s")
    major_version: float = _at(72, "f")
    minor_version: float = _at(76, "f")
    mjd: int = _at(112, "i")
    pulsar: str = _at(144, "16s")
    ra_rad: float = _at(160, "d")
    dec_rad: float = _at(168, "d")
    dm: float = _at(192, "f")
    turns: int = _at(196, "i")
    nbin: int = _at(208, "i")
    subint_seconds: float = _at(216, "f")
    nsub: int = _at(232, "i")
    nchan: int = _at(248, "i")
    telescope: str = _at(264, "16s")
    predictor_bytes: int = _at(296, "i")
    ephemeris_bytes: int = _at(300, "i")
    centre_mhz: float = _at(336, "d")
    bandwidth_mhz: float = _at(344, "d")
    mode: int = _at(364, "i")
    linear: int = _at(376, "i")
    y_offset_deg: float = _at(484, "f")
    supplement: int = _at(492, "i")
    rm: float = _at(496, "f")
    corrected: int = _at(624, "i")
    calibrated: int = _at(628, "i")
    obstype: int = _at(632, "i")
    has_weights: int = _at(684, "i")
    software: str = _at(692, "128s")
    backend: str = _at(820, "8s")
    backend_bytes: int = _at(828, "I")
    receiver: str = _at(832, "8s")

    @property
    def version(self) -> float:
        return self.major_version + self.minor_version


def parse_header(head: bytes) -> Header:
    if not has_a_date(head, ">"):
        raise _unsupported("that is little-endian", "PSRCHIVE cannot read it either")
    values = []
    for item in fields(Header):
        (value,) = struct.unpack_from(f">{item.metadata['code']}", head, item.metadata["offset"])
        is_text = isinstance(value, bytes)
        values.append(value.partition(b"\0")[0].decode("latin-1").strip() if is_text else value)
    return Header(*values)


def _unsupported(kind: str, remedy: str = "convert it with 'pam -a PSRFITS'") -> JitterError:
    return JitterError(f"is a TIMER archive {kind}, which is not supported; {remedy}")


def refuse_variants(header: Header) -> None:
    """PSRCHIVE mends the clocks or the signs of these, from evidence that we cannot check."""
    machine, mjd = header.machine, header.mjd
    clock_mended = header.corrected == 1 or header.corrected & _CLOCK_DONE
    early_psrdisp = machine in BASEBAND_MACHINES and "psrdisp" in header.software
    early_psrdisp &= header.version < 17.05 and STATES.get(header.mode, ("", 1))[1] == 4
    swapped_size = header.backend == "baseband"
    swapped_size &= 8 <= header.major_version + header.minor_version / 10 < 8.3
    variants = {
        "from the S2 recorder": machine == "S2",
        "from CPSR before August 1999": machine == "CPSR" and mjd < 51401,
        "from the FPTM before October 1994": (
            machine in ("FPTM", "A=Jo") and mjd < 49650 and not clock_mended
        ),
        "of four polarisations from psrdisp before 17.1": early_psrdisp,
        "with a baseband header of version 8": swapped_size,
        "of scintillation data": header.backend == "scint",
        f"with correlator mode {header.mode}": header.mode not in STATES,
    }
    for kind, present in variants.items():
        if present:
            raise _unsupported(kind)
    if header.turns > 1:
        raise _unsupported(f"of {header.turns} turns a profile", "fold it over one")


def has_swapped_receptors(header: Header) -> bool:
    """Still uncorrected. A left-handed feed is a linear one whose Y axis points west."""
    described = header.supplement <= -2 and receiver_name(header) == header.receiver
    left_handed = described and header.linear and abs(header.y_offset_deg) == 180
    return bool(left_handed and not header.corrected & _FEED_DONE)


def receiver_name(header: Header) -> str:
    """Old headers have leftover bytes in its place."""
    return header.receiver if re.fullmatch(r"[\w-]{1,7}", header.receiver, re.A) else "unknown"
