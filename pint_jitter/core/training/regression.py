"""Fit couplings to timing residuals, beside red noise in the arrivals and in the DM."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.trend import capped_squares
from pint_jitter.core.shapes.spline import cosines
from pint_jitter.core.training.band_covariance import KnotProjection, diagonal, fit_covariance
from pint_jitter.core.training.likelihood import (
    Posterior,
    excess_variance,
    fit_couplings,
    robust_weights,
)
from pint_jitter.core.training.signals import red_terms

_MAX_ROUNDS, _SETTLED = 20, 0.2  # of reweighting, and the change of a log weight that ends it
# An outlier that keeps less of its weight is over 30 sigma out: a fault of the clock or the
# header, which says nothing of the other errors.
_WILD = 0.01


@dataclass(frozen=True)
class Regression:
    """`residuals` (n, knots) at `times`, on `amplitudes` (n, knots, m) and a `design`.

    Their white noise has known `covariances`, given the couplings (m, knots), and a free one times
    `scale`. A change of the DM moves them by a multiple of `dispersion`. Only some are `valid`.
    """

    times: Array
    residuals: Array
    amplitudes: Array
    design: Array
    covariances: Callable[[Array], Array]
    scale: Array
    dispersion: Array
    valid: Array

    @property
    def knots(self) -> int:
        return int(self.residuals.shape[1])


@dataclass(frozen=True)
class Fit:
    """`excess` is the free covariance, and `red` (n, knots, terms) the red noise at its rms.

    The rows had the `covariances`, and all values but the wild ones are `connected`. Beyond
    its terms, the DM's red noise would have the variance `dm_tail`.
    """

    posterior: Posterior
    excess: Array
    red: Array
    covariances: Array
    connected: Array
    dm_tail: float

    @property
    def couplings(self) -> Array:
        return at_knots(self.posterior.couplings, len(self.excess))

    @property
    def shares(self) -> Array:
        """Each knot's in a mean over the band."""
        weights = 1 / np.einsum("nkk->nk", self.covariances)
        return weights / weights.sum(1, keepdims=True)

    @property
    def weights(self) -> Array:
        """The inverse variances of such means."""
        return 1 / variance_of(self.shares, self.covariances)


def variance_of(shares: Array, covariances: Array) -> Array:
    return np.einsum("nb,nbc,nc->n", shares, covariances, shares)


def combined(shares: Array, values: Array) -> Array:
    """(n, knots, ...) -> (n, ...)."""
    return np.einsum("nb,nb...->n...", shares, values)


def coupling_columns(amplitudes: Array) -> Array:
    """Those of the constant couplings, and then of each wave of their departures."""
    waves = cosines(amplitudes.shape[1])
    return (waves[..., None] * amplitudes[:, :, None]).reshape(*amplitudes.shape[:2], -1)


