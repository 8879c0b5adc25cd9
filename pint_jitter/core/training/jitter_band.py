"""How the jitter's amplitudes and couplings vary across the band."""

from dataclasses import replace

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.trend import capped_squares
from pint_jitter.core.shapes.fourier import parts
from pint_jitter.core.shapes.model import Components
from pint_jitter.core.training.band_covariance import (
    KnotProjection,
    diagonal,
    fit_correlations,
    fit_covariance,
    term_weights,
)
from pint_jitter.core.training.likelihood import fit_couplings
from pint_jitter.core.training.principal import Decomposition
from pint_jitter.core.training.regression import at_knots, coupling_columns
from pint_jitter.core.training.series import Series

_LEAST_FREEDOM = 0.1  # a value that its trend leaves less of says little, and that wrongly


def about_trends(series: Series, values: Array, variances: Array) -> tuple[Array, Array]:
    """`values` (n, knots, m) less each knot's trend, at their full size, and which are left.

    The first of them are shifts, with these `variances` (n, knots) of noise.
    """
    left, valid = np.zeros_like(values), np.isfinite(variances)
    weights = 1 / (1 / series.timing_weights()[:, None] + variances)
    for knot, rows in enumerate(valid.T.copy()):
        if rows.any():
            trend = series.trend(weights[rows, knot], series.shifts[rows], rows)
            sizes = trend.normalised(values[rows, knot])
            sizes = np.sign(sizes) * np.sqrt(capped_squares(sizes))
            valid[rows, knot] = trend.freedom > _LEAST_FREEDOM
            left[rows, knot] = sizes / trend.root[:, None]
    return left * valid[..., None], valid


def across_band(known: Components, series: Series, found: Decomposition, unit: float) -> Components:
    """With correlations and departures, from profiles at the knots. `unit` is the norm of u'."""
    knots, scale = found.noise.shape[1], 1 / series.pulses
    if not len(known.variances):
        return known
    values = np.dstack([found.shifts, found.change @ parts(known.shapes).T])
    values, valid = about_trends(series, values, found.noise / unit**2)
    shifts, amplitudes = values[..., 0], values[..., 1:]
    noise = diagonal(np.where(valid, found.noise, np.inf))
    each = np.broadcast_to(noise, (len(known.variances), *noise.shape))
    terms = term_weights(knots, between=False)
    correlations = fit_correlations(amplitudes, each, scale, known.variances, terms)
    known = replace(known, correlations=correlations)

    priors = known.at_knots(knots)[1][:, None] * scale[:, None, None]
    filtered = (priors @ np.linalg.solve(priors + noise, amplitudes.T.mT[..., None]))[..., 0]
    filtered = filtered.transpose(1, 2, 0)
    left = (shifts - filtered @ known.couplings) * valid
    covariances = (
        noise / unit**2 + fit_covariance(left, noise / unit**2, scale) * scale[:, None, None]
    )
    fit = KnotProjection(filtered[..., :0], covariances, valid)
    columns = fit.whitened(coupling_columns(filtered / unit)[..., len(priors) :])
    posterior = fit_couplings(
        fit.whitened(left), columns, fit.total_freedom, departures=columns.shape[1]
    )
    coefficients = np.append(np.zeros(len(priors)), posterior.if_supported / unit)
    return replace(known, departures=at_knots(coefficients, knots))
