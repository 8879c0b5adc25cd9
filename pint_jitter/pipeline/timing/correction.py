"""Apply a model, band by band, to blocks of one archive."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.archives.archive import Archive
from pint_jitter.archives.scans import back_end_name, find_scans
from pint_jitter.common.arrays import Array, as_slice, take_rows
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.model import MIN_MODEL_BINS
from pint_jitter.core.timing.basis import Basis, lay_out_model
from pint_jitter.core.timing.estimators import Batch, best_fitting
from pint_jitter.core.timing.fixed import FixedFit
from pint_jitter.core.timing.matrix import fitted_transformations, template_shifts
from pint_jitter.core.timing.measurement import measure_batch
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.output.results import Corrections
from pint_jitter.pipeline.pairing import nearest_bands
from pint_jitter.pipeline.timing.plan import Plan

_MOST_COLUMNS = 8  # of the couplings' covariance, which leaves tempo2 room for a release's flags


def _observations(archive: Archive) -> tuple[Array, Array, Array]:
    """Each observation's first row and its text, and which rows are alone in theirs with data."""
    scans, has_data = find_scans(archive), np.count_nonzero(archive.weights, 1) > 0
    only = [has_data[rows.start : rows.stop].sum() == 1 for rows in scans]
    starts, texts = [rows.start for rows in scans], list(map(str, scans.values()))
    return np.array(starts), np.array(texts), np.repeat(only, list(map(len, scans)))


