"""The names and flags of tempo2-format lines, made safe for PINT and tempo2 to read back."""

import os
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.output.results import ArchiveTOAs, Columns, Corrections, WholeErrors
from pint_jitter.output.tim.style import ALIASES, RESERVED_FLAGS, TOA_KEYS, TimStyle

# PINT takes a line that begins with any of these, in any case, for a command or a comment.
COMMANDS = (
    *("DITHER", "EFAC", "EMAX", "EMAP", "EMIN", "EQUAD", "FMAX", "FMIN", "INCLUDE", "INFO", "JUMP"),
    *("MODE", "NOSKIP", "PHA1", "PHA2", "PHASE", "SEARCH", "SIGMA", "SIM", "SKIP", "TIME", "TRACK"),
    *("ZAWGT", "FORMAT", "END", "#"),
)
# A release's flags: the group and back end, and the size of the shared error, for an ECORR.
SYSTEM_FLAG, LEVEL_FLAG = "jitsys", "jitlevel"
GROUP_FLAG = "jitgroup"  # where back ends record at once
SCALED_FLAG = "jitcol"  # with a number, in the tim file for tempo2
MODEL_FLAG, OWN_FLAG = "jitmodel", "jitown"
SELECTED_FLAG = "jitsel"  # with a number and a key, on the TOAs that a par file's line is meant for
CUT_FLAG = "cut"  # pint_pal's, whose value says why


class Flag(NamedTuple):
    """A constant `text`, or a printf format for one of `values` on each line.

    Where each line has a row of values, their formats are joined by commas.
    """

    name: str
    text: str
    values: Array | None = None

    def fields(self) -> Iterator[tuple[str, Array]]:
        """Each format with its values."""
        if self.values is not None:
            yield from zip(self.text.split(","), np.atleast_2d(self.values.T), strict=True)


def escaped(name: str) -> str:
    """Spaces and control characters as %XX, which keeps different names different."""
    if name.isprintable():
        return name.replace(" ", "%20")
    return "".join(
        c if c.isprintable() and c != " " else "".join(f"%{byte:02X}" for byte in os.fsencode(c))
        for c in name
    )


def escaped_words(text: str) -> str:
    """The same within each word, so that bytes that are not UTF-8 can be written out again."""
    return re.sub(r"[^\s!-~]+", lambda match: escaped(match[0]), text)


def safe_name(name: str) -> str:
    """Cut lists match names exactly, so ./ goes in front only where a reader needs it."""
    name = escaped(name)
    # tempo2 drops lines that begin with C or I, and one character would be a Princeton site.
    misread = name.upper().startswith(COMMANDS) or name.startswith(("C", "I")) or len(name) == 1
    return f"./{name}" if misread else name


def commented_out(line: str, reason: str) -> str:
    """No program reads it, and a person still can."""
    return f"C {line}" + f" -{CUT_FLAG} {reason}" * (f" -{CUT_FLAG} " not in line)


def duration_of(tobs: str) -> float:
    """In seconds, or zero if a flag of the user's has put something else there."""
    return float(tobs) if re.fullmatch(r"\d{1,9}(\.\d*)?(e[-+]\d\d)?", tobs) else 0.0


@lru_cache(256)
def safe_value(value: str) -> str:
    """One word that cannot be taken for a flag."""
    word = "".join(c if c.isprintable() and c != " " else "_" for c in value.strip()) or "unknown"
    return f"_{word}" if re.match(r"-(?![\d.])", word) else word


def whole_errors(toas: ArchiveTOAs, style: TimStyle) -> WholeErrors | None:
    """Those for the error column, if it is not to have each TOA's own."""
    return toas.whole_errors if style.errors == "whole" and not style.phase_only else None


def error_texts(errors: Array, form: str) -> list[str]:
    """Three decimals as in pat, and more wherever that would leave under two digits."""
    decimals = np.maximum(1 - np.floor(np.log10(errors)), 3).astype(int)
    return list(map(form.__mod__, zip(decimals.tolist(), errors.tolist(), strict=True)))


