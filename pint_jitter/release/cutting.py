"""Apply a pulsar's cuts to its older TOAs, and to its archives before their profiles are read."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.archives.jobs import indices_after
from pint_jitter.common.arrays import Array
from pint_jitter.interop.tim_file import Toa
from pint_jitter.pipeline.timing.one_archive import open_with_template
from pint_jitter.pipeline.tying import plain_plan
from pint_jitter.release.cuts import Cut
from pint_jitter.release.groups import Seen
from pint_jitter.release.jobs import Places
from pint_jitter.release.older_toas import OlderToas
from pint_jitter.release.summary import CutRecord, Group
from pint_jitter.release.training import group_template


def _values(toa: Toa) -> list[float]:
    indices = (toa.in_pint.get(key, "") for key in ("subint", "chan"))
    return [float(toa.mjd), float(toa.mhz), *(int(n) if n.isdecimal() else -1 for n in indices)]


@dataclass
class Cutting:
    """It notes the names of the archives that each of the `cuts` has `selected`, by its place."""

    places: Places
    cuts: list[Cut]
    selected: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    older_toas: dict[str, int] = field(default_factory=dict)

    def _naming(self, source: Source) -> list[Cut]:
        return [cut for cut in self.cuts if cut.names(source.name) or cut.names(source.path)]

    def unnamed(self, sources: Sequence[Source]) -> Iterator[Source]:
        """An archive that is cut whole by its name need not even be readable."""
        for source in sources:
            whole = [cut for cut in self._naming(source) if not cut.ranges]
            for cut in whole:
                self.selected[cut.place].append(source.name)
            if not whole:
                yield source

    def _channel_flags(self, group: Group, seen: Seen) -> Array:
        """Each channel's -chan. A template of the user's with fewer channels joins them too."""
        reading = self.places.reading(group)
        flags = indices_after(reading.jobs, "F", len(seen.channels_mhz))
        if not group.settings.template:
            return flags
        plan = plain_plan(group_template(self.places, group, self.places.released), reading)
        with open_with_template(seen.source, plan) as paired:
            return flags // ((flags[-1] + 1) // paired.archive.nchan)

    def applied(self, group: Group, seen: Seen) -> Seen | None:
        """With a source whose cut profiles will have no weight, or None if all are cut."""
        zapped, is_cut = [], np.zeros((len(seen.mjds), len(seen.channels_mhz)), bool)
        subints = indices_after(self.places.reading(group).jobs, "T", len(seen.mjds))
        for cut in self._naming(seen.source):
            rows = np.flatnonzero(cut.within(subint=subints, mjd=seen.mjds))
            columns = cut.within(freq=seen.channels_mhz)
            if len(rows) and "chan" in cut.ranges:
                columns &= cut.within(chan=self._channel_flags(group, seen))
            if len(rows) and columns.any():
                zapped.append((tuple(rows.tolist()), tuple(np.flatnonzero(columns).tolist())))
                is_cut[np.ix_(*zapped[-1])] = True
                self.selected[cut.place].append(seen.source.name)
        source = replace(seen.source, zapped=tuple(sorted(set(zapped))))
        return None if is_cut.all() else replace(seen, source=source)

    def of_older(self, older: OlderToas) -> OlderToas:
        """By their names, dates and frequencies, and their flags -subint and -chan."""
        if not (self.cuts and older.toas):
            return older
        names, labels = np.unique([unquote(toa.name) for toa in older.toas], return_inverse=True)
        values = dict(
            zip(
                ("mjd", "freq", "subint", "chan"),
                np.transpose(list(map(_values, older.toas))),
                strict=True,
            )
        )
        cut_rows = dict(older.cut)
        for cut in self.cuts:
            rows = np.array(list(map(cut.names, names)))[labels] & cut.within(**values)
            self.older_toas[cut.place] = int(rows.sum())
            cut_rows |= dict.fromkeys(np.flatnonzero(rows).tolist(), "listed")
        return replace(older, cut=cut_rows)

    def records(self) -> list[CutRecord]:
        return [
            CutRecord(
                cut.place,
                cut.text,
                cut.reason,
                self.selected[cut.place],
                self.older_toas.get(cut.place, 0),
            )
            for cut in self.cuts
        ]
