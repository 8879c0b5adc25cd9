"""The tables of docs/fitting.md: errors in stock PINT and tempo2, against the exact ones.

python tests/benchmarks/programs.py [errors] [scatter]

tempo2 must be on the PATH, with TEMPO2 set. The real event needs ../shared.
"""

import io
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pint.logging
from pint.fitter import Fitter
from pint.models import get_model

import pint_jitter as pj
import pint_jitter.noise

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.tables import heading, row, run_parts, span
from releases import refitted
from stock import CASES, in_stock_pint, make_case
from support import rms

RELEASES = 12


def fitted(toas, text):
    model = get_model(io.StringIO(text))
    fitter = Fitter.auto(toas.to_pint(model), model, downhill=False)
    fitter.fit_toas()
    return fitter.model


def tried(name, seed, **changes):
    """For each route, every parameter's error over the exact one, and its miss over its error."""
    with tempfile.TemporaryDirectory() as folder:
        archives, par, path = make_case(name, folder, seed, **changes)
        (pulsar,) = pj.release(path, f"{folder}/out").pulsars
        stem, truth = Path(folder, "out/J/J"), get_model(par)
        model = pj.read_model(stem.parent / pulsar.groups[0].model.name)
        toas = pj.measure(archives, model, wideband=int("wideband" in name), reader="direct")
        alone, exact = (fitted(toas, par.read_text() + more) for more in ("", "\nJITSCALE 1"))
        released = get_model(f"{stem}.par")
        (stock,) = in_stock_pint((f"{stem}.par", f"{stem}.tim"))
        words = ["tempo2", "-newpar", "-f", f"{stem}.tempo2.par", f"{stem}.tempo2.tim"]
        subprocess.run(words, cwd=folder, check=True, capture_output=True)
        names = [each.name for each in pulsar.tempo2 if each.name.startswith(("F0", "F1", "FD1"))]
        theirs = zip(
            names, *refitted(Path(f"{stem}.par"), Path(folder, "new.par"), names), strict=True
        )

    def result(own, name, moved=0.0, error=None, exact=released):
        error = error or own[name].uncertainty_value
        miss = own[name].value - (truth[name].value or 0 if name in truth else 0) + moved
        return float(error / exact[name].uncertainty_value), float(miss / error)

    sizes = {name: released[name].uncertainty_value for name in names}
    return (
        {name: result(alone, name, exact=exact) for name in alone.free_params},
        {name: result(released, name, *pair) for name, pair in stock.items()},
        {n: result(released, n, moved * sizes[n], ratio * sizes[n]) for n, ratio, moved in theirs},
        {name: result(released, name) for name in released.free_params},
    )


def errors():
    heading("Case", "`jpat` alone", "Its DM and FD", "A release in PINT", "In tempo2")
    names = (*CASES, "D", "F", "H", "DFH")
    with ProcessPoolExecutor() as pool:
        for name, routes in zip(names, pool.map(partial(tried, seed=20), names), strict=True):
            ratios = [{n: pair[0] for n, pair in route.items()} for route in routes[:3]]
            chromatic = [ratios[0].pop(n) for n in list(ratios[0]) if n.startswith(("DM", "FD"))]
            alone, *others = (span(list(own.values())) for own in ratios)
            row(name, alone, span(chromatic) if chromatic else "", *others)


def scatter():
    """Of the spin and the annual term. The DM is steady, since a bare par file has it so."""
    heading("Case", "`jpat` alone", "A release in PINT", "In tempo2", "With `JITSCALE`")
    with ProcessPoolExecutor() as pool:
        for name in (name for name in CASES if name != "wideband TOAs"):
            results = list(
                pool.map(partial(tried, name, dm_variation=0.0), range(30, 30 + RELEASES))
            )
            misses = (
                [p[1] for own in route for n, p in own.items() if n.startswith(("F0", "F1", "WX"))]
                for route in zip(*results, strict=True)
            )
            row(name, *(f"{rms(own):.2f}" for own in misses))


if __name__ == "__main__":
    pint.logging.setup(level="ERROR")
    warnings.simplefilter("ignore")
    run_parts(errors, scatter)
