"""Join an array's own model to a release's TOAs, so that each line selects what it was meant for.

Where PINT or tempo2 would select other TOAs, those that are meant get a flag for the purpose.
"""

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import naming_file
from pint_jitter.common.words import first_few
from pint_jitter.interop import noise_lines
from pint_jitter.interop.noise_lines import NoiseLine
from pint_jitter.interop.pint.selections import Selections, untagged
from pint_jitter.interop.pint.stock_model import edited
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.interop.tim_file import Toa
from pint_jitter.output.tim.flags import LEVEL_FLAG, MODEL_FLAG, SELECTED_FLAG, SYSTEM_FLAG
from pint_jitter.release.fits.timing_model import with_position

_STAND_INS = f"-{LEVEL_FLAG} ", f"-{MODEL_FLAG} "


@dataclass(frozen=True)
class ArrayModel:
    """A stock PINT `model` without noise, and the noise lines that are kept, for each program.

    The first `older` TOAs are the array's, of which each selection of those lines has some `rows`.
    The `tags` are further flags for each TOA. `changes` are sentences on the par file's lines.
    It `needs_dm` noise in place of a DMMODEL.
    """

    model: Any
    warnings: list[str]
    older: int
    tags: list[str]
    rows: dict[str, Array]
    for_pint: list[NoiseLine]
    for_tempo2: list[NoiseLine]
    changes: list[str]
    needs_dm: bool

    @property
    def lacks(self) -> list[str]:
        """The kinds of power law that it has nothing for."""
        names = {line.name for line in self.for_pint}
        has_dm = "TNDMAMP" in names or "DispersionDMX" in self.model.components
        return ["red"] * ("TNREDAMP" not in names) + ["dm"] * (not has_dm)


@dataclass
class _Tagger:
    """Of the `toas` of a release, whose `older` ones come first."""

    toas: Selections
    older: int
    flags: dict[str, Array] = field(default_factory=dict)

    def older_rows(self, written: str) -> Array:
        """They may have the flag of an earlier release, or else the one for which it stands."""
        is_older = np.arange(len(self.toas)) < self.older
        rows = self.toas.meant(written) & is_older
        return rows if rows.any() else self.toas.meant(untagged(written)) & is_older

    def tag(self, selection: str, rows: Array) -> str:
        """Another selection, for a flag that these `rows` alone have. It still spells the first."""
        key, *values = selection.split()
        value = ",".join(values)
        for number in count(1):
            name = f"-{SELECTED_FLAG}{number}{key}"
            there = self.toas.values(name).astype(object)
            ours = self.flags.setdefault(name, np.full(len(rows), "", object))
            if np.array_equal(there + ours == value, rows):
                break
            if not (there + ours)[rows].any() and value not in there + ours:
                ours[rows] = value
                break
        return f"{name} {value}"

    def is_right(self, selection: str, rows: Array) -> bool:
        return all(
            np.array_equal(rows, own(selection)) for own in (self.toas.meant, self.toas.in_pint)
        )

    def splits_a_system(self, rows: Array) -> bool:
        """One of ours. Otherwise their own JUMPs can do the work of a JUMP of these `rows`."""
        systems = self.toas.values(f"-{SYSTEM_FLAG}")[self.older :]
        return bool(set(systems[rows[self.older :]]) & set(systems[~rows[self.older :]]))

    def tags(self) -> list[str]:
        tags = np.full(len(self.toas), "", object)
        for name, values in self.flags.items():
            tags[values != ""] += f" {name} " + values[values != ""]
        return list(tags)


def _jumps(
    tagger: _Tagger, par: TimingModel, asked: Container[str]
) -> Iterator[tuple[str, str, bool]]:
    """Each that needs a flag: its label, its new selection, and whether it divided a system.

    One of older TOAs acts on ours too only if it selects by a flag that the user `asked` for.
    An earlier release's own are fitted afresh, and get no selection.
    """
    for label, written in par.selections.items():
        selection, older = untagged(written), tagger.older_rows(written)
        meant = np.append(older[: tagger.older], tagger.toas.meant(selection)[tagger.older :])
        rows = older if older.any() and selection not in asked else meant
        is_needed = older.any() or (selection[0] == "-" and tagger.splits_a_system(rows))
        if selection.startswith(f"-{SYSTEM_FLAG} ") and not older.any():
            yield label, "", False
        elif is_needed and (selection.startswith("name") or not tagger.is_right(selection, rows)):
            yield label, tagger.tag(selection, rows), tagger.splits_a_system(meant & ~rows)


