"""Fit a covariance between the knots: "Across the band" in docs/method.md."""

import numpy as np
from scipy.special import chdtri

from pint_jitter.common.arrays import Array
from pint_jitter.core.extrapolation import positive_mean
from pint_jitter.core.gaussian.trend import LEAST_FREEDOM, Projection
from pint_jitter.core.shapes.spline import cosines, without_negative

# The variance of a missing value, over that of a typical one. Less would give it a say, and more
# would cost the rest their precision.
_MISSING = 1e8
_ALIKE = 0.1  # how far one shape's correlations are expected to lie from another's
_STEPS = 6  # of Fisher scoring, which is within a tenth of the errors after about four
# Residuals that go as the DM are a signal if they are this many times what independent knots would
# give, or under this many times what its red noise leads one to expect. Each is good to as much.
_WHITE_DM, _RED_DM = 2.0, 3.0
_BY_CHANCE = 1e-3  # that a real DM seems to go with the other residuals


def diagonal(variances: Array) -> Array:
    """Covariances (n, knots, knots), in which an infinite variance is only very large."""
    finite = np.isfinite(variances)
    large = _MISSING * np.median(variances[finite]) if finite.any() else 1.0
    return np.where(finite, variances, large)[..., None] * np.eye(variances.shape[1])


def fit_covariance(values: Array, known: Array, scale: Array, counts: Array | float = 1.0) -> Array:
    """The likeliest C for `values` (n, knots) of covariance `known` + C `scale`, with `counts`."""
    size, scale = values.shape[1], scale[:, None, None]
    found = np.eye(size) * np.mean(values**2 / scale[..., 0])
    for _ in range(_STEPS):
        precisions = np.linalg.inv(known + scale * found)
        pulls = precisions @ values[..., None]
        gradient = np.sum((counts * scale.T).T * (pulls * pulls.mT - precisions), 0)
        weighted = (scale * precisions).reshape(len(values), -1)
        information = ((counts * weighted.T) @ weighted).reshape([size] * 4).swapaxes(1, 2)
        step = np.linalg.lstsq(information.reshape(size**2, -1), gradient.ravel())[0]
        root = np.linalg.cholesky(np.mean(scale * precisions, 0))
        back = np.linalg.inv(root)
        found = back.T @ without_negative(root.T @ (found + step.reshape(size, size)) @ root) @ back
    return found


def term_weights(size: int, *, between: bool) -> Array:
    """Those of the `cosines` in a shape's variance.

    Jitter is mostly the same across the band, and equal weights would bury a weak shape under the
    noise of the other terms. A change `between` observations may be in any part of the band.
    """
    return np.ones(size) if between else 1 / np.arange(1, size + 1) ** 2


def fit_correlations(
    amplitudes: Array, known: Array, scale: Array, variances: Array, terms: Array
) -> Array:
    """Those (m, knots, knots) of `amplitudes` (n, knots, m), with noise (m, n, knots, knots).

    They multiply `variances` that gave the `terms` these weights. A shape that is too weak for them
    to be measured takes those of all the shapes.
    """
    size = amplitudes.shape[1]
    waves = cosines(size) * np.sqrt(terms) / size
    each = zip(amplitudes.transpose(2, 0, 1), known, strict=True)
    found = np.reshape([fit_covariance(*pair, scale) for pair in each], (-1, size, size))

    def normalised(covariances: Array) -> Array:
        covariances = covariances + 1e-9 * variances.min(initial=1)
        return covariances / np.sum(waves * (covariances @ waves), (-2, -1), keepdims=True)

    precisions = np.mean(scale[:, None] / np.einsum("mnkk->mnk", known), -1)
    errors = 2 * size / np.sum(precisions**2, 1) / variances**2
    own = (_ALIKE**2 / (_ALIKE**2 + errors))[:, None, None]
    return own * normalised(found) + (1 - own) * normalised(found.sum(0))


def with_doubt(covariance: Array, totals: Array, scale: Array) -> Array:
    """The posterior mean of what was fitted as `covariance`, to rows of covariances `totals`."""
    precisions = scale[:, None, None] * np.linalg.inv(totals)
    root = np.linalg.cholesky(precisions.mean(0))
    values, vectors = np.linalg.eigh(root.T @ covariance @ root)
    axes = np.linalg.solve(root.T, vectors)
    errors = np.sqrt(2 / np.sum(np.sum(axes * (precisions @ axes), 1) ** 2, 0))
    return axes * positive_mean(values, errors) @ axes.T


