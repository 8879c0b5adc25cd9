"""Stream samples from the rows of a SUBINT table."""

import numpy as np

from pint_jitter.archives.spectra import above_baseline
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.common.fitsfile import Table


class Samples:
    def __init__(self, table: Table, npol: int, nchan: int, nbin: int) -> None:
        self.table, self.nchan, self.nbin = table, nchan, nbin
        data = table.columns["DATA"]
        if data.count != npol * nchan * nbin or not data.numeric:
            raise JitterError(
                f"its header promises {npol} x {nchan} x {nbin} samples in a row, but DATA holds "
                f"{data.count}; restore it from the original"
            )
        self.scaled = "DAT_SCL" in table.columns or data.code not in "ED"
        for name in ("DAT_SCL", "DAT_OFFS") if self.scaled else ():
            column = table.columns.get(name)
            if not column or not column.numeric or column.count not in (nchan, nchan * npol):
                raise JitterError(f"its {name} column is missing or of the wrong size; restore it")

    def _factor(self, name: str, subints: range, channels: range, pol: int) -> Array:
        # Some writers give one scale for all polarisations.
        row = pol * self.nchan if self.table.columns[name].count > self.nchan else 0
        cells = self.table.cells(name, subints, row + channels.start, len(channels))
        return cells.astype(np.float32)

    def stored(self, pol: int, subints: range, channels: range) -> tuple[Array, Array]:
        shape = len(subints), len(channels), self.nbin
        first = (pol * self.nchan + channels.start) * self.nbin
        cells = self.table.cells("DATA", subints, first, shape[1] * self.nbin).reshape(shape)
        scale, offset = np.ones(shape[:2], np.float32), np.zeros(shape[:2], np.float32)
        if self.scaled:
            scale = self._factor("DAT_SCL", subints, channels, pol)
            offset = self._factor("DAT_OFFS", subints, channels, pol)
            scale[scale == 0] = 1  # as PSRCHIVE reads it
        return above_baseline(cells, scale, offset)
