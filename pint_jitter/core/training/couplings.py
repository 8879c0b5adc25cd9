"""Learn how far each shape moves a TOA: step 4 of "Training" in docs/method.md."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.priors import Term
from pint_jitter.core.shapes.fourier import power
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.shapes.polynomials import padded
from pint_jitter.core.training.departures import Departures
from pint_jitter.core.training.levels import Kind
from pint_jitter.core.training.profiles import Profiles
from pint_jitter.core.training.regression import Regression, ShiftRows, regress

_USUAL_FALL = 2.4  # ln of a coupling's variance, from each polynomial to the next: a third in size
_MEASURED = 2.0  # sigmas; under this, a coupling that red noise could fake is left at zero
_RELEVANCE_STEPS = 50  # of MacKay's iteration, after which a variance that vanishes is nil


class Amplitudes(NamedTuple):
    """The posterior `means` (n, modes) of a model's amplitudes, for a `prior` (n, modes)."""

    means: Array
    covariances: Array
    prior: Array


@dataclass(frozen=True)
class Couplings:
    """What to add to those (modes, terms) of a level, with errors as in `Uncertainty.factor`."""

    values: Array
    factor: Array
    regression: Regression
    rows: ShiftRows


def _ways(model: ShapeModel, block: slice, terms: int) -> list[tuple[Array, Array]]:
    """The shifts (modes, terms, p) for each kind of coefficient, and the steps of its prior.

    A shape's coupling is a polynomial that multiplies its amplitude in each channel. Scattering is
    seen mostly at the lowest frequencies, so any mode may also bring a delay like its own.
    """
    polynomials, modes = model.polynomials, model.modes
    grid = polynomials.at(polynomials.grid_mhz, terms)
    gains = padded(modes.patterns[block], terms) @ grid.T
    products = polynomials.fitted(gains[:, None] * grid.T, terms)
    members = modes.indices[block, None] == np.unique(modes.indices[block])
    own = np.einsum("mk,mab->mbka", members, products).reshape(len(gains), terms, -1)
    ways: list[tuple[Array, Array]] = [(own, np.tile(np.arange(terms), members.shape[1]))]
    if terms > 2:
        scattering = polynomials.fitted(
            (polynomials.grid_mhz / polynomials.grid_mhz.mean()) ** -4, terms
        )
        ways.append((np.eye(len(gains))[:, None] * scattering[:, None], np.zeros(len(gains))))
    return ways


def _without_fast_noise(rows: ShiftRows, means: Array, noises: Array, size: float) -> Array:
    """Amplitudes (n, modes) with these `noises`, less the fast part that is only their noise.

    Red noise leaves the fast part to decide a coupling. In a slow change that part is noise, which
    would measure a coupling of zero, and with confidence.
    """
    slow = rows.slow_part(size)
    fast = slow.remove(means)
    weights = rows.profiles.counts
    noise = np.average(noises, 0, weights)
    powers = weights @ fast**2 / (weights @ slow.freedom), np.average(means**2, 0, weights)
    real_fast, real = (np.maximum(1 - noise / (each + 1e-300), 1e-9) for each in powers)
    return means - fast * np.maximum(1 - real_fast / real, 0)


def _measured_part(best: Array, factor: Array) -> tuple[Array, Array]:
    """Of coefficients whose errors are this `factor`, and the errors with what is withheld.

    Each gets the variance that is likeliest for it alone (Tipping 2001), which is none for one that
    is not measured.
    """
    variances = best**2
    for _ in range(_RELEVANCE_STEPS):
        inverse = np.linalg.inv(_MEASURED**2 * factor @ factor.T + np.diag(variances))
        kept = variances * (inverse @ best)
        variances = kept * (inverse @ best) / np.diag(inverse)
    return kept, np.column_stack([factor, best - kept])


def fit_couplings(
    profiles: Profiles,
    seen: Departures,
    model: ShapeModel,
    amplitudes: Amplitudes,
    kind: Kind,
    start: Regression | None,
) -> Couplings:
    """Those of one `kind` of mode, beyond any that they have."""
    means, covariances, prior = amplitudes
    block = model.blocks[kind.block]
    terms = model.terms
    rows = ShiftRows.of(
        profiles, seen.weights * seen.sharpness / model.calibration.channel_scale**2, terms
    )
    known = padded(model.modes.couplings, terms)
    values = rows.take(seen.shifts) - np.vecdot(rows.roots, (means @ known)[:, None])
    unit = np.sqrt(power(model.slope))  # A shape then has the norm of a shift.
    ways = _ways(model, block, terms) if means[:, block].size else []
    if rows.has_red_noise:
        left = np.einsum("nkk->nk", covariances)
        noises = left * (1 - left / prior)
        means = _without_fast_noise(rows, means, noises, rows.typical_size(values))
    columns = [rows.roots @ np.tensordot(means[:, block], way, 1) / unit for way, _ in ways]
    priors = [
        Term(own.reshape(values.size, -1), steps, _USUAL_FALL)
        for own, (_, steps) in zip(columns, ways, strict=True)
    ]
    mixture = (
        np.concatenate([np.zeros((*known[block].shape, 0)), *(way for way, _ in ways)], -1) / unit
    )
    jitter = padded(model.excess("GTM", profiles.pulses), terms, (1, 2))

    def stated(coefficients: Array) -> Array:
        couplings = known.copy()
        couplings[block] += mixture @ coefficients
        return (
            np.eye(terms)
            + rows.roots @ (couplings.T @ covariances @ couplings + jitter) @ rows.roots.mT
        )

    regression = regress(rows, values, stated, kind.scales(model, profiles.pulses), priors, start)
    count = mixture.shape[-1]
    solution = regression.solution
    best = solution.red[:count]
    factor = solution.red_factor[:count]
    if rows.has_red_noise:
        best, factor = _measured_part(best, factor)
    return Couplings(mixture @ best, mixture @ factor, regression, rows)
