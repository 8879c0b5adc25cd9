"""The TOAs of one archive, as columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pint_jitter.common.arrays import Array


@dataclass(frozen=True)
class ArchiveTOAs:
    """Consecutive TOAs of an archive; a long archive comes as several of these.

    `header` holds the values that all of them share, as text, under pat's names. `columns` has
    one row for each TOA (docs/python.md lists them). `skipped` counts profiles by reason, and
    `notes` are warnings about the archive.
    """

    name: str
    header: Mapping[str, str]
    columns: Mapping[str, Array]
    skipped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.columns["subint"])

    @property
    def corrected(self) -> bool:
        return "jitcorr_us" in self.columns
