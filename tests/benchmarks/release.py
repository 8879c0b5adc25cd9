"""Time a release as a whole process on one core, beside pat and a stock fit in PINT.

python tests/benchmarks/release.py FOLDER [large] [fit] [many] [monthly]

FOLDER keeps the archives between runs, and `fit` takes the TOAs that `large` made. Linux only.
"""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
import numpy as np
import pint.logging
from benchmarks.speed import pat_seconds, run_once
from benchmarks.tables import heading, row
from older import older_release
from releases import GAINS, SMALL, add, archives, project
from support import ROOT

from pint_jitter.simulation import load_recipe, simulate_archives

FIT = """
import sys, time, pint.fitter, pint.logging, pint.models
pint.logging.setup(level="ERROR")
if "JITSCALE" in open(sys.argv[1]).read():
    from pint_jitter.noise import GLSFitter
else:
    from pint.fitter import GLSFitter
model, toas = pint.models.get_model_and_toas(*sys.argv[1:3])
start = time.perf_counter()
GLSFitter(toas, model).fit_toas()
open(sys.argv[3], "w").write(f"{time.perf_counter() - start:.1f}")
"""


def release(folder, name, text):
    (path := folder / f"{name}.toml").write_text(text)
    shutil.rmtree(folder / name, ignore_errors=True)
    return run_once(["pint-jitter", "release", path, "-o", folder / name], 1)


def large(folder):
    shape = {"archives": 800, "channels": 64, "bins": 512, "cadence_days": 7.0}
    recipe, place = replace(load_recipe(ROOT / "data" / "wide_band.toml"), **shape), folder / "800"
    if not list(place.glob("*.par")):
        simulate_archives(recipe, place)
    text = f'[[pulsar]]\npar = "800/{recipe.name}.par"\narchives = ["800/*.ar"]\n'
    heading("800 epochs of 64 channels", "Seconds", "Peak MB")
    row("`release`", *(f"{value:.0f}" for value in release(folder, "large", text)))
    (portrait,) = folder.glob("large/*/groups/*.portrait.fits")
    words = "-A", "FDM", "-P", "-f", "tempo2", "-s", portrait, *sorted(place.glob("*.ar"))
    row("`pat -A FDM -P`", f"{pat_seconds(*words):.0f}", "")


def fit(folder):
    (tim,) = folder.glob("large/*/*.corrected.tim")
    ours = tim.with_name(f"{tim.parent.name}.par").read_text()
    ours = ours.partition("JITSCALE 1\n")[0]
    ours = "".join(f"{line}\n" for line in ours.splitlines() if line[:5] != "ECORR")
    heading("`GLSFitter` on its TOAs", "The fit, seconds", "The whole process", "Peak MB")
    for line in "JITSCALE 1", "ECORR -be PJ 0.1":
        (par := folder / "fit.par").write_text(ours + line)
        seconds, peak = run_once([sys.executable, "-c", FIT, par, tim, folder / "seconds"], 1)
        row(f"`{line}`", (folder / "seconds").read_text(), f"{seconds:.0f}", f"{peak:.0f}")


def many(folder):
    paths = f'par = "{SMALL / GAINS}.par"\narchives = ["{SMALL / GAINS}/*/*.ar"]\n'
    heading("Pulsars of 80 archives", "Seconds", "Peak MB")
    for count in 2, 20:
        text = "".join(f'[[pulsar]]\nname = "copy{n}"\n{paths}' for n in range(count))
        row(count, *(f"{value:.0f}" for value in release(folder, "many", text)))


def monthly(folder):
    """A new epoch in each of two bands, beside 20,000 older TOAs."""
    heading("20,000 older TOAs", "A monthly update, seconds", "Stock PINT", "Its fit alone")
    pint.logging.setup(level="ERROR")
    red = "TNREDAMP -13.6\nTNREDGAM 4.33\nTNREDC 30\n"
    cases = {
        "200 epochs of 100, with DMX": (200, 50, True, red),
        "1250 epochs of 16, with DM noise": (
            1250,
            8,
            False,
            f"{red}TNDMAMP -13\nTNDMGAM 2.7\nTNDMC 100\n",
        ),
    }
    for name, (epochs, channels, dmx, more) in cases.items():
        if not (place := folder / f"older{epochs}").exists():
            par, lines = older_release(
                np.linspace(51000, 57980, epochs).round(), channels, dmx=dmx, more=more
            )
            project(place, archives()[:-1], 'legacy = "older.tim"')
            add(place, archives(receiver="UHF")[:-1], prefix="low")
            (place / "pulsar.par").write_text(par)
            (place / "older.tim").write_text("\n".join(["FORMAT 1", *lines]))
            run_once(["pint-jitter", "release", place / "release.toml", "-o", place / "last"], 1)
            add(place, archives()[-1:])
            add(place, archives(receiver="UHF")[-1:], prefix="low")
        shutil.rmtree(place / "out", ignore_errors=True)
        shutil.copytree(place / "last", place / "out")
        ours, _ = run_once(
            ["pint-jitter", "release", place / "release.toml", "-o", place / "out"], 1
        )
        files = place / "pulsar.par", place / "older.tim", place / "seconds"
        theirs, _ = run_once([sys.executable, "-c", FIT, *files], 1)
        row(name, f"{ours:.0f}", f"{theirs:.0f}", files[2].read_text())


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    parts = {part.__name__: part for part in (large, fit, many, monthly)}
    (folder := Path(sys.argv[1]).absolute()).mkdir(parents=True, exist_ok=True)
    for part in sys.argv[2:] or parts:
        parts[part](folder)
        print()
