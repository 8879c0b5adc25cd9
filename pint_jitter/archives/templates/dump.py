"""Rows of sub-integration, channel, bin and polarisations, as pdv -t and psrtxt write them."""

import re

import numpy as np
import scipy

from pint_jitter.archives.polarisation import to_stokes
from pint_jitter.archives.templates.axis import is_axis
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError

# A polarised flux above the total counts once it passes the most that noise gives in thousands
# of bins, by more than smoothing or a poor baseline adds (as a fraction of the peak).
_NOISE_SIGMAS, _PEAK_FRACTION = 6.0, 0.01


def is_dump(table: Array) -> bool:
    """Three columns of indices, of which only the bin's can count the rows."""
    if table.shape[1] < 4 or np.any(table[:, :3] % 1):
        return False
    if not np.ptp(table[:, :2], axis=0).any():
        return np.array_equal(np.sort(table[:, 2]), np.arange(len(table)))
    return not any(is_axis(np.sort(column)) for column in table.T[:2])


def _is_physical(intensity: Array, polarised: Array, off_pulse: Array) -> bool:
    """Whether no bin is more than wholly polarised."""
    surplus = np.linalg.norm(polarised, axis=0) - intensity
    usual = surplus[off_pulse].mean() + _NOISE_SIGMAS * surplus[off_pulse].std()
    return bool(surplus.max() <= usual + _PEAK_FRACTION * intensity.max())


def _are_coherences(profiles: Array) -> bool:
    """Whether four `profiles` are AA, BB, CR and CI, and not Stokes parameters.

    The text does not say, but the wrong reading often makes some bins over 100% polarised.
    """
    nbin = profiles.shape[-1]
    width = max(nbin // 6, 2)
    lowest = scipy.ndimage.uniform_filter1d(profiles[0], width, mode="wrap").argmin()
    off_pulse = (lowest - width // 2 + np.arange(width)) % nbin
    first, second, third, fourth = centred = profiles - profiles[:, off_pulse].mean(1)[:, None]
    as_stokes = _is_physical(first, centred[1:], off_pulse)
    polarised = np.array([first - second, 2 * third, 2 * fourth])
    as_coherences = _is_physical(first + second, polarised, off_pulse)
    if as_stokes == as_coherences and second.any():
        raise JitterError(
            "has four polarisations, and their values do not show whether they are Stokes "
            "parameters or coherence products; use the PSRFITS file, or for total intensity "
            "scrunch them, as with 'pdv -t -p'"
        )
    return as_coherences


def _stokes(profiles: Array) -> Array:
    """(polarisations, channels, nbin) -> (channels, 1 or 4, nbin), as if from linear feeds."""
    if len(profiles) not in (1, 2, 4):
        raise JitterError(
            f"has {len(profiles)} columns after the bin, which are no set of polarisations; write "
            "it with 'pdv -t -p'"
        )
    if len(profiles) < 4:
        return profiles.sum(0)[:, None]
    state = "Coherence" if _are_coherences(profiles.sum(1)) else "Stokes"
    return to_stokes(state) @ profiles.swapaxes(0, 1)


def parse_dump(table: Array, text: str, *, total: bool) -> tuple[Array, Array | None]:
    """The profiles (channels, npol, nbin), and their frequencies if pdv -G wrote them."""
    shape = [len(np.unique(column)) for column in table.T[:3]]
    table = table[np.lexsort(table.T[2::-1])]
    complete = np.prod(shape, dtype=float) == len(table) == len(np.unique(table[:, :3], axis=0))
    if not complete or not np.array_equal(table[: shape[2], 2], np.arange(shape[2])):
        raise JitterError("is not a whole 'sub-integration channel bin value' dump; write it again")
    columns, frequencies = table[:, 3:].T.reshape(-1, *shape), None
    if len(columns) > 1 and columns[0].any() and not np.ptp(columns[0], axis=-1).any():
        columns, frequencies = columns[1:], columns[0, ..., 0].mean(0)
    varied = np.ptp(columns, axis=-1).any((1, 2))
    if varied.sum() == 1 and (len(columns) != 4 or columns[1:].any()):
        columns = columns[varied]
    # pdv can add angles and fractions after the polarisations.
    stated = re.search(r"\bNpol: *([124])\b", text[:4000])
    profiles = columns[: int(stated[1]) if stated else None].mean(1)
    return _stokes(profiles) if total else profiles[0][:, None], frequencies
