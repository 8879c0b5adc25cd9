"""What theory predicts for a recipe, and the recipes of the paper."""

from dataclasses import replace
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.prediction import Prediction, predict
from pint_jitter.core.shapes.fourier import TWO_PI, from_parts, interleave, parts
from pint_jitter.simulation import pulses
from pint_jitter.simulation.conditions import draw_conditions, usual_conditions
from pint_jitter.simulation.pulses import harmonic_count, smearing
from pint_jitter.simulation.recipe import Component, Recipe

_CONDITIONS_DRAWN = 1024  # gives the rms of what changes between observations to 2%


def _draw_covariance(component: Component, k: Array) -> Array:
    """That of the parts of amplitude times exp(-2 pi i k phase), over single pulses."""
    moment = 1 + component.modulation**2
    means = np.outer(smearing(component, k), smearing(component, k))
    # E[z z*] and E[z z] for the departure z of each from its mean. Both are real.
    mixed = moment * smearing(component, k[:, None] - k) - means
    plain = moment * smearing(component, k[:, None] + k) - means
    return np.kron((mixed + plain) / 2, np.diag([1, 0])) + np.kron(
        (mixed - plain) / 2, np.diag([0, 1])
    )


def pulse_factor(recipe: Recipe, component: Component) -> Array:
    """A factor (m, 2K) of the exact covariance of one pulse's harmonics, the largest row last."""
    k = np.arange(harmonic_count(recipe) + 1)
    units = from_parts(np.eye(2 * len(k)))[:, None]
    spectra = pulses.as_observed(recipe, component, units, usual_conditions(recipe), np.ones(1))
    response = parts(interleave(spectra[:, 0, :, 1:]))
    values, vectors = np.linalg.eigh(_draw_covariance(component, k))
    real = values > 1e-16 * values[-1]
    factor = (vectors[:, real] * np.sqrt(values[real])).T @ response
    _, sizes, axes = np.linalg.svd(factor, full_matrices=False)
    return (sizes[:, None] * axes)[::-1]


def _band_share(recipe: Recipe) -> float:
    """The jitter of the summed band, over that of one channel."""
    return float(np.linalg.norm(pulses.jitter_mixture(recipe).mean(0)))


def _change_factor(recipe: Recipe) -> Array | None:
    """That of the mean profile's covariance between observations, without any event."""
    if recipe.polarisations > 1:  # The Jones matrix is fitted, so only scattering is left.
        recipe = replace(recipe, calibration_error=0.0, differential_gain=0.0, faraday_rad=0.0)
        recipe = replace(recipe, rotation_error=0.0, differential_phase_rad=0.0)
    if not (recipe.calibration_error or recipe.scattering_variation or recipe.differential_gain):
        return None
    drawn = (draw_conditions(recipe, index, -np.inf) for index in range(_CONDITIONS_DRAWN))
    means = np.array([parts(pulses.mean_harmonics(recipe, c)) for c in drawn])
    return (means - means.mean(0)) / np.sqrt(len(means) - 1)


def expected_errors(recipe: Recipe) -> Prediction:
    """Predict the errors for the summed band of one sub-integration, at the centre frequency.

    Parameters
    ----------
    recipe : Recipe
        The pulsar and its observations.

    Returns
    -------
    Prediction
        It has, in turns, the ``effective_width``, the ``radiometer`` and ``jitter`` errors, that
        from the ``changes`` between observations, their sum in quadrature ``fixed``, and the
        ``bound`` that no estimator beats. With four polarisations, the Jones matrix is free.
    """
    return predict(
        pulses.mean_harmonics(recipe),
        np.vstack([pulse_factor(recipe, each) for each in recipe.components]) * _band_share(recipe),
        peak=pulses.template(recipe)[0].max(),
        snr=recipe.snr * np.sqrt(recipe.channels),
        nbin=recipe.bins,
        pulses=recipe.pulses,
        between=_change_factor(recipe),
        npol=recipe.polarisations,
    )


def multicomponent_jitter(recipe: Recipe) -> float:
    """The rms jitter of fixed-template TOAs, in turns, by the paper's eqs. 79, 81 and 82.

    A component moves the TOA through its overlap with the whole template, so the sums over k
    come before the squares. The paper prints them the other way round. The overlaps are those of
    the mean components, which phase jitter has broadened.
    """
    amplitude, phase, sigma, modulation, jitter = (
        np.array([getattr(c, name) for c in recipe.components])
        for name in ("amplitude", "phase", "sigma", "modulation", "jitter")
    )
    broadened = sigma**2 * (1 + jitter**2)
    variance = broadened[:, None] + broadened
    # Components also overlap around the turn.
    gap = phase[:, None] - phase + np.arange(-3, 4)[:, None, None]
    areas = np.outer(amplitude * sigma, amplitude * sigma)
    overlap = np.sqrt(TWO_PI) * areas / variance**1.5 * np.exp(-(gap**2) / (2 * variance))
    gamma = np.sum(overlap * (1 - gap**2 / variance), (0, 2))
    delta = np.sum(overlap * gap, (0, 2))
    terms = (1 + modulation**2) * (jitter * sigma * gamma) ** 2 + (modulation * delta) ** 2
    return float(np.sqrt(terms.sum() / recipe.pulses) * _band_share(recipe) / gamma.sum())


def paper_recipe(count: int, separation: float, jitter: float, **more: Any) -> Recipe:
    """The two- or three-component pulsar on which the paper compares methods."""
    layout = {2: [(-0.5, 1.0), (0.5, 1.0)], 3: [(-1.0, 0.8), (0.0, 1.0), (0.5, 0.4)]}[count]
    components = tuple(
        Component(phase=0.5 + place * separation, fwhm=0.05, amplitude=height, jitter=jitter)
        for place, height in layout
    )
    return Recipe(components=components, **more)


def appendix_recipe(
    count: int, spacing: float, modulation: float, jitter: float, **more: Any
) -> Recipe:
    """The appendix's identical components, each with a standard deviation of 0.0425 turns."""
    places = 0.5 + spacing * (np.arange(count) - (count - 1) / 2)
    components = tuple(
        Component(phase=float(place), fwhm=0.1, modulation=modulation, jitter=jitter)
        for place in places
    )
    return Recipe(components=components, **more)
