"""Every estimator side by side, on profiles that training did not see."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from pint_jitter import core
from pint_jitter.archives.archive import Source
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.core.shapes.model import METHODS
from pint_jitter.core.training.profiles import MIN_PER_SEGMENT
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.modelling import train_model
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.training.train_archives import Choices
from pint_jitter.simulation.pulses import Simulation, simulate, simulate_some
from pint_jitter.simulation.recipe import Recipe
from pint_jitter.simulation.theory import expected_errors

_MAX_SAMPLES = 2**28


@dataclass(frozen=True)
class Comparison:
    """For each of METHODS: the rms about the truth in turns, and that over the reported error.

    `npol` is the number of polarisations that training kept. With four, SKW's are NaN.
    """

    rms: Array
    honesty: Array
    bound: float
    npol: int


def band_average(estimate: core.Estimate, truth: Simulation) -> tuple[Array, Array]:
    """Each sub-integration's weighted mean residual, and the error that it claims."""
    residuals = wrap(estimate.shift - truth.shifts).reshape(len(truth.shifts), -1)
    weights = estimate.shift_error.reshape(residuals.shape) ** -2
    if residuals.shape[1] > 1:
        # A profile that evolves gives each channel a constant offset, which a timing model fits.
        for _ in range(30):
            common = np.average(residuals, 1, weights)
            residuals = residuals - np.average(residuals - common[:, None], 0, weights)
        residuals -= np.average(residuals, weights=weights)
    errors = np.sqrt(1 / weights.sum(1) + estimate.shared_error**2)
    return np.average(residuals, 1, weights), errors


def compare_on_recipe(recipe: Recipe, *, tested: int = 2048) -> Comparison:
    """Train on the recipe's archives, then time up to `tested` new sub-integrations.

    Scrunched archives are trained on with the recipe's par file, which predicts no shift.
    """
    size = recipe.channels * recipe.polarisations * recipe.bins
    archives = max(1, min(recipe.archives, _MAX_SAMPLES // 4 // size // recipe.subints))
    subints = min(recipe.subints, max(_MAX_SAMPLES // 4 // size, 1))
    recipe = replace(recipe, dm=0.0, archives=archives, subints=subints)
    known = simulate(recipe)
    band = known.frequencies_mhz
    model = core.train(
        known.profiles,
        known.template,
        pulses=recipe.pulses,
        groups=known.groups,
        times=known.mjds,
        frequencies_mhz=band,
        predicted=0.0 if subints < MIN_PER_SEGMENT else None,
        polarised=recipe.polarisations > 1,
    )
    count = max(min(tested, _MAX_SAMPLES // 8 // size), 2)
    if recipe.calibration_error or recipe.scattering_variation or recipe.polarisations > 1:
        fresh = simulate_some(replace(recipe, subints=1), range(archives, archives + count))
    else:
        fresh = simulate_some(replace(recipe, subints=count), range(archives, archives + 1))
    rows = []
    for method in METHODS:
        if method == "SKW" and model.model.npol > 1:
            rows.append(np.full(2, np.nan))
            continue
        estimate = core.measure(fresh.profiles, model, method=method, frequencies_mhz=band)
        residuals, errors = band_average(estimate, fresh)
        rows.append(np.sqrt([np.mean(residuals**2), np.mean((residuals / errors) ** 2)]))
    rms, honesty = np.transpose(rows)
    return Comparison(rms, honesty, expected_errors(recipe).bound, model.model.npol)


class _Silent(Listener):
    def say(self, level: str, message: str) -> None:
        """A first training on the same archives has said it."""


def try_other_polarisations(
    sources: Sequence[Source], reading: Reading, choices: Choices, executor: Executor | None
) -> JitterModel | None:
    """A model with -p if the `reading` lacks it and the other way round, if archives allow one.

    It builds its own template, since the user's may be of total intensity.
    """
    try:
        reading = replace(reading, npol=1 if reading.npol > 1 else 4)
        return train_model(sources, None, reading, choices, _Silent(), executor)
    except JitterError:
        return None
