"""Training on plain arrays of profiles."""

import numpy as np
from numpy.typing import ArrayLike

from pint_jitter.common.errors import JitterError
from pint_jitter.core.evidence import Training
from pint_jitter.core.fourier import to_spectra
from pint_jitter.core.inputs import broadcast_numbers, checked_spectra, checked_template
from pint_jitter.core.shape import MAX_MODEL_BINS
from pint_jitter.core.training.segments import average_band, segment_bounds
from pint_jitter.core.training.steps import train_segments
from pint_jitter.core.training.template import GUESSES, TrainingTemplate, guess_template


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
        A label for each profile. Those with one label share an unknown offset and trend.
    times : array_like, optional
        The profiles' times, in any unit. By default, their order.
    frequencies_mhz : array_like, optional
        The channels' frequencies, for a profile that evolves across the band.
    components : int, optional
        The number of components. By default it is chosen from the data.
    harmonics : int, optional
        The number of harmonics. By default it is chosen from the data.

    Returns
    -------
    Training
        The model, and the evidence for it.
    """
    spectra, valid, nbin = checked_spectra(profiles)
    (count, channels), nbin = valid.shape, min(nbin, MAX_MODEL_BINS)
    data = spectra[..., 1 : (nbin + 1) // 2]
    labels = np.zeros(count) if groups is None else np.asarray(groups)
    if labels.shape != (count,):
        raise JitterError(f"groups must have one label for each of the {count} profiles")
    times = broadcast_numbers(np.arange(count) if times is None else times, count, "times")
    pulses = broadcast_numbers(pulses, count, "pulses", positive=True)
    band = 0.0 if frequencies_mhz is None else frequencies_mhz
    band = broadcast_numbers(band, channels, "frequencies_mhz")
    runs = [
        rows[start:stop]
        for rows in (np.flatnonzero(labels == label) for label in np.unique(labels))
        for start, stop in segment_bounds(len(rows), channels)
    ]
    if template is None:
        guesses = (guess_template(data[rows], valid[rows], nbin) for rows in runs[:GUESSES])
        known = max(guesses, key=lambda guess: guess[1])[0]
    else:
        profile = checked_template(template)
        known = TrainingTemplate(to_spectra(profile)[1:], len(profile))
    segments = [
        average_band(data[at], valid[at], known.harmonics, nbin, times[at], pulses[at], band)
        for at in runs
    ]
    return train_segments(segments, known, count, components, harmonics)[0]
