"""How whole observations differ in shape: step 6 of "Training" in docs/method.md."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.shapes.directions import fitted_directions
from pint_jitter.core.shapes.fourier import advance, from_parts, parts
from pint_jitter.core.shapes.model import BackEnds, Changes, ShapeModel, no_changes
from pint_jitter.core.timing.basis import lay_out_model
from pint_jitter.core.timing.fixed import shift_of
from pint_jitter.core.training.allowance import guess_couplings
from pint_jitter.core.training.denoising import without_noise
from pint_jitter.core.training.holdout import Timed
from pint_jitter.core.training.principal import FoundShapes, ShapeFinder, decompose, sum_moments
from pint_jitter.core.training.screening import has_usual_shape
from pint_jitter.core.training.series import Series
from pint_jitter.core.training.trend import Projection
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
        model = replace(model, back_ends=BackEnds())
        self._adopt(model, smooth, wanted)
        self._adopt(
            self._with_means(self.fit(model, self.usual), template.like(model)), smooth, wanted
        )

    def _adopt(self, model: ShapeModel, smooth: Array, wanted: int | None) -> None:
        """Align each observation as this model would, which leaves no change of second order."""
        self.model = model
        phases = Timed(self.series, [model], self.template).each(lambda batch: batch.fit.shift)
        means = self.members @ np.array([model.mean_of(name) for name in self.names])
        self.found = decompose(self.series, phases[:, 0], means)
        # The changes are as large in a bright profile as in any, so none may outweigh the rest.
        self.weights = 1 / np.maximum(self.found.noise, np.median(self.found.noise))
        fitted = fitted_directions(model.mean, model.npol)
        self.finder = ShapeFinder(fitted, smooth, model.npol, wanted, model.visible.factor)

    def _mean(self, model: ShapeModel, rows: Array, target: Array, *, whole: bool) -> Array:
        """That of some observations, along the model's shapes or in `whole`, tied to a `target`."""
        model, npol = replace(model, components=model.visible), model.npol
        basis = lay_out_model(model, model.nbin)
        shares = self.weights[rows] / self.weights[rows].sum()
        noise = shares**2 @ self.found.noise[rows]
        change = shares @ self.found.scaled[rows] - model.mean
        inside = from_parts(parts(change) @ basis.span.T @ basis.span)
        mean = model.mean + inside + whole * without_noise(change - inside, noise, npol)
        mean = advance(mean, shift_of(mean, target, npol), npol)
        variances = shares**2 @ model.prior(self.series.pulses[rows])
        # A template that one observation could be is as good a zero as the mean.
        variances[model.blocks[1]] += model.changes.variances * (self.to_learn and not whole)
        errors = basis.covariance(variances[None], np.array([noise]))[0]
        return anchor_mean(mean, target, model.span, np.zeros(len(errors)), errors, npol)

    def _with_means(self, model: ShapeModel, template: Array) -> ShapeModel:
        seen, mean = self.members[self.usual].any(0), model.mean
        if len(model.changes.variances):
            mean = self._mean(model, self.usual, template, whole=False)
        groups = self.usual & self.members.T[seen]
        means = (
            [self._mean(model, rows, mean, whole=True) for rows in groups]
            if groups[1:].size
            else [mean]
        )
        return replace(
            model, mean=mean, back_ends=BackEnds("\n".join(self.names[seen]), means - mean)
        )

    def shapes(self, rows: Array) -> FoundShapes | None:
        """None unless some back end has two of these observations."""
        if self.members[rows].sum(0).max() < 2:
            return None
        found = take_rows(self.found, rows)
        means = Projection(self.members[rows], self.weights[rows])
        shapes = self.finder.find(sum_moments(found, means))
        if not (self.to_learn and self.model.back_ends.known):
            return shapes
        # The prior is centred on the model's means, so it must reach to the observations'.
        gaps = (found.change - means.remove(found.change)) @ shapes.axes.T
        return replace(shapes, variances=shapes.variances + np.average(gaps**2, 0, means.root**2))

    def fit(self, model: ShapeModel, rows: Array) -> ShapeModel:
        return self._with_changes(model, self.shapes(rows), int(rows.sum()))

    def added_to(self, models: Sequence[ShapeModel]) -> list[ShapeModel]:
        """Models of the jitter, with these means and the shapes of all the usual observations."""
        shapes, count, own = self.shapes(self.usual), int(self.usual.sum()), self.model
        models = [replace(model, mean=own.mean, back_ends=own.back_ends) for model in models]
        return [self._with_changes(model, shapes, count) for model in models]

    def _with_changes(self, model: ShapeModel, found: FoundShapes | None, count: int) -> ShapeModel:
        if found is None:
            return replace(model, changes=replace(no_changes(1), pulses=model.changes.pulses))
        guess = np.zeros(len(found.axes)), 0.0
        couplings, allowance = guess if self.to_learn else guess_couplings(found, model)
        known = from_parts(found.axes), found.variances, couplings
        changes = Changes(*known, allowance, found.leftover, count, model.changes.pulses)
        return replace(model, changes=changes)
