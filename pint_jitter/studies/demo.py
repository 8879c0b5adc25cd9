"""The whole path on a simulated pulsar: archives, a model, tim files and PINT fits."""

import shlex
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from pint_jitter.interop.pint.fits import fit_signal
from pint_jitter.output.plots import save, signal_plot
from pint_jitter.pipeline.api import measure, train
from pint_jitter.simulation.archives import simulate_archives
from pint_jitter.simulation.theory import paper_recipe

RECIPE = paper_recipe(
    2, 0.05, 0.1, bins=512, snr=500.0, archives=40, subints=12, cadence_days=10.0, signal_us=1.0
)


def run_demo(folder: Path) -> Iterator[str]:
    """Lines to show as the work goes on."""
    recipe = RECIPE
    yield f"Simulating a jittering pulsar with a {recipe.signal_us:g} us timing signal, in {folder}"
    short = replace(recipe, archives=8, subints=64, seed=1)
    practice = simulate_archives(short, folder / "training")
    release = simulate_archives(recipe, folder / "release")
    yield f"Training on {len(practice.archives)} archives\n"
    model = train(practice.archives, practice.template)
    model.write(folder / "model.fits")
    yield model.summary()
    yield f"\nTiming {recipe.archives} other archives, and fitting them with PINT\n"
    measure(release.archives, model, algorithm="FDM").write(folder / "plain.tim")
    measure(release.archives, model).write(folder / "corrected.tim")
    fits = {n: fit_signal(release.par, folder / f"{n}.tim") for n in ("plain", "corrected")}
    yield f"TOAs       weighted rms (us)  reduced chi2   signal (us), truly {recipe.signal_us:g}"
    for name, fit in fits.items():
        signal = f"{fit.signal_us:.3f} ± {fit.signal_error_us:.3f}"
        yield f"{name:10} {fit.rms_us:17.3f} {fit.reduced_chi2:13.2f}   {signal}"

    days = np.linspace(0, recipe.cadence_days * recipe.archives, 400)
    signal_us = recipe.signal_us * np.sin(2 * np.pi * days / recipe.signal_period_days)
    points = {}
    for name, fit in fits.items():
        title = f"{name.capitalize()} TOAs: weighted rms {fit.rms_us:.2f} \N{MICRO SIGN}s"
        points[title] = fit.mjds - recipe.start_mjd, fit.delays_us
    save(signal_plot(points, days, signal_us), folder / "demo.png")
    yield f"\nPlot: {shlex.quote(str(folder / 'demo.png'))}\n"
    yield "On your own data:"
    yield "  pint-jitter train -s TEMPLATE -o model.fits ARCHIVE..."
    yield '  jpat --model model.fits -f "tempo2 IPTA" ARCHIVE... > corrected.tim'
    yield "  pint-jitter report -o report.html model.fits ARCHIVE..."
