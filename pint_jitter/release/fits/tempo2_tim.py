"""A tim file for tempo2, which stops at a line with too many flags and cuts a long one short."""

import re
from collections.abc import Container

from pint_jitter.output.tim.lines import ACTIVE_FLAGS, TEMPO2_FLAGS, TEMPO2_LINE

_FLAG = re.compile(r"-(?!\d)\S*")  # as tempo2 finds one, even in a file's name


def _is_too_much(line: str) -> bool:
    name, *words = line.split()
    flags = len(words[4::2]) + bool(_FLAG.search(name))
    return flags > TEMPO2_FLAGS or len(line.encode()) > TEMPO2_LINE


def _trimmed(line: str, wanted: Container[str]) -> str:
    """The first flag stays, since tempo2 lets a later ECORR overrule another by that one alone."""
    words = line.split()
    pairs = zip(words[7::2], words[8::2], strict=True)
    kept = (" ".join(pair) for pair in pairs if pair[0] in wanted or pair[0][1:] in ACTIVE_FLAGS)
    return " ".join([*words[:7], *kept])


def for_tempo2_alone(tim: str, wanted: Container[str]) -> str | None:
    """One of ours with only the `wanted` flags, or None if tempo2 can read it as it is."""
    head, *lines = tim.splitlines()
    if not any(map(_is_too_much, lines)):
        return None
    return "\n".join([head, *(_trimmed(line, wanted) for line in lines), ""])
