"""The TOAs that a JUMP or the like selects."""

from collections.abc import Iterator
from typing import Any

from pint.models.parameter import maskParameter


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


def _rows(tim: str) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """Each TOA's name, and its flags with their values."""
    for words in map(str.split, tim.splitlines()[1:]):
        yield words[0], list(zip(map(str.lower, words[5::2]), words[6::2], strict=True))


def hidden_jumps(model: Any, tim: str) -> list[Any]:
    """Of a flag that a line repeats, PINT sees only the last value. These select by another."""
    hidden = {pair for _, pairs in _rows(tim) for pair in set(pairs) - dict(pairs).items()}
    return [jump for jump in jumps_of(model) if (jump.key, jump.key_value[0]) in hidden]


def named_jumps(model: Any) -> list[Any]:
    """In tempo2 these select by any part of a file's name, and in PINT by the whole."""
    return [jump for jump in jumps_of(model) if jump.key == "name"]


def select_as_tempo2(jumps: list[Any], toas: Any, tim: str) -> None:
    """Each of these hidden or named jumps gets a flag of its own, on the `toas` of the `tim`."""
    for jump in jumps:
        flag, (value,) = f"selected_by_{jump.name.lower()}", jump.key_value
        for flags, (name, pairs) in zip(toas.table["flags"], _rows(tim), strict=True):
            if value in name if jump.key == "name" else (jump.key, value) in pairs:
                flags[flag] = value
        jump.key = f"-{flag}"
