"""An array's older TOAs and its par file, made with stock PINT, for data/small_release."""

import io
from decimal import Decimal

import numpy as np
import pint.models
import pint.toa
from releases import GAINS, SMALL

BASE = (SMALL / f"{GAINS}.par").read_text()


def on_the_pulse(par, lines, late_us):
    """The `lines`, moved to where the text of a `par` file puts a pulse, and then so late."""
    model = pint.models.get_model(io.StringIO(par))
    toas = pint.toa.get_TOAs(io.StringIO("\n".join(["FORMAT 1", *lines])), model=model)
    seconds = 1e-6 * late_us - model.phase(toas, abs_phase=False).frac.value / model.F0.value
    moved = []
    for words, change in zip(map(str.split, lines), seconds.astype(float), strict=True):
        words[2] = f"{Decimal(words[2]) + Decimal(change) / 86400:.17f}"
        moved.append(" ".join(words))
    return moved


def older_release(days, channels=4, *, dmx=False, more="", seed=0):
    """Its par file and its lines. The later half are from the back end of our archives."""
    rng, lines, late = np.random.default_rng(seed), [], []
    par = BASE.replace("15 1", "15") if dmx else BASE
    par += "JUMP -be PJ 2e-5 1\n" + more
    for number, day in enumerate(days, 1):
        back_end = "PJ" if number > len(days) / 2 else "OLD"
        if dmx:
            par += f"DMX_{number:04} {rng.normal(0, 2e-4):.3g} 1\n"
            par += f"DMXR1_{number:04} {day}\nDMXR2_{number:04} {day + 1.5}\n"
        for later, (receiver, band) in enumerate({"L": (1200, 1600), "UHF": (720, 920)}.items()):
            flags = f"-fe {receiver} -be {back_end} -f {receiver}_{back_end}"
            for channel, mhz in enumerate(np.linspace(*band, 2 * channels + 1)[1::2]):
                name = f"{receiver}{day:.0f}.ar"
                lines.append(
                    f"{name} {mhz:.3f} {day + later + 0.0104:.4f} 1.0 @ {flags} -chan {channel}"
                )
            late += [*rng.normal(rng.normal(0, 0.5), 1.3, channels)]
    for system in "L_OLD", "UHF_OLD", "L_PJ", "UHF_PJ":
        par += f"EFAC -f {system} 1.3\nECORR -f {system} 0.5\n"
    return par, on_the_pulse(par, lines, np.array(late))
