"""The tables of docs/between.md.

python tests/benchmarks/observations.py [allowance] [population] [correction] [signals] [real]

`real` needs the telescope data in ../shared.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import pint_jitter as pj
from pint_jitter import core
from pint_jitter.core.shapes.model import FIXED, GTM, no_changes
from pint_jitter.simulation import Component, expected_errors, simulate

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.tables import heading, row, run_parts, span
from support import (
    ORTHOGONAL,
    POLARISED,
    SHARED,
    against_par,
    half_hours,
    j1713_flags,
    pint_without_network,
    rms,
    trained,
)

PULSARS = {"Swinging angle": POLARISED, "Orthogonal modes": ORTHOGONAL}
CAMPAIGN = {"archives": 24, "subints": 100, "snr": 1000.0, "bins": 512}
SEEDS = range(5)


def long_toas(recipe):
    """Scatter over error, the same with no allowance, scatter over plain, and the share flagged."""
    model = trained(recipe)
    unaware = replace(model, model=replace(model.model, changes=no_changes()))
    profiles = simulate(half_hours(recipe, archives=300, seed=recipe.seed + 100)).profiles
    found, before = (core.measure(profiles, m, pulses=3e5) for m in (model, unaware))
    plain = rms(found.shift - found.correction)
    honesty = [rms(each.shift / each.shift_error) for each in (found, before)]
    return *honesty, rms(found.shift) / plain, np.mean(~found.trusted)


def allowance():
    cases = {
        "Nothing": {},
        "Calibration, 0.3%": {"calibration_error": 0.003},
        "The same at S/N 300 in 256 bins": {"calibration_error": 0.003, "snr": 300.0, "bins": 256},
        "Calibration, 1%": {"calibration_error": 0.01},
        "Scattering": {"scattering_turns": 0.005, "scattering_variation": 0.1},
    }
    columns = "Scatter / error", "With no allowance", "Scatter / plain", "Flagged"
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
    rng, found = np.random.default_rng(0), []
    for seed in range(40):
        components = tuple(random_component(rng) for _ in range(rng.integers(2, 5)))
        recipe = replace(POLARISED, components=components, calibration_error=0.003, **CAMPAIGN)
        found.append(long_toas(replace(recipe, seed=seed)))
    honesty, _, ratios, _ = np.transpose(found)
    print(f"Scatter / error {span(honesty)}, median {np.median(honesty):.2f}: ", end="")
    print(f"{np.sum(honesty < 0.5)} of 40 under 0.5, {np.sum(honesty > 2)} over 2")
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
                trusted = found.shift[found.trusted]
                sizes = rms(found.shift - found.correction) / bound, trusted.std() / bound
                honesty = rms((found.shift - trusted.mean()) / found.shift_error)
                results.append([*sizes, honesty, np.mean(~found.trusted)])
            plain, *others = np.transpose(results)
            row(name, case, f"{plain.mean():.0f}", *map(span, others))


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
    with tempfile.TemporaryDirectory() as cache, pint_without_network(cache) as offline:
        template, par = folder / "templates" / "parkes_J1643.std", offline / "J1643-1224.par"
        model = pj.train(sorted(folder.glob("parkes/*")), template, par=par, reader="direct")
    before, after = 1e6 * model.period_s * model.bands[0].training.timing_fit.scatter[[FIXED, GTM]]
    print(f"J1643-1224: held-out residuals of {before:.2f} us plain, {after:.2f} us corrected")


if __name__ == "__main__":
    run_parts(allowance, population, correction, signals, real)
