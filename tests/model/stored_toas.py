"""The TOAs that a model of each stored format gives, as recorded in stored_toas.csv.

Those of formats 1 to 7 were recorded by release 8975a57.

Run this only to add a model: python tests/model/stored_toas.py NAME >> tests/model/stored_toas.csv
"""

import csv
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from support import POLARISED, ROOT, half_hours

import pint_jitter as pj
from pint_jitter.simulation import load_recipe, simulate_archives

FOLDER = Path(__file__).parent
_SMALL = replace(POLARISED, bins=128, archives=12, subints=1, calibration_error=0.01)
_BAND = {"channels": 6, "frequency_mhz": 1284.0, "bandwidth_mhz": 768.0, "bins": 64}
_SLOPES = {"jitter_correlation": 0.3, "calibration_slope": 0.01}
_WIDE = replace(_SMALL, archives=4, snr=3000.0, pulses=30000, **_BAND, **_SLOPES)
_EVOLVING = {"bins": 64, "channels": 12, "archives": 2, "subints": 2, "scintillation": 0.5}
# Data like those that each was trained on.
RECIPES = {
    "v1": load_recipe(ROOT / "data" / "example.toml", {"archives": 1, "subints": 4}),
    "v2": replace(_SMALL, pulses=75000, snr=2000.0),
    "v3": replace(_SMALL, polarisations=4, pulses=160_000, snr=2800.0, calibration_error=1e-3),
    "v4": half_hours(_SMALL),
    "v5": _WIDE,
    "v6": half_hours(_SMALL, channels=2),
    "v7": _WIDE,
    "v7_wide": replace(load_recipe(ROOT / "data" / "wide_band.toml"), **_EVOLVING),
    "v8": _WIDE,
}


def timed(name, folder):
    """For each estimator: every TOA's correction, and its whole error, in microseconds."""
    model = pj.read_model(FOLDER / f"model_{name}.fits")
    archives = simulate_archives(replace(RECIPES[name], seed=1), folder).archives
    for method in ("GTM", "GML", "PCR", "SKW")[: 3 if model.npol > 1 else 4]:
        with warnings.catch_warnings(action="ignore"):
            table = pj.measure(archives, model, algorithm=method, reader="direct").to_table()
        names = {"error_us", "jiterr_us", "jitobserr_us", "jitcov_us"}
        names |= {"jitchrom_us", "jitobschrom_us"}
        errors = np.column_stack([table[each] for each in names.intersection(table.colnames)])
        yield method, np.array(table["jitcorr_us"]), np.linalg.norm(errors, axis=1)


def recorded(name, method):
    rows = csv.reader((FOLDER / "stored_toas.csv").read_text().splitlines())
    return [np.array(row[2:], float) for row in rows if row[:2] == [name, method]]


if __name__ == "__main__":
    for name in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            for method, *columns in timed(name, scratch):
                for values in columns:
                    print(name, method, *(f"{value:.5f}" for value in values), sep=",")