def _dm_slopes(seen: Array, noise: Array, usual: Array) -> Array:
    """How the first direction of the covariance `seen` goes with the others, in rows of `noise`.

    A real DM is independent of them, so it only blurs that. The `usual` slopes stand unless the
    data refute them, as those of a varying scattering time do.
    """
    total, rest = seen + np.linalg.inv(np.linalg.inv(noise).mean(0)), np.append(1, -usual)
    gap = seen[1:] @ rest
    chi2 = len(noise) * gap @ np.linalg.solve(total[1:, 1:], gap) / (rest @ total @ rest)
    if chi2 < chdtri(len(gap), _BY_CHANCE):
        return usual
    return np.linalg.lstsq(seen[1:, 1:], seen[1:, 0])[0]


def without_dm(
    covariance: Array, noise: Array, dispersion: Array, correlations: Array, tail: float
) -> Array:
    """The `covariance` of residuals beyond their `noise`, less any that a varying DM gave them.

    Along the `dispersion` (knots,), the two cannot be told apart. But what shapes leave of a shift
    has much the same `correlations` as they have, and the other directions show its size. The DM's
    red noise would have the variance `tail` beyond the harmonics that were fitted.
    """
    size = len(dispersion)
    if size == 1:
        return covariance
    frame = np.linalg.qr(np.column_stack([dispersion, np.eye(size)]))[0]
    seen = frame.T @ covariance @ frame
    expected = frame.T @ (correlations + _ALIKE**2 * np.eye(size)) @ frame
    expected *= np.trace(seen[1:, 1:]) / np.trace(expected[1:, 1:])
    slopes = np.linalg.lstsq(expected[1:, 1:], expected[1:, 0])[0]
    mixture = np.vstack([_dm_slopes(seen, frame.T @ noise @ frame, slopes), np.eye(size - 1)])
    filled = mixture @ seen[1:, 1:] @ mixture.T
    filled[0, 0] += expected[0, 0] - slopes @ expected[1:, 0]
    filled = frame @ filled @ frame.T
    for_dm = np.linalg.pinv(np.vander(dispersion, 2))[0]
    measured, independent = for_dm @ covariance @ for_dm, for_dm @ for_dm * np.diag(seen)[1:].mean()
    surplus = measured - for_dm @ filled @ for_dm
    is_signal = surplus < _RED_DM * tail or measured > _WHITE_DM * independent
    return filled if surplus > 0 and is_signal else covariance


class KnotProjection:
    """As `Projection`, for values (n, knots, ...) whose rows have `covariances` between the knots.

    `root`, `freedom` and `normalised` are those of each value by itself.
    """

    def __init__(
        self, columns: Array, covariances: Array, valid: Array, random: Array | None = None
    ) -> None:
        self._lower = np.linalg.cholesky(covariances)
        self._whiten = np.linalg.inv(self._lower) * valid[..., None] * valid[:, None]
        random = None if random is None else self._stacked(random)
        self._fit = Projection(self._stacked(columns), np.ones(valid.size), random)
        basis = self._fit.basis.reshape(*valid.shape, -1)
        taken = basis * (2 - np.sum(self._fit.basis**2, 0)) @ basis.mT
        self._left = valid[..., None] * np.eye(valid.shape[1]) - taken
        self.root = np.einsum("nkk->nk", covariances) ** -0.5
        kept = np.vecdot(self._lower @ self._left, self._lower)
        self.freedom = valid * np.maximum(kept * self.root**2, 0)
        self.total_freedom = float(np.einsum("nkk->", self._left))

    def _stacked(self, values: Array) -> Array:
        whitened = self._whiten @ np.atleast_3d(values)
        return whitened.reshape(self._whiten[..., 0].size, *values.shape[2:])

    def whitened(self, values: Array) -> Array:
        """Residuals with a row for each knot of each row, and unit noise."""
        return self._fit.remove(self._stacked(values))

    def remove(self, values: Array) -> Array:
        """Of `values` (n, knots)."""
        return np.vecdot(self._lower, self.whitened(values).reshape(len(values), 1, -1))

    def normalised(self, values: Array) -> Array:
        return self.remove(values) * self.root / np.sqrt(np.maximum(self.freedom, LEAST_FREEDOM))

    def restored(self, values: Array) -> Array:
        """Residuals (n, knots) that have their full covariance again."""
        sizes, axes = np.linalg.eigh(self._left)
        whitened = self.whitened(values).reshape(len(values), -1, 1)
        turned = axes.mT @ whitened / np.sqrt(np.maximum(sizes, LEAST_FREEDOM))[..., None]
        return (self._lower @ axes @ turned)[..., 0]
