"""How archives are read, for training and timing alike."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from pint_jitter.archives.archive import Archive, Source
from pint_jitter.archives.formats import READERS, open_archive
from pint_jitter.archives.jobs import Job, apply_jobs
from pint_jitter.archives.scrunch import defaraday, delay, disperse
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError


def choose_reader(name: str | None = None, default: str = "pypulse") -> str:
    """The one that was named, or else JPAT_READER's, or else the `default`."""
    reader = os.environ.get("JPAT_READER", "").strip() or default if name is None else name
    if reader not in READERS:
        origin = " (in JPAT_READER)" * (name is None)
        raise JitterError(f"there is no reader {reader!r}{origin}; use {' or '.join(READERS)}")
    return reader


@dataclass(frozen=True)
class Reading:
    """pat's -j and our --reader. `npol` is 4 for -p; one is `total` intensity, or the first.

    TOAs that are `dispersed` are at their channels' frequencies, even of a dedispersed archive.
    A `signal` takes MJDs and frequencies to the seconds by which to delay profiles after the jobs.
    """

    jobs: tuple[Job, ...] = ()
    reader: str = field(default_factory=choose_reader)
    total: bool = True
    npol: int = 1
    dispersed: bool = False
    signal: Callable[[Array, Array], Array] | None = None

    def __post_init__(self) -> None:
        if self.npol > 1 and Job("p") in self.jobs:
            raise JitterError(
                "-p, or a model trained with it, needs the polarisations that a job here sums"
            )

    def open(self, source: Source) -> AbstractContextManager[Archive]:
        return open_archive(source, reader=self.reader, total=self.total, npol=self.npol)

    def run_jobs(self, as_read: Archive) -> Archive:
        """Afterwards, no Faraday rotation that the header knows of is left."""
        archive = self.with_signal(apply_jobs(as_read, self.jobs))
        return defaraday(disperse(archive) if self.dispersed else archive)

    def with_signal(self, archive: Archive) -> Archive:
        if self.signal is None:
            return archive
        return delay(archive, self.signal(archive.epochs.mjd[:, None], archive.frequencies_mhz))
