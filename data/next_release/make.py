"""Simulate the array's last release again: its older TOAs, and the par file that it fitted."""

import io
from pathlib import Path

import numpy as np
import pint.logging
from astropy import units
from pint.fitter import GLSFitter
from pint.models import get_model
from pint.simulation import zero_residuals
from pint.toa import get_TOAs

HERE = Path(__file__).parent
DAYS = [*range(54640, 57990, 84), 58000, 58028]  # The last two are in our archives too.
BANDS = {"L": (1250, 1350, 1450, 1550), "UHF": (745, 795, 845, 895)}
SYSTEMS = {"L_OLD": (0.8, 0.9), "UHF_OLD": (1.0, 0.9), "L_PJ": (0.3, 0.7), "UHF_PJ": (0.3, 0.7)}
EFAC = 1.2  # SYSTEMS have each TOA's error and the ECORR, in microseconds.

pint.logging.setup(level="ERROR")
rng = np.random.default_rng(1)
par = (HERE.parent / "small_release" / "J0600-1200.par").read_text().replace("15 1", "15")
par += "TNREDAMP -13.6\nTNREDGAM 4.33\nTNREDC 15\nDMX 6.5\n"
for number, (system, (_, ecorr)) in enumerate(SYSTEMS.items()):
    par += f"EFAC -f {system} {EFAC}\nECORR -f {system} {ecorr}\n"
    par += f"JUMP -f {system} {number}e-5 1\n" * bool(number)
lines, noise_us = ["FORMAT 1"], []
for number, day in enumerate(DAYS, 1):
    par += f"DMX_{number:04} {3e-4 * np.sin(day / 300):.3g} 1\n"
    par += f"DMXR1_{number:04} {day}\nDMXR2_{number:04} {day + 1.1}\n"
    for later, (receiver, channels) in enumerate(BANDS.items()):
        back_end = "OLD" if day < 56300 else "PJ"
        error, ecorr = SYSTEMS[f"{receiver}_{back_end}"]
        flags = f"-fe {receiver} -be {back_end} -f {receiver}_{back_end} -pta SIM"
        for mhz in channels:
            lines.append(f"{receiver}{day}.ar {mhz} {day + later}.0104 {error} @ {flags}")
        noise_us += [*rng.normal(rng.normal(0, ecorr), EFAC * error, len(channels))]
model = get_model(io.StringIO(par))
toas = get_TOAs(io.StringIO("\n".join(lines)), model=model)
zero_residuals(toas, model)
toas.adjust_TOAs(noise_us * units.us)
fitter = GLSFitter(toas, model)
fitter.fit_toas()
toas.write_TOA_file(HERE / "J0600-1200.tim", include_info=False, include_pn=False)
fitter.model.write_parfile(HERE / "J0600-1200.par", include_info=False)
