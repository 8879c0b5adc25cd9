"""Compare the phases that a par file predicts with those of the real tempo2."""

import os
import re
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord

from pint_jitter.core.shapes.fourier import wrap

# A noise model changes no phase, but tempo2 spends minutes on it even when it fits nothing.
_NOISE = re.compile(r"^(TN(?!Chrom[iI]dx|Shapelet)|ECORR).*", re.M)


def word(text, names, default):
    found = re.findall(rf"^\s*(?:{names})\s+(\S+)", text, re.M)
    return found[-1] if found else default


def with_de421(text):
    """With the ephemeris that both programs have offline, and no need of other files."""
    needy = r"^\s*(EPHEM|CLK_CORR_CHAIN|TRACK)\s.*"
    return re.sub(needy, "", text, flags=re.M) + "\nEPHEM DE421\n"


def position(text):
    if longitude := word(text, "ELONG|LAMBDA", ""):
        latitude = word(text, "ELAT|BETA", 0)
        return SkyCoord(longitude, latitude, unit="deg", frame="barycentricmeanecliptic").icrs
    angles = (word(text, names, "0:0").split(":") for names in ("RAJ|RA", "DECJ|DEC"))
    return SkyCoord(*(":".join(parts[:2]) for parts in angles), unit=("hourangle", "deg"))


def use_clocks(folder, files=()):
    """Give both programs tempo2's time scales, and perfect site clocks unless `files` has them."""
    usual, clocks = Path(os.environ["TEMPO2"]), folder / "clock"
    clocks.mkdir(parents=True)
    for path in set(usual.iterdir()) - {usual / "clock"}:
        (folder / path.name).symlink_to(path)
    steps = {
        "pks2gps": "(PKS) UTC(GPS)",
        "eff2gps": "(EFF) UTC(GPS)",
        "gps2utc": "(GPS) UTC",
    }
    for name, step in steps.items():
        (clocks / f"{name}.clk").write_text(f"# UTC{step}\n40000 0\n70000 0\n")
    patterns = "tai2tt_*", "utc2*", "ut1.dat", "leap.sec"
    for path in [*(path for name in patterns for path in usual.glob(f"clock/{name}")), *files]:
        (clocks / path.name).write_bytes(path.read_bytes().replace(b"UTC(USNO)", b"UTC"))
    (clocks / "index.txt").write_text("")
    os.environ.update(TEMPO2=str(folder), PINT_CLOCK_OVERRIDE=str(clocks))
    return clocks


def tempo2_turns(par, tim):
    """The residuals before any fit, or None if tempo2 gives none."""
    (path := par.with_suffix(".tim")).write_text(tim)
    (quiet := par.with_suffix(".quiet")).write_text(re.sub(_NOISE, "", par.read_text()))
    count = sum(len(line.split()) > 2 for line in tim.splitlines())
    words = ["tempo2", "-nobs", str(count + 9), "-npsr", "1", "-nofit", "-output", "general2"]
    words += ["-s", "turns {pre_phase}\n", "-f", quiet.name, path.name]
    with suppress(subprocess.TimeoutExpired):
        run = subprocess.run(words, cwd=par.parent, capture_output=True, timeout=120)
        turns = np.array(re.findall(rb"^turns (\S+)", run.stdout, re.M), float)
        if len(turns) == count and np.isfinite(turns).all():
            return turns
    return None


def differences_ns(model, tim, theirs, *, refit=True):
    """Our residuals less `theirs`, after a fit of the free parameters or of an offset."""
    ours = model.compare(tim, freed="")
    turns = wrap(ours.turns - theirs - (ours.turns - theirs)[0])
    design = ours.design if refit else ours.design[:, :1]
    design = design / (np.linalg.norm(design, axis=0) + 1e-300)
    left = turns - design @ np.linalg.lstsq(design, turns)[0]
    return 1e9 * left / model.spin_hz(np.array(55000.0))


def worst_difference_ns(model, tim, theirs, *, refit=True):
    return float(np.abs(differences_ns(model, tim, theirs, refit=refit)).max())
