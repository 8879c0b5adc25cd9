"""What a PSRFITS file means when an old header, a back end or another program wrote it.

docs/inputs.md lists each mend of PSRCHIVE's loader, and what is done about it here.
"""

import math
import re
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from pint_jitter.archives.epochs import Epochs
from pint_jitter.archives.predictors import Predictor
from pint_jitter.archives.psrfits.raw import RawTables, number, text
from pint_jitter.common.errors import JitterError
from pint_jitter.common.fitsfile import FitsFile

# TBIN comes from a period at another moment, or without the Doppler shift, which are 1e-3 off at
# most. Bins that span more of a turn than this are the whole of it.
_WHOLE_TURN = 0.99


def header_version(file: FitsFile) -> tuple[int, int] | None:
    """HDRVER, from the card's own text: as numbers, 1.10 would come before 1.9."""
    found = re.match(r"[\s']*(\d{1,9})\.(\d{1,9})", file.primary.raw("HDRVER"))
    return (int(found[1]), int(found[2])) if found else None


def history_leads(file: FitsFile, raw: RawTables) -> bool:
    """Before version 3, processing brought the history up to date, but not the SUBINT header."""
    return bool(raw.history) and (header_version(file) or (3, 0)) < (3, 0)


def ephemeris_text(file: FitsFile) -> str:
    return "\n".join(table.first_column()) if (table := file.tables.get("PSRPARAM")) else ""


def _ephemeris_dm(file: FitsFile) -> float | None:
    """From PSRPARAM's lines of a par file or, failing that table, PSREPHEM's last row."""
    if text := ephemeris_text(file):
        for line in text.splitlines():
            name, value, *_ = [*line.upper().split(), "", ""]
            if name == "DM":
                return number(value.replace("D", "E"))
    elif (table := file.tables.get("PSREPHEM")) and table.rows:
        cells = np.ravel(table.read(("DM",)).get("DM", []))
        return number(cells[-1]) if cells.size else None
    return None


def dispersion_measure(file: FitsFile, raw: RawTables) -> tuple[float, bool]:
    """The DM, and whether it can be believed: a zero must be stated, and not contradicted."""
    header, history = number(raw.subint.get("DM")), number(raw.latest.get("DM"))
    if header and not history_leads(file, raw):
        return header, True
    ephemeris = _ephemeris_dm(file)
    if "PSRPARAM" not in file.tables:
        dm = ephemeris or history or header
    else:
        # A zero in the header may be the user's choice, so the par file does not overrule it.
        dm = history or (ephemeris if header is None else header)
    return dm or 0.0, bool(dm) or (0 in (header, ephemeris) and not ephemeris)


def start_for_early_wbcorr(
    file: FitsFile, raw: RawTables, start: Epochs, predictor: Predictor | None
) -> Epochs:
    """Before header version 1.10, this correlator began folding at the last whole turn."""
    version = header_version(file)
    if text(raw.primary.get("BACKEND")) != "WBCORR" or (version and version >= (1, 10)):
        return start
    if version is None or predictor is None:
        raise JitterError(
            "may be from the early WBCORR, whose start time cannot be mended without "
            f"{'a predictor' if version else 'HDRVER'}; restore it from the original"
        )
    return predictor.moved_to(start, [Fraction(math.floor(predictor.phases(start)[0]))])


def refuse_gated(raw: RawTables, nbin: int, period: float) -> None:
    """Refuse bins that span part of a turn, whether SUBINT or the history says so."""
    covered = nbin * (number(raw.latest.get("TBIN")) or 0) / period
    for place, values in (("SUBINT", raw.subint), ("HISTORY", raw.latest)):
        bins, per_turn = number(values.get("NBIN")) or nbin, number(values.get("NBIN_PRD")) or 0
        if per_turn <= bins:
            continue
        earlier = map(number, np.ravel(raw.history.get("NBIN", [])))
        # Some programs scrunch the bins and leave NBIN_PRD as it was.
        scrunched = per_turn in earlier or (place == "HISTORY" and covered > _WHOLE_TURN)
        stale = scrunched and not per_turn % bins and not 0 < covered < _WHOLE_TURN
        if not stale:
            raise JitterError(
                f"is gated to {bins:g} of {per_turn:g} bins (NBIN_PRD in {place}); fold it over "
                "the whole period"
            )
    if offset := number(raw.subint.get("PHS_OFFS")):
        raise JitterError(
            f"is gated to begin at phase {offset:g} (PHS_OFFS); fold it over the whole period"
        )


def _saved_by_pypulse(file: FitsFile) -> bool:
    """PyPulse misnames the ephemeris's column, and writes SUBINT in a way of its own."""
    if (ephemeris := file.tables.get("PSRPARAM")) and "PSRPARAM" in ephemeris.header.raw("TTYPE1"):
        return True
    table = file.tables["SUBINT"]
    # It copies the primary header whole, but this one without its comments.
    return (
        "/" in file.primary.raw("STT_IMJD")
        and not any("/" in table.header.raw(key) for key in ("NPOL", "NBIN", "POL_TYPE"))
        and table.header.get(f"TUNIT{table.columns['DATA'].number}") == "Jy"
        and table.columns["DAT_FREQ"].code == "E"
    )


def file_notes(file: FitsFile, raw: RawTables) -> Iterator[str]:
    """Reasons to doubt a file's TOAs that it holds too little to settle."""
    if file.has_stray_bytes:
        yield "it has data past its last table, so its header may not count every sub-integration"
    if _saved_by_pypulse(file):
        yield (
            "it was saved by PyPulse, which by default rotates the pulse and keeps the old epochs, "
            "so its TOAs may be WRONG by up to a turn; time the original file"
        )
    if (number(raw.primary.get("STT_SMJD")) or 0) % 1:
        yield "STT_SMJD is not whole; as in pat, its fraction is dropped, and STT_OFFS is used"
