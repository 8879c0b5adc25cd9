"""The TOAs of a user's tim file, each as one line that PINT and tempo2 read alike.

PINT's own reader takes many of the arrays' indented lines for the Parkes format, refuses a flag
with no value, and keeps only the last of a repeated one. docs/older-toas.md has the rules.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path

from pint_jitter.common.errors import FileError
from pint_jitter.common.textfile import read_text
from pint_jitter.output.tim.flags import COMMANDS, escaped_words, safe_name, safe_value
from pint_jitter.output.tim.style import RESERVED_FLAGS, flags_text

_MAX_REPEATS = 100  # of one file; a few lines could otherwise stand for any number of TOAs
_FLAG = re.compile(r"\s-+([A-Za-z_]\S*)(?:\s+(\S+))?")  # whose value may look like another
_MJD = re.compile(r"\d{1,6}(\.\d*)?")
_PRINCETON = re.compile(
    r"([0-9a-z@]) (.{13})([ \d.]{9})([ \d]{5,6}\.[ \d]{13,14})([ \d.]{1,9})(.*)"
)
_PARKES = re.compile(r" (.{24})([ \d.]{9})([ \d]{7}\.[ \d]{13})([-+ \d.]{8})([ \d.]{8}).{8}(\S)\s*")
_OLD_MJD, _OLD_ORIGIN = 40000, 39126  # Princeton's earliest dates count from 1966
_SETTINGS = {"EFAC": 1.0, "EQUAD": 0.0, "SIGMA": 0.0, "EMIN": 0.0, "FMIN": 0.0}
_SETTINGS |= {"EMAX": math.inf, "FMAX": math.inf}

Flags = tuple[tuple[str, str], ...]


@dataclass(frozen=True, slots=True)
class Toa:
    """The words of a line. They stay text, so that no digit is lost."""

    name: str
    mhz: str
    mjd: str
    error_us: str
    site: str
    flags: Flags = ()

    def __str__(self) -> str:
        words = self.name, self.mhz, self.mjd, self.error_us, self.site, flags_text(self.flags)
        return " ".join(words).rstrip()

    @property
    def in_pint(self) -> dict[str, str]:
        """Its name and its flags, as PINT has them."""
        return {name.lower(): value for name, value in self.flags} | {"name": self.name}


def _parsed(line: str) -> Toa:
    if (columns := _PRINCETON.fullmatch(line)) and columns[3].strip():
        site, name, mhz, mjd, error, rest = columns.groups()
        mjd = str(Decimal(mjd) + _OLD_ORIGIN * (float(mjd) < _OLD_MJD))
        flags = (("ddm", str(float(rest[15:25].strip() or 0))),)
        return Toa(name.strip() or "unknown", mhz.strip(), mjd, error.strip(), site, flags)
    if columns := _PARKES.fullmatch(line):
        name, mhz, mjd, turns, error, site = map(str.strip, columns.groups())
        return Toa(
            name or "unknown", mhz, mjd, error, site, (("padd", turns),) * bool(float(turns))
        )
    name, mhz, mjd, error, site, *words = line.split()
    pairs = (
        (f"ar_{flag}" if flag.lower() in RESERVED_FLAGS else flag, value or safe_value(value))
        for flag, value in _FLAG.findall(escaped_words(" ".join(["", *words])))
    )
    return Toa(name, mhz, mjd, error, site, tuple(dict.fromkeys(pairs)))


def _summed(flags: Flags, names: tuple[str, ...], more: Decimal) -> Flags:
    """With one flag, of the first name, for the sum of all that have these `names`, and `more`."""
    parts = [(name, value) for name, value in flags if name in names]
    total = more + sum(Decimal(value) for _, value in parts)
    if not total.is_finite():
        raise ValueError
    if not more and [name for name, _ in parts] in ([], [names[0]]):
        return flags
    return *(pair for pair in flags if pair not in parts), (names[0], str(float(total)))


@dataclass
class _Commands:
    """What those so far ask of the next TOA."""

    settings: dict[str, float] = field(default_factory=_SETTINGS.copy)
    offsets: dict[str, Decimal] = field(default_factory=lambda: defaultdict(Decimal))
    info: str = ""
    is_skipping: bool = False
    has_ended: bool = False


@dataclass
class TimReader:
    """Where the two programs differ, it reads `as_tempo2` or as PINT does.

    It notes the `paths` that it has read, and the lines that it `passed_over`.
    """

    as_tempo2: bool = False
    paths: Counter[Path] = field(default_factory=Counter)
    passed_over: list[str] = field(default_factory=list)
    _jumps: int = 0  # the commands so far, of which every other one opens a JUMP

    def _obeying(self, toa: Toa, given: _Commands) -> Iterator[Toa]:
        mhz, error, settings = float(toa.mhz), float(toa.error_us), given.settings
        if not (_MJD.fullmatch(toa.mjd) and math.isfinite(error) and mhz >= 0):
            raise ValueError
        if self.as_tempo2:
            scaled = settings["EFAC"] * (settings["SIGMA"] or math.hypot(error, settings["EQUAD"]))
        else:
            scaled = math.hypot(settings["EFAC"] * error, settings["EQUAD"])
        turns = given.offsets["PHASE"]
        flags = _summed(toa.flags, ("to", "addsat"), given.offsets["TIME"])
        flags = _summed(_summed(flags, ("phase",), turns - turns % 1), ("padd",), turns % 1)
        flags += (("info", given.info),) * bool(given.info)
        number = str(self._jumps // 2 + 1)
        flags += (("jump", number), ("tim_jump", number)) * (self._jumps % 2)
        is_precise = settings["EMIN"] <= (scaled if self.as_tempo2 else error) <= settings["EMAX"]
        if is_precise and settings["FMIN"] <= (mhz or math.inf) <= settings["FMAX"]:
            error_us = toa.error_us if scaled == error else repr(scaled)
            yield replace(toa, name=safe_name(toa.name), error_us=error_us, flags=flags)

    def _command(self, name: str, values: list[str], given: _Commands) -> bool:
        """Whether it is obeyed."""
        if name in _SETTINGS and (self.as_tempo2 or name != "SIGMA"):
            given.settings[name] = float(values[0])
        elif name in ("TIME", "PHASE"):
            given.offsets[name] += Decimal(values[0])
        elif name == "INFO":
            given.info = escaped_words(values[0])
        elif name == "JUMP":
            self._jumps += 1
        elif name in ("SKIP", "NOSKIP"):
            given.is_skipping = name == "SKIP"
        elif name == "END":
            given.has_ended = True
        else:
            return name in ("FORMAT", "MODE")
        return True

    def _line(self, line: str, path: Path, number: int, given: _Commands) -> Iterator[Toa]:
        first, *values = line.split()
        name = first.upper()
        is_comment = name in ("C", "CC") or name[0] == "#" or (self.as_tempo2 and line[0] in "CI")
        # PINT obeys the commands among lines that it skips.
        is_skipped = given.is_skipping and name != "NOSKIP"
        is_skipped &= self.as_tempo2 or name not in COMMANDS
        if is_skipped or (is_comment and name not in ("INCLUDE", "INFO")):
            return
        if name == "INCLUDE":
            yield from self._file(path.parent / values[0], _Commands() if self.as_tempo2 else given)
        elif name not in COMMANDS and not _FLAG.match(f" {first}"):
            yield from self._obeying(_parsed(line), given)
        elif not self._command(name, values, given):
            self.passed_over.append(f"line {number} of {path.name} ({first})")

    def _file(self, path: Path, given: _Commands) -> Iterator[Toa]:
        self.paths[path.resolve()] += 1
        if self.paths[path.resolve()] > _MAX_REPEATS:
            raise FileError(path, f"includes itself, or is included over {_MAX_REPEATS} times")
        for number, line in enumerate(read_text(path, limit=2**32).split("\n"), 1):
            try:
                if line.strip() and not given.has_ended:
                    yield from self._line(line, path, number, given)
            except (ValueError, IndexError, ArithmeticError):
                cause = f"line {number} is neither a TOA nor a command that PINT reads"
                raise FileError(path, f"{cause}: {line!r:.80}") from None

    def read(self, *paths: Path) -> list[Toa]:
        """Those of the files that they include too, with the commands' work in their flags."""
        toas: list[Toa] = []
        for path in paths:
            toas += self._file(path, _Commands())
            self._jumps += self._jumps % 2
        return toas
