"""Write a PSRFITS archive that PSRCHIVE and PyPulse read."""

import os
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from astropy.io import fits

from pint_jitter.archives.archive import Archive
from pint_jitter.common.arrays import Array
from pint_jitter.common.atomic import replacing
from pint_jitter.common.fitsfile import BLOCK


def _ascii(text: str, most: int | None = 60) -> str:
    return "".join(c if " " <= c <= "~" else "_" for c in text)[:most]


@lru_cache
def _column_cards(row: np.dtype[Any], name: str) -> str:
    """Astropy takes longer to describe a table than a small archive takes to simulate."""
    return fits.BinTableHDU(np.zeros(0, row), name=name).header.tostring()


def _header(rows: Array, name: str, cards: Mapping[str, Any]) -> bytes:
    header = fits.Header.fromstring(_column_cards(rows.dtype, name))
    header.update({"NAXIS2": len(rows), **cards})
    return header.tostring().encode("ascii")


def _one_row(name: str, values: Mapping[str, Any]) -> bytes:
    cells = [np.asarray(v.encode().ljust(8) if isinstance(v, str) else v) for v in values.values()]
    kinds = [(k, c.dtype.newbyteorder(">"), c.shape) for k, c in zip(values, cells, strict=True)]
    row = np.array([tuple(cells)], kinds)
    return _header(row, name, {}) + row.tobytes() + bytes(-row.nbytes % BLOCK)


def _primary(archive: Archive, second: int, cards: Mapping[str, Any]) -> bytes:
    labels = archive.labels
    header = fits.PrimaryHDU().header
    header.update(
        EXTEND=True,
        HDRVER="6.1",
        FITSTYPE="PSRFITS",
        OBSERVER=_ascii(labels.observer),
        PROJID=_ascii(labels.projid),
        TELESCOP=_ascii(labels.site),
        FRONTEND=_ascii(labels.rcvr),
        NRCVR=2,
        FD_POLN="LIN",
        FD_HAND=1,
        BE_PHASE=1,
        BE_DCC=1,
        BACKEND=_ascii(labels.backend),
        BE_DELAY=archive.backend_delay,
        OBS_MODE="PSR",
        OBSFREQ=archive.centre_mhz,
        OBSBW=archive.bandwidth_mhz,
        OBSNCHAN=archive.nchan,
        SRC_NAME=_ascii(labels.name),
        COORD_MD="J2000",
        RA="00:00:00.000",
        DEC="+00:00:00.000",
        STT_IMJD=int(archive.epochs.days[0]),
        STT_SMJD=second,
        STT_OFFS=0.0,
        STT_LST=0.0,
    )
    header.update({key: _ascii(v, None) if isinstance(v, str) else v for key, v in cards.items()})
    return header.tostring().encode("ascii")


def write_archive(
    path: str | os.PathLike[str],
    archive: Archive,
    blocks: Iterable[Array],
    keywords: Mapping[str, Any] | None = None,
) -> None:
    """Write `archive`'s description with `blocks` (rows, channels, npol, bins) as its samples.

    Periods go in the PERIOD column, with no predictor. `keywords` go in the primary header.
    """
    nchan, npol, nbin = archive.nchan, archive.npol, archive.nbin
    row = np.dtype(
        [(name, ">f8") for name in ("TSUBINT", "OFFS_SUB", "PERIOD")]
        + [("DAT_FREQ", ">f8", (nchan,)), ("DAT_WTS", ">f4", (nchan,))]
        + [(name, ">f4", (npol * nchan,)) for name in ("DAT_OFFS", "DAT_SCL")]
        + [("DATA", ">i2", (npol, nchan, nbin))]
    )
    second = int(archive.epochs.seconds[0])
    offsets = (archive.epochs.days - archive.epochs.days[0]) * 86400.0
    offsets += archive.epochs.seconds - second
    kind = "IQUV" if npol > 1 else "INTEN"
    shape = {"NPOL": npol, "NCHAN": nchan, "NBIN": nbin, "POL_TYPE": kind, "DM": archive.dm}
    shape |= {"CHAN_BW": archive.bandwidth_mhz / nchan, "TBIN": float(archive.periods[0]) / nbin}
    shape |= {"RM": archive.rm, "NBIN_PRD": nbin, "SCALE": "FluxDen"}
    history = {"DATE_PRO": "UNSET", "PROC_CMD": "pint-jitter", "NSUB": archive.nsub, **shape}
    history |= {"CTR_FREQ": archive.centre_mhz, "REF_FREQ": archive.centre_mhz, "CAL_MTHD": "NONE"}
    # Stokes parameters are written in the sky's frame, so nothing is left to correct but the RM.
    history |= dict.fromkeys(("PR_CORR", "FD_CORR", "BE_CORR"), int(npol > 1)) | {"RM_CORR": 0}
    history["DEDISP"] = int(archive.dedispersed)
    cards = {"NAXIS2": archive.nsub, "EPOCHS": "VALID", "INT_TYPE": "TIME", "INT_UNIT": "SEC"}
    cards |= {"REFFREQ": archive.centre_mhz, "NSBLK": 1, **shape}
    with replacing(path) as file:
        file.write(_primary(archive, second, keywords or {}) + _one_row("HISTORY", history))
        file.write(_header(np.zeros(0, row), "SUBINT", cards))
        done = 0
        for block in blocks:
            profiles = block.swapaxes(1, 2).reshape(len(block), npol * nchan, nbin)
            rows, span = np.zeros(len(profiles), row), slice(done, done + len(profiles))
            rows["TSUBINT"], rows["OFFS_SUB"] = archive.durations[span], offsets[span]
            rows["PERIOD"], rows["DAT_FREQ"] = archive.periods[span], archive.frequencies_mhz[span]
            rows["DAT_WTS"] = archive.weights[span]
            low, high = profiles.min(-1), profiles.max(-1)
            rows["DAT_OFFS"] = (high + low) / 2
            rows["DAT_SCL"] = np.where(high > low, (high - low) / 65000, 1.0)
            steps = (profiles - rows["DAT_OFFS"][..., None]) / rows["DAT_SCL"][..., None]
            rows["DATA"] = np.rint(steps).clip(-32767, 32767).reshape(-1, npol, nchan, nbin)
            file.write(rows.tobytes())
            done += len(profiles)
        file.write(bytes(-done * row.itemsize % BLOCK))
