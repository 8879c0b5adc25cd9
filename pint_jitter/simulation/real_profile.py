"""A real template, divided into parts that vary as a recipe's Gaussian components would."""

from functools import lru_cache

import numpy as np
import scipy

from pint_jitter.archives.templates.loading import load_template
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.fourier import to_spectra, without_baseline, wrap

_PARTS = 6  # about as many as the Gaussians that a millisecond pulsar's profile is fitted with


@lru_cache(8)
def template_npol(path: str) -> int:
    load_template(path)  # so that any other fault of the file is reported
    try:
        return load_template(path, npol=4).npol
    except JitterError:
        return 1


@lru_cache(8)
def real_stokes(path: str, npol: int, nbin: int) -> Array:
    """The template (npol, nbin), with no baseline and a peak of 1."""
    stokes = without_baseline(load_template(path, npol=npol).resampled(nbin).stokes[0])
    return stokes / stokes[0].max()


def equal_parts(path: str, nbin: int) -> list[tuple[float, float]]:
    """The phases and the widths of parts that each hold as much of the pulse's power."""
    intensity = real_stokes(path, 1, nbin)[0]
    start = int(np.argmin(scipy.ndimage.uniform_filter1d(intensity, nbin // 8, mode="wrap")))
    held = np.cumsum(np.roll(intensity, -start) ** 2)
    edges = np.interp(np.linspace(0.02, 0.98, 2 * _PARTS + 1), held / held[-1], np.arange(nbin))
    phases = (start + edges[1::2] + 1) / nbin % 1
    # A part that spans the gap before an interpulse is as wide as the nearer half of it.
    widths = 3 * np.diff(edges).reshape(_PARTS, 2).min(1) / nbin
    return list(zip(phases.tolist(), widths.clip(2 / nbin, 0.5).tolist(), strict=True))


@lru_cache(8)
def part_spectra(
    path: str, npol: int, nbin: int, gaussians: tuple[tuple[float, float], ...]
) -> Array:
    """Spectra (parts, npol, ...) that sum to the template's.

    The `gaussians`, each a phase and a standard deviation, share out every bin by their heights.
    """
    phases, sigmas = np.array(gaussians).T[..., None]
    distances = wrap((np.arange(nbin) + 0.5) / nbin - phases) / sigmas
    shares = scipy.special.softmax(-(distances**2) / 2, 0)
    return to_spectra(shares[:, None] * real_stokes(path, npol, nbin))[..., : (nbin + 1) // 2]
