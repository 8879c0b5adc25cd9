"""Pulses, profiles and PSRFITS archives with a known truth."""

from pint_jitter.simulation.archives import simulate_archives
from pint_jitter.simulation.pulses import simulate
from pint_jitter.simulation.recipe import Component, Recipe, load_recipe
from pint_jitter.simulation.theory import expected_errors

__all__ = ["Component", "Recipe", "expected_errors", "load_recipe", "simulate", "simulate_archives"]
