"""The GTM posterior over the shift of one profile, with shape and scale integrated out."""

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import from_parts, parts, power
from pint_jitter.core.timing.corrected.basis import Basis

_SCALE_NODES = 16


class Marginal:
    """For profiles `aligned` (n, K) on their estimates, each with its own mean (n, K).

    With jitter covariance sum_j mu_j e_j e_j' and correlations y_j, the likelihood at scale a is
    -|p - a u|^2 / 2s + sum_j [f_j (y_j - a <u, e_j>)^2 / s + log(1 - f_j)] / 2, where s is the
    noise and f_j = a^2 mu_j / (a^2 mu_j + s). The prior is flat in the shift and in a >= 0. The
    `basis` is flat.
    """

    def __init__(
        self, aligned: Array, means: Array, basis: Basis, scale: Array, noise: Array, pulses: Array
    ) -> None:
        lengths, own = np.unique(pulses, return_inverse=True)
        model = basis.model
        modes = basis.shapes - np.outer(basis.late_couplings[0], model.slope[: basis.count])
        spread = parts(modes) * np.sqrt(model.prior(lengths))[..., None]
        _, singular, axes = (part[own] for part in np.linalg.svd(spread, full_matrices=False))
        along = aligned[:, None] * np.conj(from_parts(axes))
        self.cross = np.concatenate([(aligned * np.conj(means))[:, None], along], 1)
        overlap = np.vecdot(parts(means)[:, None], axes)[:, None]
        norm, noise = power(means)[:, None], noise[:, None]
        error = np.sqrt(noise / norm)
        low, high = np.maximum(scale[:, None] - 7 * error, 0), scale[:, None] + 6 * error
        a = low + (high - low) * (np.arange(_SCALE_NODES) + 0.5) / _SCALE_NODES
        ratio = (a**2 / noise)[..., None] * singular[:, None] ** 2
        fraction = ratio / (1 + ratio)
        self._square = fraction / (2 * noise[..., None])
        cross_term = -2 * self._square * overlap * a[..., None]
        self._linear = np.concatenate([(a / noise)[..., None], cross_term], -1)
        self._constant = a**2 * (np.sum(self._square * overlap**2, -1) - norm / (2 * noise))
        self._constant -= np.sum(np.log1p(ratio), -1) / 2

    def log_density(self, values: Array, rows: Array) -> Array:
        """Correlations of `cross` (len(rows), 1 + m, nodes) -> (len(rows), nodes)."""
        log = self._linear[rows] @ values + self._square[rows] @ values[:, 1:] ** 2
        log += self._constant[rows, :, None]
        top = log.max(1)
        terms = np.exp(np.maximum(log - top[:, None], -60).astype(np.float32))
        return top + np.log(terms.sum(1))
