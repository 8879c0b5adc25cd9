"""What theory predicts for a recipe, and the recipes of the paper."""

from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.fourier import TWO_PI, parts
from pint_jitter.core.prediction import Prediction, predict
from pint_jitter.simulation import pulses
from pint_jitter.simulation.conditions import draw_conditions, scattering_response
from pint_jitter.simulation.pulses import component_harmonics, harmonic_count, smearing
from pint_jitter.simulation.recipe import Component, Recipe

_CONDITIONS_DRAWN = 1024  # gives the rms of what changes between observations to 2%


def pulse_covariance(recipe: Recipe) -> Array:
    """The exact covariance (2K, 2K) of the parts of one pulse's harmonics."""
    k = np.arange(1, harmonic_count(recipe) + 1)
    covariance = np.zeros((len(k), 2, len(k), 2))
    scattered = scattering_response(recipe.scattering_turns, np.ones(1), k)[0]
    for component in recipe.components:
        shape = component_harmonics(recipe, component) * scattered
        moment = 1 + component.modulation**2
        means = np.outer(smearing(component, k), smearing(component, k))
        # E[z z*] and E[z z] for the departure z of each harmonic from its mean.
        apart = moment * smearing(component, k[:, None] - k) - means
        mixed = np.outer(shape, shape.conj()) * apart
        plain = np.outer(shape, shape) * (moment * smearing(component, k[:, None] + k) - means)
        covariance[:, 0, :, 0] += (mixed + plain).real / 2
        covariance[:, 1, :, 1] += (mixed - plain).real / 2
        covariance[:, 1, :, 0] += (plain + mixed).imag / 2
        covariance[:, 0, :, 1] += (plain - mixed).imag / 2
    return covariance.reshape(2 * len(k), 2 * len(k))


def change_covariance(recipe: Recipe) -> Array | None:
    """The covariance (2K, 2K) of the mean profile between observations, without any event."""
    if not (recipe.calibration_error or recipe.scattering_variation):
        return None
    drawn = (draw_conditions(recipe, index, -np.inf) for index in range(_CONDITIONS_DRAWN))
    return np.cov([parts(pulses.mean_harmonics(recipe, c)) for c in drawn], rowvar=False)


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
        ``bound`` that no estimator beats.
    """
    return predict(
        pulses.mean_harmonics(recipe),
        pulse_covariance(recipe) / recipe.jitter_bands,
        peak=pulses.template(recipe).max(),
        snr=recipe.snr * np.sqrt(recipe.channels),
        nbin=recipe.bins,
        pulses=recipe.pulses,
        between=change_covariance(recipe),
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
    return float(np.sqrt(terms.sum() / (recipe.pulses * recipe.jitter_bands)) / gamma.sum())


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
