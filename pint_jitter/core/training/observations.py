"""The training set of whole observations, and the changes that any part of it shows."""

from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.model import MIN_OBSERVATIONS, ShapeModel, no_changes
from pint_jitter.core.training.allowance import with_changes
from pint_jitter.core.training.changes import FoundShapes, centred_mean, find_shapes, likely_shapes
from pint_jitter.core.training.means import Means, whole_observations
from pint_jitter.core.training.screening import has_usual_shape
from pint_jitter.core.training.series import Series
from pint_jitter.core.training.zero_point import TrainingTemplate


@dataclass(frozen=True)
class ObservationSet:
    """One mean profile for each observation, in order of time. The `usual` ones are trained on.

    `weights` (observations, means) say how they were made. Changes are sought first among the
    `likely` shapes, and their number may be `wanted`. `transformations` (observations, 6 or 0) are
    those that training undid.
    """

    series: Series
    usual: Array
    weights: Array
    likely: Array
    wanted: int | None
    transformations: Array

    def shapes(self, model: ShapeModel) -> FoundShapes:
        return find_shapes(self.series.take(self.usual), model, self.likely, self.wanted)

    def fit_changes(self, model: ShapeModel) -> ShapeModel:
        """The model with the changes that these observations show, if there are two to compare."""
        if (count := int(self.usual.sum())) < 2:
            return replace(model, changes=no_changes(1))
        return with_changes(model, self.shapes(model), count)

    def fit_mean_and_changes(self, model: ShapeModel, template: TrainingTemplate) -> ShapeModel:
        """The same, about a mean profile that the changes have not pulled aside."""
        model = self.fit_changes(model)
        if not len(model.changes.variances):
            return model
        mean = centred_mean(self.series.take(self.usual), model, template)
        return self.fit_changes(replace(model, mean=mean))

    def refit_without(self, labels: Array, model: ShapeModel) -> ShapeModel:
        """A model that has changes, with those that the observations of other labels show."""
        if not len(model.changes.variances):
            return model
        others = self.usual & ~np.isin(self.series.labels, labels)
        return replace(self, usual=others).fit_changes(model)


def screen_observations(
    means: Means, model: ShapeModel, template: Array, ratio: float, wanted: int | None = None
) -> ObservationSet:
    """`ratio` is the true noise over that of the `means`."""
    series, weights = whole_observations(means.series, template)
    series, usual = replace(series, noise=series.noise * ratio), np.ones(len(series), bool)
    if len(series) >= MIN_OBSERVATIONS:
        usual = has_usual_shape(series, len(model.mean))
    transformations = means.transformations[weights.argmax(1)]
    return ObservationSet(series, usual, weights, likely_shapes(model), wanted, transformations)


def as_cautious(fold: ShapeModel, whole: ShapeModel) -> ShapeModel:
    """A fold's model, allowing for at least as much as the `whole` model does."""
    allowance = max(fold.changes.allowance, whole.changes.allowance)
    changes = replace(fold.changes, leftover=whole.changes.leftover, allowance=allowance)
    return replace(fold, changes=changes)
