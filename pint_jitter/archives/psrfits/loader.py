"""Turn the raw tables of a fold-mode PSRFITS file into an Archive, by PSRCHIVE's rules."""

import math
from dataclasses import replace

import numpy as np

from pint_jitter.archives.archive import (
    MAX_BINS,
    MAX_CHANNELS,
    MAX_PROFILES,
    MIN_BINS,
    Archive,
    Source,
)
from pint_jitter.archives.epochs import DAY, Epochs
from pint_jitter.archives.predictors import (
    Predictor,
    fraction_of_turn,
    parse_polyco,
    parse_t2predict,
)
from pint_jitter.archives.psrfits import quirks
from pint_jitter.archives.psrfits.labels import header_labels, polarisation_state, rotation_measure
from pint_jitter.archives.psrfits.pypulse_reader import read_with_pypulse
from pint_jitter.archives.psrfits.raw import RawTables, Rows, number, read_direct, read_rows, text
from pint_jitter.archives.psrfits.samples import Samples
from pint_jitter.archives.psrfits.stokes import hand_notes, stokes_matrix
from pint_jitter.archives.spectra import make_reader
from pint_jitter.common.arrays import Array
from pint_jitter.common.binary import BinaryFile
from pint_jitter.common.errors import JitterError
from pint_jitter.common.fitsfile import FitsFile

_SIZES = {"NPOL": (1, 16), "NCHAN": (1, MAX_CHANNELS), "NBIN": (MIN_BINS, MAX_BINS)}
_CALIBRATORS = {"CAL", "LEVCAL", "FOF", "FON", "PCM"}


def load_psrfits(
    binary: BinaryFile, source: Source, *, reader: str, total: bool, npol: int, timed: bool
) -> Archive:
    file = FitsFile(binary)
    _check_kind(file, timed=timed)
    raw = (read_with_pypulse(file) if reader == "pypulse" else None) or read_direct(file)
    return _archive(source, file, raw, total=total, npol=npol, timed=timed)


def _check_kind(file: FitsFile, *, timed: bool) -> None:
    mode = text(file.primary.get("OBS_MODE")).upper()
    if mode in ("SEARCH", "SRCH"):
        raise JitterError("holds search-mode data; fold it first, for instance with dspsr")
    # Templates are often made by overwriting the samples of whichever archive is at hand.
    if mode in _CALIBRATORS and (timed or mode == "PCM"):
        raise JitterError(f"is a calibrator (OBS_MODE = {mode}), not a pulsar; leave it out")
    table = file.tables.get("SUBINT")
    if table is None:
        raise JitterError("has no SUBINT table, so it is cut short or not a folded archive")
    if not table.rows:
        raise JitterError("has no sub-integrations; leave it out")
    if (order := text(table.header.get("INT_TYPE"))) not in ("", "TIME"):
        raise JitterError(f"is ordered by {order}, not by time; use the archive it was made from")
    for name in ("DATA", "DAT_FREQ", "DAT_WTS"):
        if name not in table.columns:
            raise file.damaged(f"the SUBINT table has no {name} column")
    if table.rows * table.columns["DAT_WTS"].count > MAX_PROFILES:
        raise JitterError(f"has over {MAX_PROFILES} profiles; split it with psrsplit")


def _dimensions(raw: RawTables, *, old: bool) -> tuple[int, int, int]:
    sizes = []
    for key, (low, high) in _SIZES.items():
        header = raw.subint.get(key, raw.subint.get("NCH_FILE") if key == "NCHAN" else None)
        options = [number(header), number(raw.latest.get(key))][:: -1 if old else 1]
        value = next((option for option in options if option is not None), None)
        if value is None:
            raise JitterError(f"its header gives no {key}; restore it from the original")
        if not low <= value <= high or value % 1:
            raise JitterError(f"has {key} = {value:g}, outside the supported {low} to {high}")
        sizes.append(int(value))
    return sizes[0], sizes[1], sizes[2]


def _start(raw: RawTables) -> Epochs:
    values = [number(raw.primary.get(key)) for key in ("STT_IMJD", "STT_SMJD", "STT_OFFS")]
    day, second, offset = values
    if day is None or second is None or offset is None:
        key = ("STT_IMJD", "STT_SMJD", "STT_OFFS")[values.index(None)]
        raise JitterError(f"has no start time ({key} is unset); restore it from the original")
    if not (0 < day < 1e5 and abs(second) < 1e9 and abs(offset) < 1e9):
        raise JitterError(f"has an impossible start time (MJD {day:g}); restore it")
    days, seconds = divmod(int(second) + math.floor(offset), DAY)
    return Epochs(np.array([int(day) + days]), np.array([seconds + offset % 1]))


def _timing(file: FitsFile, raw: RawTables, rows: Rows) -> tuple[Epochs, Array, Predictor | None]:
    """The time at which bin 0 of each sub-integration begins, and its folding period."""
    start = _start(raw)
    if not np.all(np.abs(rows.offs_sub) < 1e10):
        raise JitterError("its OFFS_SUB column is missing or damaged; restore it from the original")
    predictor = parse_polyco(raw.polyco) or parse_t2predict(raw.t2predict)
    start = quirks.start_for_early_wbcorr(file, raw, start, predictor)
    epochs = start.plus(rows.offs_sub)
    if predictor is None:
        if not np.all((rows.period > 1e-6) & (rows.period < 1e6)):
            raise JitterError(
                "has no predictor and no PERIOD, so its period is unknown; install an ephemeris "
                "with 'pam -E'"
            )
        return epochs, rows.period, None
    periods = predictor.periods(epochs)
    if (convention := text(raw.subint.get("EPOCHS"))) != "VALID":
        zero = 0 if convention == "MIDTIME" else predictor.phases(start)[0]
        late = np.array([fraction_of_turn(phase - zero) for phase in predictor.phases(epochs)])
        epochs = epochs.plus(-late * periods * (rows.tsubint != 0))
    return epochs, periods, predictor


