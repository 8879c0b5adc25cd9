"""Turn a TIMER archive into an Archive, by PSRCHIVE's rules."""

import math

import numpy as np

from pint_jitter.archives.archive import (
    MAX_BINS,
    MAX_CHANNELS,
    MAX_PROFILES,
    MIN_BINS,
    Archive,
    Labels,
)
from pint_jitter.archives.epochs import DAY, Epochs
from pint_jitter.archives.polarisation import SWAPPED_RECEPTORS, needs_four, to_stokes
from pint_jitter.archives.predictors import Predictor, parse_predictor_text
from pint_jitter.archives.spectra import make_reader
from pint_jitter.archives.timer import header as timer
from pint_jitter.archives.timer.header import Header
from pint_jitter.archives.timer.subints import Subints
from pint_jitter.common.arrays import Array
from pint_jitter.common.binary import BinaryFile
from pint_jitter.common.errors import JitterError

_MAX_PREDICTOR_BYTES = 2**24  # thousands of blocks; a day's has a few dozen
_UNSET_RM = -100_000
# Orbits change a period by up to 0.2%, but the predictor knows that too.
_SAME_PERIOD = 1e-4


def _check_header(file: BinaryFile, header: Header) -> None:
    limits = {
        "number of bins": (header.nbin, MIN_BINS, MAX_BINS),
        "number of channels": (header.nchan, 1, MAX_CHANNELS),
        "number of profiles": (header.nsub * header.nchan, 0, MAX_PROFILES),
        "predictor's size": (header.predictor_bytes, -1, _MAX_PREDICTOR_BYTES),
        "ephemeris's size": (header.ephemeris_bytes, -1, math.inf),
        "frequency": (header.centre_mhz, -1e12, 1e12),
        "bandwidth": (header.bandwidth_mhz, -1e12, 1e12),
        "DM": (header.dm, -1e6, 1e6),
        "RM": (header.rm, -1e9, 1e9),
    }
    for name, (value, low, high) in limits.items():
        if not low <= value <= high:
            raise file.damaged(f"its TIMER header gives {value:g} as the {name}")
    if not header.nsub:
        raise JitterError("has no sub-integrations; leave it out")


def _sexagesimal(value: float, decimals: int) -> str:
    minutes, seconds = divmod(round(abs(value) * 3600, decimals), 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:0{3 + decimals}.{decimals}f}"


def _labels(header: Header, parang: float, rm: float, *, total: bool) -> Labels:
    state, npol = timer.STATES[header.mode]
    if total:  # pat keeps four polarisations as Stokes parameters, and sums two.
        state, npol = ("Stokes", 4) if npol == 4 else ("Intensity", 1)
    ra, dec, coord = math.degrees(header.ra_rad) / 15, math.degrees(header.dec_rad), ""
    if abs(ra) <= 24 and abs(dec) <= 90:
        coord = _sexagesimal(ra % 24, 3) + "+-"[dec < 0] + _sexagesimal(dec, 2)
    site = next(iter(header.telescope.split()), "")
    scales = {0x8: "Jansky", 0x4: "ReferenceFluxDensity"}
    return Labels(
        name=header.pulsar,
        telescope=header.telescope,
        site=site,
        rcvr=timer.receiver_name(header),
        backend=header.machine,
        type="Pulsar" if header.obstype == timer.PULSAR else "Unknown",
        coord=coord,
        npol=str(npol),
        state=state,
        scale=next((n for bit, n in scales.items() if header.calibrated & bit), "FluxDensity"),
        rm=f"{rm:.15g}",
        rmc=str(header.corrected & timer.FARADAY_DONE),
        polc=str(int(bool(header.calibrated & 0x2))),
        parang=f"{(parang + 180) % 360 - 180:g}",
    )


def _stokes_matrix(header: Header) -> Array:
    state, npol = timer.STATES[header.mode]
    if npol != 4:
        raise needs_four(npol)
    conjugate = header.bandwidth_mhz < 0 and not header.corrected & timer.SIDEBAND_DONE
    if header.machine in timer.BASEBAND_MACHINES:  # Later versions corrected it, and did not say.
        conjugate &= header.version < 18.05
    else:
        conjugate &= not header.corrected & timer.PHASE_DONE
    return to_stokes(state, circular=not header.linear, conjugate=conjugate)


