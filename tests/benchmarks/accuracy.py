"""The accuracy tables of docs/accuracy.md, apart from those of `pint-jitter compare --paper`.

python tests/benchmarks/accuracy.py [commands] [channels] [brighter] [alarms] [real]

`real` needs the telescope data in ../shared/archives.
"""

import contextlib
import io
import itertools
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from pint_jitter import core
from pint_jitter.archives.jobs import parse_jobs
from pint_jitter.archives.templates.loading import load_template
from pint_jitter.cli import jpat, main
from pint_jitter.core.prediction import predict_from_model
from pint_jitter.core.timing.corrected.misfit import MISFIT_LIMIT
from pint_jitter.pipeline.inputs import to_sources
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.modelling import train_model
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.training.train_archives import Choices
from pint_jitter.simulation import expected_errors, simulate, simulate_archives
from pint_jitter.simulation.theory import paper_recipe
from pint_jitter.studies.compare import band_average

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.tables import heading, row, run_parts, span
from support import SHARED, across_halves, between_channels, rms, trained, truth_residuals


def through_the_commands(recipe, folder):
    longer = replace(recipe, pulses=4000, snr=2000.0, subints=384, seed=recipe.seed + 1000)
    known, timed = simulate_archives(recipe, folder / "a"), simulate_archives(longer, folder / "b")
    model, table = folder / "model.fits", folder / "table.fits"
    with contextlib.redirect_stdout(io.StringIO()):
        main.main(list(map(str, ["train", "-s", known.template, "-o", model, *known.archives])))
    outputs = ["--output", folder / "a.tim", "--table", table]
    jpat.main(list(map(str, ["--model", model, *outputs, *timed.archives])))
    found = Table.read(table)
    residuals = truth_residuals(found, timed)
    honesty = rms(residuals * 1e6 * found["period"] / found["error_us"])
    return rms(residuals) / expected_errors(longer).bound, honesty


def commands():
    heading("Components", "f", "Rms / bound", "Scatter / error")
    shape = {"archives": 8, "subints": 64, "offset_turns": 0.1, "drift_turns": 0.003}
    for index, (count, jitter) in enumerate(itertools.product((2, 3), (0, 0.1, 0.3))):
        results = []
        for step in range(1, 11, 2):
            recipe = paper_recipe(count, step / 100, jitter, seed=10 * step + index, **shape)
            with tempfile.TemporaryDirectory() as folder:
                results.append(through_the_commands(recipe, Path(folder)))
        row(count, jitter, *map(span, np.transpose(results)))


def evolving(recipe, **changes):
    pairs = zip(recipe.components, (-2, 1), strict=True)
    components = tuple(replace(c, spectral_index=index, **changes) for c, index in pairs)
    return replace(recipe, components=components, scintillation=1.0)


def channels():
    shape = {"channels": 32, "snr": 20.0, "bins": 512, "archives": 8, "subints": 64}
    two = paper_recipe(2, 0.05, 0.1, **shape)
    cases = {
        "2 components, f = 0": paper_recipe(2, 0.05, 0, **shape),
        "2 components, f = 0.1": two,
        "3 components, f = 0.1": paper_recipe(3, 0.05, 0.1, **shape),
        "3 components, f = 0.3": paper_recipe(3, 0.05, 0.3, **shape),
        "2 components, f = 0.1, scintillation and evolution": evolving(two),
        "The same with no jitter": evolving(two, modulation=0.0, jitter=0.0),
    }
    heading("Case", "Fixed", "GTM", "Bound", "Between sub-integrations", "Between channels")
    for name, recipe in cases.items():
        model, data = trained(recipe), simulate(replace(recipe, seed=1, archives=1, subints=2000))
        plain, found = (
            core.measure(data.profiles, model, method=method, frequencies_mhz=data.frequencies_mhz)
            for method in ("FDM", "GTM")
        )
        residuals, errors = band_average(found, data)
        sizes = [f"{1e6 * rms(values):.1f}" for values in (band_average(plain, data)[0], residuals)]
        bound = "" if recipe.scintillation else f"{1e6 * expected_errors(recipe).bound:.1f}"
        row(
            name,
            *sizes,
            bound,
            f"{rms(residuals / errors):.2f}",
            f"{between_channels(found, data):.2f}",
        )


