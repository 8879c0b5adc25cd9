"""Compare the phases that a par file predicts with those of the real tempo2."""

import os
import re
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from pint.observatory import get_observatory

from pint_jitter.core.shapes.fourier import wrap

LIMIT_NS = 100
# A noise model changes no phase, but tempo2 spends minutes on it even when it fits nothing.
_NOISE = re.compile(r"^(TN(?!Chrom[iI]dx|Shapelet)|ECORR).*", re.M)


def _word(text, names, default):
    found = re.findall(rf"^\s*(?:{names})\s+(\S+)", text, re.M)
    return found[-1] if found else default


def with_de421(text):
    """With the ephemeris that both programs have offline, and no need of other files."""
    needy = r"^\s*(EPHEM|CLK_CORR_CHAIN|TRACK)\s.*"
    return re.sub(needy, "", text, flags=re.M) + "\nEPHEM DE421\n"


def _position(text):
    if longitude := _word(text, "ELONG|LAMBDA", ""):
        latitude = _word(text, "ELAT|BETA", 0)
        return SkyCoord(longitude, latitude, unit="deg", frame="barycentricmeanecliptic").icrs
    angles = (_word(text, names, "0:0").split(":") for names in ("RAJ|RA", "DECJ|DEC"))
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


def survey_toas(text, count=200):
    """TOAs from START to FINISH, within an hour of transit, from 700 to 3200 MHz.

    Each flag that a JUMP selects by is on three more.
    """
    flags = sorted(set(re.findall(r"^\s*\w*JUMP\w*\s+(-\S+)\s+(\S+)", text, re.M)))
    flags = [" ".join(flag) for flag in flags] * 3 + [""] * count
    rng, epoch = np.random.default_rng(0), float(_word(text, "PEPOCH", 55000))
    span = float(_word(text, "START", epoch - 1000)), float(_word(text, "FINISH", epoch + 1000))
    position = _position(text)
    site = "pks" if position.dec.deg < 10 else "eff"
    longitude = get_observatory(site).earth_location_itrf().lon.to_value("cycle")
    mjds = rng.uniform(span[0] + 0.6, span[1] - 0.6, len(flags))
    hour_angles = 0.77906 + 1.00273791 * (mjds - 51544.5) + longitude - position.ra.cycle
    mjds += rng.uniform(-1, 1, len(flags)) / 24 - wrap(hour_angles)
    frequencies = np.exp(rng.uniform(np.log(700), np.log(3200), len(flags)))
    lines = (
        f"toa{n}.ar {frequencies[n]:.4f} {mjds[n]:.12f} 1 {site} {flags[n]}\n"
        for n in np.argsort(mjds)
    )
    return "FORMAT 1\n" + "".join(lines)


def tempo2_turns(par, tim):
    """The residuals before any fit, or None if tempo2 gives none."""
    (path := par.with_suffix(".tim")).write_text(tim)
    (quiet := par.with_suffix(".quiet")).write_text(re.sub(_NOISE, "", par.read_text()))
    count = tim.count("\n") - 1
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
