"""Scrunching and dedispersion. Each returns an Archive that does its work as it is read."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pint_jitter.archives.archive import Archive, block_index, usable_spectra
from pint_jitter.archives.dispersion import dispersion_delay
from pint_jitter.archives.epochs import Epochs
from pint_jitter.archives.polarisation import faraday_angle
from pint_jitter.archives.predictors import Predictor
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.polarisation import jones
from pint_jitter.core.shapes.fourier import (
    interleave,
    phasors,
    separate,
    to_profiles,
    to_spectra,
    wrap,
)
from pint_jitter.core.shapes.stokes import transform

# Seconds. Old PSRCHIVE rounded each polyco block's time to a double, which moved the epochs of
# sub-integrations by up to 0.3 us either way, and left their pulses in step.
_EPOCH_ROUNDING = 1e-6
_STEPS = "its sub-integrations begin at different phases, so they were aligned before adding"
_NO_DM = (
    "its header gives no DM, or a zero that its ephemeris contradicts, so its channels were not "
    "dedispersed; set the DM with 'psredit -c dm='"
)


def _rotations(source: Archive, targets_mhz: Array) -> Array:
    """The turns by which to advance each profile so that it arrives as at its target."""
    frequencies = source.frequencies_mhz
    delays = dispersion_delay(source.extra_dm[:, None], frequencies)
    if not source.dedispersed:
        dm = source.dm
        delays += dispersion_delay(dm, frequencies) - dispersion_delay(dm, targets_mhz)
    turns = np.where(delays == 0, 0.0, delays / source.periods[:, None])
    if not np.isfinite(turns).all():
        raise JitterError("cannot be dedispersed, because its period is unknown; run 'pam -E'")
    return turns


def _rotated(spectra: Array, turns: Array, source: Archive) -> Array:
    if not turns.any():
        return spectra
    result = phasors(turns, spectra.shape[-1], source.npol, first=0)
    result *= spectra
    if source.nbin % 2 == 0:  # A real profile's Nyquist term has no phase to turn.
        result[..., -source.npol :] = spectra[..., -source.npol :]
    return result


def _derotated(source: Archive, targets_mhz: Array) -> Archive:
    """With each profile's position angle as it is at its target frequency."""
    if not source.rm and source.extra_rm is None:
        return source
    frequencies = source.frequencies_mhz
    angles = faraday_angle(source.rm, frequencies) - faraday_angle(source.rm, targets_mhz)
    if source.extra_rm is not None:
        angles += faraday_angle(source.extra_rm[:, None], frequencies)

    def read(*block: range) -> Array:
        matrices = jones.about(2, -2 * angles[block_index(*block)])
        with np.errstate(invalid="ignore"):
            return transform(source.read(*block), matrices)

    return replace(source, read=read, extra_rm=None)


def defaraday(source: Archive) -> Archive:
    """Give every channel the position angle of the archive's centre frequency."""
    return replace(_derotated(source, np.array(source.centre_mhz)), rm=0.0)


def _notes_on_dm(source: Archive) -> tuple[str, ...]:
    """The notes of an archive whose channels are about to be aligned."""
    doubtful = not (source.dm_known or source.dedispersed or source.nchan == 1)
    return source.notes + (_NO_DM,) * doubtful


def dedisperse(source: Archive) -> Archive:
    """Align every channel with the archive's centre frequency."""
    turns = _rotations(source, np.array(source.centre_mhz))

    def read(*block: range) -> Array:
        with np.errstate(invalid="ignore"):
            return _rotated(source.read(*block), turns[block_index(*block)], source)

    extra_dm, notes = np.zeros(source.nsub), _notes_on_dm(source)
    return replace(source, read=read, dedispersed=True, extra_dm=extra_dm, notes=notes)


def delay(source: Archive, seconds: Array) -> Archive:
    """Move each profile later, by its one of `seconds` (sub-integrations, channels)."""
    turns = -seconds / source.periods[:, None]

    def read(*block: range) -> Array:
        with np.errstate(invalid="ignore"):
            return _rotated(source.read(*block), turns[block_index(*block)], source)

    return replace(source, read=read)


def disperse(source: Archive) -> Archive:
    """Undo dedispersion by a known DM, so that each channel's TOA is at its own frequency."""
    if not (source.dedispersed and source.dm_known and source.nchan > 1):
        return source
    delays = dispersion_delay(source.dm, source.frequencies_mhz)
    delays -= dispersion_delay(source.dm, source.centre_mhz)
    return replace(delay(source, delays), dedispersed=False)


def _sum_runs(terms: Array, firsts: Array, axis: int) -> Array:
    """NumPy's reduceat, which is several times as slow as a sum where the runs are equal."""
    if np.ptp(np.diff(firsts, append=terms.shape[axis])):
        return np.add.reduceat(terms, firsts, axis)
    shape = *terms.shape[:axis], len(firsts), -1, *terms.shape[axis + 1 :]
    return terms.reshape(shape).sum(axis + 1)


