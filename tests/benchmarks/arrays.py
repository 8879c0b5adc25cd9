"""Continue published releases with two years of archives: the table of docs/older-toas.md.

    python tests/benchmarks/arrays.py FOLDER CLOCKS PAR TIM [PAR TIM]...

Each pair is first fitted by the program that wrote it, with DE421 and TT(BIPM2023), and that fit
stands for the published one. FOLDER keeps it, and the release. CLOCKS is a folder of clock files
for both programs. tempo2 must be on the PATH, with TEMPO2 set.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pint.fitter
import pint.models
import pint.toa
from benchmarks.tables import heading, row, span
from from_par import simulate
from support import pint_without_network
from with_tempo2 import use_clocks, with_de421, word

import pint_jitter as pj
from pint_jitter.interop.pint.selections import label
from pint_jitter.interop.pint.timing_model import TimingModel


def in_tempo2(par, tim, folder):
    words = ["tempo2", "-npsr", "1", "-nobs", "30000", "-newpar", "-f", par, tim]
    subprocess.run(words, cwd=folder, check=True, capture_output=True)
    return (folder / "new.par").read_text()


def in_pint(par, tim, _):
    model, toas = pint.models.get_model_and_toas(str(par), str(tim))
    fitter = pint.fitter.Fitter.auto(toas, model, downhill=toas.wideband)
    fitter.fit_toas(maxiter=3)
    return fitter.model.as_parfile()


def free_parameters(text):
    """Each value and error in PINT's terms, by what it is of."""
    model = TimingModel("par", text=text).in_pint_alone()[0]
    free = (model[name] for name in model.free_params)
    return {
        label(own): (own.value, own.uncertainty.to_value(own.units))
        for own in free
        if own.uncertainty_value
    }


def compared(before, after):
    """The moves in the earlier errors, and the ratios of the errors."""
    before, after = free_parameters(before), free_parameters(after)
    names = [name for name in before if name in after]
    old, new = (np.array([own[name] for name in names], np.longdouble).T for own in (before, after))
    return np.abs(new[0] - old[0]) / old[1], new[1] / old[1]


def continued(folder, par, tim):
    folder.mkdir(parents=True, exist_ok=True)
    if not (path := folder / "release.toml").exists():
        text = re.sub(r"TT\(BIPM\d+\)", "TT(BIPM2023)", with_de421(par.read_text()))
        (given := folder / "given.par").write_text(text)
        text = (in_tempo2 if TimingModel(given).is_tempo2 else in_pint)(given, tim, folder)
        end = float(word(text, "FINISH", 0))
        settings = f'legacy = "{tim}"\n' + "wideband = true" * ("-pp_dm" in tim.read_text())
        simulate(folder, text, 26, ["", ""], settings, site="pks", span=(end + 14, end + 744))
    shutil.rmtree(folder / "out", ignore_errors=True)
    (pulsar,) = pj.release(path, folder / "out").pulsars
    assert pulsar.status == "released", pulsar.failures
    stem, published = folder / "out" / "J" / "J", (folder / "pulsar.par").read_text()
    released, older = Path(f"{stem}.par").read_text(), pulsar.legacy
    moves, ratios = compared(published, released)
    cells = [f"{older.given.rms_us:.3f}, {older.released.rms_us:.3f}"]
    cells += [
        f"{older.given.chi2:.0f}, {older.released.chi2:.0f}",
        f"{moves.max():.2f}",
        span(ratios),
    ]
    for fit, suffix in (in_pint, ""), (in_tempo2, ".tempo2"):
        moves, ratios = compared(
            released, fit(f"{stem}{suffix}.par", f"{stem}{suffix}.tim", folder)
        )
        cells.append(f"{moves.max():.2f}; {span(ratios)}")
    row(par.name, older.toas, *cells)


def main(folder, clocks, *files):
    with (
        tempfile.TemporaryDirectory() as cache,
        pint_without_network(cache, use_clocks(Path(cache) / "tempo2", clocks.iterdir())),
        warnings.catch_warnings(action="ignore"),
    ):
        heading("Par file", "TOAs", "Rms", "χ²", "Move", "Errors", "In PINT", "In tempo2")
        for par, tim in zip(files[::2], files[1::2], strict=True):
            continued(folder / f"{par.stem}.{tim.stat().st_size}", par, tim)


if __name__ == "__main__":
    if len(sys.argv) < 5:
        sys.exit(__doc__)
    main(*(Path(word).absolute() for word in sys.argv[1:]))
