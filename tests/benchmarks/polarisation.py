"""The tables of docs/polarisation.md.

python tests/benchmarks/polarisation.py [matrix] [both] [declined] [prior] [real]

`matrix` needs pat on PATH, and `real` the telescope data in ../shared.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import pint_jitter as pj
from pint_jitter import core
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.core.shapes.model import GTM
from pint_jitter.simulation import expected_errors, simulate, simulate_archives
from pint_jitter.simulation.recipe import in_intensity
from pint_jitter.studies.compare import band_average

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.tables import heading, row, run_parts, span
from support import (
    ORTHOGONAL,
    POLARISED,
    SHARED,
    half_hours,
    j1713_jones_fit,
    rms,
    trained,
    with_components,
)

STOKES = {"polarisations": 4, "snr": 1000.0, "bins": 512, "archives": 8, "subints": 128}
ERRORS = {"calibration_error": 0.01, "faraday_rad": 0.5}
UNCALIBRATED = {"differential_gain": 0.2, "differential_phase_rad": 10.0}
SWINGING, MODES = (replace(pulsar, **STOKES | ERRORS) for pulsar in (POLARISED, ORTHOGONAL))
SEEDS = range(20, 25)


def phases(command, files):
    """Each profile's miss and error in turns from -R, or NaN, and the seconds that it took."""
    start = time.perf_counter()
    text = subprocess.run(command, capture_output=True, text=True).stdout
    seconds = time.perf_counter() - start
    found = np.full((2, *files.shifts.shape), np.nan)
    index = {str(path): number for number, path in enumerate(files.archives)}
    for name, subint, _, shift, error, *_ in map(str.split, text.splitlines()):
        found[:, index[name], int(subint)] = float(shift), float(error)
    return wrap(found[0] - files.shifts).ravel(), found[1].ravel(), seconds


def matrix():
    if not shutil.which("pat"):
        sys.exit("this part needs PSRCHIVE's pat on PATH")
    base = replace(SWINGING, calibration_error=0.02, faraday_rad=10.0, offset_turns=0.2)
    steady = with_components(replace(base, archives=100, subints=20, snr=100.0), modulation=0.0)
    cases = {
        "Peak S/N 100": steady,
        "Peak S/N 1000": replace(steady, snr=1000.0),
        "Peak S/N 10": replace(steady, snr=10.0),
        "Uncalibrated": replace(steady, **UNCALIBRATED),
        "With jitter": with_components(steady, modulation=1.0),
    }
    columns = "`pat`'s rms", "Our rms", "`pat`'s scatter / error", "Ours", "Times faster"
    heading("Case", *columns, "TOAs that `pat` lacks")
    for name, recipe in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            files = simulate_archives(recipe, folder)
            words = ["-p", "-R", "-s", files.template, *files.archives]
            theirs, their_errors, slow = phases(["pat", *words], files)
            ours, errors, fast = phases(["jpat", "--reader", "direct", *words], files)
        both = np.isfinite(theirs)
        sizes = (f"{1e6 * rms(misses[both]):.1f}" for misses in (theirs, ours))
        honesty = f"{rms((theirs / their_errors)[both]):.2f}", f"{rms(ours / errors):.2f}"
        row(name, *sizes, *honesty, f"{slow / fast:.0f}", np.sum(~both))


def timed(model, recipe, method="GTM", count=400):
    """The rms and the scatter over error of new half-hour epochs, and the share flagged."""
    fresh = simulate(half_hours(recipe, archives=count, seed=recipe.seed + 100))
    options = {"method": method, "pulses": 3e5, "frequencies_mhz": fresh.frequencies_mhz}
    found = core.measure(fresh.profiles, model, **options)
    misses, errors = band_average(found, fresh)
    return rms(misses), rms(misses / errors), np.mean(~found.trusted)


def free(model):
    polarisation = replace(model.model.polarisation, centre=np.zeros(0), widths=np.zeros(0))
    return replace(model, model=replace(model.model, polarisation=polarisation))


