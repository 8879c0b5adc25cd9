"""What differs from one simulated observation to the next: its shape, and its timing noise."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.archives.polarisation import faraday_angle
from pint_jitter.common.arrays import Array
from pint_jitter.core.polarisation import jones
from pint_jitter.core.shapes.fourier import TWO_PI, wrap
from pint_jitter.simulation.recipe import Component, Recipe

# Streams of random numbers apart from the pulses', so that switching one effect on moves no other.
_CONDITIONS, _RED_NOISE, _DM_NOISE = 1, 2, 3
_RED_TERMS = 60  # harmonics of twice the span, so that the noise does not repeat within it
_DM_INDEX = 8 / 3  # of a Kolmogorov medium
_SCATTERING_INDEX = -4


@dataclass(frozen=True)
class Conditions:
    """One observation's calibration error, a `turn` and a `boost` (3,) in Q, U and V, and the rest.

    `rotation` (radians of position angle) and `scattering` (turns) are those at the centre
    frequency. `event` is the share of the profile event that is left. The boost is larger by
    `slope` (3,) at the top of the band, and smaller by as much at the bottom.
    """

    boost: Array
    turn: Array
    rotation: float
    scattering: float
    event: float
    slope: Array


def usual_conditions(recipe: Recipe) -> Conditions:
    """Those of the template."""
    return Conditions(np.zeros(3), np.zeros(3), 0.0, recipe.scattering_turns, 0.0, np.zeros(3))


def draw_conditions(recipe: Recipe, index: int, day: float) -> Conditions:
    """For an archive that starts `day` days after the first."""
    rng = recipe.generator(index, _CONDITIONS)
    boost = recipe.calibration_error * rng.standard_normal(3)
    rotation, normal = rng.standard_normal(2)
    boost[0] += recipe.differential_gain
    turn = recipe.rotation_error * rng.standard_normal(3)
    turn[0] += recipe.differential_phase_rad * rng.standard_normal()
    spread = np.sqrt(np.log1p(recipe.scattering_variation**2))
    scattering = recipe.scattering_turns * np.exp(spread * normal - spread**2 / 2)
    age = day - recipe.event_day
    event = np.exp(-age / recipe.event_decay_days) if age >= 0 else 0.0
    slope = recipe.calibration_slope * rng.standard_normal(3)
    return Conditions(boost, turn, recipe.faraday_rad * rotation, scattering, event, slope)


def scattering_response(scattering: float, relative: Array, k: Array) -> Array:
    """What a one-sided exponential does to harmonics `k`, at frequencies over the centre's."""
    return 1 / (1 + 1j * TWO_PI * scattering * np.outer(relative**_SCATTERING_INDEX, k))


def instrument(recipe: Recipe, conditions: Conditions, relative: Array) -> Array:
    """What the telescope does to the Stokes parameters: (channels, 4, 4)."""
    position = 2 * (relative - 1) * recipe.frequency_mhz / recipe.bandwidth_mhz
    boosts = conditions.boost + np.outer(position, conditions.slope)
    return jones.boost(boosts) @ jones.rotation(conditions.turn)


def propagation(recipe: Recipe, conditions: Conditions, relative: Array) -> Array:
    """The same, after Faraday rotation."""
    known = faraday_angle(recipe.rm, np.array(recipe.frequency_mhz)) * (relative**-2 - 1)
    angles = conditions.rotation / relative**2 + known
    return instrument(recipe, conditions, relative) @ jones.about(2, 2 * angles)


def stokes_shares(recipe: Recipe, component: Component) -> Array:
    """A Gaussian's Stokes parameters (4, bins) over its own intensity.

    The position angle is tied to the star's rotation, so it does not move with the jitter.
    """
    widths = wrap((np.arange(recipe.bins) + 0.5) / recipe.bins - component.phase) / component.fwhm
    angles = np.radians(component.angle_deg + component.swing_deg * widths)
    linear, ones = component.linear * np.exp(2j * angles), np.ones_like(angles)
    return np.stack([ones, linear.real, linear.imag, component.circular * ones])


def _power_law(recipe: Recipe, stream: int, index: float, fractions: Array) -> Array:
    """A Gaussian process of unit variance, at fractions of the recipe's span."""
    rng = np.random.default_rng([recipe.seed, 0, stream])
    k = np.arange(1, _RED_TERMS + 1)
    shares = k**-index / np.sum(k**-index)
    sines, cosines = np.sqrt(shares) * rng.standard_normal((2, _RED_TERMS))
    angles = np.pi * np.multiply.outer(fractions, k)
    return np.sin(angles) @ sines + np.cos(angles) @ cosines


def red_noise_us(recipe: Recipe, fractions: Array) -> Array:
    return recipe.red_us * _power_law(recipe, _RED_NOISE, float(recipe.red_index), fractions)


def dm_change(recipe: Recipe, fraction: float) -> float:
    return recipe.dm_variation * float(_power_law(recipe, _DM_NOISE, _DM_INDEX, np.array(fraction)))
