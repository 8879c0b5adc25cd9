"""Find the shapes that change between observations."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Spectrum
from pint_jitter.core.shapes import fourier
from pint_jitter.core.shapes.directions import fitted_directions
from pint_jitter.core.shapes.fourier import advance, from_parts, parts, resize, synthesize
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.timing.basis import lay_out_model
from pint_jitter.core.timing.fixed import shift_of
from pint_jitter.core.training.components import Decomposition, decompose_profiles
from pint_jitter.core.training.principal import MAX_COMPONENTS, SHOWN_EIGENVALUES, Eigen
from pint_jitter.core.training.series import Series
from pint_jitter.core.training.zero_point import TrainingTemplate, anchor_mean

# A false shape would raise every error, so it must pass the noise edge by more than a jitter
# component must: by what noise reaches in about 1% of trainings.
_MARGIN = 3.0
_BOOSTS = 3  # the shapes of a calibration error, which even a few observations may show
_LIKELY = (2, 4, 8, 16, 32, 64)  # how many of the likely shapes each search takes


@dataclass(frozen=True)
class FoundShapes:
    """The changes have covariance `factor`' `factor`, whose rows (m, 2K) are orthogonal.

    Each row has an error of variance `noise` in each of `searched` directions, and the jitter of
    `pulses` pulses. Noise may hide a shape of as much power as `hidden`.
    """

    factor: Array
    noise: float
    searched: int
    pulses: float
    hidden: float
    spectrum: Spectrum


def likely_shapes(model: ShapeModel) -> Array:
    """Axes (m, 2K) for the mean profile times a smooth function, the smoothest first.

    Changes lie on the pulse. With fewer dimensions of noise, they are far easier to detect.
    """
    count = len(model.intensity)
    window = np.maximum(synthesize(model.intensity, 4 * count) + model.level, 0)
    spectrum = np.sqrt(np.cumsum(np.abs(model.intensity[::-1]) ** 2)[::-1])
    waves = synthesize(np.vstack([np.diag(spectrum), 1j * np.diag(spectrum)]), 4 * count)
    products = parts(fourier.to_spectra(window * waves)[:, 1 : count + 1])
    leading = max(2 * count - _LIKELY[-1], 0), 2 * count - 1
    axes = from_parts(scipy.linalg.eigh(products.T @ products, subset_by_index=leading)[1].T[::-1])
    return parts(np.kron(axes, np.eye(model.npol)))


def decompose_means(means: Series, model: ShapeModel) -> tuple[Decomposition, Array]:
    """Aligned mean profiles against the model's, and the share of the weight that each has."""
    found = decompose_profiles(means, np.zeros(len(means)), model.mean)
    # The changes are as large in a bright profile as in any, so none may outweigh the rest.
    weights = 1 / np.maximum(found.noise, np.median(found.noise))
    return found, weights / weights.sum()


def _search_axes(model: ShapeModel, likely: Array, changes: Array) -> tuple[Array, int]:
    """The directions that a plain fit leaves: the jitter's, the likely ones, then the `changes`'.

    The number of all such directions comes too.
    """
    taken = fitted_directions(model.mean, model.npol)
    jitter = parts(model.visible.shapes)
    known = np.linalg.qr(np.vstack([taken, jitter]).T)[0].T
    weighted = likely / np.arange(1, len(likely) + 1)[:, None]
    rest = np.linalg.svd(weighted - weighted @ known.T @ known, full_matrices=False)[2]
    axes = np.linalg.qr(np.vstack([known, rest, changes]).T)[0].T
    return axes[len(taken) :], axes.shape[1] - len(taken)


def find_shapes(means: Series, model: ShapeModel, likely: Array, wanted: int | None) -> FoundShapes:
    """The covariance of two or more `means`, in excess of their jitter and noise."""
    found, shares = decompose_means(means, model)
    axes, size = _search_axes(model, likely, found.change)
    jitter = model.visible.variances
    kept, freedom = shares * (1 - shares), len(means) - 1
    noise, per_pulse = (float(kept @ v / kept.sum()) for v in (found.noise, 1 / means.pulses))
    # In units of these, the jitter and the noise together are white.
    units = np.sqrt(noise + per_pulse * np.pad(jitter, (0, len(axes) - len(jitter))))
    change = (found.change - shares @ found.change) @ axes.T / units
    rows = change * np.sqrt(shares / kept.sum())[:, None]
    noisiness = kept * found.noise
    samples = noisiness.sum() ** 2 / np.sum(noisiness**2) * freedom / len(means)

    most = min(max(freedom // 3, _BOOSTS), MAX_COMPONENTS) if wanted is None else wanted
    most = min(most, freedom, size)
    sizes = (*(model.npol * more for more in _LIKELY), size)
    cuts = {min(len(jitter) + max(more, wanted or 0), size) for more in sizes}
    options = [Eigen(rows, n, samples, SHOWN_EIGENVALUES + most, _MARGIN) for n in sorted(cuts)]
    best = max(options, key=lambda option: option.variances[:most] @ option.real[:most])
    count = most if wanted else int(best.real[:most].sum())
    factor = np.sqrt(best.variances[:count, None]) * best.axes[:count] * units[: best.size]
    factor = np.linalg.eigh(factor @ factor.T)[1].T[::-1] @ factor @ axes[: best.size]
    factor *= np.sign(factor[np.arange(count), np.abs(factor).argmax(1)])[:, None]
    full = options[-1]
    spectrum = Spectrum(full.values[:SHOWN_EIGENVALUES], full.edge)
    hidden = noise * (full.edge - 1)
    return FoundShapes(factor, noise / samples, best.size, samples / per_pulse, hidden, spectrum)


def centred_mean(means: Series, model: ShapeModel, template: TrainingTemplate) -> Array:
    """The model's mean profile, moved along its shapes to that of all the observations."""
    if not len(model.changes.variances):
        return model.mean
    found, shares = decompose_means(means, model)
    model, npol = replace(model, components=model.visible), model.npol
    basis = lay_out_model(model, model.nbin)
    mean = model.mean + from_parts(shares @ found.change @ basis.span.T @ basis.span)
    mean = advance(mean, shift_of(mean, resize(template.harmonics, len(mean)), npol), npol)
    errors = np.tensordot(shares**2, basis.covariance(model.prior(means.pulses), found.noise), 1)
    return anchor_mean(mean, model.span, np.zeros(len(errors)), errors, template, model.nbin)
