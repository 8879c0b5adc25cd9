"""The tables of docs/accuracy.md for long TOAs.

python tests/benchmarks/observations.py [allowance] [population] [correction] [signals] [real]
    [few] [periodic] [back_ends] [event]

`real` and `event` need the telescope data in ../shared.
"""

import itertools
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import pint_jitter as pj
from pint_jitter import core
from pint_jitter.core.shapes.model import FIXED, GTM
from pint_jitter.output.plots import panels
from pint_jitter.simulation import Component, expected_errors, simulate

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.tables import heading, row, run_parts, span
from event import Event
from support import (
    ORTHOGONAL,
    POLARISED,
    ROOT,
    SHARED,
    against_par,
    half_hours,
    j1713_connected,
    j1713_flags,
    on_two_back_ends,
    periodic_leakage,
    pint_without_network,
    rms,
    trained,
    truth_residuals,
)

PULSARS = {"Swinging angle": POLARISED, "Orthogonal modes": ORTHOGONAL}
CAMPAIGN = {"archives": 24, "subints": 100, "snr": 1000.0, "bins": 512}
SEEDS = range(20, 25)


def long_toas(recipe):
    """Scatter over error, and scatter over the plain one."""
    profiles = simulate(half_hours(recipe, archives=300, seed=recipe.seed + 100)).profiles
    timed = core.measure(profiles, trained(recipe), pulses=3e5)
    left = timed.shift - timed.shift.mean()
    return rms(left / timed.shift_error), left.std() / np.std(timed.shift - timed.correction)


def allowance():
    cases = {
        "Nothing": {},
        "Calibration, 0.3%": {"calibration_error": 0.003},
        "Calibration, 1%": {"calibration_error": 0.01},
        "Scattering": {"scattering_turns": 0.005, "scattering_variation": 0.1},
    }
    columns = "Scatter / error", "Scatter / plain"
    heading("Pulsar", "What changes", *columns)
    for name, pulsar in PULSARS.items():
        for case, values in cases.items():
            found = [long_toas(replace(pulsar, seed=seed, **CAMPAIGN | values)) for seed in SEEDS]
            row(name, case, *map(span, np.transpose(found)))


def random_component(rng):
    return Component(
        phase=rng.uniform(0.45, 0.55),
        fwhm=rng.uniform(0.02, 0.06),
        amplitude=rng.uniform(0.3, 1),
        jitter=float(rng.choice([0, 0, 0.1])),
        linear=rng.uniform(0.2, 0.8),
        circular=rng.uniform(-0.3, 0.3),
        angle_deg=rng.uniform(-90, 90),
        swing_deg=rng.uniform(-60, 60) * float(rng.choice([0, 1, 1])),
    )


def population():
    rng, found = np.random.default_rng(20), []
    for seed in range(40):
        components = tuple(random_component(rng) for _ in range(rng.integers(2, 5)))
        recipe = replace(POLARISED, components=components, calibration_error=0.003, **CAMPAIGN)
        found.append(long_toas(replace(recipe, seed=seed)))
    honesty, ratios = np.transpose(found)
    print(f"Scatter / error {span(honesty)}, median {np.median(honesty):.2f}: ", end="")
    print(f"{np.sum(honesty < 0.5)} of 40 under 0.5, {np.sum(honesty > 1.5)} over 1.5")
    print(f"Scatter / plain {span(ratios)}: {np.sum(ratios > 1.03)} over 1.03")


def correction():
    cases = {
        "Calibration, 1%": {"calibration_error": 0.01},
        "Scattering": {"scattering_turns": 0.005, "scattering_variation": 0.1},
    }
    heading("Pulsar", "What changes", "Plain", "Corrected", "Scatter / error", "Flagged")
    for name, pulsar in PULSARS.items():
        for case, values in cases.items():
            recipe, results = half_hours(replace(pulsar, snr=1000.0, bins=512), **values), []
            profiles = simulate(replace(recipe, archives=1000, seed=100)).profiles
            bound = expected_errors(recipe).bound
            for seed in SEEDS:
                found = core.measure(
                    profiles, against_par(replace(recipe, archives=160, seed=seed))
                )
                sizes = rms(found.shift - found.correction) / bound, found.shift.std() / bound
                honesty = rms((found.shift - found.shift.mean()) / found.shift_error)
                results.append([*sizes, honesty, np.mean(~found.trusted)])
            plain, *others = np.transpose(results)
            row(name, case, f"{plain.mean():.0f}", *map(span, others))


def few():
    cases = [{"calibration_error": 0.01}, {"scattering_turns": 0.005, "scattering_variation": 0.1}]
    heading("Epochs", "Scatter / error", "Its median", "Over 1.5")
    for count in (15, 20, 30):
        ratios = []
        for pulsar, values in itertools.product(PULSARS.values(), cases):
            recipe = half_hours(replace(pulsar, snr=1000.0, bins=512), archives=count, **values)
            profiles = simulate(replace(recipe, archives=300, seed=100)).profiles
            for seed in range(50, 60):
                timed = core.measure(profiles, against_par(replace(recipe, seed=seed)))
                ratios.append(rms((timed.shift - timed.shift.mean()) / timed.shift_error))
        over = f"{np.sum(np.array(ratios) > 1.5)} of {len(ratios)}"
        row(count, span(ratios), f"{np.median(ratios):.2f}", over)