def both():
    faint = {"channels": 32, "snr": 1000.0 / 32**0.5}
    cases = {
        "Swinging angle": SWINGING,
        "Orthogonal modes": MODES,
        "Swinging angle, phase jitter of 0.1 σ": with_components(SWINGING, jitter=0.1),  # noqa: RUF001
        "Swinging angle, 32 channels": replace(SWINGING, **faint),
        "Orthogonal modes, 32 channels": replace(MODES, **faint),
        "Swinging angle, uncalibrated": replace(SWINGING, **UNCALIBRATED),
        "Orthogonal modes, uncalibrated": replace(MODES, **UNCALIBRATED),
    }
    columns = "Total intensity", "`-p`", "Bound", "GTM / bound", "GML", "PCR", "Scatter / error"
    heading("Pulsar", *columns)
    for name, recipe in cases.items():
        bound, found = expected_errors(half_hours(recipe)).bound, []
        for own in (replace(recipe, seed=seed) for seed in SEEDS):
            model = free(trained(own))
            results = [timed(model, own, method) for method in ("FDM", "GTM", "GML", "PCR")]
            found.append([*(result[0] for result in results), results[1][1]])
        matrix_rms, *corrected, honesty = np.transpose(found)
        plain = simulate(half_hours(in_intensity(recipe), archives=400))
        plain_rms = rms(band_average(core.measure(plain.profiles, plain.template), plain)[0])
        sizes = (f"{1e6 * size:.1f}" for size in (plain_rms, matrix_rms.mean(), bound))
        row(name, *sizes, *(span(each / bound) for each in corrected), span(honesty))


def declined():
    steady = {"calibration_error": 0.0, "faraday_rad": 0.0}
    cases = {
        "Unpolarised": with_components(SWINGING, linear=0.0, circular=0.0),
        "5% polarised": with_components(SWINGING, linear=0.05, circular=0.0),
        "A constant angle": with_components(
            SWINGING, linear=0.6, circular=0.0, angle_deg=0.0, swing_deg=0.0
        ),
        "Swinging angle, perfect calibration": replace(SWINGING, **steady),
        "Orthogonal modes, perfect calibration": replace(MODES, **steady),
    }
    heading("Pulsar", "Rms / total-intensity model's", "Scatter / error")
    for name, recipe in cases.items():
        found = []
        for own in (replace(recipe, seed=seed) for seed in SEEDS):
            data = simulate(own)
            known = data.profiles[:, 0], data.template[0]
            plain = core.train(*known, pulses=own.pulses, groups=data.groups)
            fresh = simulate(half_hours(own, archives=400, seed=own.seed + 100))
            before = rms(core.measure(fresh.profiles[:, 0], plain, pulses=3e5).shift)
            model = trained(own)
            size, honesty, _ = timed(model, own)
            found.append([size / before, honesty])
        row(name, *map(span, np.transpose(found)))


def prior():
    columns = "Priors kept", "Rms / free fit's", "Scatter / error"
    heading("Pulsar", *columns, "Bad epochs: rms", "Scatter / error")
    cases = {"Swinging angle": SWINGING, "Orthogonal modes": MODES}
    cases["Whole-pulse jitter"] = replace(
        SWINGING, components=(replace(POLARISED.components[1], jitter=0.3),)
    )
    for name, pulsar in cases.items():
        errors = {"calibration_error": 1e-4, "rotation_error": 1e-4, "faraday_rad": 1e-4}
        recipe, found = replace(pulsar, archives=24, subints=64, **errors), []
        for own in (replace(recipe, seed=seed) for seed in SEEDS):
            model, bad = trained(own), replace(own, rotation_error=0.05, **ERRORS)
            if not len(model.model.polarisation.widths):
                continue
            found.append([])
            for epochs in (own, bad):
                with_prior, without = timed(model, epochs), timed(free(model), epochs)
                found[-1] += with_prior[0] / without[0], with_prior[1]
        cells = [span(column) for column in np.transpose(found)] or [""] * 4
        row(name, f"{len(found)} of {len(SEEDS)}", *cells)


def real():
    folder = SHARED / "archives"
    template = folder / "templates" / "gbt_J0337_stokes.std"
    for polarised in (False, True):
        model = pj.train(folder / "gbt_J0337.ar", template, polarised=polarised, reader="direct")
        scatter = 1e6 * model.period_s * model.bands[0].training.subints.scores.scatter[GTM]
        print(f"J0337+1715, polarised={polarised}: {scatter:.3f} us")
    removed, moves, errors = j1713_jones_fit(folder)
    print(f"J1713+0747: the Jones fit removes {removed[0]:.0%} of the change in I, Q, U and V,")
    print(f"  and {removed[1]:.0%} of that in I. It moves TOAs by {1e6 * rms(moves):.0f} uturns")
    print(
        f"  rms (median {1e6 * np.median(np.abs(moves)):.0f}), or {rms(moves / errors):.1f} errors"
    )


if __name__ == "__main__":
    run_parts(matrix, both, declined, prior, real)
