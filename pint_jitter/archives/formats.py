"""The one way to open an archive, whatever its format."""

from collections.abc import Iterator
from contextlib import contextmanager

from pint_jitter.archives.observation import Observation, Source
from pint_jitter.archives.psrfits.fitsfile import FITS_SIGNATURE, GZIP_SIGNATURE
from pint_jitter.archives.psrfits.loader import open_psrfits
from pint_jitter.common.errors import naming_file

READERS = ("pypulse", "direct")
SIGNATURES = (FITS_SIGNATURE, GZIP_SIGNATURE)  # the first bytes of an archive


@contextmanager
def open_archive(
    source: Source,
    *,
    reader: str = "pypulse",
    total: bool = True,
    npol: int = 1,
    timed: bool = True,
) -> Iterator[Observation]:
    """Any JitterError inside the block comes out naming the file.

    `npol` is 1 or 4. Without `total`, that one is the first polarisation. A template is not
    `timed`: it needs no start time, and a period only where one can be found.
    """
    opened = open_psrfits(source, reader=reader, total=total, npol=npol, timed=timed)
    with naming_file(source.name), opened as archive:
        yield archive