def brighter():
    heading("Components", "f", "Scatter / error", "Its median", "Predicted / error")
    for jitter, count in itertools.product((0.3, 0.1, 0), (2, 3)):
        ratios = []
        for snr in (20.0, 50.0, 100.0):
            faint = paper_recipe(count, 0.05, jitter, bins=256, snr=snr, subints=192)
            bright = simulate(replace(faint, snr=20 * snr, subints=1000, seed=99)).profiles
            for seed in range(20, 32):
                model = trained(replace(faint, seed=seed))
                timed = core.measure(bright, model)
                predicted = predict_from_model(model, snr=20 * snr, nbin=256, pulses=1000).bound
                honesty = rms(timed.shift / timed.shift_error)
                ratios.append([honesty, predicted / rms(timed.shift_error)])
        honesty, predicted = np.transpose(ratios)
        row(count, jitter, span(honesty), f"{np.median(honesty):.2f}", span(predicted))
    print()
    heading("Components", "f", "Scatter / error", "Mean gof", "Highest gof")
    for count, jitter in itertools.product((2, 3), (0, 0.1)):
        recipe = paper_recipe(count, 0.05, jitter)
        fresh = simulate(replace(recipe, seed=1, subints=2000)).profiles
        found = core.measure(fresh, trained(recipe, harmonics=14))
        sizes = rms(found.shift / found.shift_error), found.goodness.mean(), found.goodness.max()
        row(count, jitter, *(f"{size:.2f}" for size in sizes))


def alarms():
    many = {"channels": 32, "snr": 20.0, "bins": 256}
    cases = {
        "2 components, f = 0": (paper_recipe(2, 0.05, 0), 100_000),
        "3 components, f = 0.3": (paper_recipe(3, 0.05, 0.3), 100_000),
        "The same with 100 pulses": (paper_recipe(3, 0.05, 0.3, pulses=100, snr=300.0), 100_000),
        "32 channels, scintillation and evolution": (
            evolving(paper_recipe(2, 0.05, 0.1, **many)),
            50_000,
        ),
    }
    heading("Case", "Flagged", "Sub-integrations")
    for name, (recipe, count) in cases.items():
        model, flagged = trained(recipe), 0
        for seed in range(count // 2000):
            data = simulate(replace(recipe, seed=seed + 1, subints=2000))
            found = core.measure(data.profiles, model, frequencies_mhz=data.frequencies_mhz)
            flagged += np.sum(~found.trusted)
        row(name, flagged, f"{count:,}")


def real():
    heading("Archive", "Jobs", "Scored", "Fixed", "SKW", "PCR", "GML", "GTM", "Flagged")
    for name, jobs in (
        ("gbt_J2145.ar", ""),
        ("gbt_J2145.ar", "F"),
        ("pushchino_B0834.npy", ""),
        ("wsrt_B1839.ar", "T x4"),
        ("wsrt_B1839.ar", "T x16"),
        ("iar_J0738.ar", "F"),
        ("iar_J0738.ar", ""),
        ("gbt_J0337.ar", ""),
        ("iar_J0437.ar", "F"),
    ):
        path = SHARED / "archives" / name
        standard = path.parent / "templates" / f"{path.stem}.std"
        template = load_template(standard) if standard.exists() else None
        reading, choices = Reading(parse_jobs(jobs)), Choices(comparing=True)
        model = train_model(to_sources(path), template, reading, choices, Listener())
        found = model.bands[0].training
        ratios = [f"{ratio:.2f}" for ratio in found.subints.scores.ratio[1:-1]]
        row(
            path.stem,
            jobs,
            f"{len(found.subints.times)} of {found.subints.given}",
            f"{1e6 * found.subints.scores.scatter[0]:.0f}",
            *ratios,
            "{:.2f} ± {:.2f}".format(*found.gain),
            np.sum(found.held_out.misfits > MISFIT_LIMIT),
        )
    folder = SHARED / "archives"
    pair = folder / "gbt_J2145.ar", folder / "templates" / "gbt_J2145.std"
    print("\ngbt_J2145, each half timed by a model of the other:")
    for rows, jobs in itertools.product((108, 1), ("", "F")):
        print(f"{216 // rows} files, jobs {jobs!r}: {across_halves(*pair, rows, jobs):.3f}")


if __name__ == "__main__":
    run_parts(commands, channels, brighter, alarms, real)
