"""Apply a model, band by band, to blocks of one archive."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pint_jitter.archives.archive import Archive
from pint_jitter.archives.scans import Span, back_end_name, find_scans
from pint_jitter.common.arrays import Array, as_slice, take_rows
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.model import MIN_MODEL_BINS
from pint_jitter.core.shapes.polynomials import channel_factors
from pint_jitter.core.timing.corrected.basis import Basis, lay_out_model
from pint_jitter.core.timing.corrected.estimators import Batch, best_fitting
from pint_jitter.core.timing.corrected.measurement import measure_batch
from pint_jitter.core.timing.plain.fixed import FixedFit
from pint_jitter.core.timing.plain.matrix import fitted_transformations, template_shifts
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.model.record import Band
from pint_jitter.output.results import Corrections
from pint_jitter.pipeline.bands import Bands, coupling_columns, sinusoid_flags
from pint_jitter.pipeline.timing.plan import Plan

_ROUNDING = 1e-4  # days, of a span's text


def _observations(archive: Archive, scans: dict[range, Span]) -> tuple[Array, Array, Array]:
    """Each observation's first row and its text, and which rows are alone in theirs with data."""
    has_data = np.count_nonzero(archive.weights, 1) > 0
    only = [has_data[rows.start : rows.stop].sum() == 1 for rows in scans]
    starts, texts = [rows.start for rows in scans], list(map(str, scans.values()))
    return np.array(starts), np.array(texts), np.repeat(only, list(map(len, scans)))


def _named_bad(archive: Archive, scans: dict[range, Span], model: JitterModel) -> Array:
    """Which sub-integrations are of an observation that training left out."""
    named = np.zeros(archive.nsub, bool)
    for bad in map(Span.from_text, model.bad_spans):
        for rows, span in scans.items():
            middle = (span.start + span.end) / 2
            named[rows] |= (
                str(span.setup) == bad.setup
                and bad.start - _ROUNDING <= middle <= bad.end + _ROUNDING
            )
    return named


def _extra_width(archive: Archive, band: Band) -> float:
    """What would widen a channel of training into one of these, since it is an average too."""
    centres = band.training.model.polynomials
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
        self.bands = Bands.of(model)
        self.channels = self.bands.channels(self.centres)
        shapes = [band.training.model for band in model.bands]
        self.components = max(len(each.jitter.shapes) + len(each.changes.shapes) for each in shapes)
        self.terms = max(
            each.terms
            for each in (*shapes, *(own for band in plan.cross_fit.models for own in band))
        )
        scans = find_scans(archive)
        self.named_bad = _named_bad(archive, scans, model)
        self.starts, self.observations, self.only = _observations(archive, scans)
        self.extrapolated = False
        self.back_end = back_end_name(archive)
        self.unlike_known = False
        self.slots, self.sinusoids = coupling_columns(model), sinusoid_flags(model)
        self._layouts: dict[tuple[int, int, int], tuple[Basis, Array]] = {}

    def _layout(self, band: int, fold: int, back_end: int) -> tuple[Basis, Array]:
        """The model for a band's channels, and the fixed-template shifts of its mean profiles."""
        if (band, fold, back_end) not in self._layouts:
            archive, channels = self.archive, self.channels[band]
            shape = self.model.bands[band].training.model
            shape = shape if fold < 0 else self.plan.cross_fit.models[band][fold]
            width = _extra_width(archive, self.model.bands[band])
            basis = lay_out_model(shape, archive.nbin, back_end, self.centres[channels], width)
            zero = template_shifts(basis.means, self.template[channels], archive.npol)
            self._layouts[band, fold, back_end] = basis, zero
        return self._layouts[band, fold, back_end]

    def _batch(
        self, band: int, fold: int, harmonics: Array, plain: FixedFit, rows: Array, valid: Array
    ) -> Batch:
        """Against the mean profile of the archive's back end, or else the one that fits best."""
        model = self.model.bands[band].training.model
        names = model.candidates(self.back_end)
        pulses = np.nan_to_num(self.pulses[rows], nan=model.pulses)
        batch = best_fitting(
            Batch(harmonics, basis, plain, zero, pulses, valid, bool(self.plan.fitting.wideband))
            for basis, zero in (self._layout(band, fold, name) for name in names)
        )
        batch.named_bad = self.named_bad[rows]
        self.unlike_known |= (
            self.back_end not in (model.back_ends or [self.back_end]) and not batch.ordinary.all()
        )
        return batch

    def correct(
        self, subints: range, spectra: Array, valid: Array, fixed: FixedFit
    ) -> tuple[Corrected, Corrections]:
        """The second has the further columns. All are (n, channels, ...)."""
        npol, transformations = self.archive.npol, fitted_transformations(fixed)
        correction, error, goodness, misfit, slope_error = np.zeros((5, *valid.shape))
        shared, lasting = np.zeros((2, *valid.shape, self.terms))
        amplitudes, errors = np.full((2, *valid.shape, self.components), np.nan, np.float32)
        width = max(slots.stop for slots in self.slots)
        couplings = np.zeros((*valid.shape, width + width % 2))
        trusted, alone = np.ones(valid.shape, bool), valid.sum(1) == 1
        for band, channels in self.channels.items():
            folds, slots = self.folds[band, subints.start : subints.stop], self.slots[band]
            for fold in np.unique(folds).tolist():
                rows = np.flatnonzero(folds == fold)
                at = (as_slice(rows) if isinstance(channels, slice) else rows[:, None], channels)
                harmonics = spectra[at][..., npol : npol * ((self.archive.nbin + 1) // 2)]
                plain = take_rows(fixed, at)
                batch = self._batch(band, fold, harmonics, plain, subints.start + rows, valid[at])
                found = measure_batch(batch, self.plan.fitting.algorithm, alone[rows])
                self.extrapolated |= bool(found.extrapolated.any())
                correction[at], error[at], goodness[at] = (
                    found.correction,
                    found.error,
                    found.goodness,
                )
                misfit[at], trusted[at] = found.misfit[:, None], found.trusted[:, None]
                transformations[at], slope_error[at] = found.transformations, found.slope_error
                common, rest = np.dsplit(found.coupling_errors, [slots.stop - slots.start])
                polynomials = batch.basis.polynomials
                _fill(couplings[..., slots], at, polynomials @ common)
                _fill(shared, at, channel_factors(found.shared, polynomials))
                _fill(lasting, at, channel_factors(found.lasting + rest @ rest.mT, polynomials))
                # Models that left out a block have components of their own, which do not compare.
                if fold < 0:
                    _fill(amplitudes, at, found.amplitudes[:, None])
                    _fill(errors, at, found.amplitude_errors[:, None])
        # The only TOA that an archive has of an observation holds its whole error.
        is_only = (alone & self.only[subints])[:, None]
        own = np.linalg.norm(lasting, axis=-1) * is_only
        lasting *= ~is_only[..., None]
        unit = 1e6 * self.archive.periods[subints, None]
        bands = np.tile(self.bands.numbers(self.centres), (len(valid), 1))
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
