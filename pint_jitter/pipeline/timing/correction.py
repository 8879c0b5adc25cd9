"""Apply a model, band by band, to blocks of one archive."""

from dataclasses import replace

import numpy as np

from pint_jitter.archives.observation import Observation
from pint_jitter.common.arrays import Array
from pint_jitter.core.timing.basis import Basis, lay_out_model
from pint_jitter.core.timing.estimators import Batch
from pint_jitter.core.timing.fixed import FixedFit, shift_of
from pint_jitter.core.timing.measurement import measure_batch
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.pipeline.pairing import nearest_bands
from pint_jitter.pipeline.timing.plan import Plan


def _run(indices: Array) -> Array | slice:
    """A slice where possible, since that needs no copy."""
    contiguous = indices[-1] - indices[0] + 1 == len(indices)
    return slice(indices[0], indices[-1] + 1) if contiguous else indices


class Corrector:
    """`template` (1 or channels, K) holds the harmonics that the fixed-template fit used."""

    def __init__(
        self,
        archive: Observation,
        fingerprint: str,
        plan: Plan,
        model: JitterModel,
        template: Array,
    ) -> None:
        self.archive, self.plan, self.model = archive, plan, model
        self.template = np.broadcast_to(template, (archive.nchan, template.shape[1]))
        self.centres, self.pulses = archive.channel_centres_mhz(), archive.pulses
        self.bands = nearest_bands(np.array([b.low_mhz for b in model.bands[1:]]), self.centres)
        unseen = np.full((len(model.bands), archive.nsub), -1)
        self.blocks = plan.cross_fit.blocks.get(fingerprint, unseen)
        self.size = max(len(b.training.model.components.variances) for b in model.bands)
        self.extrapolated = False
        self._layouts: dict[tuple[int, int], tuple[Basis, Array]] = {}

    def _layout(self, band: int, block: int) -> tuple[Basis, Array]:
        if (band, block) not in self._layouts:
            archive, channels = self.archive, self.bands == band
            shape = self.model.bands[band].training.model
            shape = shape if block < 0 else self.plan.cross_fit.models[band][block]
            width = abs(archive.bandwidth_mhz) / archive.nchan
            basis = lay_out_model(shape, archive.nbin, self.centres[channels], width_mhz=width)
            self._layouts[band, block] = basis, shift_of(basis.means, self.template[channels])
        return self._layouts[band, block]

    def correct(
        self, subints: range, spectra: Array, valid: Array, fixed: FixedFit
    ) -> dict[str, Array]:
        """Columns (n, channels, ...) for whole sub-integrations. Shifts are in turns."""
        columns = {
            n: np.zeros(valid.shape) for n in ("correction", "error", "shared", "gof", "misfit")
        }
        columns["trusted"] = np.ones(valid.shape, bool)
        columns["band"] = np.broadcast_to(self.bands, valid.shape)
        for name in ("amplitudes", "amplitude_errors"):
            columns[name] = np.full((*valid.shape, self.size), np.nan, np.float32)
        alone = valid.sum(1) == 1
        for band in np.unique(self.bands):
            channels = _run(np.flatnonzero(self.bands == band))
            blocks = self.blocks[band, subints.start : subints.stop]
            for block in np.unique(blocks):
                rows = np.flatnonzero(blocks == block)
                basis, zero = self._layout(int(band), int(block))
                at = (_run(rows) if isinstance(channels, slice) else rows[:, None], channels)
                batch = Batch(
                    spectra[at][..., 1 : (self.archive.nbin + 1) // 2],
                    basis,
                    replace(fixed, **{name: values[at] for name, values in vars(fixed).items()}),
                    zero,
                    np.nan_to_num(self.pulses[subints.start + rows], nan=basis.model.pulses),
                    valid[at],
                )
                brighter = self.model.bands[band].training.extrapolation
                found = measure_batch(batch, self.plan.fitting.algorithm, alone[rows], brighter)
                self.extrapolated |= bool(found.extrapolated.any())
                columns["correction"][at], columns["error"][at] = found.correction, found.error
                columns["gof"][at], columns["shared"][at] = (
                    found.goodness,
                    found.shared_error[:, None],
                )
                for name in ("misfit", "trusted"):
                    columns[name][at] = getattr(found, name)[:, None]
                # Models that left out a block have components of their own, which do not compare.
                for name in ("amplitudes", "amplitude_errors") if block < 0 else ():
                    values = getattr(found, name)
                    columns[name][..., : values.shape[1]][at] = values[:, None]
        return columns
