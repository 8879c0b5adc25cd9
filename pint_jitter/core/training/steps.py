"""Train a shape model, and validate it on profiles that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Census, Training
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.training.between import scrunched_training, validate_changes
from pint_jitter.core.training.drafts import draft_jitter, draft_scrunched
from pint_jitter.core.training.means import Means, all_means
from pint_jitter.core.training.observations import as_cautious, screen_observations
from pint_jitter.core.training.residuals import Misses, connect
from pint_jitter.core.training.screening import screen
from pint_jitter.core.training.segments import Segment
from pint_jitter.core.training.validation import Validation, choose_folds
from pint_jitter.core.training.zero_point import TrainingTemplate


@dataclass(frozen=True)
class Folds:
    """Models that each left out one block, and the block of every row of `Training.held_out`."""

    models: tuple[ShapeModel, ...]
    blocks: Array


@dataclass(frozen=True)
class Pilot:
    """What it takes to find the mean profiles of observations, and to compare them."""

    model: ShapeModel
    template: TrainingTemplate
    noise_ratio: float


def train_segments(
    segments: Sequence[Segment | None],
    observations: Array,
    template: TrainingTemplate,
    given: int,
    components: int | None,
    harmonics: int | None,
    *,
    cross_fit: bool = False,
    scrunched_later: bool = False,
) -> tuple[Training, Folds, Pilot]:
    """The steps of "Training" in docs/method.md, after `average_band` has done the first.

    `observations` labels the segments, in runs. `given` counts the sub-integrations that they came
    from, usable or not. The folds have their models only with `cross_fit`, and where they can,
    they divide no observation that will be `scrunched_later`.
    """
    # 2. Screen.
    data = screen(segments, template, given, components, harmonics)
    template, labels = data.template, observations[data.series.labels]
    blocks = choose_folds(data, labels, whole=scrunched_later)

    # 3 to 5. Align on the trend, find components, and regress.
    (draft, *fold_drafts), spectrum = draft_jitter(data, blocks, components)

    # 6. Compare the observations.
    if cross_fit:  # No model would leave out a segment that is in no block.
        segments = [s if label in data.series.labels else None for label, s in enumerate(segments)]
    means = all_means(segments, observations, draft, template.harmonics)
    whole = screen_observations(means, draft, template.harmonics, data.noise_ratio)
    draft = whole.fit_mean_and_changes(draft, template)

    def with_changes(fold: ShapeModel, block: int) -> ShapeModel:
        fold = replace(fold, mean=draft.mean, changes=draft.changes)
        return whole.refit_without(labels[blocks == block], fold)

    fold_drafts = [with_changes(fold, block) for block, fold in enumerate(fold_drafts)]

    # 7. Validate: time each block with the model that left it out, and calibrate the errors.
    # The allowance for the changes depends on what that makes of the jitter.
    validation = Validation(data, blocks, draft, fold_drafts)
    model, held_out, scaling = validation.calibrate(draft)
    found = validate_changes(whole, whole.fit_changes(model), template.harmonics)
    census = Census(given, len(data.sample()), len(data.series))
    evidence = census, spectrum, held_out, validation.scores, scaling, found.observations
    training = Training(found.model, template.harmonics, template.nbin, *evidence)
    training = replace(training, stokes=found.stokes)
    fold_models = tuple(
        as_cautious(with_changes(validation.calibrate(fold)[0], block), found.model)
        for block, fold in enumerate(fold_drafts if cross_fit else ())
    )
    return (
        training,
        Folds(fold_models, blocks),
        Pilot(found.model.with_free_jones(), template, data.noise_ratio),
    )


def pilot_scrunched(
    segments: Sequence[Segment | None],
    template: TrainingTemplate,
    given: int,
    components: int | None,
    harmonics: int | None,
) -> Pilot:
    """Step 2 for profiles with no jitter to learn from, which go straight on to step 9."""
    data = screen(segments, template, given, components, harmonics, scrunched=True)
    return Pilot(draft_scrunched(data), data.template, data.noise_ratio)


def train_observations(
    pilot: Pilot,
    jitter: Training | None,
    means: Means,
    misses: Misses | None,
    given: int,
    components: int | None,
) -> Training:
    """Step 9: the changes between all the observations, and with `misses` their couplings.

    They are added to the model of the `jitter`, or else make a model of that many `components`.
    """
    model, wanted = (jitter.model, None) if jitter else (pilot.model, components)
    template, model = pilot.template, model.with_free_jones()
    whole = screen_observations(means, model, template.harmonics, pilot.noise_ratio, wanted)
    model = whole.fit_mean_and_changes(model, template)
    times = whole.series.times
    residuals = connect(misses, means.arrivals, whole.weights, times) if misses else None
    found = validate_changes(whole, model, template.harmonics, residuals)
    if not jitter:
        return scrunched_training(found, whole, template, given)
    training = replace(jitter, model=found.model, observations=found.observations)
    return replace(training, timing_fit=found.timing_fit, stokes=found.stokes)