def line_flags(toas: ArchiveTOAs, style: TimStyle) -> list[Flag]:
    """pat's flags in pat's order, then ours. The user's replace any of the same name."""
    header, columns = toas.header, toas.columns

    def constant(name: str, key: str) -> Flag:
        value = escaped(toas.name) if key == "file" else getattr(header, key)
        return Flag(name, safe_value(value))

    flags = []
    if "IPTA" in style.flags:
        front, back = constant("fe", "rcvr"), constant("be", "backend")
        flags += [front, back, Flag("f", f"{front.text}_{back.text}"), constant("bw", "chan_bw")]
        flags.append(Flag("tobs", "%.5g", columns.duration))
        flags.append(Flag(header.template_flag, safe_value(escaped(header.template))))
        flags += [Flag("gof", "%.3g", columns.gof)] if header.has_gof else []
        flags.append(constant("nbin", "nbin"))
        flags += [constant("nch", "nch")] if header.nch else []
    flags += _dm_flags(columns) if header.dm_frame else []
    letters = {"i": "backend", "r": "rcvr", "c": "nchan", "s": "nsubint"}
    flags += [constant(letter, key) for letter, key in letters.items() if letter in style.flags]
    for key in style.keys:
        if key in TOA_KEYS:
            column, text = TOA_KEYS[key]
            flags.append(Flag(key, text, getattr(columns, column)))
        else:
            name = f"ar_{key}" if key in RESERVED_FLAGS else key
            flags.append(constant(name, ALIASES.get(key, key)))
    flags += [constant("o", "observer")] if "o" in style.flags else []
    given = {name.lower() for name, _ in style.extra}
    flags = [flag for flag in flags if flag.name.lower() not in given]
    flags += [Flag(name, value) for name, value in style.extra]
    flags += _jitter_flags(toas, toas.corrections) if toas.corrections else []
    if whole_errors(toas, style):
        flags.append(Flag(OWN_FLAG, "%s", np.array(error_texts(columns.error_us, "%.*f"))))
    return flags


def _dm_flags(columns: Columns) -> list[Flag]:
    """pat's seven digits, and more wherever those would not resolve a tenth of the error."""
    decimals = 1 - np.floor(np.log10(columns.dm_error))
    digits = np.maximum(decimals + np.floor(np.log10(np.abs(columns.dm) + 1e-300)) + 1, 7)
    texts = [f"{dm:.{count:.0f}g}" for dm, count in zip(columns.dm, digits, strict=True)]
    return [Flag("pp_dm", "%s", np.array(texts)), Flag("pp_dme", "%.7g", columns.dm_error)]


def _list_flags(stem: str, form: str, size: int, values: Array) -> list[Flag]:
    """-stem1, -stem2 and so on, each with `size` numbers, which fill what tempo2 holds."""
    pieces = (values[:, first : first + size] for first in range(0, values.shape[1], size))
    return [
        Flag(f"{stem}{number}", ",".join([form] * piece.shape[1]), piece)
        for number, piece in enumerate(pieces, 1)
    ]


def _jitter_flags(toas: ArchiveTOAs, corrections: Corrections) -> list[Flag]:
    header, columns = toas.header, toas.columns
    flags = [
        Flag("jitalg", "%s", np.where(corrections.trusted, header.algorithm, "FDM")),
        Flag(MODEL_FLAG, header.model),
        Flag("jitcorr", "%.5f", corrections.jitcorr_us),
        Flag("jiterr", "%.5g", corrections.jiterr_us),
        Flag("jitmisfit", "%.1f", corrections.misfit),
        Flag("jitsub", f"{header.observation}.%d", columns.subint),
    ]
    if len(toas) and corrections.jitobs[0]:
        flags.append(Flag("jitobserr", "%.5g", corrections.jitobserr_us))
        flags += [Flag("jitobsown", "%.5g", own)] if (own := corrections.jitobsown_us).any() else []
        flags.append(Flag("jitobs", "%s", corrections.jitobs))
    for stem in ("jitchrom", "jitobschrom"):
        # To a picosecond, three numbers always fit.
        if (errors := getattr(corrections, f"{stem}_us").round(6) + 0.0).any():
            flags += _list_flags(stem, "%.4g", 3, errors)
    flags += _list_flags("jitcov", "%.5g", 2, corrections.jitcov_us)
    for number, rows in enumerate(corrections.jitsine.swapaxes(0, 1), 1):
        flags.append(Flag(f"jitsine{number}", "%.9g,%.3g,%.4g", rows))
    bands = [Flag("jitband", "%d", corrections.band), Flag("jitrho", header.band_correlation)]
    return flags + (bands if header.band_correlation else [])
