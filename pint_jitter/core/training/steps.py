"""Train a shape model: the steps of "Training" in docs/method.md."""

from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.evidence import HeldOut, Training
from pint_jitter.core.prediction import stokes_errors
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.training.excess import with_excess_of_changes, with_excess_of_jitter
from pint_jitter.core.training.inputs import Overrides, Reduction
from pint_jitter.core.training.learn import Learned, Learner
from pint_jitter.core.training.levels import Between, Within
from pint_jitter.core.training.mean import first_model
from pint_jitter.core.training.observations import whole_observations
from pint_jitter.core.training.scaling import measure_scaling
from pint_jitter.core.training.shapes import smooth_basis
from pint_jitter.core.training.sinusoid import with_sinusoid
from pint_jitter.core.training.telescope import learn_calibration
from pint_jitter.core.training.validation import choose_folds

_LEAST_OBSERVATIONS = 3  # Fewer leave nothing to hold out from a mean profile and its changes.


@dataclass(frozen=True)
class Trained:
    """The `training`, and the two levels, which cross-fitting and injections take up again."""

    training: Training
    jitter: Learned | None
    changes: Learned | None

    @property
    def folds(self) -> Array:
        """Which of the `fold_models` each sub-integration was left out of."""
        return self.jitter.folds if self.jitter else np.zeros(0, int)

    @property
    def fold_models(self) -> list[ShapeModel]:
        folds = self.jitter.fold_models if self.jitter else []
        return [replace(self.training.model, jitter=f.jitter, skewness=f.skewness) for f in folds]


def _learn_changes(learner: Learner, model: ShapeModel) -> Learned:
    """And again, if their residuals show a sinusoid."""
    learned = learner.learn(model)
    if not (fit := learned.regression):
        return learned
    times, sigmas = learner.profiles.times, fit.misses[:, 0] / np.sqrt(fit.total[:, 0, 0])
    wider = with_sinusoid(learner.profiles, times[~learned.bad], sigmas[~learned.bad])
    return replace(learner, profiles=wider).learn(model) if wider else learned


def train_reduced(data: Reduction, overrides: Overrides) -> Trained:
    layout = data.layout
    has_subints = data.has_subints(overrides)
    observations = whole_observations(data.means, layout.harmonics, data.prediction)
    shortest = data.subints if has_subints else observations
    back_ends = np.union1d(observations.back_ends, shortest.back_ends)
    harmonics = overrides.checked_harmonics(shortest, layout)
    model = first_model(shortest, layout, harmonics, back_ends, scrunched=not has_subints)
    basis = smooth_basis(model.mean, layout.npol)
    training = Training(model, layout.harmonics, layout.template.nbin)

    # Learn the jitter from sub-integrations, about each segment's trend.
    jitter = None
    if has_subints:
        folds = choose_folds(data.subints, whole=overrides.whole_folds)
        learner = Learner(Within(), data.subints, folds, layout, basis, overrides.components)
        jitter, subints = with_excess_of_jitter(learner.learn(model), layout.harmonics)
        scaling, model = measure_scaling(jitter, layout.harmonics)
        subints = replace(subints, given=data.given)
        training = replace(training, subints=subints, scaling=scaling, drift=data.subints.drift())

    # Learn the changes from whole observations, about any timing model.
    changes = None
    held_out = HeldOut.unscored(observations.times, observations.pulses)
    if len(observations) >= _LEAST_OBSERVATIONS:
        level = Between(has_shifts=bool(data.prediction))
        wanted = None if has_subints else overrides.components
        learner = Learner(level, observations, choose_folds(observations), layout, basis, wanted)
        periods = data.prediction.periods if data.prediction else ()
        changes = with_excess_of_changes(_learn_changes(learner, model), periods)
        model, held_out = changes.model, changes.evidence()
    held_out = replace(held_out, segments=observations.observations)

    # Learn how steady the telescope's calibration is.
    good = take_rows(observations, ~held_out.bad)
    model, stokes = learn_calibration(good, model, layout.harmonics)
    training = replace(training, model=model, observations=held_out, stokes=stokes)
    if model.npol > 1:
        training = replace(training, stokes=replace(stokes, errors=stokes_errors(training)))
    return Trained(training, jitter, changes)
