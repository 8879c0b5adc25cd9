"""The tables of wide bands and of portraits. They need ../shared/releases.

python tests/benchmarks/band.py [templates] [cases] [scattering] [event] [portraits] [real]
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import pint_jitter as pj

sys.path.insert(0, str(Path(__file__).parents[1]))
from across_band import (
    DIRECT,
    LIKE_J0437,
    LIKE_J1713,
    TEMPLATES,
    ULTRA_WIDE,
    Epochs,
    best_possible,
    wide_band,
)
from benchmarks.tables import heading, row, run_parts, span
from event import across_three_bands
from support import SHARED, rms

NAMES = [path.name.split(".")[0] for path in sorted(TEMPLATES.glob("*"))]
FLAT = {"jitter_correlation": 1.0, "calibration_slope": 0.0}
CALIBRATED = {"calibration_error": 0.0, "calibration_slope": 0.0}


def pair(values):
    return ", ".join(f"{value:.2f}" for value in values)


def scored(label, recipe, trained=160, timed=200, **options):
    with tempfile.TemporaryDirectory() as folder:
        epochs = Epochs(recipe, folder, trained, timed)
        model, plain = epochs.train(**options), epochs.plain().scatter
        found = epochs.corrected(model)
        wide = pair(epochs.wideband(model).over_error) if recipe.subints == 1 else ""
    best = pair(best_possible(recipe) / plain) if recipe.polarisations == 1 else ""
    row(
        label,
        f"{plain[0]:.0f}",
        pair(found.scatter / plain),
        best,
        pair(found.over_error),
        wide,
    )


def scored_heading(first):
    errors = "Scatter / error", "Wideband"
    heading(first, "Plain (ns)", "Corrected / plain", "Best possible", *errors)


def templates():
    for like, sizes in (("J0437", LIKE_J0437), ("J1713", LIKE_J1713)):
        scored_heading(f"Like {like}")
        for seed, name in enumerate(NAMES):
            scored(name, wide_band(name, sizes, seed=seed + 10))


def cases():
    scored_heading("Case")
    for seed, (label, name, changes, options) in enumerate(
        [
            ("6 sub-integrations each", "B1855", {"subints": 6}, {}),
            (
                "The same, calibrated, no par file",
                "J1600",
                {"subints": 6} | CALIBRATED,
                {"par": None},
            ),
            ("The same, 0.5% errors, no par file", "J1012", {"subints": 6}, {"par": None}),
            ("`-p`", "J1744", {"polarisations": 4}, {}),
            ("`-p`, 6 sub-integrations", "B1937", {"polarisations": 4, "subints": 6}, {}),
            ("700 to 4000 MHz", "J0030", ULTRA_WIDE, {}),
            ("A DM that varies 25 times as much", "B1855", {"dm_variation": 5e-3}, {}),
            ("Nothing changes across the band", "J2145", FLAT, {}),
        ]
    ):
        sizes = (80, 100) if "subints" in changes else (160, 200)
        scored(label, wide_band(name, LIKE_J0437, seed=seed + 20, **changes), *sizes, **options)


def scattering():
    heading("Case", "Delay (ns)", "Corrected / plain: delay", "DM", "Scatter / error: delay", "DM")
    for first, (label, sizes, turns, variation) in enumerate(
        [
            ("1 µs ± 10%, like J0437", LIKE_J0437, 2e-4, 0.1),
            ("10 µs ± 10%, like J0437", LIKE_J0437, 2e-3, 0.1),
            ("2.5 µs ± 10%, like J1713", LIKE_J1713, 5e-4, 0.1),
        ]
    ):
        found, changes = [], {"scattering_turns": turns, "scattering_variation": variation}
        for seed, name in enumerate(NAMES, 400 + 10 * first):
            with tempfile.TemporaryDirectory() as folder:
                epochs = Epochs(wide_band(name, sizes, seed=seed, **changes), folder)
                fits = epochs.corrected(epochs.train())
                found.append(
                    [fits.scatter[0], *fits.scatter / epochs.plain().scatter, *fits.over_error]
                )
        row(label, *map(span, np.transpose(found)))


def event():
    heading("Corrected / plain", *"DFH")
    for label, ratios in zip(("One model", "One for each band"), across_three_bands(), strict=True):
        row(label, *(f"{ratio:.2f}" for ratio in ratios))


def portraits():
    own = "Its own epochs: scatter", "Errors"
    heading("Radiometer noise (ns)", "New epochs: delay", "DM", *own)
    for noise in (8, 300):
        found = []
        for seed, name in enumerate(NAMES):
            recipe = wide_band(name, (50, noise), seed=seed)
            with tempfile.TemporaryDirectory() as folder:
                known = Epochs(recipe, f"{folder}/known", 60, 0)
                new = Epochs(replace(recipe, channels=24, seed=seed + 50), f"{folder}/new", 0, 100)
                built = pj.build_template(known.known, **DIRECT)
                fresh = [fits.misses.std(0) for fits in (new.plain(built), new.plain())]
                ours, true = (known.plain(each, known.known) for each in (built, None))
            scatter = np.mean(ours.misses.std(0) / true.misses.std(0))
            found.append([*np.divide(*fresh), scatter, np.median(ours.errors / true.errors)])
        row(noise, *map(span, np.transpose(found)))


def real():
    """Odd epochs are timed with a portrait of the even ones, and the other way round."""
    heading("Archives", "Degree", "Residuals / noise", "Held-out `gof`: single profile", "Portrait")
    archives = SHARED / "archives"
    for label, pattern in (
        ("J1713+0747, 39 epochs before its event", SHARED / "releases/j1713_event/DFH/*.ar"),
        ("J1643-1224, 100 epochs", archives / "parkes/*"),
        ("J0437-4715, one MeerKAT archive", archives / "meerkat_J0437.ar"),
        ("J1909-3744, one GMRT archive", archives / "gmrt_J1909.fits"),
        ("J2145-0750, one GBT archive", archives / "gbt_J2145.ar"),
    ):
        paths = [p for p in sorted(pattern.parent.glob(pattern.name)) if not p.name > "uwl_2104"]
        built, held_out = pj.build_template(paths, **DIRECT), []
        for channels in (1, None) if len(paths) > 1 else ():
            options = {"per_channel": not channels, "algorithm": "FDM"} | DIRECT
            gof = []
            for first in (0, 1):
                template = pj.build_template(paths[first::2], channels=channels, **DIRECT)
                gof += [
                    *pj.measure(paths[1 - first :: 2], template=template, **options).to_table()[
                        "gof"
                    ]
                ]
            held_out.append(f"{np.median(gof):.2f}")
        row(label, built.degree, f"{rms(built.residuals):.2f}", *held_out or ("", ""))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pj.JitterWarning)
    run_parts(templates, cases, scattering, event, portraits, real)
