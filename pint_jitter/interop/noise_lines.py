"""The noise lines of a par file, as PINT and as tempo2 must be given them to mean the same."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from pint_jitter.common.errors import JitterError
from pint_jitter.common.textfile import content_lines
from pint_jitter.interop.par_lines import ACHROMATIC, DISPERSIVE, as_numbers, selection_of

# From PINT's amplitude of a delay at 1400 MHz to tempo2's of a DM, whose year is 3.16e7 s.
DM_AMPLITUDE = math.log10(2.41e-4 * 1400**2 / (math.sqrt(12) * math.pi))
_TEMPO_AMPLITUDE = math.log10(2 * math.pi * math.sqrt(3) / (86400 * 365.25 * 1e6))  # from RNAMP
_NOISE = re.compile(
    r"(?P<name>(T2|DM)?(EFAC|EQUAD)|ECORR|DMJUMP)\d*|RNAMP|RNIDX|TDSW.*|TN(?!SHAPELET|SUBTRACTPOLY).*"
)
# PINT's names for the lines that select TOAs, and then those that tempo2 alone has.
_WHITE = {name: name for name in ("EFAC", "EQUAD", "ECORR", "DMEFAC", "DMEQUAD", "DMJUMP")}
_WHITE |= dict.fromkeys(("T2EFAC", "TNEF", "TNGLOBALEF"), "EFAC") | {"TNECORR": "ECORR"}
_WHITE |= dict.fromkeys(("T2EQUAD", "TNEQ", "TNGLOBALEQ"), "EQUAD")
_SELECTING = (*_WHITE, "TNGROUPNOISE", "TNSQ", "TNSECORR")
_TEMPO2_NAMES = {"EFAC": "T2EFAC", "EQUAD": "T2EQUAD", "ECORR": "ECORR"}
_LAWS = ("TNRED", "TNDM", "TNCHROM")
_IN_BOTH = re.compile(r"TN(RED|DM|CHROM)(AMP|GAM|C|FLOG(_FACTOR)?)|TNCHROMIDX")
_IN_PINT = re.compile(rf"{_IN_BOTH.pattern}|TN(RED|DM|CHROM)TSPAN|TNSW.*|TDSW.*")
_NUMBERS = {"TNBANDNOISE": 5, "TNGROUPNOISE": 3}  # that a line begins with, if not one
_HARMONICS = {"PINT": "30", "tempo2": "0", "RNAMP": "100"}  # where a file gives no number
_MOST_HARMONICS = 2000  # of one process; arrays use a few hundred
IN_PART = ("TNBANDNOISE", "TNGROUPNOISE")  # red noise in some TOAs, which a release also fits
ALL = "all 1"  # the selection of a line that has none


@dataclass(frozen=True)
class NoiseLine:
    """Its `name` is in capitals, and the `words` follow its `selection`, which may be empty."""

    name: str
    selection: str
    words: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join(filter(None, (self.name, self.selection, *self.words)))

    def value(self, index: int = 0) -> float:
        return float(as_numbers([self.words[index]], 1)[0])


def _line(name: str, words: list[str]) -> NoiseLine:
    selection = ALL * name.startswith("TNGLOBAL")
    if name in _SELECTING and not selection:
        selection, words = selection_of(words)
    if not name.startswith("TDSW"):
        values = as_numbers(words, _NUMBERS.get(name, 1))
        is_count = name in _NUMBERS or re.fullmatch("TN(RED|DM|CHROM|SW)(C|FLOG)", name)
        if (is_count and values[-1] > _MOST_HARMONICS) or (
            _WHITE.get(name) == "EFAC" and values[0] <= 0
        ):
            raise ValueError
    return NoiseLine(name, selection, tuple(words))


def read_noise_lines(text: str) -> list[NoiseLine]:
    """Without the power law that stands in for shared errors in a release's own par file."""
    lines = []
    for number, line in content_lines(text.replace("\N{MINUS SIGN}", "-")):
        name, *words = line.split()
        try:
            if match := _NOISE.fullmatch(name.upper()):
                lines.append(_line(match["name"] or match[0], words))
        except ValueError:
            raise JitterError(f"line {number} is not a valid {name:.20}: {line!r:.80}") from None
    indices = {line.value() for line in lines if line.name == "TNCHROMIDX"}
    is_ours = bool(indices & {ACHROMATIC, DISPERSIVE})
    return [line for line in lines if not (is_ours and line.name.startswith("TNCHROM"))]


