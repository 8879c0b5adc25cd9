"""Errors that are safe in a fit that knows nothing of what TOAs share: see docs/fitting.md."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.archives.epochs import DAY
from pint_jitter.archives.formats import open_archive
from pint_jitter.archives.scans import Span, find_scans, label_observations
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.evidence import Training
from pint_jitter.core.gaussian.trend import Groups
from pint_jitter.model.record import ModelRecord
from pint_jitter.output.results import ArchiveTOAs, Corrections, WholeErrors
from pint_jitter.pipeline.bands import coupling_columns

_LEAST = 0.9  # times the true error, for the worst mixture of a sub-integration's TOAs
_BY_CHANCE = 2  # observations' worth of an error that follows a trend though it is white
_IN_SEVERAL_FILES = 1.5  # files for each observation of training, on average
_MOSTLY = 2.0  # times the errors without them, at which a slow or periodic part draws a warning


def _scans(sources: Sequence[Source]) -> Iterator[tuple[str, Span, float]]:
    """With the seconds of data in each. A file that fails is reported when it is timed."""
    for source in (source for source in sources if Path(source.path).is_file()):
        with suppress(JitterError), open_archive(source, reader="direct") as archive:
            seconds = archive.durations * archive.weights.any(1)
            for rows, span in find_scans(archive).items():
                yield source.name, span, float(seconds[rows.start : rows.stop].sum())


def _slow_shares(training: Training) -> Array:
    """How much (k,) of each of the couplings' errors was a slope or a curve, beyond chance."""
    changes, seen = training.model.changes, training.observations
    factor = training.model.uncertainty.factor
    if not factor.size or seen.amplitudes.shape != (len(seen.times), len(changes.shapes)):
        return np.zeros(factor.shape[-1])
    shares = changes.members * changes.variances * changes.patterns[:, 0]
    modes = seen.amplitudes[~seen.bad] @ (shares / (changes.shape_variances[:, None] + 1e-300))
    errors = np.tensordot(modes, factor, 1)
    times = seen.times[~seen.bad]
    trend = np.linalg.qr(np.vander(times - times.mean(), 3, increasing=True)).Q
    slow = np.sum(np.tensordot(trend.T, errors, 1) ** 2, 1)[1:].max(0)
    return np.maximum(slow / (np.sum(errors**2, (0, 1)) + 1e-300) - _BY_CHANCE / len(times), 0)


def _factors(own: Array, shared: Array, subints: Array) -> Array:
    """By which to multiply the `own` variances of each sub-integration, for `shared` columns.

    Its weighted mean then has the right variance, and no other mixture of its TOAs far too little.
    """
    groups = Groups(subints)
    starts, sizes = groups.starts, groups.sizes
    columns = np.column_stack([np.ones(len(own)), shared[:, shared.any(0)]]) / own[:, None]
    rows = np.zeros((len(starts), sizes.max(), columns.shape[1]))
    rows[np.arange(len(starts)).repeat(sizes), np.arange(len(own)) - starts.repeat(sizes)] = columns
    gram = rows.mT @ rows
    of_mean = np.sum(gram[:, 0, 1:] ** 2, 1) / gram[:, 0, 0]
    largest = np.linalg.eigvalsh(gram[:, 1:, 1:]).max(1, initial=0)
    return np.maximum(1 + of_mean, _LEAST**2 * (1 + largest)).repeat(sizes)


@dataclass(frozen=True)
class Campaign:
    """The TOAs that a `model` gives these `sources`, which will go into one fit."""

    model: ModelRecord
    sources: Sequence[Source]

    @cached_property
    def _observed(self) -> tuple[dict[str, list[tuple[float, float]]], int]:
        """For each archive, when its observations start and their seconds in all. And how many."""
        scans = sorted(_scans(self.sources), key=lambda scan: scan[1].start)
        labels = np.array(label_observations([span for _, span, _ in scans]), int)
        totals = np.bincount(labels, [seconds for _, _, seconds in scans])
        by_name: dict[str, list[tuple[float, float]]] = {}
        for (name, span, _), label in zip(scans, labels, strict=True):
            by_name.setdefault(name, []).append((span.start, totals[label]))
        return by_name, len(totals)

    def _subints_each(self, toas: ArchiveTOAs) -> Array:
        """How many like each TOA's its observation holds. Some files may be in another run."""
        training, columns = self.model.bands[0].training, toas.columns
        unread = [(0.0, float(toas.header.length))]
        starts, totals = np.transpose(self._observed[0].get(toas.name, unread))
        mjds = columns.epoch_day + columns.epoch_seconds / DAY
        seconds = totals[np.maximum(np.searchsorted(starts, mjds, "right") - 1, 0)]
        if len(self.model.files) > _IN_SEVERAL_FILES * training.observations.given > 0:
            seconds = np.maximum(seconds, training.observation_pulses * self.model.period_s)
        counts = np.nan_to_num(seconds / columns.duration, nan=int(toas.header.nsubint), posinf=1)
        return np.maximum(counts, 1)

    @cached_property
    def _slow_shares(self) -> Array:
        """For each column of the flags."""
        slots = coupling_columns(self.model)
        shares = np.zeros(max(own.stop for own in slots) + 1)
        for band, own in zip(self.model.bands, slots, strict=True):
            slow = _slow_shares(band.training)[: own.stop - own.start]
            np.maximum.at(shares, own.start + np.arange(len(slow)), slow)
        return shares

    def _slow_and_periodic(self, errors: Corrections) -> Array:
        """Errors of one observation that would be as large as those in the mean of them all."""
        count = max(self._observed[1], self.model.bands[0].training.observations.given)
        slow = errors.jitcov_us * np.sqrt(self._slow_shares[: errors.jitcov_us.shape[1]])
        return np.sqrt(count) * np.column_stack([slow, errors.jitsine[..., 1] / np.sqrt(2)])

    def whole_errors(self, toas: ArchiveTOAs) -> WholeErrors:
        errors = toas.corrections
        assert errors
        own, subints = toas.columns.error_us, toas.columns.subint
        rho = float(toas.header.band_correlation or 1)
        in_bands = errors.band[:, None] == np.unique(errors.band)
        alike = np.column_stack([np.full(len(own), rho), (1 - rho) * in_bands]) ** 0.5
        shared = np.column_stack([alike * errors.jiterr_us[:, None], errors.jitchrom_us])
        lasting = np.column_stack([errors.jitobserr_us, errors.jitobschrom_us, errors.jitcov_us])
        if not (lasting.any() or errors.jitobsown_us.any() or errors.jitsine.size):
            return WholeErrors(own * np.sqrt(_factors(own, shared, subints)), False)
        with np.errstate(all="ignore"):
            counts = self._subints_each(toas)[:, None]
        in_column = errors.jitobsown_us[:, None] * np.sqrt(counts - 1)
        shared = np.column_stack([shared, in_column, lasting * np.sqrt(counts)])
        every = np.column_stack([shared, self._slow_and_periodic(errors) * np.sqrt(counts)])
        without, whole = (_factors(own, each, subints) for each in (shared, every))
        return WholeErrors(own * np.sqrt(whole), bool(np.any(whole > _MOSTLY**2 * without)))
