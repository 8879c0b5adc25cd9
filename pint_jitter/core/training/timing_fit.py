"""Learn the changes' couplings from a timing model: step 8 of "Training" in docs/method.md."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.evidence import TimingFit
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.shapes.modes import independent_modes
from pint_jitter.core.timing.corrected.measurement import change_amplitudes, unknown_covariance
from pint_jitter.core.training import signals
from pint_jitter.core.training.band_covariance import (
    KnotProjection,
    diagonal,
    with_doubt,
    without_dm,
)
from pint_jitter.core.training.holdout import Timed, gain_of, score_methods, timed_knots
from pint_jitter.core.training.likelihood import excess_variance
from pint_jitter.core.training.regression import (
    Fit,
    Regression,
    at_knots,
    combined,
    fit_regression,
    line_fit,
    variance_of,
)
from pint_jitter.core.training.residuals import MIN_FREEDOM, NotConnected, Residuals
from pint_jitter.core.training.series import Series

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
    of_dm = Regression(
        times,
        delays[:, None],
        amplitudes,
        signals.quadratic(times)[:, None],
        lambda _: known[:, None, None],
        ones,
        whole.dispersion[rows],
        whole.valid[rows],
    )
    couplings = fit_regression(of_dm).posterior.if_supported
    return filtered, variances, float(np.std(amplitudes[:, 0] @ couplings))


def _with_sinusoid(data: Regression, design: Array, frequency: float) -> Array:
    """The `design`, with a signal of this frequency in the arrivals and in any DM."""
    columns = signals.drifting(data.times, frequency)[:, None].repeat(data.knots, 1)
    dm = columns * data.dispersion[..., None]
    return np.dstack([design, columns, dm] if data.knots > 1 else [design, columns])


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
        most = int(Projection(data.design[:, 0], np.ones(len(times))).freedom.sum() / 8)
        self.sinusoids = signals.periodic_shapes(times, whole.amplitudes.mean(1), 1 / periods, most)
        design = data.design
        for frequency, _ in self.sinusoids:
            design = _with_sinusoid(whole, design, frequency)
        delays, variances, self.chromatic = _dm_delays(data, whole)
        with_dm = replace(
            whole,
            amplitudes=np.dstack([whole.amplitudes, np.outer(delays, np.ones(whole.knots))]),
            design=design,
            covariances=lambda c: whole.covariances(c[:-1]) + variances[:, None, None] * c[-1] ** 2,
        )
        fit = fit_regression(with_dm)
        left = combined(
            fit.shares, whole.residuals - np.vecdot(with_dm.amplitudes, fit.couplings.T)
        )
        nuisance = Projection(combined(fit.shares, design), fit.weights)
        if frequency := signals.find_sinusoid(times, left, nuisance, 1 / periods):
            design = _with_sinusoid(whole, design, frequency)
            fit = fit_regression(replace(with_dm, design=design))
        known = variance_of(fit.shares, with_dm.covariances(fit.couplings))
        rms, error = np.sqrt([fit.excess.mean(), np.median(known)])
        if rms > max(_LOOSE_TURNS, _LOOSE_ERRORS * error):
            raise NotConnected(f"even when it is refitted, the residuals' rms is {rms:.2f} turns")
        share = fit.couplings[-1, 0]
        turns = data.turns - share * delays[:, None]
        self.data = replace(data, turns=turns, design=design, variances=share**2 * variances)

    def _residuals(self, timed: Timed, rows: Array) -> Array:
        shifts = timed.each(lambda batch: batch.fixed.shift + batch.generalized.offset)
        return (self.data.turns[rows] + shifts) * timed.each(timed_knots)

    def _regression(self, model: ShapeModel, rows: Array) -> Regression:
        """On what timing makes of each observation, with a model that has no couplings yet."""
        series, data = self.series.take(rows), take_rows(self.data, rows)
        timed, modes = Timed(series, [model], self.template), independent_modes(model)
        changes, unit = modes.blocks[1], np.sqrt(model.sharpness)
        valid, fit = timed.each(timed_knots), timed.each(lambda batch: batch.fit)
        radiometer = timed.each(lambda batch: batch.generalized.variance)
        own = diagonal(np.where(valid, radiometer, np.inf)) + timed.each(unknown_covariance)
        own += model.excess.covariance("GTM", series.pulses) + data.variances[:, None, None]
        shapes = modes.shapes[changes] - model.blocks[1].start

        def covariances(couplings: Array) -> Array:
            leverage = fit.leverage.copy()
            leverage[..., changes] -= modes.gains[:, changes] * couplings[shapes].T / unit
            return own + leverage @ fit.covariance @ leverage.mT

        return Regression(
            series.times,
            self._residuals(timed, rows),
            timed.each(change_amplitudes) / unit,
            data.design,
            covariances,
            timed.each(lambda batch: batch.tail_scale) * model.changes.growth(series.pulses),
            data.dispersion,
            valid,
        )

    def fit(self, model: ShapeModel, rows: Array) -> Learned:
        data = self._regression(model, rows)
        fit = fit_regression(data)
        # An excess too small to measure may still matter in brighter data.
        allowance = with_doubt(fit.excess, fit.covariances, data.scale)
        correlations = model.changes.band_correlations(data.knots)
        noise = data.covariances(fit.couplings) / data.scale[:, None, None]
        dispersion = np.median(data.dispersion, 0)
        allowance = without_dm(allowance, noise, dispersion, correlations, fit.dm_tail)
        couplings = fit.couplings / np.sqrt(model.sharpness)
        constant = couplings.mean(1)
        changes = replace(
            model.changes, couplings=constant, departures=couplings - constant[:, None]
        )
        model = replace(model, changes=changes.allowing(allowance))
        nuisance = KnotProjection(data.design, fit.covariances, data.valid, fit.red)

        def chi2(option: ShapeModel) -> float:
            timed = Timed(self.series.take(rows), [option], self.template)
            return float(np.sum(nuisance.whitened(self._residuals(timed, rows)) ** 2))

        # The two differ at second order: a change may add to the profile, or move it as well.
        options = (
            _with_covariance(model, fit.posterior.covariance, after_fit=after)
            for after in (True, False)
        )
        return Learned(min(options, key=chi2), data, fit)

    def _smooth_amplitudes(self, model: ShapeModel, data: Regression) -> Array:
        """Filtered in time, mode by mode."""
        modes, timed = independent_modes(model), Timed(self.series, [model], self.template)
        changes, fit = modes.blocks[1], timed.each(lambda batch: batch.fit)
        left = np.einsum("nkk->nk", fit.covariance)[:, changes] / model.sharpness
        prior = timed.each(lambda batch: batch.prior[:, changes]) / model.sharpness
        by_shape = modes.by_shape(modes.gains)[:, model.blocks[1], changes]
        # The regression's own amplitudes came from a fit with no couplings.
        amplitudes = np.tensordot(data.amplitudes, by_shape, 2) / data.knots
        smooth = signals.without_fast_noise(data.times, amplitudes, left, prior)
        return np.tensordot(smooth, by_shape, (1, 2))

    def finish(
        self, whole: Learned, shifts: Array, held_out_errors: Array
    ) -> tuple[ShapeModel, TimingFit]:
        """With its whole uncertainty, and scored by the held-out `shifts` (n, knots, METHODS)."""
        model, data, fit = whole.model, whole.data, whole.fit
        count, times = len(model.changes.variances), data.times
        couplings = fit.posterior.couplings
        other = fit_regression(
            replace(data, amplitudes=self._smooth_amplitudes(model, data))
        ).posterior
        covariance = other.covariance + np.outer(*[other.couplings - couplings] * 2)
        # One shape can have two causes, so what the rest teaches need not hold for a sinusoid.
        sinusoids = [
            (
                1 / frequency,
                np.linalg.norm([*terms.ravel(), *terms @ couplings[:count]]),
                np.ptp(times),
            )
            for frequency, terms in self.sinusoids
        ]
        model = _with_covariance(model, covariance, sinusoids=np.array(sinusoids).reshape(-1, 3))

        # A large change must count as much as any, so the weights leave out its wider errors.
        usual = data.covariances(fit.couplings) + model.changes.unpredicted
        usual = np.where(fit.connected[..., None].all(1, keepdims=True), usual, fit.covariances)
        shifts = (self.data.turns[..., None] + shifts) * data.valid[..., None]

        def nuisance(shares: Array, rows: Array | slice = slice(None)) -> Projection:
            columns, red = (combined(shares, each)[rows] for each in (data.design, fit.red))
            return Projection(columns, 1 / variance_of(shares, usual)[rows], red)

        # Equal shares keep the knots' offsets from using up the freedom of the band's mean.
        shares = data.valid / np.maximum(data.valid.sum(1, keepdims=True), 1)
        shares[~data.valid.any(1), 0] = 1
        residuals, scores = score_methods(combined(shares, shifts), nuisance(shares), between=True)
        after_dm, rows = np.zeros(0), data.valid.sum(1) > 1
        if rows.any():
            shares = line_fit(data.dispersion, usual)[:, 0]
            after_dm = gain_of(combined(shares, shifts)[rows], nuisance(shares, rows), between=True)

        errors, mean = np.diag(covariance)[:count], combined(fit.shares, data.amplitudes)
        if_white = np.sum(Projection(np.ones((len(times), 1)), fit.weights).whitened(mean) ** 2, 0)
        learned = errors < (other.prior[:count] / _MEASURED) ** 2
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
            after_dm,
        )


def _with_covariance(model: ShapeModel, covariance: Array, **others: Any) -> ShapeModel:
    """That of the regression's coefficients, and `others` of the uncertainty."""
    size = model.spline.size
    to_knots = at_knots(np.eye(len(covariance)), size).reshape(covariance.shape)
    variances = np.einsum("mbb->mb", model.changes.at_knots(size)[1])
    sizes = np.sqrt(np.maximum(variances, 1e-6 * model.changes.variances[:, None])).ravel()
    covariance = to_knots @ covariance @ to_knots.T * np.outer(sizes, sizes) / model.sharpness
    values, vectors = np.linalg.eigh(covariance)
    factor = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1] / sizes[:, None]
    return replace(model, uncertainty=replace(model.uncertainty, factor=factor, **others))
