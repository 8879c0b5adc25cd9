"""tempo2's own tim file. It stops at a line with too many flags and cuts a long one short."""

import re
from collections.abc import Container, Iterable

from pint_jitter.output.tim.lines import ACTIVE_FLAGS, TEMPO2_FLAGS, TEMPO2_LINE

MODE = "MODE 2"  # a weighted fit, but the only one whose errors are not rescaled by chi-squared
_FLAG = re.compile(r"-(?!\d)\S*")  # as tempo2 finds one, even in a file's name


def is_too_much(line: str) -> bool:
    name, *words = line.split()
    flags = len(words[4::2]) + bool(_FLAG.search(name))
    return flags > TEMPO2_FLAGS or len(line.encode()) > TEMPO2_LINE


def _trimmed(line: str, wanted: Container[str]) -> str:
    """The first flag stays, since tempo2 lets a later ECORR overrule another by that one alone."""
    words = line.split()
    pairs = zip(words[7::2], words[8::2], strict=True)
    kept = (" ".join(pair) for pair in pairs if pair[0] in wanted or pair[0][1:] in ACTIVE_FLAGS)
    return " ".join([*words[:7], *kept])


def spare_flags(lines: Iterable[str], wanted: Container[str]) -> int:
    """How many more a line can have beside the `wanted` ones, and any hyphen in its name."""
    counts = (len(_trimmed(line, wanted).split()[5::2]) for line in lines)
    return TEMPO2_FLAGS - 1 - max(counts)


def for_tempo2_alone(lines: Iterable[str], wanted: Container[str], more: Iterable[str]) -> str:
    """With only the `wanted` flags, and `more` on each line."""
    trimmed = (_trimmed(line, wanted) + own for line, own in zip(lines, more, strict=True))
    return "\n".join(["FORMAT 1", MODE, *trimmed, ""])
