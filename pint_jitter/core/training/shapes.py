"""Add shapes while the evidence grows: step 3 of "Training" in docs/method.md."""

from dataclasses import dataclass

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.covariance import fit_covariance
from pint_jitter.core.gaussian.trend import capped_squares
from pint_jitter.core.shapes import fourier
from pint_jitter.core.shapes.directions import fitted_directions, split_changes
from pint_jitter.core.shapes.fourier import from_parts, parts
from pint_jitter.core.shapes.model import Modes, ShapeModel
from pint_jitter.core.shapes.polynomials import padded

_MOST_TERMS = 6  # across the band; with `-jiterr`, a tim line has room for seven
_MOST_SHAPES = 24
_AXES = 96  # for each polarisation, which is more than the sharpest real profiles need
_STEPS = 10  # of variational Bayes, after which a shape has all but settled
_TERM_SIGMAS = 3.5  # that a polynomial needs, which noise gives one in 500 shapes
_LEAST_SHARE = 2e-3  # of a shape's variance; a weaker mode would cost time and gain nothing
_HIDDEN_EVIDENCE = 3.0  # the logarithm of a strong Bayes factor (Kass and Raftery 1995)


@dataclass(frozen=True)
class SmoothBasis:
    """Orthonormal `axes` (M, 2 H) on the pulse, smoothest first, and their `prior` variances."""

    axes: Array
    prior: Array


def most_shapes(harmonics: int, npol: int) -> int:
    """As many as there are axes, less those of the shift, the scale and any Jones matrices."""
    return min(2 * harmonics, _AXES) * npol - 2 - 12 * (npol > 1)


def smooth_basis(mean: Array, npol: int) -> SmoothBasis:
    """The principal components of the mean profile times a smooth random function."""
    intensity = mean[::npol]
    count = len(intensity)
    profile = fourier.synthesize(intensity, 4 * count)
    envelope = np.abs(profile - fourier.off_pulse_level(profile))
    typical = np.linalg.norm(fourier.wavenumbers(count) * intensity) / np.linalg.norm(intensity)
    waves = np.exp(
        1j * fourier.TWO_PI * np.outer(np.arange(count), np.arange(4 * count)) / (4 * count)
    )
    waves /= 1 + (np.arange(count)[:, None] / typical) ** 2
    draws = parts(
        fourier.to_spectra(envelope * np.vstack([waves.real, waves.imag]))[:, 1 : count + 1]
    )
    kept = min(_AXES, 2 * count)
    axes = scipy.linalg.eigh(draws.T @ draws, subset_by_index=(2 * count - kept, 2 * count - 1))[1]
    axes = parts(np.kron(from_parts(axes.T[::-1]), np.eye(npol)))
    prior = (np.arange(kept) + 2.0).repeat(npol) ** -2
    return SmoothBasis(axes, prior / prior.sum())


def whitened_rows(polynomials: Array, weights: Array) -> tuple[Array, Array]:
    """What takes sub-bands to rows (n, terms, sub-bands), and their roots (n, terms, terms).

    A quantity whose coefficients are a is seen in the rows as roots a, plus noise of unit variance.
    """
    roots = np.sqrt(weights + 1e-12 * weights.max())
    orthonormal, triangle = np.linalg.qr(polynomials * roots[..., None])
    return orthonormal.mT * roots[:, None], triangle


def needed_terms(rows: Array, variances: Array, gains: Array, counts: Array) -> int:
    """Up to the last of the `rows` (n, terms) that varies by more than noise does.

    Interference differs from channel to channel, and so raises the `variances` of all rows alike.
    The roughest quarter of them measure that.
    """
    strengths = gains / variances + 1e-300
    say = counts[:, None] * np.minimum(strengths / np.median(strengths, 0), 1)
    levels = np.sum(say * capped_squares(rows / np.sqrt(variances), 3), 0) / say.sum(0)
    errors = np.sqrt(2 * np.sum(say**2 / counts[:, None], 0)) / say.sum(0)
    count = rows.shape[1] // 4
    rough = max(float(levels[-count:].mean()), 1) if count else 1.0
    errors *= np.sqrt(1 + (rough > 1 + 2 * errors[-1]) / max(count, 1))
    needed = np.flatnonzero(
        levels[:_MOST_TERMS] > rough * (1 + _TERM_SIGMAS * errors[:_MOST_TERMS])
    )
    return int(needed.max(initial=0)) + 1


