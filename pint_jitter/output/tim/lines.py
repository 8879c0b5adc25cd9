"""Lines of a tim file, in pat's formats."""

import re
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.output.results import ArchiveTOAs
from pint_jitter.output.tim.flags import (
    Flag,
    error_texts,
    line_flags,
    safe_name,
    safe_value,
    whole_errors,
)
from pint_jitter.output.tim.sites import Site, find_site
from pint_jitter.output.tim.style import RESERVED_FLAGS, TimStyle

_MANY_LINES = 32
# Its MAX_FLAGS and MAX_FLAG_LEN, each less one; its MAX_FILELEN; and its line, less the newline.
TEMPO2_FLAGS, _TEMPO2_VALUE, _TEMPO2_NAME, TEMPO2_LINE = 39, 31, 500, 998
_LONGEST_NUMBER = 32  # that a flag of ours holds
# Flags that are more than labels to a reader, from tempo2's and PINT's source.
ACTIVE_FLAGS = {
    "dm": "tempo2 uses its value in place of the timing model's DM",
    "dmo": "tempo2 adds its value to the DM",
    "dme": "tempo2 takes it for the error of a DM",
    **dict.fromkeys(("addsat", "radd"), "tempo2 adds its value to the TOA or residual"),
    "to": "tempo2 and PINT add its value to the TOA",
    "padd": "tempo2 and PINT add its value to the phase",
    "phase": "PINT adds its value to the phase",
    "pn": "tempo2 and PINT take it for the pulse number",
    "pnadd": "tempo2 adds its value to the pulse number",
    **{f"tel{axis}": "tempo2 and PINT can take it for the site's position" for axis in "xyz"},
    "clkcorr": "PINT then applies no clock corrections",
    **dict.fromkeys(("jump", "tim_jump"), "PINT takes it for a JUMP"),
    **dict.fromkeys(("pp_dm", "pp_dme"), "PINT takes these for wideband TOAs"),
}
_MOSTLY_SLOW = (
    "the shape changes slowly or periodically, so the error column is enlarged until the timing "
    "terms that follow it are safe. Others get errors that are far too large, unless the fit has "
    "JITSCALE or is of a release"
)


def preamble(style: TimStyle) -> str:
    return "FORMAT 1\n" if style.format == "tempo2" else ""


def mjd_parts(days: Array, seconds: Array, digits: int) -> tuple[Array, Array]:
    """Whole days and decimals, as integers."""
    ticks = np.rint(seconds / 86400 * 10**digits).astype(np.int64)
    carried, decimals = np.divmod(ticks, 10**digits)
    return days + carried, decimals


def _fill(template: str, *columns: Array) -> str:
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return "".join(map(str.__mod__, repeat(template), rows))


def _literal(text: str) -> str:
    return text.replace("%", "%%")


def _texts(form: str, values: Array) -> str | list[str]:
    """One for each line, or one for all. Most values repeat, in a sub-integration or throughout."""
    if len(values) < _MANY_LINES:
        return [form % value for value in values.tolist()]
    changes = np.append(True, values[1:] != values[:-1])
    distinct = values[changes].tolist()
    texts = ("\n".join([form] * len(distinct)) % tuple(distinct)).split("\n")
    if len(texts) == 1:
        return texts[0]
    return texts if changes.all() else np.array(texts, object)[changes.cumsum() - 1].tolist()


def _join_lines(pieces: list[str | list[str]], count: int) -> str:
    """One format for the whole line would take twice as long."""
    columns, constant = [], ""
    for piece in pieces:
        if isinstance(piece, str):
            constant += piece
        else:
            columns += [[constant] * count, piece] if constant else [piece]
            constant = ""
    columns.append([constant + "\n"] * count)
    words = [""] * (count * len(columns))
    for place, column in enumerate(columns):
        words[place :: len(columns)] = column
    return "".join(words)


def _site(toas: ArchiveTOAs) -> Site:
    return find_site(toas.header.telescope, toas.header.backend)


def site_code(toas: ArchiveTOAs) -> str:
    return safe_value(_site(toas).code)


def _tempo2(toas: ArchiveTOAs, style: TimStyle) -> str:
    columns = toas.columns
    days, decimals = mjd_parts(columns.mjd_day, columns.mjd_seconds, 15)
    pieces = [safe_name(toas.name), _texts(" %8.6f ", columns.frequency_mhz)]
    pieces += [_texts("%d.", days), _texts("%015d ", decimals)]
    errors = whole.errors_us if (whole := whole_errors(toas, style)) else columns.error_us
    pieces += [error_texts(errors, "%7.*f"), f"  {site_code(toas)} "]
    for flag in line_flags(toas, style):
        pieces.append(f" -{flag.name} ")
        pieces += [flag.text] if flag.values is None else []
        for number, (form, values) in enumerate(flag.fields()):
            pieces.append(_texts("," * bool(number) + form, values))
    return _join_lines(pieces, len(toas))


def _shared_errors(toas: ArchiveTOAs) -> Array:
    return toas.corrections.shared_errors_us if toas.corrections else np.zeros(len(toas))


def _total_errors(toas: ArchiveTOAs, style: TimStyle) -> Array:
    """Formats without flags have nowhere else for the errors that TOAs share."""
    if whole := whole_errors(toas, style):
        return whole.errors_us
    return np.hypot(toas.columns.error_us, _shared_errors(toas))


