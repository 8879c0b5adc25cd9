"""How whole observations differ in shape: step 6 of "Training" in docs/method.md."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.core.shapes.directions import fitted_directions
from pint_jitter.core.shapes.fourier import advance, from_parts, parts
from pint_jitter.core.shapes.model import BackEnds, Changes, ShapeModel, no_changes
from pint_jitter.core.timing.corrected.basis import lay_out_knots
from pint_jitter.core.timing.plain.fixed import shift_of
from pint_jitter.core.training.allowance import guess_couplings
from pint_jitter.core.training.band_covariance import diagonal, fit_correlations, term_weights
from pint_jitter.core.training.denoising import without_noise
from pint_jitter.core.training.holdout import Timed, timed_knots
from pint_jitter.core.training.principal import (
    FoundShapes,
    ShapeFinder,
    decompose_knots,
    sum_moments,
)
from pint_jitter.core.training.screening import has_usual_shape
from pint_jitter.core.training.series import Series
from pint_jitter.core.training.zero_point import TrainingTemplate, anchor_mean


class ChangeEstimator:
    """Finds the changes in any of the `usual` rows of `series`, which has one for each observation.

    Its `model` has a mean profile for each back end, which all such fits share. With a timing model
    the couplings are left `to_learn`, and large changes are kept to learn from.
    """

    def __init__(
        self,
        series: Series,
        template: TrainingTemplate,
        smooth: Array,
        wanted: int | None,
        model: ShapeModel,
        *,
        to_learn: bool,
    ) -> None:
        self.series, self.template, self.to_learn = series, template.harmonics, to_learn
        self.usual = has_usual_shape(series, len(model.mean), keep_shared=to_learn)
        self.names, which = np.unique(series.back_ends, return_inverse=True)
        self.members = which[:, None] == np.arange(len(self.names))
        self.terms = term_weights(model.spline.size, between=True)
        model = replace(model, back_ends=BackEnds())
        self._adopt(model, smooth, wanted)
        self._adopt(self._with_means(self.fit(model, self.usual), template), smooth, wanted)

    def _adopt(self, model: ShapeModel, smooth: Array, wanted: int | None) -> None:
        """Align each observation as this model would, which leaves no change of second order."""
        self.model = model
        timed = Timed(self.series, [model], self.template)
        means = np.array([model.knot_means(name) for name in self.names])[self.members.argmax(1)]
        found = decompose_knots(self.series, timed.each(lambda batch: batch.fit.shift), means)
        seen = timed.each(timed_knots)
        self.found = replace(found, noise=np.where(seen, found.noise, np.inf))
        # The changes are as large in a bright profile as in any, so none may outweigh the rest.
        self.weights = 1 / np.maximum(self.found.noise, np.median(found.noise[seen]))
        fitted = fitted_directions(model.mean, model.npol)
        at_a_knot = np.einsum("mbb->m", model.visible.at_knots(len(self.terms))[1]) / len(
            self.terms
        )
        jitter = replace(model.visible, variances=at_a_knot).factor
        self.finder = ShapeFinder(fitted, smooth, model.npol, wanted, jitter)

    def _mean(
        self, model: ShapeModel, knot: int, rows: Array, target: Array, *, whole: bool
    ) -> Array:
        """That of some observations, along the model's shapes or in `whole`, tied to a `target`."""
        npol, mean = model.npol, model.knot_means()[knot]
        if not (rows := rows & (self.weights[:, knot] > 0)).any():
            return target if whole else mean
        model = replace(model.flattened(np.eye(model.spline.size)[knot]), mean=mean)
        model = replace(model, components=model.visible)
        basis, found = lay_out_knots(model), take_rows(self.found, (rows, knot))
        shares = self.weights[rows, knot] / self.weights[rows, knot].sum()
        noise = shares**2 @ found.noise
        change = shares @ found.scaled - mean
        inside = from_parts(parts(change) @ basis.span.T @ basis.span)
        mean = mean + inside + whole * without_noise(change - inside, noise, npol)
        mean = advance(mean, shift_of(mean, target, npol), npol)
        variances = shares**2 @ model.prior(found.pulses)
        # A template that one observation could be is as good a zero as the mean.
        variances[model.blocks[1]] += model.changes.variances * (self.to_learn and not whole)
        errors = basis.covariance(variances[None], np.array([noise]))[0]
        return anchor_mean(mean, target, model.span, np.zeros(len(errors)), errors, npol)

    def _means(self, model: ShapeModel, rows: Array, targets: Array, *, whole: bool) -> Array:
        each = enumerate(targets)
        return np.array([self._mean(model, k, rows, target, whole=whole) for k, target in each])

    def _with_means(self, model: ShapeModel, template: TrainingTemplate) -> ShapeModel:
        seen, before = self.members[self.usual].any(0), model.knot_means()
        common = before
        if len(model.changes.variances) or (model.spline.size > 1 and model.components.corrects):
            common = self._means(model, self.usual, template.at_knots(model), whole=False)
        groups, means = self.usual & self.members.T[seen], [common]
        if len(groups) > 1:
            means = [self._means(model, rows, common, whole=True) for rows in groups]
        moved = np.mean(common - before, 0)
        offsets = (np.array(means) - before - moved).reshape(len(means), -1)
        back_ends = BackEnds("\n".join(self.names[seen]), offsets)
        return replace(model, mean=model.mean + moved, back_ends=back_ends)

    def shapes(self, rows: Array) -> FoundShapes | None:
        """None unless some back end has two of these observations."""
        weights = self.weights * rows[:, None]
        if (self.members.T @ (1 * (weights > 0))).max() < 2:
            return None

        def means(rows: Array, weights: Array) -> Projection:
            return Projection(self.members[rows], weights)

        shapes = self.finder.find(sum_moments(self.found, weights, self.terms, means))
        if not (self.to_learn and self.model.back_ends.known):
            return shapes
        # The prior is centred on the model's means, so it must reach to the observations'.
        totals = self.members.T @ weights
        amplitudes = self.found.change @ shapes.axes.T * weights[..., None]
        gaps = np.tensordot(self.members.T, amplitudes, 1)[totals > 0] / totals[totals > 0, None]
        return replace(
            shapes, variances=shapes.variances + np.average(gaps**2, 0, totals[totals > 0])
        )

    def _correlations(self, shapes: FoundShapes, rows: Array) -> Array:
        """Those of the amplitudes between the knots, beside their noise and their jitter."""
        size, jitter = self.model.spline.size, self.model.visible
        if size == 1:
            return np.ones(())
        found = take_rows(self.found, rows)
        overlaps = (shapes.axes @ parts(jitter.shapes).T) ** 2
        per_pulse = np.tensordot(overlaps, jitter.at_knots(size)[1], 1)
        known = diagonal(found.noise) + per_pulse[:, None] / found.pulses[..., None]
        amplitudes = found.change @ shapes.axes.T * np.isfinite(found.noise)[..., None]
        return fit_correlations(
            amplitudes, known, np.ones(len(amplitudes)), shapes.variances, self.terms
        )

    def fit(self, model: ShapeModel, rows: Array) -> ShapeModel:
        return self._with_changes([model], rows)[0]

    def added_to(self, models: Sequence[ShapeModel]) -> list[ShapeModel]:
        """Models of the jitter, with these means and the shapes of all the usual observations."""
        own = self.model
        models = [replace(model, mean=own.mean, back_ends=own.back_ends) for model in models]
        return self._with_changes(models, self.usual)

    def _with_changes(self, models: Sequence[ShapeModel], rows: Array) -> list[ShapeModel]:
        found, pulses = self.shapes(rows), self.model.changes.pulses
        if found is None:
            return [replace(m, changes=replace(no_changes(1), pulses=pulses)) for m in models]
        changes = Changes(
            from_parts(found.axes),
            found.variances,
            np.zeros(len(found.axes)),
            0.0,
            found.leftover,
            int(rows.sum()),
            pulses,
            correlations=self._correlations(found, rows),
        )

        def guessed(model: ShapeModel) -> Changes:
            couplings, allowance = guess_couplings(found, model)
            covariance = allowance * changes.band_correlations(model.spline.size)
            return replace(changes, couplings=couplings).allowing(covariance)

        return [replace(m, changes=changes if self.to_learn else guessed(m)) for m in models]
