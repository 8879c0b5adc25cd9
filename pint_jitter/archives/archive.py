"""An archive in the form that timing needs: what each profile is, and a way to read it."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from pint_jitter.archives.epochs import Epochs
from pint_jitter.archives.predictors import Predictor
from pint_jitter.common.arrays import Array

# Samples in one block: small enough that its spectra stay in the processor's cache.
BLOCK_SAMPLES = 2**19
# Wider than any back end's range, but a damaged header is refused before it fills the memory.
MIN_BINS, MAX_BINS = 8, 2**20
MAX_CHANNELS, MAX_PROFILES = 2**20, 2**27

Reader = Callable[[range, range], Array]


@dataclass(frozen=True)
class Source:
    """An archive's name as given, its absolute path, and any weights that replace its own.

    Profiles in the sub-integrations and the channels of any pair that is `zapped` have no weight.
    """

    name: str
    path: str
    weights: Array | None = None
    zapped: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...] = ()


@dataclass(frozen=True, kw_only=True)
class Labels:
    """Header values that only describe an archive, as text, under the names of pat's -C."""

    name: str = ""  # the pulsar's
    telescope: str = ""
    site: str = ""  # the telescope's first word
    rcvr: str = ""
    backend: str = ""
    observer: str = ""
    projid: str = ""
    type: str = ""
    coord: str = ""
    npol: str = ""
    state: str = ""
    scale: str = ""
    rm: str = ""
    rmc: str = ""  # 1 if corrected for Faraday rotation
    polc: str = ""  # 1 if calibrated
    parang: str = ""


@dataclass(frozen=True)
class Archive:
    """Profiles of total intensity, or of `npol` = 4 Stokes parameters.

    Per-profile arrays are (sub-integrations, channels).

    `read(subints, channels)` gives spectra (len(subints), len(channels), npol (nbin // 2 + 1)).
    Weights are never negative. `dm_known` is false where a DM of zero only stands in for one.
    `extra_dm` is PSRCHIVE's auxiliary dispersion measure, where that has not been corrected yet.
    `rm` and `extra_rm` are the same for Faraday rotation, and 0 where it needs no correction.
    `damaged` collects the unreadable profiles that scrunching left out, as (sub-integration,
    channel). `ephemeris` is the text of any par file that it carries.
    """

    nbin: int
    epochs: Epochs
    periods: Array
    durations: Array
    extra_dm: Array
    frequencies_mhz: Array
    weights: Array
    read: Reader
    labels: Labels = field(default_factory=Labels)
    centre_mhz: float = 0.0
    bandwidth_mhz: float = 0.0
    dm: float = 0.0
    dm_known: bool = True
    dedispersed: bool = True
    npol: int = 1
    rm: float = 0.0
    extra_rm: Array | None = None
    backend_delay: float = 0.0
    original_channels: int | None = None
    predictor: Predictor | None = None
    ephemeris: str = ""
    notes: tuple[str, ...] = ()
    damaged: set[tuple[int, int]] = field(default_factory=set)

    @property
    def nsub(self) -> int:
        return int(self.weights.shape[0])

    @property
    def nchan(self) -> int:
        return int(self.weights.shape[1])

    @property
    def pulses(self) -> Array:
        """The number in each sub-integration; NaN where the file does not give its length."""
        return np.where(self.durations > 0, np.maximum(self.durations / self.periods, 1), np.nan)

    @property
    def reference_frequencies_mhz(self) -> Array:
        """The frequency at which each profile's pulse arrives when it appears to."""
        if self.dedispersed:
            return np.broadcast_to(self.centre_mhz, self.weights.shape)
        return self.frequencies_mhz

    def channel_centres_mhz(self) -> Array:
        """One frequency for each channel. Scrunching lets it vary between sub-integrations."""
        weights = self.weights + 1e-30
        return np.sum(weights * self.frequencies_mhz, 0) / weights.sum(0)

    def fingerprint(self) -> str:
        """The same for every copy of an archive, whatever its name, packing or labels.

        The noise in a few profiles tells one observation from any other.
        """
        digest = hashlib.sha256(ascii(self.weights.shape).encode())
        heavy = np.argwhere(self.weights > 0)
        for row, channel in heavy[:: max(len(heavy) // 3, 1)].tolist():
            spectra = self.read(range(row, row + 1), range(channel, channel + 1))
            usable = usable_spectra(spectra, self.npol)[1].all()
            digest.update((spectra if usable else self.epochs.mjd).tobytes())
        return digest.hexdigest()

    def blocks(
        self,
        subints: range | None = None,
        channels: range | None = None,
        *,
        whole: bool = False,
        size: int = 1,
    ) -> Iterator[tuple[range, range]]:
        """Cover the profiles in order, in blocks of `size` times the usual.

        With `whole`, a sub-integration is never divided.
        """
        subints = range(self.nsub) if subints is None else subints
        channels = range(self.nchan) if channels is None else channels
        return cover(subints, channels, max(self.nbin * self.npol // size, 1), whole=whole)

    def read_large(self, subints: range, channels: range) -> Array:
        """As `read`, but with the samples of one usual block in memory at a time."""
        pieces = [rows for rows, _ in self.blocks(subints, channels, whole=True)]
        first = self.read(pieces[0], channels)
        if len(pieces) == 1:
            return first
        spectra = np.empty((len(subints), *first.shape[1:]), first.dtype)
        spectra[: len(first)] = first
        for rows in pieces[1:]:
            spectra[rows.start - subints.start :][: len(rows)] = self.read(rows, channels)
        return spectra


def cover(
    subints: range, channels: range, samples: int, *, whole: bool = False
) -> Iterator[tuple[range, range]]:
    """Blocks of profiles that each have so many `samples`."""
    profiles = max(1, BLOCK_SAMPLES // samples)
    rows, width = max(1, profiles // len(channels)), len(channels) if whole else profiles
    for row in range(0, len(subints), rows):
        for channel in range(0, len(channels), width):
            yield subints[row : row + rows], channels[channel : channel + width]


def block_index(subints: range, channels: range) -> tuple[slice, slice]:
    """The index of a block in a per-profile array."""
    return slice(subints.start, subints.stop), slice(channels.start, channels.stop)


def usable_spectra(spectra: Array, npol: int = 1) -> tuple[Array, Array]:
    """Which spectra are finite, and which of those are not flat."""
    values = spectra[..., npol:].view(spectra.real.dtype)
    with np.errstate(all="ignore"):
        size = np.vecdot(values, values)
    # The squares may have left the range of their type where the values have not.
    if (doubtful := ~((size > 0) & (size < np.inf))).any():
        size[doubtful] = np.abs(values[doubtful]).max(-1)
    finite = np.isfinite(size) & np.isfinite(spectra[..., :npol]).all(-1)
    varied = size > 0 if npol == 1 else spectra[..., npol::npol].any(-1)
    return finite, finite & varied