@dataclass(frozen=True)
class ShapeRows:
    """`values` (n, terms, M) along a basis, with the `roots` of `whitened_rows`.

    Their amplitudes have been scaled to have one variance. The modes that are already `known`
    (m, M) have in these rows the rms `loadings` (n, terms, m).
    """

    values: Array
    roots: Array
    counts: Array
    known: Array
    loadings: Array

    @property
    def gains(self) -> Array:
        return np.einsum("nbb->nb", self.roots) ** 2


def _next_shape(
    values: Array, gains: Array, counts: Array, prior: Array, start: Array
) -> tuple[Array, float, float]:
    """Variational Bayes for values = amplitude shape + noise, with a variance for each row's.

    It gives the shape, the share of its power that is not noise, and its log evidence.
    """
    mean, spread = start, np.zeros_like(start)
    roots = np.sqrt(gains)
    seen = values @ mean
    variances = np.maximum(counts @ (seen**2 - 1), np.sqrt(counts.sum())) / (counts @ gains)
    for _ in range(_STEPS):
        norm = mean @ mean + spread.sum()
        seen = values @ mean
        for _ in range(2):
            strength = variances * gains * norm
            doubt = variances / (1 + strength)
            amplitudes = doubt * roots * seen
            variances = counts @ amplitudes**2 / (counts @ (strength / (1 + strength)) + 1e-300)
        divergence = np.sum((spread + mean**2) / prior - 1 - np.log(spread / prior + 1e-300))
        evidence = (
            np.sum(counts @ (amplitudes * roots * seen - np.log1p(strength))) - divergence
        ) / 2
        shape, real = mean, mean @ mean / norm
        spread = 1 / (1 / prior + np.sum(counts @ (gains * (amplitudes**2 + doubt))))
        mean = spread * np.tensordot(counts[:, None] * roots * amplitudes, values, 2)
        if not mean @ mean > 1e-12 * spread.sum():
            return start, 1e-3, -np.inf
    return shape, real, evidence


def _without_false_difference(shapes: Array, real: Array, model: ShapeModel) -> Array:
    """Where jitter looks just like a Jones matrix, a fit would tell them apart by noise."""
    rest = parts(split_changes(from_parts(shapes), model.mean, model.npol)[1])
    errors = np.linalg.norm(rest, axis=1, keepdims=True).clip(1) * np.sqrt(1 - real + 1e-9)[:, None]
    mixtures, sizes, axes = np.linalg.svd(rest / errors, full_matrices=False)
    kept = np.maximum(sizes - 1 / sizes, 1e-3 * sizes)
    return shapes - rest + errors * (mixtures * kept @ axes)


