"""Learn one level of the model, and check it on profiles that it has not seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import HeldOut
from pint_jitter.core.shapes.model import FIXED, GTM, ShapeModel
from pint_jitter.core.training.departures import departures
from pint_jitter.core.training.fit import Fitted, LevelFit
from pint_jitter.core.training.levels import Kind, Within
from pint_jitter.core.training.mean import with_means
from pint_jitter.core.training.profiles import Profiles, bright_enough
from pint_jitter.core.training.reduce import Layout
from pint_jitter.core.training.regression import Regression
from pint_jitter.core.training.residuals import Residuals
from pint_jitter.core.training.shapes import SmoothBasis
from pint_jitter.core.training.tolerance import tolerating
from pint_jitter.core.training.validation import HeldOutFits, Timed, in_few_sub_bands

_ROUNDS = 3  # of alignment, mean profiles, noise and shapes; each needs the others' last result
# The worst profiles hide the less bad, and make good ones look bad. So a level is learned again
# until no more than this share change sides, which takes one to three attempts.
_MOST_ATTEMPTS, _FEW_CHANGES = 5, 1e-3


@dataclass(frozen=True)
class Learned:
    """A level's `model`, from a `fit` of the `aligned` profiles that leaves out the `bad` ones.

    Each profile was `timed` by the one of the `fold_models` that its one of `folds` names. If they
    have shifts to be compared with, that left `residuals` about a `regression`.
    """

    aligned: Profiles
    fit: LevelFit
    fitted: Fitted
    model: ShapeModel
    folds: Array
    fold_models: list[ShapeModel]
    timed: Timed
    bad: Array
    residuals: Residuals | None = None
    regression: Regression | None = None

    def with_each_model(self, change: Callable[[ShapeModel], ShapeModel]) -> "Learned":
        return replace(self, model=change(self.model), fold_models=[*map(change, self.fold_models)])

    @property
    def held_out_scatter(self) -> float:
        assert self.residuals
        assert self.regression
        return float(self.residuals.scores(self.regression, self.bad).scatter[GTM])

    def evidence(self) -> HeldOut:
        """Its errors include the excess that the model has by now."""
        profiles, kind, timed = self.fit.profiles, self.fit.kind, self.timed
        level = kind.level(self.model)
        shifts, variances = timed.band_means()
        amplitudes = self.fit.amplitudes(self.model).means[:, self.model.blocks[kind.block]]
        scales = kind.scales(self.model, profiles.pulses) * timed.excess_scales
        eigenvalues, edge = self.fitted.search.spectrum()
        held_out = HeldOut(
            given=len(profiles),
            trained=int(np.sum(~self.bad)),
            segments=profiles.segments,
            rows=profiles.rows,
            times=profiles.times,
            pulses=profiles.pulses,
            bad=self.bad,
            residuals=np.full_like(shifts, np.nan),
            errors=np.sqrt(variances + np.outer(scales, level.excess[:, 0, 0])),
            radiometer=np.sum(timed.used / timed.variances[:, GTM], 1) ** -0.5,
            corrections=shifts[:, GTM] - shifts[:, FIXED],
            misfits=timed.misfits,
            amplitudes=amplitudes * level.patterns[:, 0] @ level.members.T,
            eigenvalues=eigenvalues,
            edge=edge,
        )
        if not (self.residuals and self.regression):
            return held_out
        scores = self.residuals.scores(self.regression, self.bad)
        return replace(
            held_out, residuals=self.residuals.band_means(self.regression), scores=scores
        )


def _unless_most(bad: Array) -> Array:
    """If most profiles seem bad, the fault is the model's."""
    return bad & (bad.mean() < 0.5)


