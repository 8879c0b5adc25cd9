"""Refine a model with any amount of data, through sums that add over segments."""

from dataclasses import replace

import numpy as np

from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.fourier import from_parts
from pint_jitter.core.shapes.model import Components, ShapeModel
from pint_jitter.core.training.components import decompose_profiles, sum_moments
from pint_jitter.core.training.denoising import denoised
from pint_jitter.core.training.means import Timed
from pint_jitter.core.training.principal import Moments, principal_axes
from pint_jitter.core.training.screening import noise_ratio
from pint_jitter.core.training.series import MIN_PER_ARCHIVE

_NOISE_ROWS = 256  # which measure the noise of a segment to a fraction of a percent


def segment_moments(timed: Timed, model: ShapeModel) -> Moments | None:
    """The sums of the profiles that the model trusts, or None if there are too few."""
    if timed.corrected is None or timed.trusted is None:
        return None
    series = timed.series
    some = series.take(np.arange(0, len(series), -(-len(series) // _NOISE_ROWS)))
    series = replace(series, noise=series.noise * noise_ratio(some, model.nbin))
    series, corrected = series.take(timed.trusted), timed.corrected[timed.trusted]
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
    amplitudes = sums.rows @ axes.T
    gram, cross = amplitudes.T @ amplitudes, axes @ sums.cross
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
