"""The lines of a par file, whichever program wrote it, under PINT's names for its parameters."""

import re
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache
from typing import Any

from pint.exceptions import UnknownParameter
from pint.models.timing_model import AllComponents

from pint_jitter.common.errors import JitterError
from pint_jitter.common.textfile import content_lines
from pint_jitter.output.tim.flags import SCALED_FLAG

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eEdD](-0*\d{1,3}|\+?0*\d{1,2}))?")
_SEXAGESIMAL = re.compile(r"[-+]?\d+(:\d+){1,2}(\.\d*)?")
_JUMP = re.compile(r"(SAT)?JUMP\d*|FDJUMP(\d*|DM)|FD\d+JUMP")
_ABSURD_INDEX = re.compile(r"(F|FB|FD|DM|CM)\d{3,}|.*\d{6}.*")  # past any model, and slow to fill
_TABLES = ("DMOFF", "_DM", "_CM")  # each line of which adds a row
_PAIRS = re.compile(r"(WAVE|IFUNC)\d+")  # whose second number is no fit flag
# Comments, noise, the reference TOA and the record of a fit. None moves one pulse against another.
_NO_DELAY = re.compile(
    r"""C|CC|TZR.*|REFPHS|TRES|DMRES|NTOA|CHI2R?|NITS|NPRNT|MODE|WEIGHT|ROBUST|IBOOT|(NO)?TRACK
    |INFO|RM|[NT]SPAN|CONSTRAIN(T_EFACTOR)?|AVERAGERES|DMDATA|DMJUMP\d*|DMX(EP|F1|F2)_\d+
    |(T2|DM)?(EFAC|EQUAD)\d*|ES?CORR\d*|RNAMP|RNIDX|WHITE_NOISE_MODEL|JITSCALE|TDSW.*
    |(ADD)?TN(?!SHAPELET|CHROMIDX).*""",
    re.VERBOSE,
)
# PINT's chromatic noise is its only spare power law. With one of these indices it is ours: as good
# as achromatic, or like a DM, and unlike any that a user would give.
ACHROMATIC, DISPERSIVE = 0.001, 2.001
_ALIASES = {"F": "F0", "P": "P0", "PDOT": "P1", "FB": "FB0", "ECCDOT": "EDOT", "NHARM": "NHARMS"}


@cache
def pint_components() -> Any:
    return AllComponents()


def pint_name(name: str) -> str | None:
    """None for a parameter that PINT lacks."""
    try:
        return str(pint_components().alias_to_pint_param(name)[0])
    except UnknownParameter:
        return None


def usual_name(name: str) -> str:
    return _ALIASES.get(name) or pint_name(name) or name


def has_no_delay(name: str) -> bool:
    return bool(_NO_DELAY.fullmatch(name))


def _decimal(word: str) -> Decimal:
    return Decimal(word.lower().replace("d", "e"))


@dataclass
class ParLines:
    """A par file's content, which a translation edits in place.

    `values` are text, since a double cannot hold F0 or an epoch. `jumps` are keyed by a name and
    the words that select TOAs, such as ("JUMP", "-be X"). `free` and `errors` have keys of both,
    and `unflagged` those of the jumps that have no fit flag.
    """

    values: dict[str, str] = field(default_factory=dict)
    jumps: dict[tuple[str, str], Decimal] = field(default_factory=dict)
    free: set[str | tuple[str, str]] = field(default_factory=set)
    errors: dict[str | tuple[str, str], Decimal] = field(default_factory=dict)
    unflagged: set[tuple[str, str]] = field(default_factory=set)
    tables: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def number(self, name: str) -> Decimal:
        """Zero if it is absent."""
        if not _NUMBER.fullmatch(text := self.values.get(name, "0")):
            raise JitterError(f"its {name} must be a number, not {text!r}")
        return _decimal(text)

    def word(self, name: str) -> str:
        return self.values.get(name, "").upper()

    def put(self, name: str, value: object, like: str = "") -> None:
        """It becomes free if the parameter `like` is."""
        self.values[name] = str(value)
        if like in self.free:
            self.free.add(name)

    def scale(self, name: str, factor: Decimal | int) -> None:
        self.put(name, self.number(name) * factor)
        if name in self.errors:
            self.errors[name] *= factor

    def rename(self, old: str, new: str, value: object = None) -> None:
        self.put(new, self.values[old] if value is None else value, like=old)
        self.remove(old)

    def remove(self, *names: str) -> None:
        for name in names:
            self.values.pop(name, None)
            self.free.discard(name)
            self.errors.pop(name, None)

    def drop(self, names: list[str], reason: str) -> None:
        """Remove parameters, and warn of those that are not a fixed zero."""
        lost = [
            name
            for name in names
            if name in self
            and (name in self.free or not re.fullmatch(r"[-+0.]+([eE].*)?", self.values[name]))
        ]
        if lost:
            self.notes.append(f"its phases are without {', '.join(lost)}, because {reason}")
        self.remove(*names)

    def indices(self, prefix: str) -> list[int]:
        found = (re.fullmatch(rf"{prefix}(\d+)", name) for name in self.values)
        return sorted(int(match[1]) for match in found if match)

    def text(self) -> str:
        lines = {name: f"{name} {value}" for name, value in self.values.items()}
        jumps = {key: f"{' '.join(key)} {value}" for key, value in self.jumps.items()}
        entries: list[tuple[str | tuple[str, str], str]] = [*lines.items(), *jumps.items()]
        fits = {key: f" 1 {self.errors.get(key, '')}".rstrip() for key in self.free}
        return "".join(f"{line}{fits.get(key, '')}\n" for key, line in entries)


