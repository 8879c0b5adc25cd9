"""The TOAs that an array made elsewhere, and which of them join its release."""

import os
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from urllib.parse import unquote

import numpy as np

from pint_jitter.archives.epochs import DAY
from pint_jitter.common.errors import FileError
from pint_jitter.common.words import first_few
from pint_jitter.interop.pint.calling import check_site, site_name
from pint_jitter.interop.tim_file import TimReader, Toa
from pint_jitter.output.tim.flags import CUT_FLAG, commented_out, safe_value
from pint_jitter.release.file import Entry
from pint_jitter.release.groups import Seen
from pint_jitter.release.record import recorded
from pint_jitter.release.summary import File, Legacy

_TEMPO2_ALONE = ("dm", "dmo", "radd", "ddm")  # flags that move a residual, but not in PINT
_PAUSE_SECONDS = 1800.0  # from a sub-integration, within which a scrunched TOA is of its archive


@dataclass(frozen=True)
class OlderToas:
    """Each of the `toas` may have a reason to be `cut`, and an archive of ours that is the `same`.

    Both are by row.
    """

    toas: list[Toa] = field(default_factory=list)
    files: list[File] = field(default_factory=list)
    read_as: str = ""
    warnings: list[str] = field(default_factory=list)
    cut: dict[int, str] = field(default_factory=dict)
    same: dict[int, str] = field(default_factory=dict)

    def less_replaced(self, timed: Container[str]) -> "OlderToas":
        """Those of the archives that we have `timed` are cut too."""
        same = {
            row: name for row, name in self.same.items() if name in timed and row not in self.cut
        }
        return replace(self, cut=self.cut | dict.fromkeys(same, "replaced"), same=same)

    @property
    def used(self) -> list[Toa]:
        return [toa for row, toa in enumerate(self.toas) if row not in self.cut]

    def lines(self, used: Sequence[str]) -> list[str]:
        """Of them all, from those of the `used` ones."""
        lines = iter(used)
        return [
            commented_out(str(toa), self.cut[row]) if row in self.cut else next(lines)
            for row, toa in enumerate(self.toas)
        ]

    def record(self) -> Legacy | None:
        counts = dict(Counter(self.cut.values())), dict(Counter(self.same.values()))
        return Legacy(self.files, self.read_as, len(self.used), *counts) if self.files else None


def _read(entry: Entry, program: str) -> tuple[TimReader, list[Toa]]:
    reader, toas = TimReader(as_tempo2=program == "tempo2"), []
    for name in entry.legacy:
        if not (own := reader.read(entry.path(name))):
            raise FileError(name, f"has no TOA that {program} would read")
        for site in {toa.site for toa in own}:
            check_site(name, site, "fix those lines")
        if any(flag == "clkcorr" for toa in own for flag, _ in toa.flags):
            raise FileError(
                name, "has -clkcorr flags; give TOAs as the observatory's clock had them"
            )
        toas += own
    return reader, toas


def _ambiguity(entry: Entry, program: str, toas: Sequence[Toa]) -> Iterator[str]:
    other = "PINT" if program == "tempo2" else "tempo2"
    try:
        differing = len(
            set(toas) ^ set(TimReader(other == "tempo2").read(*map(entry.path, entry.legacy)))
        )
    except FileError:
        return
    if differing:
        yield (
            f"its legacy files are read as {program} reads them, and {other} would differ in up "
            f"to {differing} TOAs; set legacy_as to one of the two"
        )


def _unusable(toas: Sequence[Toa]) -> Iterator[tuple[int, str]]:
    """pint_pal marks a TOA that is cut with a flag."""
    earlier = set()
    for row, toa in enumerate(toas):
        if reason := dict(toa.flags).get(CUT_FLAG):
            yield row, reason
        elif float(toa.error_us) <= 0:
            yield row, "no_error"
        elif toa in earlier:
            yield row, "repeated"
        earlier.add(toa)


def read_older(entry: Entry, usual_program: str) -> OlderToas:
    """As the release file's `legacy_as` says, or else as the `usual_program` reads them."""
    if not entry.legacy:
        return OlderToas()
    program = entry.legacy_as or usual_program
    reader, toas = _read(entry, program)
    warnings = [] if entry.legacy_as else [*_ambiguity(entry, program, toas)]
    if reader.passed_over:
        warnings.append(
            f"some lines of its legacy files do nothing: {first_few(reader.passed_over)}"
        )
    active = {
        name
        for toa in toas
        for name, value in toa.flags
        if name in _TEMPO2_ALONE and value.strip("0.")
    }
    warnings += [
        f"PINT and the fits ignore the older TOAs' flag -{name}" for name in sorted(active)
    ]
    cut = dict(_unusable(toas))
    warnings += [
        f"{count} older TOAs are left out, and marked -{CUT_FLAG} {reason}"
        for reason, count in Counter(cut.values()).items()
    ]
    files = [recorded(os.path.relpath(path, entry.base.resolve()), path) for path in reader.paths]
    return OlderToas(toas, files, program, warnings, cut)


def _is_of(toa: Toa, seen: Seen) -> bool:
    """For one at its time and in its band. Another back end may have recorded at once."""
    if PurePath(unquote(toa.name).split()[0]).name == PurePath(seen.source.name).name:
        return True
    ours = safe_value(seen.back_end).casefold()
    theirs = toa.in_pint.get("be", ours).casefold()
    return theirs == ours and site_name(toa.site) == site_name(seen.site)


def with_archives(older: OlderToas, archives: Sequence[Seen]) -> OlderToas:
    """It finds the TOAs that are of the same observations, whatever has been done to either."""
    mjds, mhz = np.reshape([(float(toa.mjd), float(toa.mhz)) for toa in older.toas], (-1, 2)).T
    same, beside = {}, []
    for seen in archives:
        reach = (seen.durations_s.max() / 2 + seen.period_s) / DAY
        during = (seen.mjds.min() - reach <= mjds) & (mjds <= seen.mjds.max() + reach)
        for row in np.flatnonzero(during & (seen.band_mhz[0] <= mhz) & (mhz <= seen.band_mhz[1])):
            if np.abs(seen.mjds - mjds[row]).min() > reach + _PAUSE_SECONDS / DAY:
                continue
            if _is_of(older.toas[row], seen):
                same[int(row)] = seen.source.name
            elif site_name(older.toas[row].site) == site_name(seen.site):
                beside.append(row)
    names = dict.fromkeys(
        older.toas[row].name for row in beside if row not in same and row not in older.cut
    )
    warning = (
        f"the older TOAs of {first_few(names)} were recorded at once with ours by another back "
        "end, and the fits take them as independent; cut them if they are of the same pulses"
    )
    return replace(older, same=same, warnings=older.warnings + [warning] * bool(names))
