"""The nearest model to a par file's that PINT can write and read again, with no help from us."""

import copy
import io
import re
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pint.models

from pint_jitter.common.words import first_few
from pint_jitter.interop.pint.orbits import absorb_shapiro, add_secular_terms, has_stigma
from pint_jitter.interop.pint.selections import Selections, jumps_of, label, named_jumps, select_by
from pint_jitter.interop.tempo2 import Translation

_LONGEST_COMMENT = 240  # characters, so that any fit in the 1000 bytes of tempo2's line
_FIRST_KINDS = "astrometry", "spindown", "dispersion_constant", "pulsar_system"
_LEAST_HARMONICS = 7  # that PINT sums for a Shapiro delay with H4


def par_text(model: Any, dialect: str = "pint") -> str:
    """In an order that is the same in every run, and with the clock as tempo2 spells it."""
    kinds = sorted(model.get_components_by_category().keys() - _FIRST_KINDS)
    text = model.as_parfile([*_FIRST_KINDS, *kinds], [], include_info=False, format=dialect)
    return re.sub(r"(?m)^CLOCK ", "CLK   ", text)


def comments(sentences: Iterable[str]) -> str:
    """For the top of a par file."""
    return "".join(f"# {sentence:.{_LONGEST_COMMENT}}\n" for sentence in sentences)


def edited(model: Any, lines: Iterable[str] = (), without: Container[str] = ()) -> Any:
    """With these lines in place of any of the same parameters, and `without` jumps of these labels.

    The phase's offset is left implicit.
    """
    lines = list(lines)
    replaced = {line.split()[0] for line in lines if "JUMP" not in line} | {"PHOFF"}
    rows = (line.split() for line in par_text(model).splitlines() if line.strip())
    kept = (row for row in rows if row[0] not in replaced and " ".join(row[:3]) not in without)
    return pint.models.get_model(io.StringIO("\n".join([*map(" ".join, kept), *lines])))


def _lost_terms(model: Any, par: Translation) -> Iterator[str]:
    """Put in the model what can stand in for tempo2's own terms, and say what is lost."""
    for name in par.negated:
        value = -model[name].value if name == "STIGMA" else 0.0
        model[name].value = value
        yield f"PINT refuses {name} below zero, so the fit starts from {value:g}"
    if par.is_tempo2 and has_stigma(model):
        absorb_shapiro(model, -1)
    if par.harmonics and par.harmonics < _LEAST_HARMONICS:
        yield f"PINT sums {_LEAST_HARMONICS} harmonics of the Shapiro delay, not {par.harmonics}"
    if par.inclination:
        yield (
            "PINT has no KIN or KOM in this kind of orbit. Their steady change of the orbit is "
            f"added to {' and '.join(add_secular_terms(model, par.inclination))}, and their "
            "annual term is left out"
        )
    if par.dm_offsets:
        yield "PINT has no DMMODEL, so the fit's own variation of the DM takes its place"


def _by_whole_names(jumps: list[Any], lines: Sequence[str]) -> Iterator[str]:
    names = dict.fromkeys(line.split(maxsplit=1)[0] for line in lines)
    for jump in jumps:
        chosen = [name for name in names if jump.key_value[0] in name] or jump.key_value
        for name in chosen:
            yield f"{jump.origin_name} name {name} {jump.value} {int(not jump.frozen)}"


def stock_model(
    given: Any, par: Translation, lines: Sequence[str], changed: Mapping[str, str]
) -> tuple[Any, list[str]]:
    """For the `lines` of a release's own TOAs, with warnings."""
    model = copy.deepcopy(given)
    notes = list(_lost_terms(model, par))
    gone = [jump for jump in jumps_of(model) if changed.get(label(jump)) == ""]
    for jump in (jump for jump in jumps_of(model) if changed.get(label(jump))):
        select_by(jump, changed[label(jump)])
    hidden = Selections(lines, par.is_tempo2).hidden_jumps(model)
    named = [jump for jump in named_jumps(model) if par.is_tempo2]
    if hidden:
        notes.append(
            "PINT sees only the last value of a repeated flag, so the systems' own JUMPs take "
            f"the place of {first_few(map(label, hidden))}"
        )
    without = set(map(label, hidden + named + gone))
    return edited(model, _by_whole_names(named, lines), without), notes
