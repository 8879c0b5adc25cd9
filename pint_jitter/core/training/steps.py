"""Train a shape model, and validate it on profiles that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy.special import chdtri

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.evidence import Census, HeldOut, Scaling, Training
from pint_jitter.core.fourier import (
    advance,
    bin_response,
    derivative,
    dot,
    off_pulse_level,
    power,
    resize,
    synthesize,
)
from pint_jitter.core.shape import (
    FIXED,
    GTM,
    MAX_MODEL_BINS,
    METHODS,
    MIN_MODEL_BINS,
    Calibration,
    Evolution,
    Excess,
    ShapeModel,
    Skewness,
    Tolerance,
)
from pint_jitter.core.timing.fixed import shift_of
from pint_jitter.core.timing.misfit import ordinary_range
from pint_jitter.core.training.components import ShapeFit, fit_shape, fit_skewness
from pint_jitter.core.training.couplings import contiguous_folds
from pint_jitter.core.training.segments import Segment, channel_scale, fit_evolution
from pint_jitter.core.training.series import (
    MIN_PER_ARCHIVE,
    Series,
    has_usual_shape,
    join_segments,
    noise_ratio,
    useful_harmonics,
)
from pint_jitter.core.training.validation import Validation, time_folds

# Sub-integrations needed beyond the two that each archive's offset and drift use up.
MIN_FREEDOM = 28


@dataclass(frozen=True)
class Folds:
    """Models that each left out one block, and the block of every row of `Training.held_out`."""

    models: tuple[ShapeModel, ...]
    blocks: Array


def guess_template(harmonics: Array, valid: Array) -> tuple[Array, float]:
    """A rough template from dedispersed `harmonics` (n, channels, H), and a score for it."""
    harmonics = np.where(valid[..., None], harmonics, 0)
    # Unit power for each profile, so that no burst of interference can dominate.
    rows = np.sum(harmonics / np.sqrt(np.maximum(power(harmonics), 1e-200))[..., None], 1)
    guess = _smooth(rows.sum(0))
    for _ in range(2 * bool(guess.any())):
        guess = _smooth(advance(rows, shift_of(rows, guess)).sum(0))
    return guess / np.sqrt(power(guess) + 1e-300), float(power(guess) / max(valid.sum(), 1))


def _smooth(harmonics: Array) -> Array:
    """Keep the harmonics that stand well above the noise, tapered by a Wiener filter."""
    spectrum = np.abs(harmonics) ** 2
    noise = np.median(spectrum[len(spectrum) // 2 :]) / np.log(2)
    local = np.maximum(scipy.ndimage.uniform_filter1d(spectrum, 5), 1e-300)
    return harmonics * np.where(local > 4 * noise, 1 - noise / local, 0)


def _require_enough(series: Series | None, given: int) -> None:
    usable = len(series) if series else 0
    needed = MIN_FREEDOM + 2 * (len(np.unique(series.labels)) if series else 1)
    if usable < needed:
        raise JitterError(
            f"too few sub-integrations to train on: {usable} of {given} are usable, and at least "
            f"{needed} are needed. A usable one has a clear pulse and shares its archive with "
            f"{MIN_PER_ARCHIVE - 1} others. Add archives, scrunch less in time, or scrunch faint "
            "channels in frequency"
        )


def _anchor(fit: ShapeFit, template: Array, pulses: float) -> Array:
    """The mean profile, moved along the modes onto the template if the two agree.

    The training mean has jitter of its own, which would offset every corrected TOA by the
    jitter over the root of the sample size. A template that it cannot be told from does better.
    """
    mean, found = fit.mean, fit.components
    if not found.couplings.any():
        return mean
    gap = dot(mean - template * power(mean) / dot(template, mean), found.shapes)
    expected = found.variances / (pulses * fit.count) + fit.noise
    if np.sum(gap**2 / expected) > chdtri(len(gap), 1e-4):
        return mean
    moved = mean - gap @ (found.shapes - found.couplings[:, None] * derivative(mean))
    return advance(moved, shift_of(moved, template))


def _draft(series: Series, fit: ShapeFit, evolution: Evolution, nbin: int) -> ShapeModel:
    """A model whose errors are not calibrated yet, with the tolerance that sampling implies."""
    level = -float(off_pulse_level(synthesize(fit.mean, nbin)))
    pulses, size = float(np.median(series.pulses)), 2 * len(fit.mean)
    modes = len(fit.components.variances)
    # Each component is tilted by noise, and others may hide below the noise edge.
    leftover = fit.noise * pulses * (modes * size + 2 * np.sqrt(size * fit.count))
    mean_error = fit.noise * size * (1 + len(evolution.terms))
    return ShapeModel(
        nbin,
        pulses,
        level,
        fit.mean,
        fit.components,
        evolution,
        fit_skewness(series, fit.mean, level),
        Excess(np.array([pulses]), np.zeros((1, len(METHODS)))),
        Calibration(np.zeros(len(METHODS)), np.ones(len(METHODS))),
        Tolerance(float(leftover), float(mean_error), pulses * fit.count, np.zeros(3), np.zeros(3)),
    )


def _tolerance(
    series: Series, folds: Array, models: Sequence[ShapeModel], template: Array, usual: Array
) -> Tolerance:
    """Widen the first model's tolerance to what usual held-out profiles show."""
    batches = time_folds(series, folds, models, template)
    outside = (np.concatenate([b.statistics.outside for b in batches]) * series.pulses)[usual]
    surplus = outside.mean() - 2 * outside.std() / np.sqrt(len(outside))
    tolerance = models[0].tolerance
    tolerance = replace(tolerance, leftover=float(max(tolerance.leftover, surplus)))
    batches = time_folds(series, folds, [replace(m, tolerance=tolerance) for m in models], template)
    centres, spreads = ordinary_range(np.concatenate([b.statistics.values for b in batches])[usual])
    return replace(tolerance, centres=centres, spreads=spreads)


