"""Correct the changes between observations with a timing model, and score the result."""

from dataclasses import replace

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.common.errors import JitterError
from pint_jitter.core.evidence import TimingFit
from pint_jitter.core.shapes.model import GTM, ShapeModel
from pint_jitter.core.training.holdout import Holdout, Timed
from pint_jitter.core.training.regression import Regression, learn_couplings, prepare_regression
from pint_jitter.core.training.residuals import NotConnected, Residuals
from pint_jitter.core.training.signals import (
    CHANCE,
    MIN_FREEDOM,
    Signals,
    SignalSearch,
    chance_of_gain,
    weighted_fit,
)
from pint_jitter.core.training.trend import Projection
from pint_jitter.core.training.validation import score_methods

# A timing model that leaves this much, in turns and over the errors, predicts nothing of use.
_LOOSE_TURNS, _LOOSE_ERRORS = 0.02, 10
_EXCESS_SIGMAS = 2  # for an excess that no change of shape accounts for


class TooFewObservations(JitterError):
    """The timing model's free parameters leave nothing to learn from."""


def _find_signals(data: Residuals, found: Regression) -> Signals:
    search, (count, shapes) = SignalSearch(data), found.amplitudes.shape
    if (short := MIN_FREEDOM + shapes - round(search.freedom)) > 0:
        raise TooFewObservations(
            f"too few observations to learn from a timing model: {count} are usable, and its free "
            f"parameters call for at least {count + short}. Add archives"
        )
    signals = search.run(found.left, found.variances, found.amplitudes)
    kept = signals.kept
    fit = Projection(np.hstack([signals.columns, found.amplitudes])[kept], np.ones(kept.sum()))
    rms = np.sqrt(np.sum(fit.remove(found.left[kept]) ** 2) / fit.freedom.sum())
    if rms > max(_LOOSE_TURNS, _LOOSE_ERRORS * np.sqrt(np.median(found.variances))):
        raise NotConnected(f"even when it is refitted, the residuals' rms is {rms:.2f} turns")
    return signals


def _chromatic_shift(data: Residuals, amplitudes: Array) -> float:
    """The rms shift at infinite frequency that comes with the changes, through a fitted DM."""
    smooth, rows = SignalSearch(data).smooth, np.isfinite(data.slope_variances)
    if rows.sum() < smooth.shape[1] + MIN_FREEDOM or not amplitudes.size:
        return 0.0
    slopes, known, ones = data.slopes[rows], data.slope_variances[rows], np.ones(rows.sum())
    fit = weighted_fit(smooth[rows], slopes, known, ones)[0]
    if chance_of_gain(fit, slopes, amplitudes[rows]) > CHANCE:
        return 0.0
    solution = np.linalg.lstsq(fit.whitened(amplitudes[rows]), fit.whitened(slopes))[0]
    return float(np.std(amplitudes @ solution) * np.median(data.levers))


def fit_residuals(holdout: Holdout, data: Residuals) -> tuple[ShapeModel, Timed, TimingFit, Array]:
    """The model with learned couplings, its evidence, and the observations that were scored."""
    model, series, usual = holdout.model, holdout.data.series, holdout.data.usual
    found = prepare_regression(series, data.turns, model)
    signals = _find_signals(take_rows(data, usual), take_rows(found, usual))
    rows, columns = np.flatnonzero(usual)[signals.kept], signals.columns[signals.kept]
    means, data, found = series.take(rows), take_rows(data, rows), take_rows(found, rows)

    shapes = holdout.data.shapes(model)
    learned, models = learn_couplings(found, columns, model, shapes), []
    for fold, draft in enumerate(holdout.models):
        others = holdout.folds[rows] != fold
        part = prepare_regression(means.take(others), data.turns[others], draft)
        models.append(learn_couplings(part, columns[others], draft, shapes, learned.slow).model)
    timed = holdout.time(models)

    # The allowance becomes what the held-out residuals show beyond their errors.
    shifts = (data.turns + means.shifts)[:, None] + timed.corrections[rows]
    known = timed.variances[rows] + signals.variances[signals.kept, None]
    growth = model.changes.growth(means.pulses)
    fit, excess = weighted_fit(columns, shifts[:, GTM], known[:, GTM], growth)
    error = np.sqrt(2 / (fit.freedom @ (growth * fit.root**2) ** 2))
    expected = model.changes.pulses or len(model.changes.variances)
    if not expected and excess < _EXCESS_SIGMAS * error:
        excess = 0.0
    # Slow shapes can have moved the TOAs no further than those wander from the timing model.
    wander = weighted_fit(data.design, shifts[:, GTM], known[:, GTM] + excess * growth, growth)[1]
    slow_allowance = min(learned.slow_allowance, wander)
    # An excess too small to measure may still matter in brighter data.
    allowance = max(excess, min(learned.fast_allowance, error)) + slow_allowance
    model = replace(learned.model, changes=replace(learned.model.changes, allowance=allowance))

    residuals = fit.remove(shifts)
    scores = score_methods(residuals, fit)
    evidence = TimingFit(
        means.times,
        residuals / np.sqrt(np.maximum(fit.freedom, 0.05))[:, None],
        np.sqrt(known + excess * growth[:, None]),
        scores.scatter,
        scores.ratio,
        scores.ratio_error,
        learned.slow,
        slow_allowance,
        _chromatic_shift(data, found.amplitudes),
    )
    return model, timed, evidence, rows
