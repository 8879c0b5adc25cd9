"""Stream the sub-integrations of a TIMER archive.

Each begins with a small header. Then it has either one scale for all its samples or, if the
archive `has_weights`, a bandpass and a record for each profile, polarisation by polarisation.
"""

import numpy as np

from pint_jitter.archives.archive import block_index, cover
from pint_jitter.archives.spectra import above_baseline
from pint_jitter.archives.timer.header import STATES, Header
from pint_jitter.common.arrays import Array
from pint_jitter.common.binary import BinaryFile

_SUBINT = np.dtype(
    {
        "names": ["day", "fraction", "period", "parang", "version", "duration"],
        "formats": [">i4", ">f8", ">f8", ">f4", ">f4", ">f8"],
        "offsets": [12, 16, 32, 52, 56, 72],
        "itemsize": 128,
    }
)
# A value is the sample over `divisor`, plus `offset`.
_PROFILE = [("mhz", ">f4"), ("nbin", ">i4"), ("pol", ">i4"), ("weight", ">f4")]
_PROFILE += [("divisor", ">f4"), ("offset", ">f4")]


class Subints:
    """They begin `start` bytes into the file, and `end` where this says."""

    def __init__(self, file: BinaryFile, header: Header, start: int) -> None:
        self.file, self.header, self.start = file, header, start
        nchan, npol = header.nchan, STATES[header.mode][1]
        self._record = np.dtype(
            [*(_PROFILE if header.has_weights else []), ("samples", ">u2", header.nbin)]
        )
        self._first = _SUBINT.itemsize + (4 * nchan * (1 + 2 * npol) if header.has_weights else 8)
        self._bytes = self._first + npol * nchan * self._record.itemsize
        self.end = start + header.nsub * self._bytes

    def _read(self, subints: range, offset: int, size: int) -> Array:
        return self.file.read_rows(self.start, self._bytes, subints, offset, size)

    def headers(self) -> Array:
        return self._read(range(self.header.nsub), 0, _SUBINT.itemsize).view(_SUBINT)[:, 0]

    def _records(self, pol: int, subints: range, channels: range) -> Array:
        size = self._record.itemsize
        offset = self._first + (pol * self.header.nchan + channels.start) * size
        records = self._read(subints, offset, len(channels) * size).view(self._record)
        if self.header.has_weights and np.any(records["nbin"] != self.header.nbin):
            raise self.file.damaged("a profile is not where its header puts it")
        return records

    def channels(self) -> tuple[Array, Array]:
        """The frequency and the weight of every profile: (sub-integrations, channels)."""
        header = self.header
        frequencies, weights = np.ones((2, header.nsub, header.nchan))
        if not header.has_weights:
            places = (np.arange(header.nchan) + 0.5) / header.nchan - 0.5
            return frequencies * (header.centre_mhz + header.bandwidth_mhz * places), weights
        for block in cover(range(header.nsub), range(header.nchan), header.nbin):
            records, at = self._records(0, *block), block_index(*block)
            frequencies[at], weights[at] = records["mhz"], records["weight"]
        return frequencies, weights

    def stored(self, pol: int, subints: range, channels: range) -> tuple[Array, Array]:
        records = self._records(pol, subints, channels)
        if self.header.has_weights:
            scale, offset = 1 / records["divisor"], records["offset"]
        else:
            scale, offset = np.hsplit(self._read(subints, _SUBINT.itemsize, 8).view(">f4"), 2)
        # The samples are unsigned, so a negative scale is damage, and would invert the pulse.
        return above_baseline(records["samples"], np.where(scale > 0, scale, np.nan), offset)