def _band(raw: RawTables, nchan: int, *, old: bool) -> tuple[float, float]:
    """The centre frequency and bandwidth, from the first place that sets each."""
    last = raw.latest
    legacy = "Jod" in text(raw.primary.get("BACKEND"))
    order = -1 if legacy else 1
    centres = [number(raw.primary.get("OBSFREQ")), number(last.get("CTR_FREQ"))][::order]
    history_width = (number(last.get("NCHAN")) or 0) * (number(last.get("CHAN_BW")) or 0)
    widths = [number(raw.primary.get("OBSBW")), history_width][::order]
    if not old:
        centres.insert(0, number(raw.subint.get("REFFREQ")))
        widths.insert(0, nchan * (number(raw.subint.get("CHAN_BW")) or 0))
    return next(filter(None, centres), 0.0), next(filter(None, widths), 0.0)


def _finite(values: Array) -> Array:
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, 0.0)


def _with_faraday_rotation(archive: Archive, raw: RawTables, rows: Rows) -> Archive:
    rm = rotation_measure(raw) * (number(raw.latest.get("RM_CORR")) != 1)
    extra = _finite(rows.aux_rm)
    needed = extra.any() and number(raw.latest.get("AUX_RM_C")) != 1
    notes = archive.notes + (hand_notes(raw) if rm and archive.nchan > 1 else ())
    return replace(archive, rm=rm, extra_rm=extra if needed else None, notes=notes)


def _archive(
    source: Source, file: FitsFile, raw: RawTables, *, total: bool, npol: int, timed: bool
) -> Archive:
    table, last, old = file.tables["SUBINT"], raw.latest, quirks.history_leads(file, raw)
    stored, nchan, nbin = _dimensions(raw, old=old)
    kinds = [text(raw.subint.get("POL_TYPE")), text(last.get("POL_TYPE"))][:: -1 if old else 1]
    state, state_notes = polarisation_state(kinds[0] or kinds[1], stored)
    summed = 2 if total and state in ("Coherence", "PPQQ") else 1
    centre, bandwidth = _band(raw, nchan, old=old)
    matrix = stokes_matrix(file, raw, state, stored, bandwidth) if npol > 1 else None
    samples = Samples(table, stored, nchan, nbin)
    rows = read_rows(table, nchan)
    frequencies, weights = rows.dat_freq, rows.dat_wts
    if source.weights is not None:
        if source.weights.size != weights.size:
            raise JitterError("the object's weights do not match the file's channels")
        weights = source.weights.reshape(weights.shape)
    weights = np.abs(_finite(weights))

    if (placeholders := (frequencies == 1).all(1)).any():  # as early writers left them
        frequencies[placeholders] = centre + bandwidth * ((np.arange(nchan) + 0.5) / nchan - 0.5)
    if weights[~(plausible := np.abs(frequencies) < 1e12)].any():
        raise JitterError("its DAT_FREQ column is damaged; restore it from the original")
    frequencies[~plausible] = centre
    dedispersed = number(last.get("DEDISP")) == 1
    if timed and dedispersed and not centre:
        raise JitterError("is dedispersed to an unknown frequency; set it with 'psredit -c freq='")
    try:
        epochs, periods, predictor = _timing(file, raw, rows)
    except JitterError:
        if timed:
            raise
        epochs = Epochs(np.zeros(table.rows, np.int64), np.zeros(table.rows))
        periods, predictor = np.where(rows.period > 0, rows.period, np.nan), None
    quirks.refuse_gated(raw, nbin, periods[0])
    delay = number(raw.primary.get("BE_DELAY")) or 0.0
    if abs(delay) > 1e9:
        raise JitterError(f"has an impossible BE_DELAY of {delay:g} s; restore it")

    # A template of one channel only sets the zero point, wherever its pulse was moved to.
    file_notes = quirks.file_notes(file, raw) if timed or nchan > 1 else ()
    dm, dm_known = quirks.dispersion_measure(file, raw)
    channels = raw.history.get("NCHAN")
    aux_corrected = number(last.get("AUX_DM_C")) == 1
    archive = Archive(
        labels=header_labels(raw, rows.par_ang, state, stored, total=total),
        nbin=nbin,
        centre_mhz=centre or float(frequencies.mean()),
        bandwidth_mhz=bandwidth,
        dm=dm,
        dm_known=dm_known,
        dedispersed=dedispersed,
        backend_delay=delay,
        ephemeris=quirks.ephemeris_text(file),
        original_channels=int(number(np.ravel(channels)[0]) or 0) if channels is not None else None,
        predictor=predictor,
        epochs=epochs,
        periods=periods,
        durations=_finite(rows.tsubint),
        extra_dm=np.zeros(table.rows) if aux_corrected else _finite(rows.aux_dm),
        frequencies_mhz=frequencies,
        weights=weights,
        read=make_reader(samples.stored, summed, matrix),
        notes=(*file_notes, *(state_notes if total else ())),
    )
    return _with_faraday_rotation(replace(archive, npol=npol), raw, rows) if npol > 1 else archive