def signals():
    cases = {
        "Sinusoid of 0.5 µs and 700 days": {"signal_us": 0.5, "signal_period_days": 700.0},
        "The same of 45 days": {"signal_us": 0.5, "signal_period_days": 45.0},
        "Red noise of 1 µs, index 13/3": {"red_us": 1.0},
        "The same, index 2": {"red_us": 1.0, "red_index": 2.0},
        "DM variation of 0.003, in 8 channels": {"dm_variation": 3e-3, "channels": 8},
    }
    epochs = half_hours(replace(POLARISED, snr=1000.0), archives=160, calibration_error=0.01)
    heading("Signal", "Recovered / injected")
    for name, values in cases.items():
        kept = []
        for seed in SEEDS:
            recipe = replace(epochs, seed=seed, **values)
            data = simulate(recipe)
            found = core.measure(data.profiles, against_par(recipe)).shift
            kept.append(np.polyfit(data.shifts.ravel(), found.ravel(), 1)[0])
        row(name, span(kept, 3))


def real():
    folder = SHARED / "archives"
    early, later, days = j1713_flags(folder)
    print(f"J1713+0747, flagged: {early.sum()} of {len(early)} held-out epochs before the event")
    for year in range(3):
        flags = later[days // 365 == year]
        print(f"  {flags.sum()} of {len(flags)} in year {year + 1} after it")
    print(f"  113 connected epochs, corrected over plain: {j1713_connected(folder):.3f}")
    with tempfile.TemporaryDirectory() as cache, pint_without_network(cache) as offline:
        template, par = folder / "templates" / "parkes_J1643.std", offline / "J1643-1224.par"
        model = pj.train(sorted(folder.glob("parkes/*")), template, par=par, reader="direct")
    before, after = (
        1e6 * model.period_s * model.bands[0].training.observations.scores.scatter[[FIXED, GTM]]
    )
    print(f"J1643-1224: held-out residuals of {before:.2f} us plain, {after:.2f} us corrected")


def periodic():
    heading("Period (days)", "Q", "U", "V")
    for period in (365.25, 67.825):
        cells = []
        for stokes in (1, 2, 3):
            with tempfile.TemporaryDirectory() as folder:
                cells.append(span([periodic_leakage(folder, period, stokes, s) for s in SEEDS], 1))
        row(period, *cells)


def back_ends():
    heading("Pulsar", "Old: scatter / bound", "Scatter / error", "New", "Scatter / error")
    for name, pulsar in PULSARS.items():
        recipe, found = half_hours(pulsar, archives=120, calibration_error=0.01), []
        with tempfile.TemporaryDirectory() as folder:
            fresh = on_two_back_ends(replace(recipe, archives=600, seed=100), f"{folder}/fresh")
            for seed in SEEDS:
                known = on_two_back_ends(replace(recipe, seed=seed), f"{folder}/known")
                model = pj.train(known.archives, known.template, par=known.par, reader="direct")
                table = pj.measure(fresh.archives, model, reader="direct").to_table()
                left = truth_residuals(table, fresh).reshape(2, -1)
                left -= left.mean(1, keepdims=True)
                errors = np.reshape(1e-6 * table["error_us"] / table["period"], (2, -1))
                sizes = left.std(1) / expected_errors(recipe).bound, (left / errors).std(1)
                found.append(np.ravel(sizes, "F"))
        row(name, *map(span, np.transpose(found)))


def event():
    """It also draws docs/images/event.png."""
    columns = "Plain (µs)", "Corrected (µs)", "Ratio", "Scatter / error", "Signal recovered"
    heading("Band", *columns, "Lowest")
    figure, axes = panels(2, 1, 9, 4.5, sharex=True)
    for band, mhz in (("D", 1096), ("F", 1772), ("H", 3315)):
        data = Event(band)
        both, shares = (data.plain, data.held_out()), data.recovered(range(20))
        before, after = map(data.rms, both)
        cells = before, after, after / before, both[1].scatter_over_error()
        row(f"{mhz} MHz", *(f"{cell:.2f}" for cell in (*cells, shares.mean(), shares.min())))
        for axis, fitted in zip(axes, both, strict=True):
            early = np.median(fitted.residuals[fitted.days < 59320])
            axis.plot(fitted.days, fitted.residuals - early, ".", label=f"{mhz} MHz")
    for axis, title in zip(axes, ("Fixed template", "Corrected, held out"), strict=True):
        axis.set(title=title, ylabel="Residual (µs)", ylim=axes[0].get_ylim())
    axes[0].legend(frameon=False)
    axes[1].set_xlabel("MJD")
    figure.savefig(ROOT / "docs" / "images" / "event.png", dpi=100)


if __name__ == "__main__":
    run_parts(allowance, population, correction, few, signals, real, periodic, back_ends, event)
