"""Releases of each kind, and fits of them in programs that know nothing of ours."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from across_band import LIKE_J0437, wide_band
from support import POLARISED, SHARED, half_hours, rewrite_profiles

from pint_jitter.simulation import simulate, simulate_archives

# What a position would be, for TOAs at the barycentre.
YEARLY = "WXEPOCH 58400\nWXFREQ_0001 0.00273785\nWXSIN_0001 0 1\nWXCOS_0001 0 1\n"
_FIT = """
import json, sys, warnings
import pint.fitter, pint.logging, pint.models
pint.logging.setup(level="ERROR")
warnings.simplefilter("ignore")
results = []
for par, tim in zip(sys.argv[1::2], sys.argv[2::2]):
    model, toas = pint.models.get_model_and_toas(par, tim)
    fitter = pint.fitter.Fitter.auto(toas, model, downhill=toas.wideband)
    fitter.fit_toas()
    with open(par + ".again", "w") as file:
        file.write(fitter.model.as_parfile())
    free = [fitter.model[name] for name in model.free_params]
    results.append({p.name: [repr(float(p.value - model[p.name].value)), float(p.uncertainty_value)]
        for p in free})
assert "pint_jitter" not in sys.modules
print(json.dumps(results))
"""


def in_stock_pint(*pairs):
    """For each par and tim file, every parameter's move and error. It writes PAR.again."""
    words = [sys.executable, "-c", _FIT, *(str(path) for pair in pairs for path in pair)]
    run = subprocess.run(words, capture_output=True, text=True, check=True)
    results = json.loads(run.stdout.splitlines()[-1])
    return [{name: np.array(pair, float) for name, pair in own.items()} for own in results]


def _annual(folder, recipe):
    """1% of Q leaks into the profiles with the year."""
    files, data = simulate_archives(recipe, folder), simulate(replace(recipe, polarisations=4))
    leaks = 0.01 * np.sin(2 * np.pi * data.mjds / 365.25)[:, None] * data.profiles[:, 1]
    for path, leak in zip(files.archives, leaks, strict=True):
        rewrite_profiles(path, lambda profiles, leak=leak: profiles + leak)
    return files


CASES = ("one channel", "sub-integrations", "wide band", "wideband TOAs", "annual change")


def make_case(name, folder, seed=0, epochs=60, **changes):
    """Its archives, its par file and a release file. The real event's bands are cases too."""
    folder, settings = Path(folder), ""
    folder.mkdir(parents=True, exist_ok=True)
    one = half_hours(replace(POLARISED, seed=seed), archives=epochs, calibration_error=0.01)
    wide = {"bins": 256, "channels": 8, "archives": epochs, "seed": seed} | changes
    if name not in CASES:
        data = SHARED / "releases" / "j1713_event" / name
        text = (data / "pulsar.par").read_text()
    else:
        data = folder / "data"
        if name == "one channel":
            files = simulate_archives(one, data)
        elif name == "sub-integrations":
            shorter = {"subints": 4, "channels": 4, "pulses": one.pulses // 4, "snr": one.snr / 4}
            files = simulate_archives(replace(one, **shorter), data)
        elif name == "annual change":
            files = _annual(data, one)
        else:
            files = simulate_archives(wide_band(POLARISED, LIKE_J0437, **wide), data)
            settings = "wideband = true\n" * (name == "wideband TOAs")
        text = files.par.read_text() + YEARLY + "FD1 0 1\nFD2 0 1\n" * (name == "wide band")
    (par := folder / "pulsar.par").write_text(text)
    entry = f'[[pulsar]]\nname = "J"\npar = "pulsar.par"\narchives = ["{data}/*.ar"]\n{settings}'
    (path := folder / "release.toml").write_text(entry)
    return sorted(data.glob("*.ar")), par, path
