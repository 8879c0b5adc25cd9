"""Learn the changes' couplings from a timing model: step 8 of "Training" in docs/method.md."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.evidence import TimingFit
from pint_jitter.core.extrapolation import positive_mean
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.timing.estimators import Batch
from pint_jitter.core.timing.measurement import unknown_variance
from pint_jitter.core.training import signals
from pint_jitter.core.training.holdout import Timed, score_methods
from pint_jitter.core.training.likelihood import excess_variance
from pint_jitter.core.training.residuals import MIN_FREEDOM, NotConnected, Residuals
from pint_jitter.core.training.series import Series
from pint_jitter.core.training.signals import Fit, Regression, fit_regression
from pint_jitter.core.training.trend import Projection

# A timing model that leaves this much, in turns and over the errors, predicts nothing of use.
_LOOSE_TURNS, _LOOSE_ERRORS = 0.02, 10
_MEASURED = 3  # times better than its prior, or worse than white noise allows, for the verdict


@dataclass(frozen=True)
class Learned:
    """A `model` with its couplings, and the regression that gave them."""

    model: ShapeModel
    data: Regression
    fit: Fit


def _dm_delays(data: Residuals, whole: Regression) -> tuple[Array, Array, float]:
    """The Wiener-filtered delays of the measured DM, and their variances.

    Third is the rms of what comes with the changes, which a fitted DM would put into the TOAs.
    """
    rows, zeros = np.isfinite(data.dm_variances), np.zeros(len(data.turns))
    if rows.sum() < MIN_FREEDOM:
        return zeros, zeros, 0.0
    delays, known, ones = data.dm_delays[rows], data.dm_variances[rows], np.ones(rows.sum())
    level = Projection(ones[:, None], 1 / known)
    signal = excess_variance(level, delays, known, ones)
    kept = signal / (signal + known)
    filtered, variances = zeros.copy(), np.full(len(zeros), signal)
    filtered[rows] = kept * level.remove(delays)
    variances[rows] = kept * known
    times, amplitudes = whole.times[rows], whole.amplitudes[rows]
    fit = fit_regression(
        Regression(times, delays, amplitudes, signals.quadratic(times), lambda _: known, ones)
    )
    return filtered, variances, float(np.std(amplitudes @ fit.posterior.if_supported))


class CouplingEstimator:
    """Fits the couplings on any rows of `series`. All such fits allow for the same signals.

    Those are the measured DM, and the sinusoids that the shapes or the residuals show.
    """

    def __init__(
        self, series: Series, data: Residuals, model: ShapeModel, template: Array, periods: Array
    ) -> None:
        self.series, self.data, self.template = series, data, template
        times, whole = series.times, self._regression(model, np.ones(len(series), bool))
        # Each takes four degrees of freedom, and half of those must be left.
        most = int(Projection(data.design, np.ones(len(times))).freedom.sum() / 8)
        self.sinusoids = signals.periodic_shapes(times, whole.amplitudes, 1 / periods, most)
        design = np.hstack([data.design, *(signals.drifting(times, f) for f, _ in self.sinusoids)])
        delays, variances, self.chromatic = _dm_delays(data, whole)
        with_dm = replace(
            whole,
            amplitudes=np.column_stack([whole.amplitudes, delays]),
            design=design,
            variances=lambda c: whole.variances(c[:-1]) + variances * c[-1] ** 2,
        )
        fit = fit_regression(with_dm)
        left = whole.residuals - with_dm.amplitudes @ fit.posterior.couplings
        if frequency := signals.find_sinusoid(
            times, left, Projection(design, fit.weights), 1 / periods
        ):
            design = np.hstack([design, signals.drifting(times, frequency)])
            fit = fit_regression(replace(with_dm, design=design))
        rms, error = np.sqrt([fit.excess, np.median(with_dm.variances(fit.posterior.couplings))])
        if rms > max(_LOOSE_TURNS, _LOOSE_ERRORS * error):
            raise NotConnected(f"even when it is refitted, the residuals' rms is {rms:.2f} turns")
        share = fit.posterior.couplings[-1]
        turns = data.turns - share * delays
        self.data = replace(data, turns=turns, design=design, variances=share**2 * variances)

    def _residuals(self, timed: Timed, rows: Array) -> Array:
        offsets = timed.each(lambda batch: batch.generalized.offset[:, 0])
        return (self.data.turns + self.series.shifts)[rows] + offsets

    def _regression(self, model: ShapeModel, rows: Array) -> Regression:
        """On what timing makes of each observation, with a model that has no couplings yet."""
        series, data = self.series.take(rows), take_rows(self.data, rows)
        timed = Timed(series, [model], self.template)
        changes, unit = model.blocks[1], np.sqrt(model.sharpness)

        def own_variance(batch: Batch) -> Array:
            jitter = model.excess.at("GTM", batch.pulses)
            return batch.generalized.variance[:, 0] + jitter + unknown_variance(batch)

        own, fit = timed.each(own_variance) + data.variances, timed.each(lambda batch: batch.fit)

        def variances(couplings: Array) -> Array:
            leverage = fit.leverage.copy()
            leverage[:, changes] -= couplings / unit
            return own + np.einsum("nj,njk,nk->n", leverage, fit.covariance, leverage)

        scale = timed.each(lambda batch: batch.tail_scale) * model.changes.growth(series.pulses)
        residuals, amplitudes = self._residuals(timed, rows), fit.amplitudes[:, changes] / unit
        return Regression(series.times, residuals, amplitudes, data.design, variances, scale)

    def fit(self, model: ShapeModel, rows: Array) -> Learned:
        data = self._regression(model, rows)
        fit = fit_regression(data)
        # An excess too small to measure may still matter in brighter data.
        error = np.sqrt(2 / np.sum((data.scale * fit.weights) ** 2))
        allowance = float(positive_mean(np.array(fit.excess), error))
        couplings = fit.posterior.couplings / np.sqrt(model.sharpness)
        model = replace(
            model, changes=replace(model.changes, couplings=couplings, allowance=allowance)
        )
        nuisance = Projection(data.design, fit.weights, fit.red)

        def chi2(option: ShapeModel) -> float:
            timed = Timed(self.series.take(rows), [option], self.template)
            return float(np.sum(nuisance.whitened(self._residuals(timed, rows)) ** 2))

        # The two differ at second order: a change may add to the profile, or move it as well.
        options = (
            _with_covariance(model, fit.posterior.covariance, after_fit=after)
            for after in (True, False)
        )
        return Learned(min(options, key=chi2), data, fit)

    def finish(
        self, whole: Learned, corrections: Array, held_out_errors: Array
    ) -> tuple[ShapeModel, TimingFit]:
        """With its whole uncertainty, and scored by the held-out `corrections` (n, METHODS)."""
        model, data, fit = whole.model, whole.data, whole.fit
        couplings, changes, times = fit.posterior.couplings, model.blocks[1], data.times
        timed = Timed(self.series, [model], self.template)
        left = timed.each(lambda batch: np.einsum("nkk->nk", batch.fit.covariance)[:, changes])
        prior = timed.each(lambda batch: batch.prior[:, changes])
        smooth = signals.without_fast_noise(
            times, data.amplitudes, left / model.sharpness, prior / model.sharpness
        )
        other = fit_regression(replace(data, amplitudes=smooth)).posterior
        covariance = other.covariance + np.outer(*[other.couplings - couplings] * 2)
        # One shape can have two causes, so what the rest teaches need not hold for a sinusoid.
        sinusoids = [
            (1 / frequency, np.linalg.norm([*terms.ravel(), *terms @ couplings]), np.ptp(times))
            for frequency, terms in self.sinusoids
        ]
        model = _with_covariance(model, covariance, sinusoids=np.array(sinusoids).reshape(-1, 3))

        # A large change must count as much as any, so the weights leave out its wider errors.
        weights = 1 / (data.variances(couplings) + model.changes.allowance)
        nuisance = Projection(data.design, np.where(fit.connected, weights, fit.weights), fit.red)
        shifts = (self.data.turns + self.series.shifts)[:, None] + corrections
        residuals, scores = score_methods(shifts, nuisance, between=True)

        errors = np.diag(covariance)
        if_white = np.sum(
            Projection(data.design[:, :1], fit.weights).whitened(data.amplitudes) ** 2, 0
        )
        learned = errors < (other.prior[: len(errors)] / _MEASURED) ** 2
        slow = ~learned & (errors * if_white > _MEASURED**2)
        return model, TimingFit(
            times,
            residuals,
            held_out_errors,
            scores.scatter,
            scores.ratio,
            scores.ratio_error,
            int(slow.sum()),
            float(errors[slow] @ model.changes.variances[slow] / model.sharpness),
            self.chromatic,
            learned.astype(int) - slow,
        )


def _with_covariance(model: ShapeModel, covariance: Array, **others: Any) -> ShapeModel:
    """That of couplings to amplitudes as large as a shift, and `others` of the uncertainty."""
    sizes = np.sqrt(model.changes.variances)
    values, vectors = np.linalg.eigh(covariance * np.outer(sizes, sizes) / model.sharpness)
    factor = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1] / sizes[:, None]
    return replace(model, uncertainty=replace(model.uncertainty, factor=factor, **others))