def at_knots(coefficients: Array, knots: int) -> Array:
    """Those of `coupling_columns` (knots m, ...), as couplings (m, knots, ...)."""
    by_wave = coefficients.reshape(knots, len(coefficients) // knots, *coefficients.shape[1:])
    return np.tensordot(cosines(knots), by_wave, 1).swapaxes(0, 1)


def _red_noise(data: Regression, timing: KnotProjection, ordinary: Array) -> tuple[Array, Array]:
    """The columns of that in the arrivals, and in the DM.

    A background as large as the residuals is never ruled out. Without it, a red signal that happens
    to follow a profile event can lose a third of its size.
    """
    left, weights = timing.remove(data.residuals), ordinary * data.valid
    mean = np.sum(weights * left, 1) / np.maximum(weights.sum(1), 1e-300)
    size = np.sqrt(np.average(mean**2, weights=weights.mean(1)))
    terms = red_terms(data.times, 1.0, timing.total_freedom / data.knots)[:, None]
    red = size * terms.repeat(data.knots, 1)
    if data.knots == 1:
        return red, red[..., :0]
    spread = np.average((left - mean[:, None]) ** 2, weights=weights)
    return red, terms * (data.dispersion * np.sqrt(spread / data.dispersion.var()))[..., None]


def line_fit(dispersion: Array, covariances: Array) -> Array:
    """What takes shifts (n, knots) to the delay at infinite frequency and the DM: (n, 2, knots)."""
    line = np.dstack([np.ones_like(dispersion), dispersion])
    weighted = np.linalg.solve(covariances, line)
    return np.linalg.pinv(line.mT @ weighted, 1e-12) @ weighted.mT


def _wander(data: Regression, known: Array) -> Array:
    """What takes a row at the usual frequencies to its own, which scintillation has moved.

    Without it, a DM that varies would seem to leave errors that no DM could.
    """
    usual = np.broadcast_to(np.median(data.dispersion, 0), data.valid.shape)
    gaps = (data.dispersion - usual) * data.valid * (data.valid.sum(1, keepdims=True) > 1)
    return np.eye(data.knots) + gaps[..., None] * line_fit(usual, known)[:, 1:]


def _fit_excess(
    data: Regression, fit: KnotProjection, known: Array, counted: Array
) -> tuple[Array, Array]:
    """The free covariance, and what it adds to each row."""
    scale = data.scale[:, None, None]
    if data.knots == 1:
        size = excess_variance(fit, data.residuals, known[:, 0], scale[:, 0], counted)
        return np.full((1, 1), size), size * scale
    values, valid = fit.restored(data.residuals), data.valid & counted
    sizes = (values * fit.root)[valid]
    values[valid] *= np.sqrt(capped_squares(sizes) / (sizes**2 + 1e-300))
    known = known + diagonal(np.where(valid, fit.root**-2, np.inf)) * ~valid[..., None]
    wander = _wander(data, known)
    values = np.linalg.solve(wander, (valid * values)[..., None])[..., 0]
    excess = fit_covariance(valid * values, known, data.scale, fit.freedom.mean(1))
    return excess, scale * wander @ excess @ wander.mT


def fit_regression(data: Regression) -> Fit:
    """Maximise the likelihood, and weight each row by the result, until that settles."""
    residuals, valid, columns = data.residuals, data.valid, coupling_columns(data.amplitudes)
    count, ordinary = columns.shape[-1], np.ones(valid.shape)
    known = data.covariances(np.zeros((data.amplitudes.shape[-1], data.knots)))
    covariances = diagonal(np.where(valid, data.scale[:, None], np.inf))
    departures, posterior = count - data.amplitudes.shape[-1], None
    for _ in range(_MAX_ROUNDS):
        timing = KnotProjection(data.design, covariances, valid)
        red, dm = _red_noise(data, timing, ordinary)
        left, amplitudes, slow, dispersed = map(timing.whitened, (residuals, columns, red, dm))
        least = float(np.median((np.einsum("nkk->nk", known) * timing.root**2)[valid]))
        posterior = fit_couplings(
            left,
            amplitudes,
            timing.total_freedom,
            slow,
            least * (data.knots == 1) + 1e-300,
            departures=departures,
            dm=dispersed,
            start=posterior if data.knots > 1 else None,
        )
        terms = np.dstack([columns, red, dm]) * posterior.prior
        before = covariances * posterior.scale
        everything = KnotProjection(data.design, before, valid, terms)
        known = data.covariances(at_knots(posterior.couplings, data.knots))
        excess, added = _fit_excess(data, everything, known, ordinary > _WILD)
        covariances = known + added
        variances = np.einsum("nkk->nk", covariances)
        weights = robust_weights(everything, residuals, variances)
        ordinary = weights * variances
        variances[:] = 1 / weights
        # Each knot's variance given the others shows the directions that are best measured.
        old, new = (np.einsum("nkk->nk", np.linalg.cholesky(c)) ** 2 for c in (before, covariances))
        if np.ptp(np.log(new / old)[valid]) < _SETTLED:
            break
    assert posterior
    tail = 0.0
    if harmonics := dm.shape[-1] // 2:
        last = np.mean(np.sum(terms[..., -2:] ** 2, -1) / data.dispersion**2)
        tail = float(last * harmonics / (posterior.dm_index - 1))
    return Fit(posterior, excess, terms[..., count:], covariances, ordinary > _WILD, tail)