def as_numbers(words: list[str], count: int) -> list[Decimal]:
    if len(words) < count or not all(map(_NUMBER.fullmatch, words[:count])):
        raise ValueError
    return list(map(_decimal, words[:count]))


def selection_of(words: list[str]) -> tuple[str, list[str]]:
    """The words that select TOAs, and the rest."""
    count = 3 if words[:1] and words[0].upper() in ("MJD", "FREQ") else 2
    if len(words) < count or _NUMBER.fullmatch(words[0]):
        raise ValueError
    values = map(str, as_numbers(words[1:], 2)) if count == 3 else words[1:2]
    # PINT puts the names of a tim file's flags in lower case, but not those of a par file.
    return " ".join([words[0].lower(), *values]), words[count:]


def _set_free(par: ParLines, key: str | tuple[str, str], words: list[str]) -> None:
    """By the `words` after a value. A fit flag of 2 marks a global fit."""
    if words[:1] in (["1"], ["2"]):
        par.free.add(key)
        if _NUMBER.fullmatch(error := "".join(words[1:2])) and _decimal(error) > 0:
            par.errors[key] = _decimal(error)


def _add_jump(par: ParLines, name: str, words: list[str]) -> None:
    """JUMPs of the same TOAs add up."""
    if words[:1] == ["SCALED"] and "".join(words[1:2]).startswith(f"-{SCALED_FLAG}"):
        return  # It is noise, in a release's par file for tempo2.
    selection, rest = selection_of(words)
    key = re.sub(r"^((SAT)?JUMP)\d+", r"\1", name), selection
    par.jumps[key] = par.jumps.get(key, 0) + as_numbers([*rest, "0"], 1)[0]
    _set_free(par, key, rest[1:])
    if not rest[1:]:
        par.unflagged.add(key)


def _add_value(par: ParLines, name: str, words: list[str]) -> None:
    """Of a parameter that is given twice, the last holds."""
    value = " ".join(words[:2] if _PAIRS.fullmatch(name) else words[:1])
    mistyped = re.match(r"[-+.\d]", value) and name != "PSR" and not _PAIRS.fullmatch(name)
    if mistyped and not (_NUMBER.fullmatch(value) or _SEXAGESIMAL.fullmatch(value)):
        raise ValueError
    if (earlier := par.values.get(name, value)) != value and name != "PSR":
        numeric = _NUMBER.fullmatch(earlier) and _NUMBER.fullmatch(value)
        if not numeric or _decimal(earlier) != _decimal(value):
            par.notes.append(f"{name} is given as {earlier} and then as {value}; the last is used")
    par.remove(name)
    par.put(name, value)
    if not _PAIRS.fullmatch(name):
        _set_free(par, name, words[1:])


def read_par_lines(text: str) -> ParLines:
    """All that can change a phase. A # starts a comment, but a JUMP's flag may hold one."""
    par = ParLines()
    for number, line in content_lines(text.replace("\N{MINUS SIGN}", "-")):
        name, *words = line.split()
        name = name.upper()
        if has_no_delay(name):
            continue
        try:
            if _ABSURD_INDEX.fullmatch(name):
                raise ValueError
            if _JUMP.fullmatch(name):
                _add_jump(par, name, words)
            elif name in _TABLES:
                mjd, value = as_numbers(words, 2)
                par.tables.setdefault(name, []).append((float(mjd), float(value)))
            else:
                name = usual_name(name)
                _add_value(par, name, line.partition("#")[0].split()[1:])
        except ValueError:
            raise JitterError(f"line {number} is not a valid {name:.20}: {line!r:.80}") from None
    return par
