"""Apply a model, band by band, to blocks of one archive."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pint_jitter.archives.archive import Archive
from pint_jitter.archives.scans import back_end_name, find_scans
from pint_jitter.common.arrays import Array, as_slice, take_rows
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.model import MIN_MODEL_BINS
from pint_jitter.core.shapes.spline import channel_factors
from pint_jitter.core.timing.corrected.basis import Basis, lay_out_model
from pint_jitter.core.timing.corrected.estimators import Batch, best_fitting
from pint_jitter.core.timing.corrected.measurement import measure_batch
from pint_jitter.core.timing.plain.fixed import FixedFit
from pint_jitter.core.timing.plain.matrix import fitted_transformations, template_shifts
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.model.record import Band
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


def _extra_width(archive: Archive, band: Band) -> float:
    """What would widen a channel of training into one of these, since it is an average too."""
    centres = band.training.model.evolution
    trained = band.high_mhz - band.low_mhz - (centres.high_mhz - centres.low_mhz)
    return float(np.sqrt(max((archive.bandwidth_mhz / archive.nchan) ** 2 - trained**2, 0)))


def _fill(target: Array, at: Any, values: Array) -> None:
    """Of the last axis, only as much as the `values` have."""
    target[..., : values.shape[-1]][at] = values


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
        self.knots = max(b.training.model.spline.size for b in model.bands)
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
            width = _extra_width(archive, self.model.bands[band])
            basis = lay_out_model(
                shape, archive.nbin, self.centres[channels], width_mhz=width, back_end=back_end
            )
            zero = template_shifts(basis.means, self.template[channels], archive.npol)
            self._layouts[band, fold, back_end] = basis, zero
        return self._layouts[band, fold, back_end]

    def _batch(
        self, band: int, fold: int, harmonics: Array, plain: FixedFit, rows: Array, valid: Array
    ) -> Batch:
        """Against the mean profile of the archive's back end, or else the one that fits best."""
        model = self.model.bands[band].training.model
        names = model.back_ends.candidates(self.back_end)
        pulses = np.nan_to_num(self.pulses[rows], nan=model.pulses)
        batch = best_fitting(
            Batch(harmonics, basis, plain, zero, pulses, valid, bool(self.plan.fitting.wideband))
            for basis, zero in (self._layout(band, fold, name) for name in names)
        )
        self.unlike_known |= names[0] not in (None, self.back_end) and not batch.ordinary.all()
        return batch

    def correct(
        self, subints: range, spectra: Array, valid: Array, fixed: FixedFit
    ) -> tuple[Corrected, Corrections]:
        """The second has the further columns. All are (n, channels, ...)."""
        npol, transformations = self.archive.npol, fitted_transformations(fixed)
        correction, error, goodness, misfit, slope_error = np.zeros((5, *valid.shape))
        shared, lasting = np.zeros((2, *valid.shape, self.knots))
        amplitudes, errors = np.full((2, *valid.shape, self.components), np.nan, np.float32)
        width = max(slots.stop for slots in self.slots)
        couplings = np.zeros((*valid.shape, width + width % 2))
        trusted, alone = np.ones(valid.shape, bool), valid.sum(1) == 1
        for band in np.unique(self.bands).tolist():
            channels = as_slice(np.flatnonzero(self.bands == band))
            folds, slots = self.folds[band, subints.start : subints.stop], self.slots[band]
            brighter = self.model.bands[band].training.extrapolation
            for fold in np.unique(folds).tolist():
                rows = np.flatnonzero(folds == fold)
                at = (as_slice(rows) if isinstance(channels, slice) else rows[:, None], channels)
                harmonics = spectra[at][..., npol : npol * ((self.archive.nbin + 1) // 2)]
                plain = take_rows(fixed, at)
                batch = self._batch(band, fold, harmonics, plain, subints.start + rows, valid[at])
                found = measure_batch(batch, self.plan.fitting.algorithm, alone[rows], brighter)
                self.extrapolated |= bool(found.extrapolated.any())
                correction[at], error[at], goodness[at] = (
                    found.correction,
                    found.error,
                    found.goodness,
                )
                misfit[at], trusted[at] = found.misfit[:, None], found.trusted[:, None]
                transformations[at], slope_error[at] = found.transformations, found.slope_error
                common, rest = np.dsplit(found.coupling_errors, [slots.stop - slots.start])
                spline = batch.basis.spline
                _fill(couplings[..., slots], at, spline @ common)
                _fill(shared, at, channel_factors(found.shared, spline))
                _fill(lasting, at, channel_factors(found.lasting + rest @ rest.mT, spline))
                # Models that left out a block have components of their own, which do not compare.
                if fold < 0:
                    _fill(amplitudes, at, found.amplitudes[:, None])
                    _fill(errors, at, found.amplitude_errors[:, None])
        # The only TOA that an archive has of an observation holds its whole error.
        is_only = (alone & self.only[subints])[:, None]
        own = np.linalg.norm(lasting, axis=-1) * is_only
        lasting *= ~is_only[..., None]
        unit = 1e6 * self.archive.periods[subints, None]
        bands = np.tile(self.bands, (len(valid), 1))
        texts = self.observations[np.searchsorted(self.starts, subints, side="right") - 1]
        more = Corrections(
            misfit,
            trusted,
            bands,
            amplitudes,
            errors,
            jitcorr_us=correction * unit,
            jiterr_us=shared[..., 0] * unit,
            jitobserr_us=lasting[..., 0] * unit,
            jitobsown_us=own * unit,
            jitobs=np.broadcast_to(texts[:, None], valid.shape),
            jitcov_us=couplings * unit[..., None],
            jitsine=self.sinusoids[bands],
            jitchrom_us=shared[..., 1:] * unit[..., None],
            jitobschrom_us=lasting[..., 1:] * unit[..., None],
        )
        error = np.hypot(error, own)
        return Corrected(correction, error, goodness, transformations, slope_error), more