def _without_correction(model: ShapeModel) -> ShapeModel:
    variance = np.repeat(model.excess.variance[:, [FIXED]], len(METHODS), 1)
    return replace(
        model,
        components=replace(model.components, couplings=np.zeros_like(model.components.couplings)),
        skewness=Skewness(0.0, model.skewness.variance),
        excess=replace(model.excess, variance=variance),
    )


def train_segments(
    offered: Sequence[Segment | None],
    reference: Array,
    *,
    given: int,
    reference_nbin: int,
    build_template: bool = False,
    cross_fit: bool = False,
    components: int | None = None,
    harmonics: int | None = None,
) -> tuple[Training, Folds]:
    """Train on segments that were reduced with `reference`, the template's harmonics.

    `given` counts the sub-integrations that they came from, usable or not.
    With `build_template`, the reference is only a guess, and the mean profile replaces it. The
    folds have their models only with `cross_fit`.
    """
    labels = np.flatnonzero([s is not None and len(s.rows) for s in offered])
    segments = [s for s in offered if s is not None and len(s.rows)]
    if not segments:
        _require_enough(None, given)
    nbin = min(MAX_MODEL_BINS, *(s.nbin for s in segments))
    if nbin < MIN_MODEL_BINS:
        raise JitterError(f"training needs profiles of at least {MIN_MODEL_BINS} bins, not {nbin}")
    template = resize(reference, nbin // 4)
    series = join_segments(segments, template, nbin)
    _require_enough(series, given)
    ratio = noise_ratio(series, nbin)
    count = useful_harmonics(series, nbin, ratio) if harmonics is None else harmonics
    if not 2 <= count <= nbin // 4:
        raise JitterError(f"the number of harmonics must be from 2 to {nbin // 4}, not {count}")
    most = min(2 * count - 2, len(series) // 2)
    if components is not None and not 0 <= components <= most:
        raise JitterError(f"these data allow 0 to {most} components, not {components}")
    evolution = fit_evolution(segments, template[:count])
    if build_template:
        reference_nbin = nbin
        series = join_segments(segments, template, nbin, evolution)
        calm = series.take(has_usual_shape(series, count))
        template = resize(fit_shape(calm, template[:count], wanted=0).mean, nbin // 4)
    series = join_segments(segments, template, nbin, evolution)
    _require_enough(series, given)
    series = replace(series, noise=series.noise * ratio, labels=labels[series.labels])
    usual = has_usual_shape(series, count)
    sample = series.take(usual).in_long_groups()
    _require_enough(sample, given)

    fit = fit_shape(sample, template[:count], wanted=components)
    folded = template[:count] * bin_response(count, nbin, reference_nbin)
    mean = fit.mean if build_template else _anchor(fit, folded, float(np.median(sample.pulses)))
    # Every fold shares the mean profile, so that all have one zero point.
    folds = contiguous_folds(len(series))
    drafts = []
    for rows in (usual, *(usual & (folds != fold) for fold in np.unique(folds))):
        part = series.take(rows).in_long_groups()
        fit = fit_shape(part, template[:count], wanted=components, mean=mean)
        drafts.append((_draft(part, fit, evolution, nbin), fit.spectrum))
    (model, spectrum), models = drafts[0], [draft for draft, _ in drafts[1:]]
    models = [replace(m, tolerance=model.tolerance) for m in models]
    tolerance = _tolerance(series, folds, models, template, usual)
    models = [replace(m, tolerance=tolerance) for m in models]
    validation = Validation(series, folds, models, template, usual)
    scores, scale = validation.scores, channel_scale(segments)
    useful = model.corrects and scores.ratio[GTM] < 1

    def finish(draft: ShapeModel) -> tuple[ShapeModel, HeldOut, Scaling]:
        calibration = replace(draft.calibration, channel_scale=scale)
        draft = replace(draft, tolerance=tolerance, calibration=calibration)
        final, held_out, scaling = validation.calibrate(draft)
        return final if useful else _without_correction(final), held_out, scaling

    model, held_out, scaling = finish(model)
    census = Census(given, len(sample), len(series))
    training = Training(
        model, template, reference_nbin, census, spectrum, held_out, scores, scaling
    )
    return training, Folds(tuple(finish(m)[0] for m in models if cross_fit), folds)