def _noise(tagger: _Tagger, given: Sequence[NoiseLine]) -> dict[str, tuple[str, Array]]:
    """The selection that is written for each, and its rows. tempo2 selects noise by flags alone."""
    kept = {}
    for written in dict.fromkeys(line.selection for line in given if line.selection):
        if (rows := tagger.older_rows(written)).any():
            selection = untagged(written)
            is_right = selection[0] == "-" and tagger.is_right(selection, rows)
            kept[written] = selection if is_right else tagger.tag(selection, rows), rows
    return kept


def _sentences(lists: dict[str, Sequence[object]]) -> list[str]:
    return [f"{reason}: {'; '.join(map(str, lines))}" for reason, lines in lists.items() if lines]


def join(
    par: TimingModel, older: Sequence[Toa], ours: Sequence[str], asked: Container[str]
) -> ArrayModel:
    """For the `older` TOAs, and then the lines of `ours`."""
    tagger = _Tagger(Selections([*map(str, older), *ours], par.is_tempo2), len(older))
    with naming_file(par.name):
        given = noise_lines.read_noise_lines(par.text)
    given = [line for line in given if not line.selection.startswith(_STAND_INS)]
    jumps = list(_jumps(tagger, par, asked))
    chosen = _noise(tagger, given)
    kept = [line for line in given if (line.selection in chosen if line.selection else older)]
    efacs = [
        (chosen[line.selection][1], line.value()) for line in kept if noise_lines.is_efac(line)
    ]
    rows = dict(chosen.values())

    def efac_of(selection: str) -> float:
        return math.prod(value for own, value in efacs if own[rows[selection]].mean() > 1 / 2)

    written = [
        replace(line, selection=chosen[line.selection][0]) if line.selection else line
        for line in kept
    ]
    for_pint = noise_lines.for_pint(written, par.is_tempo2, efac_of)
    model, warnings = par.in_pint_alone(ours, {old: new for old, new, _ in jumps})
    if dm_jumps := [line for line in for_pint if line.name == "DMJUMP"]:
        model = edited(model, map(str, dm_jumps))
    if dividing := [old for old, _, divides in jumps if divides]:
        warnings.append(
            f"{first_few(dividing)} acts on the older TOAs alone, though it would select part of a "
            "system of ours; if that has the same step, give it a flag by a rule, and a JUMP"
        )
    if unused := [
        own.name
        for own in kept
        if noise_lines.pint_lacks(own) and own.name not in noise_lines.IN_PART
    ]:
        names = first_few(dict.fromkeys(unused))
        warnings.append(f"only tempo2 has the noise of {names}, so the released errors lack it")
    as_given = {(line.selection, line.words[:1]) for line in written}
    changes: dict[str, Sequence[object]] = {
        "These noise lines are dropped, since they were measured on TOAs that are not here": [
            line for line in given if line not in kept
        ],
        "These are an earlier release's own, and are fitted afresh": [
            old for old, new, _ in jumps if not new
        ],
        "These are dropped, since other lines overrule them or they switch nothing on": [
            line
            for line in kept
            if not (line.selection or noise_lines.pint_lacks(line))
            and line.name not in {own.name for own in for_pint}
        ],
        "These select by a new flag, or a program would select ours too or miss older TOAs": [
            *(f"{old} by {new}" for old, new, _ in jumps if new),
            *(f"noise of {old} by {new}" for old, (new, _) in chosen.items() if new != old),
        ],
        "These are in PINT's conventions, so that they mean what they did": [
            line for line in for_pint if (line.selection, line.words[:1]) not in as_given
        ],
        "These are kept for tempo2, and PINT passes over them": [
            line for line in kept if noise_lines.pint_lacks(line)
        ],
    }
    return ArrayModel(
        with_position(model),
        warnings,
        len(older),
        tagger.tags(),
        {selection: np.flatnonzero(own) for selection, own in rows.items()},
        [line for line in for_pint if line not in dm_jumps],
        noise_lines.for_tempo2(written, par.is_tempo2),
        _sentences(changes),
        par.has_dm_model,
    )