def _average(source: Archive, factor: int, axis: int, delays: Array | float = 0.0) -> Archive:
    """Weighted means of runs of `factor` sub-integrations (axis 0) or channels (axis 1).

    Each profile is first dedispersed and derotated, and moved later by `delays` turns.
    """
    length = source.weights.shape[axis]
    starts = np.arange(0, length, factor)
    group = np.arange(length) // factor
    # PSRCHIVE sums in order, and the last digit can decide which kHz the mean is cut to.
    moment, net = np.zeros((2, *np.take(source.weights, starts, axis).shape))
    index: Any = (slice(None),) * axis + (group,)
    np.add.at(moment, index, source.weights * source.frequencies_mhz)
    np.add.at(net, index, source.weights)
    ends = np.minimum(starts + factor, length) - 1
    middle = np.mean([source.frequencies_mhz.take(edge, axis) for edge in (starts, ends)], 0)
    frequencies = 1e-3 * np.trunc(np.divide(moment, net, out=middle, where=net != 0) * 1e3)
    weights = np.add.reduceat(source.weights, starts, axis)
    shares = source.weights / np.where(weights > 0, weights, 1).take(group, axis)
    turns = _rotations(source, frequencies.take(group, axis)) - delays
    source = _derotated(source, frequencies.take(group, axis))

    def inputs(subints: range, channels: range) -> Iterator[tuple[tuple[range, range], Any, Array]]:
        """Blocks of the source, where in the result each goes, and each member's place in that."""
        wanted = [subints, channels]
        first = wanted[axis].start
        wanted[axis] = range(first * factor, min(wanted[axis].stop * factor, length))
        for block in source.blocks(*wanted):
            targets = group[block_index(*block)[axis]] - first
            pairs = zip(block, wanted, strict=True)
            place = [slice(own.start - all.start, own.stop - all.start) for own, all in pairs]
            place[axis] = slice(targets[0], targets[-1] + 1)
            yield block, tuple(place), targets - targets[0]

    def read(subints: range, channels: range) -> Array:
        result = np.zeros(
            (len(subints), len(channels), source.npol * (source.nbin // 2 + 1)), complex
        )
        for block, place, targets in inputs(subints, channels):
            spectra, share = source.read(*block), shares[block_index(*block)]
            finite, _ = usable_spectra(spectra, source.npol)
            if not finite.all():
                spectra = np.where(finite[..., None], spectra, 0)
                lost = np.argwhere(~finite & (share != 0))
                source.damaged.update((block[0][i], block[1][j]) for i, j in lost)
            terms = _rotated(spectra, turns[block_index(*block)], source) * share[..., None]
            firsts = np.flatnonzero(np.diff(targets, prepend=-1))
            result[place] += _sum_runs(terms, firsts, axis)
        return result

    extra_dm = np.zeros(len(weights))
    return replace(
        source, read=read, frequencies_mhz=frequencies, weights=weights, extra_dm=extra_dm
    )


def scrunch_frequency(source: Archive, factor: int) -> Archive:
    """Average runs of channels, dedispersed to their weighted mean frequency."""
    if factor == 1 or source.nchan == 1:
        return source
    return replace(_average(source, factor, 1), notes=_notes_on_dm(source))


def _align_epochs(predictor: Predictor, means: Epochs, firsts: Epochs) -> Epochs:
    """Move each mean epoch, by under a turn, to the phase of its first sub-integration."""
    pairs = zip(predictor.phases(means), predictor.phases(firsts), strict=True)
    targets = [math.trunc(mean) + first - math.trunc(first) for mean, first in pairs]
    return predictor.moved_to(means, targets)


def _phase_steps(source: Archive, predictor: Predictor, firsts: Array) -> Array:
    """How much later in the turn each epoch is than that of sub-integration `firsts`.

    Files that were folded differently and then joined have such steps, which would smear a sum.
    """
    phases = predictor.phases(source.epochs)
    gaps = [(phase - phases[i]) % 1 for phase, i in zip(phases, firsts, strict=True)]
    steps = wrap(np.array(gaps, float))
    return steps * (np.abs(steps * source.periods) > _EPOCH_ROUNDING)


def scrunch_time(source: Archive, factor: int) -> Archive:
    """Average runs of sub-integrations."""
    if factor == 1 or source.nsub == 1:
        return source
    starts = np.arange(0, source.nsub, factor)
    sizes = np.diff(starts, append=source.nsub)
    weights = source.weights.sum(1)
    weights = np.where(np.add.reduceat(weights, starts).repeat(sizes) > 0, weights, 1.0)

    def mean(values: Array) -> Array:
        return np.add.reduceat(weights * values, starts) / np.add.reduceat(weights, starts)

    epochs, periods = source.epochs[starts + sizes // 2], mean(source.periods)
    steps = np.zeros(source.nsub)
    if source.predictor:
        steps = _phase_steps(source, source.predictor, starts.repeat(sizes))
        firsts = source.epochs[starts]
        means = firsts.plus(mean(source.epochs.since(source.epochs[starts.repeat(sizes)])))
        # In a gap between the predictor's spans, the middle sub-integration's epoch serves.
        covered = source.predictor.covers(means)
        days = np.where(covered, means.days, epochs.days)
        means = Epochs(days, np.where(covered, means.seconds, epochs.seconds))
        epochs = _align_epochs(source.predictor, means, firsts)
        periods = source.predictor.periods(means)
    durations = np.add.reduceat(source.durations, starts)
    averaged = _average(source, factor, 0, steps[:, None])
    notes = source.notes + (_STEPS,) * bool(steps.any())
    return replace(averaged, notes=notes, epochs=epochs, periods=periods, durations=durations)


def scrunch_bins(source: Archive, factor: int) -> Archive:
    if factor == 1:
        return source
    nbin = source.nbin // factor
    if source.nbin % factor or nbin < 8:
        raise JitterError(f"its {source.nbin} bins cannot be scrunched by {factor}; change the job")

    def read(subints: range, channels: range) -> Array:
        spectra = separate(source.read(subints, channels), source.npol).astype(complex)
        level = spectra[..., 0].copy()
        spectra[..., 0] = 0
        with np.errstate(invalid="ignore"):
            profiles = to_profiles(spectra, source.nbin)
            result = to_spectra(profiles.reshape(*level.shape, nbin, factor).mean(-1))
        result[..., 0] = level
        return interleave(result)

    return replace(source, nbin=nbin, read=read)
