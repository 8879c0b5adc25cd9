"""Training on plain arrays of profiles."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.checks import (
    broadcast_numbers,
    checked_spectra,
    checked_template,
    total_intensity,
)
from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.model import MAX_MODEL_BINS
from pint_jitter.core.training.choice import choose_polarisation
from pint_jitter.core.training.means import Means, all_means
from pint_jitter.core.training.residuals import Misses
from pint_jitter.core.training.screening import TooFewSubintegrations
from pint_jitter.core.training.segments import average_band, segment_bounds
from pint_jitter.core.training.steps import pilot_scrunched, train_observations, train_segments
from pint_jitter.core.training.trend import Groups
from pint_jitter.core.training.zero_point import GUESSES, TrainingTemplate, guess_template


def _timing_model(
    predicted: ArrayLike | None, design: ArrayLike | None, count: int
) -> tuple[Array, Array] | None:
    if predicted is None:
        if design is not None:
            raise JitterError("a design matrix needs the predicted shifts too")
        return None
    columns = np.zeros((count, 0)) if design is None else np.asarray(design, float)
    if columns.ndim != 2 or len(columns) != count or not np.isfinite(columns).all():
        raise JitterError(f"design must be a finite matrix with {count} rows")
    return broadcast_numbers(predicted, count, "predicted"), columns


def _misses(means: Means, predicted: Array, design: Array) -> Misses:
    rows = means.series.rows
    turns = means.arrivals.shifts - predicted[rows, None]
    return Misses(turns, design[rows], np.zeros(len(rows)))


@dataclass(frozen=True)
class _Options:
    """The arguments of `train`."""

    pulses: ArrayLike
    groups: ArrayLike | None
    times: ArrayLike | None
    frequencies_mhz: ArrayLike | None
    components: int | None
    harmonics: int | None
    predicted: ArrayLike | None
    design: ArrayLike | None
    shapes_only: bool


def _runs(groups: ArrayLike | None, count: int, width: int) -> tuple[list[Array], Array]:
    """The rows of each segment, and its observation."""
    labels = np.zeros(count) if groups is None else np.asarray(groups)
    if labels.shape != (count,):
        raise JitterError(f"groups must have one label for each of the {count} profiles")
    labels = np.unique(labels, return_inverse=True)[1]
    order = np.argsort(labels, kind="stable")
    runs = [
        rows[start:stop]
        for rows in np.split(order, Groups(labels[order]).starts[1:])
        for start, stop in segment_bounds(len(rows), width)
    ]
    return runs, labels[[rows[0] for rows in runs]]


def _train(profiles: ArrayLike, template: ArrayLike | None, npol: int, given: _Options) -> Training:
    spectra, valid, nbin = checked_spectra(profiles, npol)
    (count, channels), nbin = valid.shape, min(nbin, MAX_MODEL_BINS)
    data = spectra[..., npol : npol * ((nbin + 1) // 2)]
    runs, observations = _runs(given.groups, count, channels * npol)
    times = np.arange(count) if given.times is None else given.times
    times = broadcast_numbers(times, count, "times")
    pulses = broadcast_numbers(given.pulses, count, "pulses", positive=True)
    band = 0.0 if given.frequencies_mhz is None else given.frequencies_mhz
    band = broadcast_numbers(band, channels, "frequencies_mhz")
    timing = _timing_model(given.predicted, given.design, count)
    if template is None:
        guesses = (guess_template(data[rows], valid[rows], nbin, npol) for rows in runs[:GUESSES])
        known = max(guesses, key=lambda guess: guess[1])[0]
    else:
        known = TrainingTemplate.from_profiles(checked_template(template, npol))
    segments = [
        average_band(data[at], valid[at], known, nbin, times[at], pulses[at], band) for at in runs
    ]
    jitter, overrides = None, (count, given.components, given.harmonics)
    try:
        jitter, _, pilot = train_segments(segments, observations, known, *overrides)
    except TooFewSubintegrations as error:
        if not (timing or given.shapes_only):
            remedy = "Scrunched observations need the `predicted` shifts of a timing model"
            raise JitterError(f"{error}. {remedy}") from None
        pilot = pilot_scrunched(segments, known, *overrides)
    if jitter and not timing:
        return jitter
    # Rows now count through all the profiles, so that each mean can find its prediction.
    placed = [replace(s, rows=at[s.rows]) for s, at in zip(segments, runs, strict=True)]
    means = all_means(placed, observations, pilot.model, pilot.template.harmonics)
    misses = timing and _misses(means, *timing)
    return train_observations(pilot, jitter, means, misses, count, given.components)


def train(
    profiles: ArrayLike,
    template: ArrayLike | None = None,
    *,
    pulses: ArrayLike = 1.0,
    groups: ArrayLike | None = None,
    times: ArrayLike | None = None,
    frequencies_mhz: ArrayLike | None = None,
    components: int | None = None,
    harmonics: int | None = None,
    predicted: ArrayLike | None = None,
    design: ArrayLike | None = None,
    shapes_only: bool = False,
    polarised: bool = False,
) -> Training:
    """Learn how a pulsar's shape varies, and how that moves its shifts.

    Parameters
    ----------
    profiles : array_like
        (n, n_bins) or (n, n_channels, n_bins). They must keep the phases at which they were
        folded: aligning each on its own TOA destroys what there is to learn. Channels must be
        dedispersed if they are very faint, or if there is no template.
    template : array_like, optional
        One profile, which sets the zero point. Without it, one is built.
    pulses : array_like, optional
        The number of pulses in every profile, or in each.
    groups : array_like, optional
        A label for each profile. Those with one label are one observation, and share an unknown
        offset and trend.
    times : array_like, optional
        The profiles' times, in any unit. By default, their order.
    frequencies_mhz : array_like, optional
        The channels' frequencies, for a profile that evolves across the band.
    components : int, optional
        The number of components. By default it is chosen from the data.
    harmonics : int, optional
        The number of harmonics. By default it is chosen from the data.
    predicted : array_like, optional
        The shift that a timing model predicts for each profile, in turns. With it, the changes
        between observations are corrected, and each observation may be one scrunched profile.
    design : array_like, optional
        (n, n_parameters): how the timing model's free parameters move those shifts.
    shapes_only : bool, optional
        Accept scrunched observations without `predicted`. Their model corrects nothing, but its
        errors allow for the changes of shape, and it flags a profile that is unlike them.
    polarised : bool, optional
        The profiles and template have an axis of I, Q, U and V before the bins. The model uses
        all four, unless total intensity does as well.

    Returns
    -------
    Training
        The model, and the evidence for it.
    """
    options = _Options(
        pulses,
        groups,
        times,
        frequencies_mhz,
        components,
        harmonics,
        predicted,
        design,
        shapes_only,
    )
    if not polarised:
        return _train(profiles, template, 1, options)
    stokes = _train(profiles, template, 4, options)
    plain = None if template is None else np.asarray(template)[0]
    return choose_polarisation([_train(total_intensity(profiles), plain, 1, options)], [stokes])[0]
