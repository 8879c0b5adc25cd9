"""How archives are read, for training and timing alike."""

from dataclasses import dataclass

from pint_jitter.archives.formats import READERS
from pint_jitter.archives.jobs import Job
from pint_jitter.common.errors import JitterError


@dataclass(frozen=True)
class Reading:
    """pat's -j, our --reader, and whether to take `total` intensity or the first polarisation."""

    jobs: tuple[Job, ...] = ()
    reader: str = "pypulse"
    total: bool = True

    def __post_init__(self) -> None:
        if self.reader not in READERS:
            raise JitterError(f"there is no reader {self.reader!r}; use {' or '.join(READERS)}")
