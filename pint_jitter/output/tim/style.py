"""What a tim file is to look like: pat's -f, -C, -X and -R, checked before any work starts."""

import re
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass

from pint_jitter.common.errors import JitterError

FORMATS = ("parkes", "princeton", "tempo2")
ERRORS = ("whole", "own")
HEADER_KEYS = (
    *("parang", "tsub", "observer", "projid", "rcvr", "backend", "period", "be_delay", "file"),
    *("nbin", "nchan", "npol", "nsubint", "type", "site", "name", "coord", "freq", "bw", "dm"),
    *("rm", "dmc", "rmc", "polc", "scale", "state", "length"),
)
ALIASES = {
    "be:name": "backend",
    "be:delay": "be_delay",
    "rcvr:name": "rcvr",
    "obs:observer": "observer",
    "obs:projid": "projid",
}
# A key's column and its printf format.
TOA_KEYS = {
    "subint": ("subint", "%d"),
    "chan": ("chan", "%d"),
    "gof": ("gof", "%.6g"),
    "snr": ("snr", "%.5g"),
    "wt": ("weight", "%.5g"),
    "flux": ("flux", "%.6g"),
    "fluxe": ("flux_error", "%.2g"),
}
# PINT keeps its own values under these names, and refuses a line that sets them.
RESERVED_FLAGS = ("error", "freq", "scale", "mjd", "flags", "obs", "name")


@dataclass(frozen=True)
class TimStyle:
    """`flags` holds 'IPTA' and pat's letters, and `extra` the flags and values of -X."""

    format: str = "parkes"
    flags: frozenset[str] = frozenset()
    keys: tuple[str, ...] = ()
    extra: tuple[tuple[str, str], ...] = ()
    phase_only: bool = False
    errors: str = "whole"

    @property
    def has_flags(self) -> bool:
        return self.format == "tempo2" and not self.phase_only


def extra_flags(text: str) -> tuple[tuple[str, str], ...]:
    words = text.split()
    if len(words) % 2 or not all(word.isprintable() for word in words):
        raise JitterError(f"-X needs pairs of a flag and a value, such as '-pta X', not {text!r}")
    for flag, value in zip(words[::2], words[1::2], strict=True):
        if not re.match("-[A-Za-z_]", flag) or re.match("-[A-Za-z_]", value):
            raise JitterError(f"-X needs pairs such as '-pta X', and '{flag} {value}' is not one")
        if flag[1:].lower() in RESERVED_FLAGS:
            raise JitterError(f"PINT refuses the flag {flag} in -X; give it another name")
    return tuple((flag[1:], value) for flag, value in zip(words[::2], words[1::2], strict=True))


def flags_text(pairs: Iterable[tuple[str, str]]) -> str:
    return " ".join(f"-{name} {value}" for name, value in pairs)


def overlaid(
    layers: Iterable[Sequence[tuple[str, str]]], adding: Container[str] = ()
) -> list[tuple[str, str]]:
    """A layer's flags replace earlier ones of the same name, except those that are `adding`.

    A flag that one layer repeats keeps all its values. PINT ignores the case of a name.
    """
    by_name: dict[str, list[tuple[str, str]]] = {}
    for layer in layers:
        for name in dict.fromkeys(name.lower() for name, _ in layer):
            earlier = by_name.get(name, []) if name in adding else []
            by_name[name] = earlier + [pair for pair in layer if pair[0].lower() == name]
    return list(dict.fromkeys(pair for pairs in by_name.values() for pair in pairs))


def parse_style(
    format: str,
    keys: str | Iterable[str] = (),
    extra: str = "",
    *,
    separator: str = " ",
    phase_only: bool = False,
    errors: str = "whole",
) -> TimStyle:
    """`format` is a name, then any format flags after `separator`."""
    name, *words = format.replace(separator or " ", " ").split() or [""]
    if name.lower() not in FORMATS:
        raise JitterError(f"the format {name!r} is not supported; use {', '.join(FORMATS)}")
    if errors not in ERRORS:
        raise JitterError(f"the error column is {' or '.join(ERRORS)}, not {errors!r}")
    flags = set()
    for word in words:
        letters = set(word.replace("IPTA", "")) - {","}
        if not letters <= set("ircso"):
            remedy = "use IPTA, i, r, c, s or o"
            raise JitterError(f"the format flag {word!r} is not supported; {remedy}")
        flags |= letters | ({"IPTA"} if "IPTA" in word else set())
    names = tuple(" ".join([keys] if isinstance(keys, str) else keys).replace(",", " ").split())
    for key in names:
        if key not in (*HEADER_KEYS, *ALIASES, *TOA_KEYS):
            known = " ".join([*TOA_KEYS, *HEADER_KEYS, *ALIASES])
            raise JitterError(f"the -C key {key!r} is not supported; the keys are {known}")
    return TimStyle(name.lower(), frozenset(flags), names, extra_flags(extra), phase_only, errors)
