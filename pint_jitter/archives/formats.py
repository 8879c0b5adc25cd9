"""The one way to open an archive, whatever its format."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np

from pint_jitter.archives.archive import Archive, Source
from pint_jitter.archives.foreign import refuse_foreign
from pint_jitter.archives.psrfits.loader import load_psrfits
from pint_jitter.archives.timer.signature import is_timer
from pint_jitter.common.binary import GZIP_SIGNATURE, BinaryFile
from pint_jitter.common.errors import JitterError, naming_file
from pint_jitter.common.fitsfile import is_fits

READERS = ("pypulse", "direct")


def is_archive(head: bytes) -> bool:
    """Whether a file that begins so is for `open_archive`."""
    return head.startswith(GZIP_SIGNATURE) or (len(head) > 8 and is_fits(head)) or is_timer(head)


@contextmanager
def open_archive(
    source: Source,
    *,
    reader: str = "pypulse",
    total: bool = True,
    npol: int = 1,
    timed: bool = True,
) -> Iterator[Archive]:
    """Any JitterError inside the block comes out naming the file.

    `npol` is 1 or 4. Without `total`, that one is the first polarisation. A template is not
    `timed`: it needs no start time, and a period only where one can be found.
    """
    with naming_file(source.name), closing(BinaryFile(source.path, source.name)) as file:
        if is_fits(file.head):
            archive = load_psrfits(file, source, reader=reader, total=total, npol=npol, timed=timed)
        elif is_timer(file.head):
            from pint_jitter.archives.timer.loader import load_timer

            archive = load_timer(file, total=total, npol=npol, timed=timed)
        else:
            refuse_foreign(file.head)
            cause = "is neither PSRFITS nor TIMER; if PSRCHIVE reads it, convert it with"
            raise JitterError(f"{cause} 'pam -a PSRFITS -e fits'")
        for subints, channels in source.zapped:
            archive = replace(archive, weights=archive.weights.copy())
            archive.weights[np.ix_(subints, channels)] = 0
        yield archive