def _timing(file: BinaryFile, rows: Array, text: bytes) -> tuple[Epochs, Array, Predictor | None]:
    """Each sub-integration has its own epoch and period, which the predictor only checks."""
    days, fractions, periods = rows["day"], rows["fraction"], rows["period"].astype(float)
    if not np.all((days > 0) & (days < 1e5) & (np.abs(fractions) <= 2)):
        raise file.damaged("a sub-integration has an impossible epoch")
    if not np.all((periods > 1e-6) & (periods < 1e6)):
        raise file.damaged("a sub-integration has an impossible period")
    epochs = Epochs(days.astype(np.int64), np.zeros(len(rows))).plus(fractions * DAY)
    predictor = parse_predictor_text(text.decode("latin-1").replace("\0", ""))
    if predictor and np.any(np.abs(predictor.periods(epochs) / periods - 1) > _SAME_PERIOD):
        raise JitterError("its folding period is not its predictor's; replace that with 'pam -E'")
    return epochs, periods, predictor


@np.errstate(invalid="ignore")  # Damaged bytes can be signalling NaNs.
def load_timer(file: BinaryFile, *, total: bool, npol: int, timed: bool) -> Archive:
    size = file.unpack()
    if size < timer.HEADER_BYTES:
        raise file.cut_short()
    header = timer.parse_header(file.head)
    timer.refuse_variants(header)
    if timed and header.obstype != timer.PULSAR:
        raise JitterError(f"is a calibrator (obstype {header.obstype}), not a pulsar; leave it out")
    _check_header(file, header)

    start = timer.HEADER_BYTES + header.backend_bytes * (header.backend == "baseband")
    texts = header.predictor_bytes, header.ephemeris_bytes
    predictor_bytes, ephemeris_bytes = (max(n, 0) * (header.obstype == timer.PULSAR) for n in texts)
    subints = Subints(file, header, start + predictor_bytes + ephemeris_bytes)
    if subints.end > size:
        raise file.cut_short()
    # Without records to check, only the size shows that the header describes the samples.
    if subints.end < size and not header.has_weights:
        raise file.damaged("it is longer than its TIMER header says")
    rows, (frequencies, weights) = subints.headers(), subints.channels()
    weights = np.where(np.isfinite(weights), np.abs(weights), 0.0)
    if not np.all(np.abs(frequencies[weights != 0]) < 1e12):
        raise file.damaged("a profile has an impossible frequency")
    try:
        epochs, periods, predictor = _timing(file, rows, file.read(start, predictor_bytes))
    except JitterError:
        if timed:
            raise
        epochs = Epochs(np.zeros(len(rows), np.int64), np.zeros(len(rows)))
        periods, predictor = np.where(rows["period"] > 0, rows["period"], np.nan), None

    rm = header.rm * (header.rm != _UNSET_RM)
    durations = np.where(rows["version"] < 1.05, header.subint_seconds, rows["duration"])
    summed = 2 if total and timer.STATES[header.mode][0] in ("Coherence", "PPQQ") else 1
    longer = "it has data past its last sub-integration, so its header may not count them all"
    rm_left = rm if npol > 1 and not header.corrected & timer.FARADAY_DONE else 0.0
    swapped = bool(rm_left) and header.nchan > 1 and timer.has_swapped_receptors(header)
    return Archive(
        labels=_labels(header, float(rows["parang"][len(rows) // 2]), rm, total=total),
        nbin=header.nbin,
        npol=npol,
        centre_mhz=header.centre_mhz,
        bandwidth_mhz=header.bandwidth_mhz,
        dm=header.dm,
        dm_known=bool(header.dm),
        dedispersed=bool(header.corrected & timer.DEDISPERSED),
        rm=rm_left,
        predictor=predictor,
        ephemeris=file.read(start + predictor_bytes, ephemeris_bytes).decode(errors="replace"),
        epochs=epochs,
        periods=periods,
        durations=np.nan_to_num(durations, posinf=0, neginf=0),
        extra_dm=np.zeros(header.nsub),
        frequencies_mhz=np.where(np.abs(frequencies) < 1e12, frequencies, header.centre_mhz),
        weights=weights,
        read=make_reader(subints.stored, summed, _stokes_matrix(header) if npol > 1 else None),
        notes=(longer,) * (subints.end < size) + (SWAPPED_RECEPTORS,) * swapped,
    )
