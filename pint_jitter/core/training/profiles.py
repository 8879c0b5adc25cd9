"""The profiles that training holds, in a few sub-bands, and the ways to add them up."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array, join_rows, take_rows
from pint_jitter.core.gaussian.trend import LEAST_FREEDOM, Groups, Trend, robust_trend
from pint_jitter.core.shapes.fourier import phasors, power, rough_power

MIN_PER_SEGMENT = 3  # An offset and a drift leave nothing of fewer sub-integrations.
_SUB_BAND_SNR = 15  # at which few fall short of a detection, even as the pulsar scintillates
_CACHED = 2**17  # harmonics, which fit in the processor's cache with their temporaries
_BY_SUB_BAND = "terms", "squares", "delays", "design"


def frequencies_of(squares: Array) -> Array:
    """In MHz, from their inverse `squares`. An unknown one is zero in both."""
    return np.where(squares > 0, squares, np.inf) ** -0.5


@dataclass(frozen=True)
class Profiles:
    """`harmonics` (n, sub-bands, H), divided by their `fluxes`, with `noise` (n, sub-bands).

    Each was advanced by its one of `phases` (n,), and each sub-band by its `delays` besides. An
    empty one has no flux. Over its channels, the polynomials have the means `terms` (n, sub-bands,
    count), and the inverse squares of the frequencies in MHz the mean `squares`. A timing model
    has the `design` matrix (n, sub-bands, p).

    The sub-integrations of one of the `segments` are consecutive, and share a trend. `rows` count
    within it. Four polarisations had the Jones `transformations` (n, 6) undone. Only `counts` of
    each profile is independent of the others, once a trend is out.
    """

    harmonics: Array
    noise: Array
    fluxes: Array
    phases: Array
    delays: Array
    terms: Array
    squares: Array
    design: Array
    times: Array
    pulses: Array
    counts: Array
    segments: Array
    rows: Array
    observations: Array
    back_ends: Array
    transformations: Array
    npol: int

    def __len__(self) -> int:
        return len(self.phases)

    @property
    def weights(self) -> Array:
        return (self.fluxes > 0) / self.noise

    @property
    def shares(self) -> Array:
        """Each sub-band's in the band's mean."""
        return self.weights / self.weights.sum(1, keepdims=True)

    def band_means(self, values: Array) -> Array:
        """Of `values` (n, sub-bands, k)."""
        return np.einsum("ns,nsk->nk", self.shares.astype(values.real.dtype), values)

    def drift(self) -> float:
        """How far the trends move in the median observation, in turns."""
        starts = Groups(self.segments).starts
        phases = self._trends(self.phases)
        spans = np.maximum.reduceat(phases, starts) - np.minimum.reduceat(phases, starts)
        which = np.unique(self.observations[starts], return_inverse=True)[1]
        return float(np.median(np.bincount(which, spans)))

    def pieces(self, size: int = _CACHED) -> Iterator["Profiles"]:
        """Small enough to work on quickly. None divides a segment."""
        starts = Groups(self.segments).starts
        firsts = starts[np.unique(starts * self.harmonics[0].size // size, return_index=True)[1]]
        for first, last in zip(firsts, [*firsts[1:], len(self)], strict=True):
            yield take_rows(self, slice(first, last))

    def in_long_segments(self) -> "Profiles":
        _, which, sizes = np.unique(self.segments, return_inverse=True, return_counts=True)
        is_long = sizes[which] >= MIN_PER_SEGMENT
        return self if is_long.all() else take_rows(self, is_long)

    def _trends(self, phases: Array) -> Array:
        noise = 1 / self.weights.sum(1)
        weights = 1 / np.maximum(noise, np.median(noise))
        return robust_trend(phases, weights, self.segments, self.times)

    def on_trends(self, phases: Array) -> "Profiles":
        """Aligned on each segment's trend through these `phases`.

        Aligning each profile on its own TOA would leave nothing to learn.
        """
        trend = self._trends(phases)
        turns = phasors(
            trend - self.phases, self.harmonics.shape[-1], self.npol, dtype=np.complex64
        )
        return replace(self, harmonics=self.harmonics * turns[:, None], phases=trend)


def robust_weights(changes: Array, present: Array) -> Array:
    """None counts for more than the median one, and one that departs further for less."""
    sizes = rough_power(changes) + 1e-300
    return present * np.minimum(np.median(sizes[present] if present.any() else 0) / sizes, 1)


def added(profiles: Profiles, starts: Array, weights: Array) -> Profiles:
    """The mean of each run of rows from one of `starts`, with `weights` (n, sub-bands)."""
    sizes = np.diff(starts, append=len(profiles))

    def normalised(values: Array) -> Array:
        return values / np.add.reduceat(values, starts).repeat(sizes, 0)

    def mean(values: Array, shares: Array) -> Array:
        return np.add.reduceat((values.T * shares.T.astype(values.real.dtype)).T, starts)

    shares = normalised(weights * (profiles.fluxes > 0) + 1e-30)
    whole = normalised(np.sum(weights * (profiles.fluxes > 0), 1) + 1e-30)
    across = replace(profiles, delays=profiles.delays + profiles.phases[:, None])
    means = {name: mean(getattr(across, name), shares) for name in _BY_SUB_BAND}
    phases = mean(profiles.phases, whole)
    return replace(
        take_rows(profiles, starts),
        harmonics=mean(profiles.harmonics, shares),
        noise=mean(profiles.noise, shares**2),
        fluxes=np.add.reduceat(profiles.fluxes, starts),
        phases=phases,
        delays=means["delays"] - phases[:, None],
        terms=means["terms"],
        squares=means["squares"],
        design=means["design"],
        times=mean(profiles.times, whole),
        pulses=1 / mean(1 / profiles.pulses, whole**2),  # as many equal ones have as much jitter
    )


def in_sub_bands(profiles: Profiles, members: Array, weights: Array) -> Profiles:
    """With fewer: `members` (new, old) says which each has, and `weights` (n, old) how much."""
    shares = members * (weights[:, None] + 1e-30 * weights.max())
    shares /= np.maximum(shares.sum(-1, keepdims=True), 1e-300)

    def mean(values: Array, shares: Array = shares) -> Array:
        return np.vecdot(shares, values[:, None])

    return replace(
        profiles,
        harmonics=(shares.astype(np.float32) @ profiles.harmonics.view(np.float32)).view(
            np.complex64
        ),
        noise=mean(profiles.noise, shares**2) + ~members.any(1),
        fluxes=profiles.fluxes * (weights > 0) @ members.T,
        delays=mean(profiles.delays),
        terms=shares @ profiles.terms,
        squares=mean(profiles.squares),
        design=shares @ profiles.design,
    )


def _trends(profiles: Profiles, weights: Array) -> list[Trend]:
    """One for each sub-band, which curves where the phases do."""
    return [
        Trend(profiles.segments, profiles.times, own + 1e-12, profiles.phases) for own in weights.T
    ]


def _detrended_piece(profiles: Profiles, means: Array, good: Array) -> Profiles:
    """The `means`, plus what each segment's trend leaves of the change, at its full size.

    The band's mean has a trend of its own, so that a change which all sub-bands share stays so.
    """
    changes = profiles.harmonics - means
    band = profiles.band_means(changes)[:, None]
    pieces = np.hstack([band, changes - band])
    present = np.column_stack([good, good[:, None] & (profiles.fluxes > 0)])
    weights = np.hstack(
        [robust_weights(band, present[:, :1]), robust_weights(changes, present[:, 1:])]
    )
    freedom = np.empty_like(weights)
    for number, trend in enumerate(_trends(profiles, weights)):
        freedom[:, number] = trend.freedom
        pieces[:, number] = trend.remove(pieces[:, number])
    pieces /= np.sqrt(np.maximum(freedom, LEAST_FREEDOM), dtype=np.float32)[..., None]
    counts = np.vecdot(profiles.shares, freedom[:, 1:])
    is_left = freedom[:, 1:] > LEAST_FREEDOM
    # A row of which nothing is left counts for nothing, and keeps its noise.
    is_spent = ~np.any(is_left & (profiles.fluxes > 0), 1)
    np.add(pieces[:, :1], pieces[:, 1:], out=changes, where=~is_spent[:, None, None])
    changes += means
    fluxes = profiles.fluxes * (is_left | is_spent[:, None])
    zeros = np.zeros_like(fluxes)
    return replace(
        profiles,
        harmonics=changes,
        fluxes=fluxes,
        counts=counts,
        phases=zeros[:, 0],
        delays=zeros,
    )


def detrended(profiles: Profiles, means: Callable[[Profiles], Array], good: Array) -> Profiles:
    """About the `means` that they should have, in pieces that bound the memory."""
    pieces = list(profiles.pieces(8 * _CACHED))
    goods = np.split(good, np.cumsum(list(map(len, pieces)))[:-1])
    pairs = zip(pieces, goods, strict=True)
    return join_rows([_detrended_piece(piece, means(piece), own) for piece, own in pairs])


def segment_means(segment: Profiles, template: Array) -> Profiles:
    """One profile for a segment: the value of its trend at its middle row, whose phase it has.

    One that is too short for a trend keeps its rows.
    """
    if len(segment) < MIN_PER_SEGMENT:
        return segment
    aligned = segment.on_trends(segment.phases)
    middle = len(segment) // 2
    weights = robust_weights(aligned.harmonics[..., : len(template)] - template, segment.fluxes > 0)
    shares = np.column_stack([trend.shares_in(middle) for trend in _trends(aligned, weights)])
    mean = added(aligned, np.zeros(1, int), shares)
    return replace(mean, rows=segment.rows[[middle]], times=segment.times[[middle]])


def merged(profiles: Profiles, count: int) -> Profiles:
    """In no more than so many sub-bands."""
    before = profiles.noise.shape[1]
    if count >= before:
        return profiles
    members = np.arange(before) * count // before == np.arange(count)[:, None]
    return in_sub_bands(profiles, members, profiles.weights)


def bright_enough(profiles: Profiles, mean: Array) -> Profiles:
    """In as many sub-bands as can each be timed."""
    squared_snr = np.median(profiles.weights.sum(1)) * power(mean)
    return merged(profiles, max(int(squared_snr / _SUB_BAND_SNR**2), 1))