def _coupling_layout(model: JitterModel) -> tuple[list[slice], Array]:
    """Which of the flags' columns each band's couplings have, and its sinusoids as flags give them.

    The columns that find no room count as each observation's own error.
    """
    known = [band.training.model.uncertainty for band in model.bands]
    room = min(max(_MOST_COLUMNS // len(known), 1), max(each.factor.shape[1] for each in known))
    starts = np.arange(len(known)) * room % _MOST_COLUMNS
    sinusoids = np.tile(
        [1.0, 0.0, 1.0], (len(known), max(len(each.sinusoids) for each in known), 1)
    )
    for rows, each in zip(sinusoids, known, strict=True):
        rows[: len(each.sinusoids)] = each.sinusoids * [1, 1e6 * model.period_s, 1]
    return [slice(start, start + room) for start in starts], sinusoids


@dataclass(frozen=True)
class Corrected:
    """The `change` and `error` of the shifts in turns, and the rest as in `Measurement`."""

    change: Array
    error: Array
    goodness: Array
    transformations: Array
    slope_error: Array


class Corrector:
    """`template` (1 or channels, K) holds the harmonics that the fixed-template fit used.

    `folds` says which model corrects each sub-integration, as in `CrossFit`.
    """

    def __init__(
        self, archive: Archive, plan: Plan, model: JitterModel, template: Array, folds: Array
    ) -> None:
        if archive.nbin < MIN_MODEL_BINS:
            raise JitterError(f"has {archive.nbin} bins, and correction needs {MIN_MODEL_BINS}")
        self.archive, self.plan, self.model, self.folds = archive, plan, model, folds
        self.template = np.broadcast_to(template, (archive.nchan, template.shape[1]))
        self.centres, self.pulses = archive.channel_centres_mhz(), archive.pulses
        self.bands = nearest_bands(np.array([b.low_mhz for b in model.bands[1:]]), self.centres)
        self.components = max(b.training.model.blocks[2].start for b in model.bands)
        self.starts, self.observations, self.only = _observations(archive)
        if not model.bands[0].training.model.changes.observations:
            self.observations = np.full(len(self.starts), "")
        self.extrapolated = False
        self.back_end = back_end_name(archive)
        self.unlike_known = False
        self.slots, self.sinusoids = _coupling_layout(model)
        self._layouts: dict[tuple[int, int, str | None], tuple[Basis, Array]] = {}

    def _layout(self, band: int, fold: int, back_end: str | None) -> tuple[Basis, Array]:
        """The model for a band's channels, and the fixed-template shifts of its mean profiles."""
        if (band, fold, back_end) not in self._layouts:
            archive, channels = self.archive, self.bands == band
            shape = self.model.bands[band].training.model
            shape = shape if fold < 0 else self.plan.cross_fit.models[band][fold]
            width = abs(archive.bandwidth_mhz) / archive.nchan
            basis = lay_out_model(
                shape, archive.nbin, self.centres[channels], width_mhz=width, back_end=back_end
            )
            zero = template_shifts(basis.means, self.template[channels], archive.npol)
            self._layouts[band, fold, back_end] = basis, zero
        return self._layouts[band, fold, back_end]

    def correct(
        self, subints: range, spectra: Array, valid: Array, fixed: FixedFit
    ) -> tuple[Corrected, Corrections]:
        """The second has the further columns. All are (n, channels, ...)."""
        npol, transformations = self.archive.npol, fitted_transformations(fixed)
        correction, error, goodness, shared, lasting, misfit, slope_error = np.zeros(
            (7, *valid.shape)
        )
        amplitudes, errors = np.full((2, *valid.shape, self.components), np.nan, np.float32)
        width = max(slots.stop for slots in self.slots)
        couplings = np.zeros((*valid.shape, width + width % 2))
        trusted, alone = np.ones(valid.shape, bool), valid.sum(1) == 1
        for band in np.unique(self.bands):
            channels = as_slice(np.flatnonzero(self.bands == band))
            folds = self.folds[band, subints.start : subints.stop]
            for fold in np.unique(folds):
                rows = np.flatnonzero(folds == fold)
                training = self.model.bands[band].training
                names = training.model.back_ends.candidates(self.back_end)
                layouts = [self._layout(int(band), int(fold), name) for name in names]
                at = (as_slice(rows) if isinstance(channels, slice) else rows[:, None], channels)
                harmonics = spectra[at][..., npol : npol * ((self.archive.nbin + 1) // 2)]
                pulses = np.nan_to_num(self.pulses[subints.start + rows], nan=training.model.pulses)
                plain, for_dm = take_rows(fixed, at), bool(self.plan.fitting.wideband)
                batch = best_fitting(
                    Batch(harmonics, basis, plain, zero, pulses, valid[at], for_dm)
                    for basis, zero in layouts
                )
                self.unlike_known |= (
                    names[0] not in (None, self.back_end) and not batch.ordinary.all()
                )
                brighter = training.extrapolation
                found = measure_batch(batch, self.plan.fitting.algorithm, alone[rows], brighter)
                self.extrapolated |= bool(found.extrapolated.any())
                correction[at], error[at] = found.correction, found.error
                goodness[at], shared[at] = found.goodness, found.shared_error[:, None]
                misfit[at], trusted[at] = found.misfit[:, None], found.trusted[:, None]
                slots = self.slots[band]
                common, rest = np.hsplit(found.coupling_errors, [slots.stop - slots.start])
                couplings[..., slots][..., : common.shape[1]][at] = common[:, None]
                lasting[at] = np.hypot(found.observation_error, np.linalg.norm(rest, axis=1))[
                    :, None
                ]
                transformations[at], slope_error[at] = found.transformations, found.slope_error
                # Models that left out a block have components of their own, which do not compare.
                if fold < 0:
                    size = found.amplitudes.shape[1]
                    amplitudes[..., :size][at] = found.amplitudes[:, None]
                    errors[..., :size][at] = found.amplitude_errors[:, None]
        periods, bands = self.archive.periods[subints, None], np.tile(self.bands, (len(valid), 1))
        # The only TOA that an archive has of an observation holds its whole error.
        own = lasting * (alone & self.only[subints])[:, None]
        texts = self.observations[np.searchsorted(self.starts, subints, side="right") - 1]
        more = Corrections(
            misfit,
            trusted,
            bands,
            amplitudes,
            errors,
            jitcorr_us=correction * periods * 1e6,
            jiterr_us=shared * periods * 1e6,
            jitobserr_us=(lasting - own) * periods * 1e6,
            jitobsown_us=own * periods * 1e6,
            jitobs=np.broadcast_to(texts[:, None], valid.shape),
            jitcov_us=couplings * periods[..., None] * 1e6,
            jitsine=self.sinusoids[bands],
        )
        return Corrected(
            correction, np.hypot(error, own), goodness, transformations, slope_error
        ), more