class ShapeSearch:
    """Works in coordinates in which the known modes and the noise are together white."""

    def __init__(self, rows: ShapeRows, prior: Array) -> None:
        self.rows = rows
        typical = np.median(np.sum(rows.loadings[:, :1] ** 2, 1), 0)
        sizes, axes = np.linalg.eigh(rows.known.T * typical @ rows.known)
        whiten = axes * (1 + sizes.clip(0)) ** -0.5 @ axes.T
        smooth = whiten * prior @ whiten
        # A change is as likely as not to look like a mode that is known.
        alike = np.eye(len(prior)) - whiten @ whiten
        prior, turn = np.linalg.eigh(smooth / np.trace(smooth) + alike / max(np.trace(alike), 1))
        self.whiten = whiten @ turn
        self.prior = np.maximum(prior / prior.sum(), 1e-16)
        # No row may hold more of the known modes than a typical one, which the search takes out.
        more = np.sum(rows.loadings[:, :1] ** 2, (1, 2)) + 1e-30
        say = np.minimum(np.median(more) / more, 1)[:, None] if typical.any() else np.ones((1, 1))
        self.values = rows.values @ self.whiten * np.sqrt(say)[..., None]
        self.gains = rows.gains * say
        self.found = np.zeros((0, len(prior)))
        self.real: list[float] = []
        # A change is as large in a bright profile as in any, so none may outweigh the median one.
        weights = rows.counts * np.minimum(np.median(self.gains[:, 0]) / self.gains[:, 0], 1)
        stacked = (self.values * np.sqrt(weights)[:, None, None]).reshape(-1, len(prior))
        self.freedom = weights.sum() * rows.values.shape[1]
        self.covariance = stacked.T @ stacked / self.freedom

    def spectrum(self) -> tuple[Array, float]:
        """The covariance's leading eigenvalues, and the Marchenko-Pastur edge of pure noise."""
        edge = (1 + np.sqrt(len(self.prior) / self.freedom)) ** 2
        return np.linalg.eigvalsh(self.covariance)[: -2 * _MOST_SHAPES : -1], float(edge)

    def _add(self, shape: Array, real: float) -> None:
        shape = shape - self.found.T @ (self.found @ shape)
        shape /= np.linalg.norm(shape)
        self.found = np.vstack([self.found, shape])
        self.real.append(real)
        self.values -= (self.values @ shape)[..., None] * shape

    def run(self, wanted: int | None) -> None:
        soft = np.sqrt(self.prior / (self.prior + 1 / self.freedom))
        most = min(_MOST_SHAPES, self.rows.counts.sum() // 3, len(soft) - 3)
        while len(self.found) < (most if wanted is None else wanted):
            rest = np.eye(len(soft)) - self.found.T @ self.found
            surplus = soft[:, None] * (rest @ self.covariance @ rest - np.eye(len(soft))) * soft
            start = soft * scipy.linalg.eigh(surplus, subset_by_index=(len(soft) - 1,) * 2)[1][:, 0]
            start /= np.linalg.norm(start)
            shape, real, evidence = _next_shape(
                self.values, self.gains, self.rows.counts, self.prior, start
            )
            if evidence <= 0 and wanted is None:
                break
            self._add(shape, real)

    def add_hidden(self, unexplained: Array) -> bool:
        """A shape too weak to find alone may show in its covariance with `unexplained` shifts."""
        weighted = self.rows.counts[:, None] * unexplained
        pull = np.tensordot(weighted, self.values[:, : unexplained.shape[1]], 2)
        weight = np.sum(weighted * unexplained)
        spreads = 1 / (1 / np.outer(np.geomspace(1e-4, 10, 20), self.prior) + weight)
        evidence = np.sum(pull**2 * spreads + np.log(1 - weight * spreads + 1e-300), 1) / 2
        if is_there := bool(evidence.max() > _HIDDEN_EVIDENCE):
            self._add(spreads[evidence.argmax()] * pull, 1.0)
        return is_there

    def _covariance(self, dual: Array, real: float) -> Array:
        """Across the band, of the amplitudes that this vector measures."""
        rows = self.rows
        seen = rows.values @ dual * np.sqrt(real)
        loadings = rows.loadings * (rows.known @ dual)
        others = dual @ dual * np.eye(seen.shape[1]) + loadings @ loadings.mT
        variances = np.einsum("nbb->nb", others)
        count = needed_terms(seen, variances, rows.gains, rows.counts)
        floor = np.median(variances / (rows.gains + 1e-300), 0)[:count] / np.sqrt(rows.counts.sum())
        surplus = rows.counts @ (seen**2 - variances) / (rows.counts @ rows.gains)
        start = np.diag(np.maximum(surplus[:count], 0) + floor)
        covariance = fit_covariance(
            seen[:, :count],
            rows.roots[:, :count, :count],
            others[:, :count, :count],
            rows.counts,
            start,
            6,
        )
        return covariance + np.diag(np.eye(count)[0] * floor / 10)

    def modes(self, basis: SmoothBasis, model: ShapeModel) -> Modes:
        """Each shape's principal components across the band, with no couplings yet."""
        shapes = np.linalg.solve(self.whiten.T, self.found.T).T @ basis.axes
        fitted = np.linalg.qr(fitted_directions(model.mean, model.npol)[:2].T).Q
        shapes -= shapes @ fitted @ fitted.T
        if model.npol > 1 and len(shapes):
            shapes = _without_false_difference(shapes, np.array(self.real), model)
        norms = np.linalg.norm(shapes, axis=1)
        count = self.rows.values.shape[1]
        covariances = [
            padded(self._covariance(self.whiten @ shape, real), count, (0, 1))
            for shape, real in zip(self.found, self.real, strict=True)
        ]
        variances, patterns = np.linalg.eigh(
            np.reshape(covariances, (-1, count, count)) * norms[:, None, None] ** 2
        )
        indices, kept = np.nonzero(variances > _LEAST_SHARE * variances[:, -1:])
        patterns = patterns[indices, :, kept]
        patterns *= np.where(patterns[:, :1] < 0, -1, 1)
        is_used = np.abs(patterns).max(0, initial=0) > 1e-9
        patterns = patterns[:, : np.flatnonzero(is_used).max(initial=0) + 1]
        return Modes(
            shapes=from_parts(shapes / norms[:, None]),
            indices=indices,
            variances=variances[indices, kept],
            patterns=patterns,
            couplings=np.zeros_like(patterns),
            delays=np.zeros(len(indices), bool),
        )
