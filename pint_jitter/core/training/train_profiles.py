"""Training on plain arrays of profiles."""

from dataclasses import dataclass, replace
from functools import partial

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
from pint_jitter.core.gaussian.trend import Groups
from pint_jitter.core.portrait.epochs import Epoch, sum_in_time
from pint_jitter.core.portrait.stack import SAMPLE, Stack, converge
from pint_jitter.core.portrait.zeros import own_zeros
from pint_jitter.core.shapes.fourier import advance, separate, synthesize, without_baseline
from pint_jitter.core.shapes.model import MAX_MODEL_BINS
from pint_jitter.core.shapes.spline import Spline
from pint_jitter.core.shapes.zero import median_line
from pint_jitter.core.timing.time_profiles import measure
from pint_jitter.core.training.choice import choose_polarisation
from pint_jitter.core.training.evolution import choose_spline
from pint_jitter.core.training.jitter_fit import JitterFit
from pint_jitter.core.training.means import join_means, summarise
from pint_jitter.core.training.residuals import Prefit
from pint_jitter.core.training.screening import TooFewSubintegrations, screen
from pint_jitter.core.training.segments import Segment, average_band, segment_bounds
from pint_jitter.core.training.steps import finish_training
from pint_jitter.core.training.zero_point import TrainingTemplate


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


def _labels(labels: ArrayLike | None, count: int, name: str) -> Array:
    values = np.full(count, "") if labels is None else np.asarray(labels)
    if values.shape != (count,):
        raise JitterError(f"{name} must have one label for each of the {count} profiles")
    return values


def _runs(groups: Array, back_ends: Array, width: int) -> tuple[list[Array], Array]:
    """The rows of each segment, and its observation, which has only one back end."""
    first = np.unique(groups, return_inverse=True)[1]
    second = np.unique(back_ends, return_inverse=True)[1]
    labels = np.unique(first * len(groups) + second, return_inverse=True)[1]
    order = np.argsort(labels, kind="stable")
    runs = [
        rows[start:stop]
        for rows in np.split(order, Groups(labels[order]).starts[1:])
        for start, stop in segment_bounds(len(rows), width)
    ]
    return runs, labels[[rows[0] for rows in runs]]


@dataclass(frozen=True)
class _Checked:
    """`harmonics` (n, channels, H) of `nbin` bins, and which of them are `valid`."""

    harmonics: Array
    valid: Array
    nbin: int
    npol: int
    times: Array
    frequencies_mhz: Array


def _checked(
    profiles: ArrayLike, npol: int, times: ArrayLike | None, frequencies_mhz: ArrayLike | None
) -> _Checked:
    spectra, valid, nbin = checked_spectra(profiles, npol)
    (count, channels), nbin = valid.shape, min(nbin, MAX_MODEL_BINS)
    times = broadcast_numbers(np.arange(count) if times is None else times, count, "times")
    band = 0.0 if frequencies_mhz is None else frequencies_mhz
    band = broadcast_numbers(band, channels, "frequencies_mhz")
    return _Checked(spectra[..., npol : npol * ((nbin + 1) // 2)], valid, nbin, npol, times, band)


def _build_template(given: _Checked, groups: ArrayLike | None) -> Array:
    """The mean over the band of these profiles' portrait."""
    data, valid, band, npol = given.harmonics, given.valid, given.frequencies_mhz, given.npol
    count, channels = valid.shape
    # With no period, the DM is in a unit of its own.
    dm_delays = (band.max() / band) ** 2 if band.min() > 0 else np.zeros(channels)
    epochs = []
    for at in _runs(_labels(groups, count, "groups"), np.zeros(count), channels * npol)[0]:
        if valid[at].any():
            sums, kept = sum_in_time(data[at], valid[at], given.times[at], band, npol)
            epochs.append(Epoch(sums, band[kept], (dm_delays - dm_delays.mean())[kept], 0.0, npol))
    first = converge(epochs[:: len(epochs) // SAMPLE + 1], data.shape[-1], band.min(), band.max())
    stack = Stack(band.min(), band.max(), data.shape[-1], npol)
    for epoch in epochs:
        stack.add(first.align(epoch))
    portrait = stack.smoothed()
    mean = advance(portrait.at(band).mean(0), -own_zeros(portrait, stack, dm_delays).delay, npol)
    stokes = without_baseline(synthesize(separate(mean, npol), given.nbin))
    return np.squeeze(stokes / stokes[0].max())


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
    back_ends: ArrayLike | None = None,
    tie: Training | None = None,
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
    back_ends : array_like, optional
        A name for each profile's instrument. Each gets a mean profile and an offset of its own.
    tie : Training, optional
        An earlier model whose zeros of phase and DM to keep. The median shift of these profiles
        is then the same with both.

    Returns
    -------
    Training
        The model, and the evidence for it.
    """

    def fit(given: _Checked, template: ArrayLike) -> Training:
        (count, channels), npol = given.valid.shape, given.npol
        labels, names = _labels(groups, count, "groups"), _labels(back_ends, count, "back_ends")
        runs, observations = _runs(labels, names, channels * npol)
        lengths = broadcast_numbers(pulses, count, "pulses", positive=True)
        timing = _timing_model(predicted, design, count)
        known = TrainingTemplate.from_profiles(checked_template(template, npol))

        def average(spline: Spline) -> list[Segment]:
            return [
                average_band(
                    given.harmonics[at],
                    given.valid[at],
                    known,
                    given.nbin,
                    given.times[at],
                    lengths[at],
                    given.frequencies_mhz,
                    str(names[at[0]]),
                    spline,
                )
                for at in runs
            ]

        segments = average(Spline())
        if (spline := choose_spline(segments, known)).size > 1:
            segments = average(spline)
        overrides = count, components, harmonics
        try:
            sample = screen(segments, known, *overrides)
        except TooFewSubintegrations as error:
            if not (timing or shapes_only):
                remedy = "Scrunched observations need the `predicted` shifts of a timing model"
                raise JitterError(f"{error}. {remedy}") from None
            sample = screen(segments, known, *overrides, scrunched=True)
        jitter, found = JitterFit(sample, components), []
        for segment, rows, label in zip(segments, runs, observations, strict=True):
            # Rows now count through all the profiles, so that each mean can find its prediction.
            placed = replace(segment, rows=rows[segment.rows])
            found += summarise(placed, label, jitter.first, moments=False)[1]
        means, prefit = join_means(found), None
        if timing:
            expected, columns = (values[means.series.rows] for values in timing)
            prefit = Prefit(
                means.arrivals.shifts - expected[:, None], columns[:, None].repeat(2, 1)
            )
        return finish_training(jitter, observations, [], means, prefit, count)[0]

    given = _checked(profiles, 4 if polarised else 1, times, frequencies_mhz)
    if template is None:
        template = _build_template(given, groups)
    found = fit(given, template)
    if polarised:
        intensity = _checked(total_intensity(profiles), 1, times, frequencies_mhz)
        found = choose_polarisation([fit(intensity, np.asarray(template)[0])], [found])[0]
    if tie is None:
        return found
    timed = partial(measure, profiles, pulses=pulses, frequencies_mhz=frequencies_mhz)
    gaps = np.reshape(timed(tie).shift - timed(found).shift, given.valid.shape)
    frequencies = np.broadcast_to(given.frequencies_mhz, gaps.shape)
    return found.with_zero(median_line(gaps[given.valid], frequencies[given.valid]))