def _white(lines: Sequence[NoiseLine]) -> Iterator[NoiseLine]:
    """tempo2 obeys a line each time that it is given, and PINT refuses a second."""
    alike: dict[tuple[str, str], list[NoiseLine]] = {}
    for line in (line for line in lines if line.name in _WHITE):
        if line.name in ("TNEQ", "TNGLOBALEQ"):
            line = replace(line, words=(f"{10 ** (line.value() + 6):.6g}",))
        alike.setdefault((_WHITE[line.name], line.selection), []).append(line)
    for (name, selection), same in alike.items():
        values = [line.value() for line in same]
        total = math.prod(values) if name.endswith("EFAC") else math.hypot(*values)
        is_one = len(same) == 1 or name in ("ECORR", "DMJUMP")
        yield NoiseLine(name, selection, same[0].words if is_one else (f"{total:.6g}",))


def _laws(lines: Sequence[NoiseLine], is_tempo2: bool) -> dict[str, NoiseLine]:
    """The lines of the processes that are switched on, with every number of harmonics."""
    named = {line.name: line for line in lines if not line.selection and line.name not in _NUMBERS}
    words = {"TNRED" + end: "" for end in ("AMP", "GAM", "C")}
    if (
        "TNREDAMP" not in named
        and {"RNAMP", "RNIDX"} <= named.keys()
        and named["RNAMP"].value() > 0
    ):
        words["TNREDAMP"] = f"{math.log10(named['RNAMP'].value()) + _TEMPO_AMPLITUDE:.6f}"
        words["TNREDGAM"] = str(-named["RNIDX"].value())
        words["TNREDC"] = _HARMONICS["RNAMP"] * is_tempo2
    named = {name: NoiseLine(name, "", (word,)) for name, word in words.items() if word} | named
    for stem in _LAWS:
        usual = NoiseLine(f"{stem}C", "", (_HARMONICS["tempo2" if is_tempo2 else "PINT"],))
        has_harmonics = named.setdefault(usual.name, usual).value() > 0
        if not (has_harmonics and {f"{stem}AMP", f"{stem}GAM"} <= named.keys()):
            named = {
                n: line
                for n, line in named.items()
                if not (n.startswith(stem) and _IN_PINT.fullmatch(n))
            }
    return named


def _with_dm_amplitude(line: NoiseLine, change: float) -> NoiseLine:
    is_changed = line.name == "TNDMAMP" and change
    return replace(line, words=(f"{line.value() + change:.6f}",)) if is_changed else line


def for_pint(
    lines: Sequence[NoiseLine], is_tempo2: bool, efac_of: Callable[[str], float]
) -> list[NoiseLine]:
    """tempo2 adds a TNEQ after the EFAC that its selection has, and PINT an EQUAD before."""
    lines = [
        replace(line, words=(repr(line.value() - math.log10(efac_of(line.selection))),))
        if is_tempo2 and line.name in ("TNEQ", "TNGLOBALEQ")
        else line
        for line in lines
    ]
    laws = (line for line in _laws(lines, is_tempo2).values() if _IN_PINT.fullmatch(line.name))
    return [*_white(lines), *(_with_dm_amplitude(law, -DM_AMPLITUDE * is_tempo2) for law in laws)]


def is_noise(name: str) -> bool:
    return bool(_NOISE.fullmatch(name))


def is_efac(line: NoiseLine) -> bool:
    return _WHITE.get(line.name) == "EFAC"


def pint_lacks(line: NoiseLine) -> bool:
    """Whether it changes tempo2's fit, and has no counterpart."""
    is_known = line.name in _WHITE or _IN_PINT.fullmatch(line.name)
    return not (is_known or re.fullmatch("RN.*|TNSUBTRACT.*|TNGROUPSETSPAN", line.name))


def tempo2_lacks(line: NoiseLine) -> bool:
    return bool(_IN_PINT.fullmatch(line.name) and not _IN_BOTH.fullmatch(line.name))


def for_tempo2(lines: Sequence[NoiseLine], is_tempo2: bool) -> list[NoiseLine]:
    """Its own lines stay in its own terms. It ignores an EFAC or an EQUAD of PINT's spelling."""
    names = _TEMPO2_NAMES | {"TNGLOBALEF": "TNEF", "TNGLOBALEQ": "TNEQ"}
    selecting = [line for line in lines if line.selection and (is_tempo2 or pint_lacks(line))]
    selecting += [] if is_tempo2 else _white(lines)
    laws = (
        _with_dm_amplitude(law, DM_AMPLITUDE * (not is_tempo2))
        for law in _laws(lines, is_tempo2).values()
    )
    bands = (line for line in lines if line.name == "TNBANDNOISE")
    return [
        NoiseLine(
            names.get(line.name, line.name),
            line.selection,
            line.words[: None if pint_lacks(line) else 1],
        )
        for line in (*selecting, *laws, *bands)
        if not (tempo2_lacks(line) or line.name.startswith(("DM", "RN")))
    ]
