"""Stream total-intensity spectra from the rows of a SUBINT table."""

from collections.abc import Iterator

import numpy as np

from pint_jitter.archives.psrfits.fitsfile import Table
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.fourier import to_spectra


class Samples:
    """Reads the sum of the first `summed` polarisations."""

    def __init__(self, table: Table, npol: int, nchan: int, nbin: int, summed: int) -> None:
        self.table, self.nchan, self.nbin, self.summed = table, nchan, nbin, summed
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

    def _polarisations(
        self, subints: range, channels: range
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Each one's stored values (n, channels, nbin), scales and offsets (n, channels)."""
        shape = len(subints), len(channels), self.nbin
        for pol in range(self.summed):
            first = (pol * self.nchan + channels.start) * self.nbin
            cells = self.table.cells("DATA", subints, first, shape[1] * self.nbin).reshape(shape)
            scale, offset = np.ones(shape[:2], np.float32), np.zeros(shape[:2], np.float32)
            if self.scaled:
                scale = self._factor("DAT_SCL", subints, channels, pol)
                offset = self._factor("DAT_OFFS", subints, channels, pol)
                scale[scale == 0] = 1  # as PSRCHIVE reads it
            yield cells.astype(np.float64 if cells.itemsize > 4 else np.float32), scale, offset

    def spectra(self, subints: range, channels: range) -> Array:
        total: Array | None = None
        level = np.zeros((len(subints), len(channels)))
        # Damaged numbers become NaN or infinite here, and their profiles are skipped later.
        with np.errstate(all="ignore"):
            for samples, scale, offset in self._polarisations(subints, channels):
                # The baseline stays out of the transform, where it would use up single precision.
                base = samples[..., 0].copy()
                samples -= base[..., None]
                samples *= scale[..., None]
                total = samples if total is None else total + samples
                level += base * scale + offset
            spectra = to_spectra(np.asarray(total))
            spectra[..., 0] += level
        return spectra
