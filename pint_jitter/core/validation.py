"""Score every estimator on held-out profiles, and calibrate its errors there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy
from scipy.special import chdtr

from pint_jitter.core.basis import lay_out
from pint_jitter.core.couplings import blocks
from pint_jitter.core.estimators import Batch, single_channel
from pint_jitter.core.fourier import Array
from pint_jitter.core.model import METHODS, Excess, ShapeModel
from pint_jitter.core.series import Series
from pint_jitter.core.trend import Trend, robust_sigma

FIXED, GTM = METHODS.index("FDM"), METHODS.index("GTM")
_LEAST_SCALE = 0.25


@dataclass(frozen=True)
class HeldOut:
    """Each profile as timed by a model that did not train on it, in turns.

    `residuals` and `errors` are (n, METHODS), with each archive's trend removed. `corrections`
    and `radiometer`, the part of the error that other bands cannot share, are GTM's.
    """

    segments: Array
    rows: Array
    times: Array
    residuals: Array
    errors: Array
    radiometer: Array
    corrections: Array
    misfits: Array


@dataclass(frozen=True)
class Scores:
    """For each of METHODS: scatter in turns, that over the fixed template's, and its error."""

    scatter: Array
    ratio: Array
    ratio_error: Array


@dataclass(frozen=True)
class Scaling:
    """The variance of means of `factors` consecutive residuals, over what independence gives.

    `ratios` is (len(factors), METHODS), and `errors` the fractional error of each row.
    """

    factors: Array
    ratios: Array
    errors: Array

    @property
    def holds(self) -> bool:
        ratios, freedom = self.ratios[:, [FIXED, GTM]], 2 / self.errors[:, None] ** 2
        chance = chdtr(freedom, freedom * ratios)
        return not np.any((np.minimum(chance, 1 - chance) < 3e-5) & (np.abs(np.log(ratios)) > 0.3))


def time_folds(
    series: Series, folds: Array, models: Sequence[ShapeModel], template: Array
) -> list[Batch]:
    return [
        single_channel(
            series.harmonics[folds == fold],
            lay_out(model, model.nbin),
            template,
            series.pulses[folds == fold],
        )
        for fold, model in enumerate(models)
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
        squares = np.minimum(size**2, (6 * robust_sigma(size)) ** 2) / trend.root**2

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
    chance = 3 * offsets.std(0) / np.sqrt(len(offsets))
    return np.where(np.abs(means) > np.maximum(chance, 0.1 * scatter), means, 0.0)


def _scaling(series: Series, shifts: Array, variances: Array, guide: Array) -> Scaling:
    factors, ratios, errors = [], [], []
    trends = [series.trend(1 / column, guide) for column in variances.T]
    sizes = np.stack([t.remove(s) * t.root for t, s in zip(trends, shifts.T, strict=True)], 1)
    for factor in 2 ** np.arange(9):
        key = series.labels * (series.rows.max() + 1) + series.rows // factor
        starts = np.flatnonzero(np.diff(key, prepend=-1))
        counts = np.diff(starts, append=len(key))[:, None]
        # The trend has already taken this much of the sums' variance.
        taken = [np.sum(np.add.reduceat(t.basis, starts) ** 2 / counts) for t in trends]
        freedom = len(starts) - np.array(taken)
        if factor > 1 and (freedom.min() < 10 or np.median(counts) <= factor / 2):
            break
        factors.append(factor)
        ratios.append(np.sum(np.add.reduceat(sizes, starts) ** 2 / counts, 0) / freedom + 1e-300)
        errors.append(np.sqrt(2 / freedom.min()))
    return Scaling(np.array(factors), np.array(ratios) / ratios[0], np.array(errors))


def _scores(residuals: Array, trend: Trend) -> Scores:
    """The ratio's error comes from a jackknife over contiguous blocks."""
    weights = trend.root**2
    squares = weights[:, None] * residuals**2 + 1e-300
    pieces = blocks(len(squares), min(20, len(squares) // 3))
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


class Validation:
    """Every method on every held-out profile, as its TOA would be written: with fallbacks.

    Errors are calibrated on the profiles that are `usual` in shape and trusted by the model.
    """

    def __init__(self, series: Series, batches: Sequence[Batch], usual: Array) -> None:
        self.series = series
        self.trusted = trusted = np.concatenate([batch.trusted for batch in batches])
        self.misfits = np.concatenate([batch.misfit for batch in batches])
        self.calm = np.flatnonzero(usual & trusted)
        offsets, weights = _by_method(batches)[0], series.timing_weights()
        self.means = _mean_offsets(offsets[trusted], 1 / np.sqrt(np.median(weights)))
        self.offsets = (offsets - self.means * (offsets != 0)) * trusted[:, None]
        self.shifts = series.shifts[:, None] + self.offsets
        self.trend = series.trend(weights, self.shifts[:, GTM])
        self.residuals = self.trend.remove(self.shifts)
        self.scores = _scores(self.residuals, self.trend)

    def calibrate(self, model: ShapeModel, template: Array) -> tuple[ShapeModel, HeldOut, Scaling]:
        """Make the errors of `model` match the held-out residuals.

        Models that predict alike can still divide the error differently between their fit and
        the excess, so each needs a calibration of its own.
        """
        series, calm, trusted = self.series, self.calm, self.trusted[:, None]
        _, own, shared = _by_method(time_folds(series, np.zeros(len(series)), [model], template))
        sample, shifts = series.take(calm), self.shifts[calm]
        columns = zip(shifts.T, own[calm].T, shared[calm].T, strict=True)
        excess, scales = np.transpose([_fit_errors(sample, *c, shifts[:, GTM]) for c in columns])
        variances = np.where(trusted, own + scales * shared, own[:, [FIXED]])
        variances += np.where(trusted, excess, excess[FIXED]) / series.pulses[:, None]
        scaling = _scaling(sample, shifts, variances[calm], shifts[:, GTM])
        lengths = 1 if scaling.holds else len(scaling.factors)
        surplus = (scaling.ratios[:lengths] - 1) * np.median(variances[calm], 0) * model.pulses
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
        return replace(model, excess=table, calibration=calibration), held_out, scaling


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
