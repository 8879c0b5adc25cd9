"""Plain arrays of profiles, as an Archive."""

import os

import numpy as np

from pint_jitter.archives.archive import MIN_BINS, Archive, block_index
from pint_jitter.archives.epochs import Epochs
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import FileError, unreadable
from pint_jitter.core.shapes.fourier import to_spectra


def load_array(path: str | os.PathLike[str]) -> Array:
    """Numbers from a .npy file. Mapping it checks its size and never runs a pickle."""
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise unreadable(path, error) from None
    except Exception:  # A damaged header can fail in the tokenizer, the parser or NumPy.
        cause = "is cut short, damaged or holds pickled objects; save a plain array of numbers"
        raise FileError(path, cause) from None
    if values.dtype.kind not in "fiu":
        raise FileError(path, f"holds {values.dtype} values; save a plain array of real numbers")
    return values


def archive_from_array(profiles: Array, name: str) -> Archive:
    """Consecutive single pulses (n, nbin), with a nominal period of one second."""
    if profiles.ndim != 2 or profiles.shape[1] < MIN_BINS:
        raise FileError(name, f"must hold profiles by bins, not the shape {profiles.shape}")
    count = len(profiles)
    return Archive(
        nbin=profiles.shape[1],
        epochs=Epochs(np.zeros(count, np.int64), np.zeros(count)).plus(np.arange(float(count))),
        periods=np.ones(count),
        durations=np.ones(count),
        extra_dm=np.zeros(count),
        frequencies_mhz=np.zeros((count, 1)),
        weights=np.ones((count, 1)),
        read=lambda *block: to_spectra(np.array(profiles[:, None][block_index(*block)], float)),
    )
