"""Refine a model with any amount of data, through sums that add over segments."""

from dataclasses import replace

import numpy as np

from pint_jitter.core.evidence import Training
from pint_jitter.core.fourier import from_parts
from pint_jitter.core.shape import Components, ShapeModel
from pint_jitter.core.timing.basis import lay_out_model
from pint_jitter.core.timing.estimators import band_average_batch
from pint_jitter.core.training.components import decompose_profiles, sum_moments
from pint_jitter.core.training.denoising import denoised
from pint_jitter.core.training.principal import Moments, principal_axes
from pint_jitter.core.training.screening import noise_ratio
from pint_jitter.core.training.segments import Segment
from pint_jitter.core.training.series import MIN_PER_ARCHIVE, join_segments, on_trends


def segment_moments(segment: Segment | None, pilot: Training) -> Moments | None:
    """The sums of the profiles that the pilot model trusts, or None if there are too few."""
    if segment is None or not len(segment.rows):
        return None
    model, template = pilot.model, pilot.template
    series = on_trends(join_segments([segment], template, model.nbin, model.npol, model.evolution))
    if not len(series):
        return None
    basis = lay_out_model(model, model.nbin)
    batch = band_average_batch(series.harmonics, basis, template, series.pulses)
    series = replace(series, noise=series.noise * noise_ratio(series, model.nbin))
    corrected = series.shifts + batch.correct("GTM").offset[:, 0]
    series, corrected = series.take(batch.trusted), corrected[batch.trusted]
    if len(series) < MIN_PER_ARCHIVE:
        return None
    weights = 1 / (series.shift_variances + model.excess.at("FDM", series.pulses))
    phases = corrected - series.trend(weights, corrected).remove(corrected)
    return sum_moments(series, decompose_profiles(series, phases, model.mean), weights, corrected)


def _refine_model(model: ShapeModel, sums: Moments) -> ShapeModel:
    """The same number of components, measured again from all the sums."""
    if not model.components.corrects:
        return model
    axes, variances, _ = principal_axes(
        sums, model.mean, model.npol, len(model.components.variances)
    )
    gram, cross = axes @ sums.scatter @ axes.T, axes @ sums.cross
    slopes = np.linalg.solve(gram, cross)
    left = max(sums.shift_power - slopes @ cross, 0) / sums.freedom
    # Shrink each slope by its own error, then undo the dilution by the noise in the amplitudes.
    slopes *= np.maximum(1 - left * np.diag(np.linalg.inv(gram)) / (slopes**2 + 1e-300), 0)
    couplings = slopes * (1 + sums.noise / (variances * sums.per_pulse))
    found, noise = Components(from_parts(axes), variances, couplings), sums.noise / sums.per_pulse
    return replace(model, components=denoised(found, model.mean, noise / sums.freedom, model.npol))


def refine_training(pilot: Training, sums: Moments | None, given: int) -> Training:
    """Step 8 of "Training" in docs/method.md, with the `sums` of `given` sub-integrations."""
    if sums is None:
        return pilot
    census = replace(pilot.census, given=given, trained=sums.count)
    return replace(pilot, model=_refine_model(pilot.model, sums), census=census)
