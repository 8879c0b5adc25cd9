"""Training on plain arrays of profiles."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pint_jitter.common.arrays import Array, join_rows
from pint_jitter.common.errors import JitterError
from pint_jitter.core.checks import broadcast_numbers, checked_spectra, checked_template
from pint_jitter.core.evidence import Training
from pint_jitter.core.gaussian.trend import Groups
from pint_jitter.core.portrait.epochs import Epoch, sum_in_time
from pint_jitter.core.portrait.stack import SAMPLE, Stack, converge
from pint_jitter.core.portrait.zeros import own_zeros
from pint_jitter.core.shapes.fourier import advance, separate, synthesize, without_baseline
from pint_jitter.core.shapes.model import MAX_MODEL_BINS
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.shapes.zero import median_line
from pint_jitter.core.timing.time_profiles import measure
from pint_jitter.core.training.inputs import Overrides, Reduction, TooFewSubintegrations
from pint_jitter.core.training.observations import Prediction
from pint_jitter.core.training.profiles import segment_means
from pint_jitter.core.training.reduce import Layout, Segment, reduce, segment_bounds
from pint_jitter.core.training.steps import train_reduced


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
        all four.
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
    given = _checked(profiles, 4 if polarised else 1, times, frequencies_mhz)
    count, channels = given.valid.shape
    names = _labels(back_ends, count, "back_ends").astype(str)
    runs, observations = _runs(_labels(groups, count, "groups"), names, channels * given.npol)
    lengths = broadcast_numbers(pulses, count, "pulses", positive=True)
    timing = _timing_model(predicted, design, count)
    stokes = checked_template(
        _build_template(given, groups) if template is None else template, given.npol
    )
    known = Template("", "", np.nan, stokes[:1], np.zeros(1), np.ones(1)).with_stokes(stokes[None])
    layout = Layout(known, given.nbin, given.frequencies_mhz, channels)
    segments = []
    for label, (at, observation) in enumerate(zip(runs, observations, strict=True)):
        segment = Segment(
            harmonics=given.harmonics[at],
            valid=given.valid[at],
            nbin=given.nbin,
            frequencies_mhz=given.frequencies_mhz,
            times=given.times[at],
            pulses=lengths[at],
            back_end=names[at[0]],
            observation=observation,
        )
        reduced = reduce(segment, layout, label)
        segments.append(replace(reduced, rows=at[reduced.rows]))
    means = join_rows([segment_means(segment, layout.harmonics) for segment in segments])
    prediction = None
    if timing:
        shifts, columns = (
            values[means.rows, None].repeat(means.noise.shape[1], 1) for values in timing
        )
        prediction = Prediction(shifts, columns)
    data = Reduction(layout, count, join_rows(segments).in_long_segments(), means, prediction)
    try:
        training = train_reduced(data, Overrides(components, harmonics, shapes_only)).training
    except TooFewSubintegrations as error:
        remedy = "Scrunched observations need the `predicted` shifts of a timing model"
        raise JitterError(f"{error}. {remedy}") from None
    if tie is None:
        return training
    timed = partial(measure, profiles, pulses=pulses, frequencies_mhz=frequencies_mhz)
    gaps = np.reshape(timed(tie).shift - timed(training).shift, given.valid.shape)
    frequencies = np.broadcast_to(given.frequencies_mhz, gaps.shape)
    return training.with_zero(median_line(gaps[given.valid], frequencies[given.valid]))
