"""Repeat the paper's simulations, and redraw its four figures."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pint_jitter import core
from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.model import GTM
from pint_jitter.output.plots import save
from pint_jitter.simulation import theory
from pint_jitter.simulation.pulses import simulate
from pint_jitter.simulation.recipe import Recipe
from pint_jitter.studies.compare import compare_on_recipe
from pint_jitter.studies.paper_plots import Curve, jitter_figure, method_figure

_JITTERS = (0.0, 0.1, 0.3)
_VARIATIONS = {"Amplitude": (1.0, 0.0), "Phase": (0.0, 0.3), "Amplitude and phase": (1.0, 0.3)}


def _methods(folder: Path, separations: Array, profiles: int) -> Iterator[str]:
    yield (
        "| Components | f | Separation | Fixed | SKW | PCR | GML | GTM | Bound | GTM / bound "
        "| Scatter / error |"
    )
    yield "|---" * 11 + "|"
    grid = np.linspace(separations[0], separations[-1], 46)
    seed = 0
    for count, word in ((2, "two"), (3, "three")):
        cases = {}
        for jitter in _JITTERS:
            rows = []
            for separation in separations:
                seed += 1
                recipe = theory.paper_recipe(count, separation, jitter, seed=seed)
                found = compare_on_recipe(recipe, tested=profiles)
                rows.append(found.rms)
                cells = [f"{1e6 * value:.1f}" for value in (*found.rms, found.bound)]
                cells += [f"{found.rms[GTM] / found.bound:.3f}", f"{found.honesty[GTM]:.2f}"]
                yield f"| {count} | {jitter:g} | {separation:.2f} | {' | '.join(cells)} |"
            recipes = (theory.paper_recipe(count, s, jitter) for s in grid)
            bounds = [theory.expected_errors(recipe).bound for recipe in recipes]
            cases[f"f = {jitter:g}"] = Curve(separations, np.array(rows), grid, np.array(bounds))
        figure = method_figure(cases, f"{word.capitalize()} components")
        save(figure, folder / f"methods-{word}.png")


def _predicted(recipe: Recipe) -> float:
    radiometer = theory.expected_errors(recipe).radiometer
    return float(np.hypot(theory.multicomponent_jitter(recipe), radiometer))


def _jitter_curve(recipe: Callable[[float], Recipe], spacings: Array, profiles: int) -> Curve:
    scatters = []
    for seed, spacing in enumerate(spacings):
        found = simulate(replace(recipe(spacing), subints=profiles, seed=seed))
        scatters.append(core.measure(found.profiles, found.template).shift.std())
    # Every eighth point of the grid is a simulated one.
    grid = np.linspace(spacings[0], spacings[-1], 8 * len(spacings) - 7)
    predicted = np.array([_predicted(recipe(spacing)) for spacing in grid])
    return Curve(spacings, np.array(scatters), grid, predicted)


def _appendix(folder: Path, points: int, profiles: int) -> Iterator[str]:
    def curve(count: int, variation: tuple[float, float], widest: float) -> Curve:
        modulation, jitter = variation
        recipe = partial(theory.appendix_recipe, count, modulation=modulation, jitter=jitter)
        return _jitter_curve(recipe, np.linspace(0.02, widest, points), profiles)

    pair = {name: curve(2, v, 0.3) for name, v in (_VARIATIONS | {"Noise alone": (0, 0)}).items()}
    title = "simulated (points) and predicted (lines)"
    save(jitter_figure({"": pair}, f"Two components: {title}"), folder / "jitter-two.png")
    many = {
        name: {
            f"{count} component{'s' * (count > 1)}": curve(count, variation, 0.12)
            for count in range(1, 8)
        }
        for name, variation in _VARIATIONS.items()
    }
    save(jitter_figure(many, f"Identical components: {title}"), folder / "jitter-many.png")
    yield "\n| Simulated / predicted variance | " + " | ".join(many) + " |"
    yield "|---" * (1 + len(many)) + "|"
    for label in many["Phase"]:
        ratios = [(c[label].simulated / c[label].predicted[::8]) ** 2 for c in many.values()]
        yield f"| {label} | " + " | ".join(f"{r.min():.2f} to {r.max():.2f}" for r in ratios) + " |"


def redraw(folder: Path, *, points: int = 10, profiles: int = 8192) -> Iterator[str]:
    """Write the figures into `folder`, and yield their numbers as lines of Markdown tables."""
    yield from _methods(folder, np.linspace(0.01, 0.1, points), profiles)
    yield from _appendix(folder, min(points, 6), profiles)