def _phases(toas: ArchiveTOAs, style: TimStyle) -> str:
    columns, errors = toas.columns, _total_errors(toas, style)
    shifts, period_us = columns.shift, 1e6 * columns.period
    return _fill(
        f"{_literal(safe_name(toas.name))} %d %d %g %g <-turns::microsec-> %d.%016d0000 %g %g\n",
        *(columns.subint, columns.chan, shifts, errors / period_us),
        *mjd_parts(columns.epoch_day, columns.epoch_seconds, 16),
        *(shifts * period_us, errors),
    )


def _fixed_columns(toas: ArchiveTOAs, style: TimStyle) -> str:
    columns, site = toas.columns, _site(toas).character
    frequencies, errors = columns.frequency_mhz, _total_errors(toas, style)
    if style.format == "princeton":
        # pat cuts the MJD short here, where elsewhere it rounds.
        days, decimals = mjd_parts(columns.mjd_day, columns.mjd_seconds, 16)
        template = f"{site}{'':14}%9.3f %d.%013d %8.3f{'':17}0.00000\n"
        return _fill(template, frequencies, days, decimals // 1000, np.maximum(errors, 0.001))
    name = _literal(safe_name(toas.name).removeprefix("./" * (not toas.name.startswith("./"))))
    return _fill(
        f" %-24.24s %8.8s  %d.%013d    0.00 %7.2f        {site}\n",
        np.array(_fill(f"{name} %d %d\n", columns.subint, columns.chan).splitlines()),
        np.char.mod("%8.7f", frequencies),
        *mjd_parts(columns.mjd_day, columns.mjd_seconds, 13),
        np.maximum(errors, 0.01),
    )


def format_toas(toas: ArchiveTOAs, style: TimStyle) -> str:
    if not len(toas):
        return ""
    if style.phase_only:
        return _phases(toas, style)
    return _tempo2(toas, style) if style.format == "tempo2" else _fixed_columns(toas, style)


def style_notes(style: TimStyle) -> Iterator[str]:
    if not style.has_flags and (style.flags or style.keys or style.extra):
        yield "format flags, -C and -X have no place in this format; add -f tempo2 to write them"
    for key in style.keys:
        if key in RESERVED_FLAGS and style.has_flags:
            yield f"PINT refuses the flag -{key}, so it is written as -ar_{key}"
    for name in (*style.keys, *(name for name, _ in style.extra)):
        if name.lower() in ACTIVE_FLAGS and style.has_flags:
            yield f"the flag -{name} is not only a label: {ACTIVE_FLAGS[name.lower()]}"


def _tempo2_notes(toas: ArchiveTOAs, style: TimStyle, flags: list[Flag]) -> Iterator[str]:
    """Its limits are in bytes. It takes any hyphen before a non-digit for the start of a flag."""
    name = safe_name(toas.name)
    hyphen = re.search(r"-(?!\d)(.*)", name)
    if (count := len(flags) + bool(hyphen)) > TEMPO2_FLAGS:
        counted = ", counting a hyphen in the file's name" * bool(hyphen)
        yield f"tempo2 holds only {TEMPO2_FLAGS} flags, and these lines have {count}{counted}"
    if hyphen and hyphen[1] in ACTIVE_FLAGS:
        yield f"tempo2 takes the end of its name for the flag {hyphen[0]}; rename it"
    if len(name.encode()) > _TEMPO2_NAME:
        yield f"tempo2 holds only {_TEMPO2_NAME} characters of a file's name"
    for flag in flags:
        # A template's path is often longer, in pat's lines too, and nothing selects by it.
        if len(flag.text.encode()) > _TEMPO2_VALUE and flag.name != toas.header.template_flag:
            yield f"tempo2 holds only {_TEMPO2_VALUE} characters of the value of -{flag.name}"
        if len(flag.name.encode()) >= _TEMPO2_VALUE:
            yield f"the name of the flag -{flag.name} is too long for tempo2"
    words = (f" -{f.name} {f.text if f.values is None else _LONGEST_NUMBER * '0'}" for f in flags)
    may_be_long = len("".join([name, *words]).encode()) + 3 * _LONGEST_NUMBER > TEMPO2_LINE
    if may_be_long and max(map(len, _tempo2(toas, style).encode().split(b"\n"))) > TEMPO2_LINE:
        yield f"tempo2 reads only {TEMPO2_LINE} characters of a line, and will lose flags of these"


def reader_notes(toas: ArchiveTOAs, style: TimStyle) -> Iterator[str]:
    """What PINT or tempo2 will lose or refuse when they read these lines."""
    if not len(toas):
        return
    site, frequencies = _site(toas), toas.columns.frequency_mhz
    if (whole := whole_errors(toas, style)) and whole.mostly_slow:
        yield _MOSTLY_SLOW
    if not style.has_flags and _shared_errors(toas).any():
        yield "this format has no -jiterr, so each error includes the part that TOAs share"
    if style.phase_only:
        return
    if (frequencies < 0).any():
        yield "PINT will drop TOAs at a negative frequency; set the true one with psredit or pam"
    if (frequencies == 0).any():
        yield "PINT will take a frequency of zero to be infinite; set the true one with psredit"
    if note := site.code_note if style.has_flags else site.character_note:
        yield note
    if not style.has_flags:
        return
    flags = line_flags(toas, style)
    yield from _tempo2_notes(toas, style, flags)
    first: dict[str, Flag] = {}
    for flag in flags:
        earlier = first.setdefault(flag.name.lower(), flag)
        if earlier.text != flag.text and (earlier.values is None or flag.values is None):
            yield f"the flag -{flag.name} is written twice, and PINT keeps only the last value"
