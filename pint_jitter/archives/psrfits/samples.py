"""Stream spectra from the rows of a SUBINT table."""

from collections.abc import Iterator

import numpy as np

from pint_jitter.archives.psrfits.fitsfile import Table
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.fourier import interleave, to_spectra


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

    def _polarisations(
        self, count: int, subints: range, channels: range
    ) -> Iterator[tuple[Array, Array]]:
        """Each one's samples (n, channels, nbin) above a baseline (n, channels), and that.

        The baseline stays out of the transform, where it would use up single precision.
        """
        shape = len(subints), len(channels), self.nbin
        for pol in range(count):
            first = (pol * self.nchan + channels.start) * self.nbin
            cells = self.table.cells("DATA", subints, first, shape[1] * self.nbin).reshape(shape)
            scale, offset = np.ones(shape[:2], np.float32), np.zeros(shape[:2], np.float32)
            if self.scaled:
                scale = self._factor("DAT_SCL", subints, channels, pol)
                offset = self._factor("DAT_OFFS", subints, channels, pol)
                scale[scale == 0] = 1  # as PSRCHIVE reads it
            samples: Array = cells.astype(np.float64 if cells.itemsize > 4 else np.float32)
            base = samples[..., 0].copy()
            samples -= base[..., None]
            samples *= scale[..., None]
            yield samples, base * scale + offset

    # Damaged numbers become NaN or infinite in these two, and their profiles are skipped later.
    @np.errstate(all="ignore")
    def total(self, summed: int, subints: range, channels: range) -> Array:
        """The spectra of the sum of the first `summed` polarisations."""
        (samples, level), *others = self._polarisations(summed, subints, channels)
        for more, above in others:
            samples, level = samples + more, level.astype(float) + above
        spectra = to_spectra(samples)
        spectra[..., 0] += level
        return spectra

    @np.errstate(all="ignore")
    def stokes(self, matrix: Array, subints: range, channels: range) -> Array:
        """The spectra of all four, which `matrix` takes to Stokes parameters."""
        samples, levels = zip(*self._polarisations(4, subints, channels), strict=True)
        spectra = to_spectra(matrix.astype(samples[0].dtype) @ np.stack(samples, -2))
        spectra[..., 0] += np.stack(levels, -1) @ matrix.T
        return interleave(spectra)
