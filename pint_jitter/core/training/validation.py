"""Score and calibrate every estimator on held-out profiles: step 7 of docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.evidence import HeldOut, Scaling
from pint_jitter.core.gaussian.trend import Groups, Projection, capped_squares
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.core.shapes.model import FIXED, GTM, METHODS, Excess, ShapeModel
from pint_jitter.core.timing.corrected.estimators import Batch
from pint_jitter.core.training.band_covariance import diagonal, fit_covariance
from pint_jitter.core.training.holdout import (
    Timed,
    contiguous_blocks,
    gain_of,
    score_methods,
    timed_knots,
    tolerating,
)
from pint_jitter.core.training.jitter_band import about_trends
from pint_jitter.core.training.likelihood import excess_variance
from pint_jitter.core.training.regression import combined, line_fit, variance_of
from pint_jitter.core.training.screening import TrainingSet, spare_rows
from pint_jitter.core.training.series import Series

_LARGEST_BLOCK = 0.25  # of the rows; a model without more would understate the gain
_LEAST_REST = 20  # degrees of freedom: about what the smallest training set leaves to a fold
_HARMLESS = 0.02  # of the scatter: a loss that is small beside what a prior may then gain
_LEAST_SUMS = 10  # degrees of freedom; fewer give a variance to no better than a half
# A mean correction is removed if it is 3 sigma from zero and a tenth of the TOAs' scatter.
_OFFSET_SIGMAS, _OFFSET_FRACTION = 3, 0.1


def choose_blocks(data: TrainingSet, observations: Array, *, whole: bool) -> Array:
    """Contiguous blocks of rows. They keep `observations` whole if there are enough of those.

    Where they must be `whole`, any blocks will do that leave enough to train on.
    """
    by_row, groups = contiguous_blocks(len(observations)), Groups(observations)
    middles = groups.spread(by_row[groups.starts + groups.sizes // 2])
    blocks, sizes = np.unique(middles, return_inverse=True, return_counts=True)[1:]
    if not whole and sizes.max() > _LARGEST_BLOCK * len(blocks):
        return by_row
    rests = (
        data.series.take(data.usual & (blocks != block)).in_long_groups()
        for block in range(len(sizes))
    )
    return blocks if all(spare_rows(rest) >= _LEAST_REST for rest in rests) else by_row


def _fit_excess(series: Series, shifts: Array, known: Array, guide: Array) -> float:
    """The variance for each pulse that the `known` ones lack for a chi-squared of one."""
    excess = float(np.var(series.trend(series.pulses, guide).normalised(shifts)))
    for _ in range(2):
        trend = series.trend(1 / (known + excess / series.pulses), guide)
        excess = excess_variance(trend, shifts, known, 1 / series.pulses)
    return excess


def _mean_offsets(offsets: Array, scatter: float) -> Array:
    """Mean corrections, where they are more than chance and large enough to matter."""
    means = offsets.mean(0)
    chance = _OFFSET_SIGMAS * offsets.std(0) / np.sqrt(len(offsets))
    return np.where(np.abs(means) > np.maximum(chance, _OFFSET_FRACTION * scatter), means, 0.0)


@dataclass(frozen=True)
class _ByMethod:
    """The band's corrections, and independent and shared variances, each (n, METHODS).

    They go with the `plain` shifts (n, knots), averaged with `shares`.
    """

    plain: Array
    shares: Array
    offsets: Array
    own: Array
    shared: Array


def _band_shifts(series: Series, found: _ByMethod) -> Array:
    """The plain shifts (n, 1) with the weights that timing gives the knots, still unwrapped."""
    shifts = series.shifts[:, None]
    return shifts + np.sum(found.shares * wrap(found.plain - shifts), 1, keepdims=True)


def _by_method(batch: Batch) -> _ByMethod:
    found = [batch.correct(method) for method in METHODS]
    return _ByMethod(
        batch.fixed.shift,
        batch.fit.shares * timed_knots(batch),
        np.column_stack([np.vecdot(batch.fit.shares, each.offset) for each in found]),
        np.column_stack([batch.band_radiometer(each.variance) for each in found]),
        np.column_stack([batch.band_variance(each.shared) for each in found]),
    )


@dataclass(frozen=True)
class _AtKnots:
    """`shifts` (n, knots, METHODS), their own `variances`, and `shared` (n, METHODS, ...) ones."""

    shifts: Array
    variances: Array
    shared: Array


def _at_knots(batch: Batch) -> _AtKnots:
    found = [batch.correct(method) for method in METHODS]
    variances = np.dstack([each.variance for each in found])
    return _AtKnots(
        np.dstack([wrap(batch.fixed.shift + each.offset) for each in found]),
        np.where(timed_knots(batch)[..., None], variances, np.inf),
        np.stack([each.shared for each in found], 1),
    )


def without_correction(model: ShapeModel) -> ShapeModel:
    """A model that gives the fixed template's TOAs, with all that they are in error by."""
    changes, excess = model.changes, model.excess
    allowance = changes.unpredicted + changes.shift_covariance(model.spline.size)
    variance = np.repeat(excess.variance[:, [FIXED]], len(METHODS), 1)
    if model.npol > 1:  # The band's Jones matrix is still fitted, against the model's own mean.
        variance = np.maximum(variance, excess.variance)
    return replace(
        model,
        components=model.components.uncoupled(),
        calibration=replace(model.calibration, offsets=np.zeros(len(METHODS))),
        changes=changes.uncoupled().allowing(allowance),
        skewness=replace(model.skewness, slope=0.0),
        excess=Excess(excess.pulses, variance, excess.chromatic[[FIXED] * len(METHODS)]),
    )


