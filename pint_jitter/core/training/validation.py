"""Score and calibrate every estimator on held-out profiles: step 7 of docs/method.md."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import HeldOut, Scaling, Scores
from pint_jitter.core.shapes.model import FIXED, GTM, METHODS, Excess, ShapeModel, Tolerance
from pint_jitter.core.timing.basis import lay_out_model
from pint_jitter.core.timing.estimators import Batch, band_average_batch
from pint_jitter.core.timing.misfit import MisfitStatistics, ordinary_range
from pint_jitter.core.training.couplings import contiguous_folds
from pint_jitter.core.training.screening import TrainingSet, spare_rows
from pint_jitter.core.training.series import Series
from pint_jitter.core.training.trend import Groups, Projection, Trend, capped_squares

_LARGEST_BLOCK = 0.25  # of the rows; a model without more would understate the gain
_LEAST_REST = 20  # degrees of freedom: about what the smallest training set leaves to a fold
_LEAST_SCALE = 0.25  # so that calibration at most halves the error that the fit gave
_HARMLESS = 0.02  # of the scatter: a loss that is small beside what a prior may then gain
_LEAST_SUMS = 10  # degrees of freedom; fewer give a variance to no better than a half
# A mean correction is removed if it is 3 sigma from zero and a tenth of the TOAs' scatter.
_OFFSET_SIGMAS, _OFFSET_FRACTION = 3, 0.1


def choose_folds(data: TrainingSet, observations: Array, *, whole: bool) -> Array:
    """Contiguous blocks of rows. They keep `observations` whole if there are enough of those.

    Where they must be `whole`, any blocks will do that leave enough to train on.
    """
    by_row, groups = contiguous_folds(len(observations)), Groups(observations)
    middles = groups.spread(by_row[groups.starts + groups.sizes // 2])
    blocks, sizes = np.unique(middles, return_inverse=True, return_counts=True)[1:]
    if not whole and sizes.max() > _LARGEST_BLOCK * len(blocks):
        return by_row
    rests = (data.sample(data.usual & (blocks != block)) for block in range(len(sizes)))
    return blocks if all(spare_rows(rest) >= _LEAST_REST for rest in rests) else by_row


def time_folds(
    series: Series, folds: Array, models: Sequence[ShapeModel], template: Array
) -> list[Batch]:
    return [
        band_average_batch(
            series.harmonics[folds == fold],
            lay_out_model(model, model.nbin),
            template,
            series.pulses[folds == fold],
        )
        for fold, model in enumerate(models)
        if np.any(folds == fold)
    ]


def _fit_errors(
    series: Series, shifts: Array, own: Array, shared: Array, guide: Array
) -> tuple[float, float]:
    """The variance per pulse to add, or else the scale of `shared`, for a chi-squared of one."""
    excess = float(np.var(series.trend(series.pulses, guide).normalised(shifts)))
    scale = 1.0
    for _ in range(2):
        trend = series.trend(1 / (own + scale * shared + excess / series.pulses), guide)
        size = trend.normalised(shifts)
        squares = capped_squares(size) / trend.root**2

        def surplus(variances: Array, squares: Array = squares, trend: Trend = trend) -> float:
            return float(trend.freedom @ (squares / variances - 1))

        excess, scale = 0.0, _LEAST_SCALE
        if surplus(own + shared) > 0:
            top, scale = float(np.max(squares * series.pulses)), 1.0
            excess = top * scipy.optimize.brentq(
                lambda x, t=top: surplus(own + shared + x * t / series.pulses), 0, 1
            )
        elif surplus(own + scale * shared) > 0:
            scale = scipy.optimize.brentq(lambda x: surplus(own + x * shared), scale, 1)
    # Where the shape's share is small, a low chi-squared says nothing about it.
    return excess, scale if np.median(shared / own) > 1 else 1.0


def _mean_offsets(offsets: Array, scatter: float) -> Array:
    """Mean corrections, where they are more than chance and large enough to matter."""
    means = offsets.mean(0)
    chance = _OFFSET_SIGMAS * offsets.std(0) / np.sqrt(len(offsets))
    return np.where(np.abs(means) > np.maximum(chance, _OFFSET_FRACTION * scatter), means, 0.0)


def score_methods(residuals: Array, trend: Projection) -> Scores:
    """The ratio's error comes from a jackknife over contiguous blocks."""
    weights = trend.root**2
    squares = weights[:, None] * residuals**2 + 1e-300
    pieces = contiguous_folds(len(squares), min(20, len(squares) // 3))
    others = squares.sum(0) - np.add.reduceat(squares, np.flatnonzero(np.diff(pieces, prepend=-1)))
    ratios = np.sqrt(others / others[:, [FIXED]])
    scatter = np.sqrt(squares.sum(0) / (weights @ trend.freedom))
    return Scores(scatter, scatter / scatter[FIXED], ratios.std(0) * np.sqrt(len(others) - 1))


def _by_method(batches: Sequence[Batch]) -> tuple[Array, Array, Array]:
    """Corrections, and independent and shared variances, each (n, METHODS)."""
    found = [[batch.correct(method) for batch in batches] for method in METHODS]
    offsets = np.stack([np.concatenate([c.offset[:, 0] for c in row]) for row in found], 1)
    own = np.stack([np.concatenate([c.variance[:, 0] for c in row]) for row in found], 1)
    return offsets, own, np.stack([np.concatenate([c.shared for c in row]) for row in found], 1)


def clear_surplus(powers: Array) -> float:
    """The least that the mean of these powers can plausibly be."""
    return float(powers.mean() - 2 * powers.std() / np.sqrt(len(powers)))


def _widen_tolerance(
    data: TrainingSet, folds: Array, drafts: Sequence[ShapeModel], tolerance: Tolerance
) -> Tolerance:
    """To what usual held-out profiles show."""

    def held_out_statistics() -> list[MisfitStatistics]:
        models = [replace(draft, tolerance=tolerance) for draft in drafts]
        return [b.statistics for b in time_folds(series, folds, models, data.template.harmonics)]

    series, usual = data.series, data.usual
    outside = (np.concatenate([s.outside for s in held_out_statistics()]) * series.pulses)[usual]
    tolerance = replace(tolerance, leftover=max(tolerance.leftover, clear_surplus(outside)))
    centres, spreads = ordinary_range(np.vstack([s.values for s in held_out_statistics()])[usual])
    return replace(tolerance, centres=centres, spreads=spreads)


def without_correction(model: ShapeModel) -> ShapeModel:
    """A model that gives the fixed template's TOAs, with all that they are in error by."""
    changes = model.changes
    allowance = changes.allowance + changes.shift_variance
    variance = np.repeat(model.excess.variance[:, [FIXED]], len(METHODS), 1)
    if model.npol > 1:  # The band's Jones matrix is still fitted, against the model's own mean.
        variance = np.maximum(variance, model.excess.variance)
    return replace(
        model,
        components=replace(model.components, couplings=np.zeros_like(model.components.couplings)),
        calibration=replace(model.calibration, offsets=np.zeros(len(METHODS))),
        changes=replace(changes, couplings=np.zeros_like(changes.couplings), allowance=allowance),
        skewness=replace(model.skewness, slope=0.0),
        excess=replace(model.excess, variance=variance),
    )


class Validation:
    """Every method on every held-out profile, as its TOA would be written: with fallbacks.

    Errors are calibrated on the profiles that are `usual` in shape and trusted by the model.
    """

    def __init__(
        self, data: TrainingSet, folds: Array, draft: ShapeModel, fold_drafts: Sequence[ShapeModel]
    ) -> None:
        series, template, usual = data.series, data.template.harmonics, data.usual
        self.series, self.template = series, template
        self.tolerance = _widen_tolerance(data, folds, fold_drafts, draft.tolerance)
        models = [replace(fold, tolerance=self.tolerance) for fold in fold_drafts]
        batches = time_folds(series, folds, models, template)
        self.trusted = trusted = np.concatenate([batch.trusted for batch in batches])
        self.misfits = np.concatenate([batch.misfit for batch in batches])
        self.calm = np.flatnonzero(usual & trusted)
        offsets, weights = _by_method(batches)[0], series.timing_weights()
        self.means = _mean_offsets(offsets[trusted], 1 / np.sqrt(np.median(weights)))
        self.offsets = (offsets - self.means * (offsets != 0)) * trusted[:, None]
        self.shifts = series.shifts[:, None] + self.offsets
        self.trend = series.trend(weights, self.shifts[:, GTM])
        self.residuals = self.trend.remove(self.shifts)
        self.scores = score_methods(self.residuals, self.trend)
        # A Jones fit may leave nothing to gain, yet the couplings tell it how the jitter looks.
        limit = 1 + (draft.npol > 1) * max(2 * self.scores.ratio_error[GTM], _HARMLESS)
        self.gains = draft.components.corrects and self.scores.ratio[GTM] < limit

        # For each factor: sums of that many profiles, and their held-out shifts.
        sample = series.take(self.calm)
        self.sums = {1: (sample, self.shifts[self.calm])}
        slow = (self.shifts - self.residuals)[self.calm, GTM]
        for factor in (2**n for n in range(1, 9)):
            summed, own = sample.summed(factor, slow, folds[self.calm], template)
            if len(summed) - 2 * len(np.unique(summed.labels)) < _LEAST_SUMS:
                break
            offsets = _by_method(time_folds(summed, own, models, template))[0]
            self.sums[factor] = summed, summed.shifts[:, None] + offsets

    def _variances(self, series: Series, model: ShapeModel) -> tuple[Array, Array]:
        return _by_method(time_folds(series, np.zeros(len(series)), [model], self.template))[1:]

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
        series, calm, trusted = self.series, self.calm, self.trusted[:, None]
        own, shared = self._variances(series, model)
        sample, shifts = self.sums[1]
        columns = zip(shifts.T, own[calm].T, shared[calm].T, strict=True)
        excess, scales = np.transpose([_fit_errors(sample, *c, shifts[:, GTM]) for c in columns])
        variances = np.where(trusted, own + scales * shared, own[:, [FIXED]])
        variances += np.where(trusted, excess, excess[FIXED]) / series.pulses[:, None]
        expected, typical = [variances[calm]], [np.median(variances[calm], 0) * model.pulses]
        for summed, _ in list(self.sums.values())[1:]:
            radiometer, shape = self._variances(summed, model)
            expected.append(radiometer + scales * shape + excess / summed.pulses[:, None])
            typical.append(np.median(expected[-1] * summed.pulses[:, None], 0))
        scaling = self._scaling(expected)
        lengths = 1 if scaling.holds else len(scaling.factors)
        surplus = ((scaling.ratios - 1) * typical)[:lengths]
        table = Excess(model.pulses * scaling.factors[:lengths], np.maximum(excess + surplus, 0))
        held_out = HeldOut(
            series.labels,
            series.rows,
            series.times,
            self.residuals / np.sqrt(np.maximum(self.trend.freedom, 0.05))[:, None],
            np.sqrt(variances),
            np.sqrt(own[:, GTM]),
            self.offsets[:, GTM],
            self.misfits,
        )
        calibration = replace(model.calibration, offsets=self.means, scales=scales)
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