@dataclass(frozen=True)
class Learner:
    """For `profiles` of one `kind`, each in one of the `folds`."""

    kind: Kind
    profiles: Profiles
    folds: Array
    layout: Layout
    basis: SmoothBasis
    wanted: int | None

    def _corrected_phases(self, aligned: Profiles, model: ShapeModel) -> Array:
        seen = departures(aligned, model, self.basis.axes)
        means = LevelFit(self.kind, aligned, seen, model, self.basis, None).amplitudes(model).means
        shifts = np.average(seen.shifts - aligned.delays, 1, seen.weights + 1e-300)
        return shifts - means @ model.modes.couplings[:, 0]

    def _settle(self, start: ShapeModel, good: Array) -> tuple[Profiles, LevelFit, Fitted]:
        """Steps 2 to 4."""
        model, aligned = start, self.profiles
        is_jitter = isinstance(self.kind, Within)
        channel_scale = 1.0
        for number in range(_ROUNDS):
            if is_jitter:
                phases = self._corrected_phases(aligned, model) if number else aligned.phases
                aligned = aligned.on_trends(phases)
            model = with_means(model, aligned, good, self.layout)
            if not (is_jitter or model.scrunched):  # The jitter's couplings belong to its own mean.
                model = replace(model, mean=start.mean)
            sample = self.kind.sample(aligned, model, good)
            weights = departures(sample, model, self.basis.axes[:0]).weights
            aligned = replace(aligned, noise=1 / np.where(weights > 0, weights, 1))
            sample = bright_enough(replace(sample, noise=aligned.noise), model.mean / channel_scale)
            seen = departures(sample, model, self.basis.axes)
            fit = LevelFit(self.kind, sample, seen, model, self.basis, self.wanted)
            fitted = fit.of(good).fit()
            model = fitted.model
            channel_scale = max(channel_scale, model.calibration.channel_scale)
        return aligned, fit, fitted

    def _attempt(self, start: ShapeModel, good: Array) -> Learned:
        """Steps 2 to 5. A change delays the pulse or adds to it, whichever predicts better."""
        aligned, fit, fitted = self._settle(start, good)
        others = (good & (self.folds != fold) for fold in range(self.folds.max() + 1))
        models = [fitted.model, *(fit.of(rows).fit(fitted.regression).model for rows in others)]
        validated = partial(self._validated, aligned, fit, fitted, good)
        if isinstance(self.kind, Within) or not (
            self.kind.has_shifts and models[0].changes.corrects
        ):
            return validated(models)
        adding = [replace(each, changes=each.changes.delaying(delays=False)) for each in models]
        return min(validated(models), validated(adding), key=lambda each: each.held_out_scatter)

    def _validated(
        self,
        aligned: Profiles,
        fit: LevelFit,
        fitted: Fitted,
        good: Array,
        models: list[ShapeModel],
    ) -> Learned:
        """The first of the `models` is the whole one, and the rest are those of the folds."""
        sample = in_few_sub_bands(fit.profiles, max(each.terms for each in models))
        fits = HeldOutFits(sample, models[1:], self.folds, self.layout.harmonics)
        model, *fold_models = tolerating(fits, models, self.kind, good)
        timed = fits.timed()
        bad = _unless_most(~timed.trusted)
        learned = Learned(aligned, fit, fitted, model, self.folds, fold_models, timed, bad)
        if not self.kind.has_shifts:
            return learned
        scales = self.kind.scales(model, sample.pulses) * timed.excess_scales
        residuals = Residuals.of(sample, timed, model.terms, scales)
        regression = residuals.fit(GTM, good & ~bad)
        bad = _unless_most(bad | residuals.wild(regression, good))
        return replace(learned, bad=bad, residuals=residuals, regression=regression)

    def learn(self, start: ShapeModel) -> Learned:
        """Again without any profile that the others fail to predict, in its shape or its shift."""
        bad = np.zeros(len(self.profiles), bool)
        for _ in range(_MOST_ATTEMPTS):
            learned = self._attempt(start, ~bad)
            if np.sum(learned.bad != bad) <= _FEW_CHANGES * len(bad):
                break
            bad = learned.bad
        return learned
