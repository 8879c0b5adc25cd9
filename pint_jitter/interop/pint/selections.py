"""The TOAs that a JUMP or the like selects."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pint.models.parameter import maskParameter

from pint_jitter.common.arrays import Array
from pint_jitter.interop.pint.calling import site_name
from pint_jitter.output.tim.flags import SELECTED_FLAG

_TAGGED = re.compile(rf"-{SELECTED_FLAG}\d+(\S+) (\S+)")
_RANGES = {"mjd": 2, "freq": 1}  # and the places of their words in a line


def label(parameter: Any) -> str:
    """Its name, or for a JUMP or the like, what it selects."""
    if not getattr(parameter, "key", None):
        return str(parameter.name)
    values = (getattr(value, "value", value) for value in parameter.key_value)
    return " ".join([parameter.origin_name, parameter.key, *map(str, values)])


def jumps_of(model: Any) -> list[Any]:
    """Those of any kind that move a TOA."""
    masks = (model[name] for name in model.params if "JUMP" in name)
    return [m for m in masks if isinstance(m, maskParameter) and m.key and m.prefix != "DMJUMP"]


def selection(jump: Any) -> str:
    return label(jump).partition(" ")[2]


def select_by(jump: Any, words: str) -> None:
    jump.key, *jump.key_value = words.split()


def untagged(words: str) -> str:
    """The selection for which a release made a flag, or any other as it is."""
    if not (match := _TAGGED.fullmatch(words)):
        return words
    return f"{match[1]} {match[2].replace(',', ' ') if match[1] in _RANGES else match[2]}"


class Selections:
    """Which of some `lines` a selection such as "-be X" has, in a par file that `is_tempo2`'s."""

    def __init__(self, lines: Sequence[str], is_tempo2: bool) -> None:
        self._lines, self._is_tempo2 = lines, is_tempo2
        self._flags: dict[str, list[list[str]]] = {}

    def __len__(self) -> int:
        return len(self._lines)

    @cached_property
    def _words(self) -> Array:
        return np.array([line.split(maxsplit=5)[:5] for line in self._lines], str).reshape(-1, 5)

    def _every(self, flag: str) -> list[list[str]]:
        if flag not in self._flags:
            pattern = re.compile(rf" {re.escape(flag)} (\S+)", re.IGNORECASE)
            self._flags[flag] = list(map(pattern.findall, self._lines))
        return self._flags[flag]

    def values(self, flag: str) -> Array:
        """Of a flag that a line repeats, PINT sees only the last."""
        return np.array([(own or [""])[-1] for own in self._every(flag)], str)

    def in_pint(self, words: str) -> Array:
        key, value, *high = words.split()
        if key in _RANGES:
            column = self._words[:, _RANGES[key]].astype(float)
            return (float(value) <= column) & (column <= float(high[0]))
        if key == "tel":
            return np.array(list(map(site_name, self._words[:, 4])), str) == site_name(value)
        return (self._words[:, 0] if key == "name" else self.values(key)) == value

    def meant(self, words: str) -> Array:
        """Any value of a repeated flag counts, and in tempo2 any part of a name."""
        key, value, *_ = words.split()
        if key == "all":
            return np.ones(len(self), bool)
        if key == "name" and self._is_tempo2:
            return np.char.find(self._words[:, 0], value) >= 0
        if key.startswith("-"):
            return np.array([value in own for own in self._every(key)], bool)
        return self.in_pint(words)

    def hidden_jumps(self, model: Any) -> list[Any]:
        """Those that select by a value of a flag which PINT does not see."""
        jumps = (jump for jump in jumps_of(model) if jump.key.startswith("-"))
        return [j for j in jumps if np.any(self.meant(selection(j)) != self.in_pint(selection(j)))]

    def give_flags(self, jumps: list[Any], toas: Any) -> None:
        """Each of these gets a flag of its own, on those of PINT's `toas` that it means."""
        for jump in jumps:
            flag = f"selected_by_{jump.name.lower()}"
            for flags in toas.table["flags"][self.meant(selection(jump))]:
                flags[flag] = jump.key_value[0]
            jump.key = f"-{flag}"


def named_jumps(model: Any) -> list[Any]:
    """In tempo2 these select by any part of a file's name, and in PINT by the whole."""
    return [jump for jump in jumps_of(model) if jump.key == "name"]
