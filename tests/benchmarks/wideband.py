"""The tables of docs/wideband.md.

python tests/benchmarks/wideband.py [channels] [scintles] [plain] [year]

`plain` needs pat on PATH, and `scintles` and `year` need ../shared.
"""

import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import pint_jitter as pj
from pint_jitter.archives.templates.loading import load_template
from pint_jitter.simulation import expected_errors

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.tables import heading, row, run_parts, span
from dispersed import (
    FAINT,
    Dispersed,
    fit_year,
    one_scintle,
    scintillating_dms,
    some_bright,
    year_at_green_bank,
)
from support import (
    POLARISED,
    SHARED,
    flags_of,
    pint_without_network,
    rms,
    seconds_of,
    toa_lines,
    with_components,
)

SEEDS = range(3)
STOKES = {"polarisations": 4, "calibration_error": 0.01, "faraday_rad": 0.5, "bins": 256}


def corrected(recipe, folder, per_channel=False, bands=1, **timed):
    """Trained at a steady DM, and timed with a different one in each sub-integration."""
    known = Dispersed(recipe, folder / "known", spread=0.0)
    template = known.channel_template() if per_channel else known.template
    options = {"per_channel": per_channel, "bands": bands, "polarised": recipe.polarisations > 1}
    model = pj.train(known.paths, template, reader="direct", **options)
    changes = {"seed": recipe.seed + 100, "archives": 64, "subints": 16} | timed.pop("changes", {})
    fresh = Dispersed(replace(recipe, **changes), folder / "fresh", **{"spread": 3e-3} | timed)
    table = pj.measure(fresh.paths, model, wideband=1, reader="direct").to_table()
    return *fresh.scores(table), len(table) / fresh.dms.size


def channels():
    first, second = FAINT.components
    evolving = replace(first, spectral_index=-2.0), replace(second, spectral_index=1.0)
    evolving = replace(FAINT, components=evolving, scintillation=1.0)
    cases = {
        "A template of one channel": (FAINT, {}),
        "A template of 32 channels": (FAINT, {"per_channel": True}),
        "Dedispersed": (FAINT, {"dedispersed": True}),
        "A DM that wraps the phase 3 times": (FAINT, {"offset": 12.0}),
        "Peak S/N 5": (replace(FAINT, snr=5.0), {}),
        "Timed at peak S/N 1": (FAINT, {"changes": {"snr": 1.0}}),
        "Timed 16 times longer": (FAINT, {"changes": {"snr": 80.0, "pulses": 16_000}}),
        "Scintillation and evolution, 32-channel template": (evolving, {"per_channel": True}),
        "Two bands of independent jitter": (replace(FAINT, jitter_bands=2), {"bands": 2}),
        "`-p`, 1% calibration errors": (
            replace(FAINT, components=POLARISED.components, **STOKES),
            {},
        ),
    }
    heading("Case", "Rms / bound", "Scatter / error of the TOA", "Of the DM", "Share timed")
    for name, (recipe, options) in cases.items():
        timed = replace(recipe, **options.get("changes", {}))
        bound = expected_errors(replace(timed, channels=1, jitter_bands=1, snr=timed.snr * 32**0.5))
        found = []
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as folder:
                found.append(corrected(replace(recipe, seed=seed), Path(folder), **options))
        sizes, *others = np.transpose(found)
        comparable = not recipe.scintillation and recipe.jitter_bands == 1
        row(name, span(sizes / bound.bound) if comparable else "", *map(span, others))


def scintles():
    names = "meerkat_J0437.std", "gbt_J2145.std"
    shapes = [load_template(SHARED / "archives" / "templates" / name) for name in names]
    cases = {
        "None, with a summed S/N of 6": some_bright(0, rest=1.5),
        "None, with a summed S/N of 10": some_bright(0, rest=2.5),
        "One": some_bright(1),
        "One, and the rest at S/N 1": some_bright(1, rest=1.0),
        "One, and the rest at S/N 2": some_bright(1, rest=2.0),
        "Two": some_bright(2),
        "Two, at S/N 5": some_bright(2, 5.0),
        "Four": some_bright(4),
        "All": some_bright(16),
        "One scintle, over a few of 64 channels": one_scintle(20.0, 1.5),
    }
    heading("Bright channels", "Share with a DM", "Scatter / error", "Over 5 errors off")
    for name, draw in cases.items():
        found = [scintillating_dms(draw, shape.harmonics[0, :127], 250) for shape in shapes]
        misses = np.concatenate(found)
        scatter = f"{rms(misses):.2f}" if len(misses) > 20 else ""
        row(name, f"{len(misses) / 500:.2f}", scatter, np.sum(np.abs(misses) > 5))


def plain():
    """With no jitter, the errors of a fixed template should be right."""
    recipe = with_components(replace(FAINT, channels=16, snr=50.0), modulation=0.0, jitter=0.0)
    heading("Program", "Scatter / error of the TOA", "Of the DM")
    with tempfile.TemporaryDirectory() as folder:
        data = Dispersed(recipe, folder)
        words = ["-I", "1", "-A", "FDM", "-e", "mcmc=0", "-f", "tempo2 IPTA"]
        for program in ("pat", "jpat"):
            command = [program, *words, "-s", data.channel_template(), *data.paths]
            text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            lines = toa_lines(text)
            frequencies, errors = np.array([line.split()[1:4:2] for line in lines], float).T
            dms, dm_errors = np.array(
                [[flags_of(line)[name] for name in ("pp_dm", "pp_dme")] for line in lines], float
            ).T
            seconds = (seconds_of(text) - 86400 * recipe.start_mjd).astype(np.longdouble)
            late = seconds - data.dms.ravel() / 2.41e-4 / frequencies**2
            late = (late + recipe.period_s / 2) % np.longdouble("0.005") - recipe.period_s / 2
            scores = rms(1e6 * late / errors), rms((dms - data.dms.ravel()) / dm_errors)
            row(f"`{program}`", *(f"{score:.2f}" for score in scores))


def year():
    heading("DM", "Reduced χ²", "Annual term in the DM", "Over its error")
    bright = replace(FAINT, channels=16, snr=100.0)
    with tempfile.TemporaryDirectory() as folder, pint_without_network(folder):
        known = Dispersed(bright, Path(folder) / "known", spread=0.0)
        model = pj.train(known.paths, known.template, reader="direct")
        paths = year_at_green_bank(replace(bright, archives=365, cadence_days=1.0, seed=1), folder)
        for frame in ("barycentric", "topocentric"):
            toas = pj.measure(paths, model, wideband=1, dm_frame=frame, reader="direct")
            chi2, size, sigmas = fit_year(toas)
            row(frame.capitalize(), f"{chi2:.2f}", f"{size:.1e}", f"{sigmas:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pj.JitterWarning)
    run_parts(channels, scintles, plain, year)