class Validation:
    """Every method on every held-out profile, as its TOA would be written: with fallbacks.

    Errors are calibrated on the profiles that are `usual` in shape and trusted by the model.
    """

    def __init__(self, data: TrainingSet, blocks: Array, models: Sequence[ShapeModel]) -> None:
        """The `models` are the whole one, and then those that left out each of the `blocks`."""
        self.series = series = data.series
        self.template = template = data.template.harmonics
        whole, *folds = tolerating(series, data.usual, models, template, blocks, between=False)
        self.tolerance = whole.tolerance
        timed = Timed(series, folds, template, blocks)
        self.trusted = trusted = timed.each(lambda batch: batch.trusted)
        self.misfits = timed.each(lambda batch: batch.misfit)
        self.ordinary = np.flatnonzero(data.usual & trusted)
        found, weights = timed.each(_by_method), series.timing_weights()
        offsets = found.offsets
        self.means = _mean_offsets(offsets[trusted], 1 / np.sqrt(np.median(weights)))
        self.offsets = (offsets - self.means * (offsets != 0)) * trusted[:, None]
        self.knots = (
            take_rows(timed.each(_at_knots), self.ordinary) if data.spline.size > 1 else None
        )
        del timed  # which holds a copy of the sample
        shifts = _band_shifts(series, found) + self.offsets
        trend = series.trend(weights, shifts[:, GTM])
        self.residuals, self.scores = score_methods(shifts, trend, between=False)
        # A Jones fit may leave nothing to gain, yet the couplings tell it how the jitter looks.
        limit = 1 + (whole.npol > 1) * max(2 * self.scores.ratio_error[GTM], _HARMLESS)
        self.gains = whole.components.corrects and self.scores.ratio[GTM] < limit

        # For each factor: sums of that many profiles, and their held-out shifts.
        sample = series.take(self.ordinary)
        self.sums = {1: (sample, shifts[self.ordinary])}
        slow = (shifts - trend.remove(shifts))[self.ordinary, GTM]
        for factor in (2**n for n in range(1, 9)):
            summed, own = sample.summed(factor, slow, blocks[self.ordinary], template)
            if spare_rows(summed) < _LEAST_SUMS:
                break
            found = Timed(summed, folds, template, own).each(_by_method)
            self.sums[factor] = summed, _band_shifts(summed, found) + found.offsets

    def _variances(self, series: Series, model: ShapeModel) -> tuple[Array, Array]:
        found = Timed(series, [model], self.template).each(_by_method)
        return found.own, found.shared

    def _across_band(self, model: ShapeModel, excess: Array) -> tuple[Array, Array]:
        """`Excess.chromatic` for this `excess` of the band, and `Scores.after_dm`."""
        if self.knots is None:
            return model.excess.chromatic, np.zeros(0)
        series, found = self.sums[1][0], self.knots
        shifts = series.shifts[:, None, None] + wrap(found.shifts - series.shifts[:, None, None])
        left, valid = about_trends(series, shifts, found.variances[..., FIXED])
        own = np.where(valid[..., None], found.variances, np.inf)
        known = [diagonal(own[..., m]) + found.shared[:, m] for m in range(len(METHODS))]
        scale = 1 / series.pulses
        fitted = np.array([fit_covariance(left[..., m], c, scale) for m, c in enumerate(known)])

        rows = valid.sum(1) > 1
        totals = (known[GTM] + fitted[GTM] * scale[:, None, None])[rows]
        dispersion = (model.spline.knots_mhz[0] / model.spline.knots_mhz) ** 2
        shares = line_fit(np.broadcast_to(dispersion, totals.shape[:2]), totals)[:, 0]
        nuisance = Projection(shares[:, :0], 1 / variance_of(shares, totals))
        after_dm = gain_of(combined(shares, left[rows]), nuisance, between=False)
        return fitted - excess[:, None, None], after_dm

    def _scaling(self, variances: Sequence[Array]) -> Scaling:
        """Given the variances that independent pulses would have in each of the sums."""
        ratios, errors = [], []
        for (series, shifts), expected in zip(self.sums.values(), variances, strict=True):
            trends = [series.trend(1 / column, shifts[:, GTM]) for column in expected.T]
            sizes = np.transpose([t.normalised(s) for t, s in zip(trends, shifts.T, strict=True)])
            ratios.append(np.average(capped_squares(sizes), 0, trends[GTM].freedom) + 1e-300)
            errors.append(np.sqrt(2 / trends[GTM].freedom.sum()))
        return Scaling(np.array(list(self.sums)), np.array(ratios) / ratios[0], np.array(errors))

    def calibrate(self, model: ShapeModel) -> tuple[ShapeModel, HeldOut, Scaling]:
        """Match the errors to the held-out residuals. With no gain, the model corrects nothing.

        Models that predict alike can still divide the error differently between their fit and
        the excess, so each needs a calibration of its own.
        """
        model = replace(model, tolerance=self.tolerance)
        series, ordinary, trusted = self.series, self.ordinary, self.trusted[:, None]
        own, shared = self._variances(series, model)
        sample, shifts = self.sums[1]
        columns = zip(shifts.T, (own + shared)[ordinary].T, strict=True)
        excess = np.array([_fit_excess(sample, *column, shifts[:, GTM]) for column in columns])
        variances = np.where(trusted, own + shared, own[:, [FIXED]])
        variances += np.where(trusted, excess, excess[FIXED]) / series.pulses[:, None]
        expected, typical = (
            [variances[ordinary]],
            [np.median(variances[ordinary], 0) * model.pulses],
        )
        for summed, _ in list(self.sums.values())[1:]:
            expected.append(sum(self._variances(summed, model), excess / summed.pulses[:, None]))
            typical.append(np.median(expected[-1] * summed.pulses[:, None], 0))
        scaling = self._scaling(expected)
        lengths = 1 if scaling.holds else len(scaling.factors)
        surplus = ((scaling.ratios - 1) * typical)[:lengths]
        chromatic, after_dm = self._across_band(model, excess)
        self.scores = replace(self.scores, after_dm=after_dm)
        pulses = model.pulses * scaling.factors[:lengths]
        table = Excess(pulses, np.maximum(excess + surplus, 0), chromatic)
        held_out = HeldOut(
            series.labels,
            series.rows,
            series.times,
            self.residuals,
            np.sqrt(variances),
            np.sqrt(own[:, GTM]),
            self.offsets[:, GTM],
            self.misfits,
        )
        calibration = replace(model.calibration, offsets=self.means)
        model = replace(model, excess=table, calibration=calibration)
        return model if self.gains else without_correction(model), held_out, scaling


def band_correlation(bands: Sequence[HeldOut]) -> float:
    """The mean correlation between sub-bands of the jitter that GTM leaves."""
    products, expected = 0.0, 0.0
    for pair in combinations(bands, 2):
        keys = [band.segments * 2**32 + band.rows for band in pair]
        common = np.intersect1d(*keys, return_indices=True)[1:]
        seen, shared = 1.0, 1.0
        for band, rows in zip(pair, common, strict=True):
            errors = band.errors[rows, GTM]
            seen = seen * np.clip(band.residuals[rows, GTM] / errors, -5, 5)
            shared = shared * np.sqrt(np.maximum(1 - (band.radiometer[rows] / errors) ** 2, 0))
        products += float(np.sum(seen * shared))
        expected += float(np.sum(shared**2))
    return float(np.clip(products / expected, 0, 1)) if expected else 1.0
