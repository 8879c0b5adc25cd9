"""Time jpat, and pat if it is on PATH, as whole processes on archives made here.

python tests/benchmarks/speed.py FOLDER [speed] [parallel] [memory] [epochs]

FOLDER keeps the archives between runs; all the parts need about 11 GB. Linux only.
"""

import os
import shutil
import subprocess
import sys
import time
from fractions import Fraction
from pathlib import Path

import numpy as np
from astropy.io import fits

from pint_jitter.archives.formats import open_archive
from pint_jitter.archives.observation import Source
from pint_jitter.pipeline.workers import ONE_THREAD
from pint_jitter.simulation import Component, Recipe, simulate_archives

COMPONENTS = tuple(
    Component(phase=phase, fwhm=fwhm, amplitude=height, jitter=0.3)
    for phase, fwhm, height in ((0.44, 0.04, 0.8), (0.5, 0.02, 1.0), (0.54, 0.03, 0.4))
)
FDM = ["-A", "FDM", "-f", "tempo2 IPTA"]
CURVATURE = [*FDM, "-e", "mcmc=0"]
DIRECT = ["--reader", "direct"]
# A fresh, small parent: Linux counts the parent's memory at the fork in a child's peak.
MEASURE = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / 1024)
sys.exit(status != 0)
"""


def run(command, *, cores=1, repeats=2):
    """The shortest time in seconds, and that run's peak memory in MB."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    results = []
    for _ in range(repeats):
        done = subprocess.run(
            [sys.executable, "-c", MEASURE, *map(str, command)],
            capture_output=True,
            text=True,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        if done.returncode:
            sys.exit(f"{command[0]} failed: {done.stderr[-500:]}")
        results.append(tuple(map(float, done.stdout.split())))
    return min(results)


def make(folder, name, finish=None, **values):
    place = folder / name
    if not (place / "done").exists():
        values = {"site": "PARKES", "snr": 100.0, "pulses": 200} | values
        files = simulate_archives(Recipe(components=COMPONENTS, **values), place)
        for path in files.archives if finish else ():
            finish(path)
        (place / "done").touch()
    return ["-s", *place.glob("*.std")], sorted(place.glob("*.ar"))


def text_table(name, lines):
    return fits.BinTableHDU.from_columns([fits.Column("TEXT", "128A", array=lines)], name=name)


def like_a_telescope(path):
    """Add what makes a real small file slow to open: a predictor, history and other tables."""
    with fits.open(path, memmap=False) as hdus:
        day = hdus[0].header["STT_IMJD"]
        half_turns = Fraction(86400) / Fraction(str(hdus["SUBINT"].data["PERIOD"][0]))
        predictor = ["ChebyModelSet 1 segments", "ChebyModel BEGIN", "PSRNAME J0000+0000"]
        predictor += ["SITENAME PARKES", f"TIME_RANGE {day - 0.5} {day + 1.5}"]
        predictor += ["FREQ_RANGE 1200 1600", "DISPERSION_CONSTANT 0", "NCOEFF_TIME 12"]
        predictor += ["NCOEFF_FREQ 2", "COEFFS 0 0", f"COEFFS {float(2 * half_turns)} 0"]
        predictor += ["COEFFS 1.234567890123456789012e-12 0"] * 10 + ["ChebyModel END"]
        hdus[0].header.extend((f"PAD{n}", n) for n in range(36))
        hdus["HISTORY"].data = fits.BinTableHDU(np.repeat(hdus["HISTORY"].data, 11)).data
        tables = [text_table("T2PREDICT", predictor)]
        tables[0].columns.change_name("TEXT", "PREDICT")
        tables += [text_table(f"OTHER{n}", ["padding"] * 40) for n in range(4)]
        fits.HDUList([*hdus[:2], *tables, hdus[2]]).writeto(path, overwrite=True)


def floor(archives):
    """Seconds to read the samples and take one FFT of each profile."""
    times = []
    for _ in range(2):
        start = time.perf_counter()
        for path in archives:
            with ONE_THREAD, open_archive(Source(str(path), str(path)), reader="direct") as archive:
                for block in archive.blocks():
                    archive.read(*block)
        times.append(time.perf_counter() - start)
    return min(times)


def speed(folder):
    def row(load, count, unit, ours, theirs):
        beside = f"{1e6 * theirs / count:.0f} | {theirs / ours:.2f}" if theirs else " | "
        print(f"| {load} | {ours:.2f} | {1e6 * ours / count:.1f} a {unit} | {beside} |", flush=True)

    def pat(*words, repeats=1):
        return run(["pat", *words], repeats=repeats)[0] if shutil.which("pat") else None

    print("| Load | Seconds | us | pat's us | Times faster |\n|---|---|---|---|---|")
    for name, channels in (("64 channels", 64), ("1 channel", 1)):
        shape = {"channels": channels, "subints": 32768 // channels, "archives": 4}
        template, archives = make(folder, f"bulk{channels}", **shape)
        model = archives[0].with_name("model.fits")
        train = ["pint-jitter", "train", *template, *DIRECT, "--components", 8, "-o", model]
        run([*train, archives[0]], repeats=1)
        theirs = pat(*CURVATURE, *template, *archives, repeats=2)
        row(f"131,072 profiles, {name}: the floor", 131072, "profile", floor(archives), None)
        for label, words in (
            ("FDM", [*CURVATURE, *template]),
            ("GTM, 8 components", ["--model", model, "-f", "tempo2 IPTA"]),
        ):
            for reader in ([], DIRECT):
                ours = run(["jpat", *words, *reader, *archives])[0]
                row(label + ", direct" * bool(reader), 131072, "profile", ours, theirs)
    template, archives = make(folder, "posterior", channels=64, subints=1, archives=60, snr=20.0)
    theirs = pat(*FDM, *template, *archives)
    for reader in ([], DIRECT):
        ours = run(["jpat", *FDM, *template, *reader, *archives])[0]
        row(
            "60 files, FDM's default errors" + ", direct" * bool(reader),
            3840,
            "profile",
            ours,
            theirs,
        )
    shape = {"channels": 8, "subints": 1, "archives": 1000, "bins": 512}
    template, archives = make(folder, "small", like_a_telescope, **shape)
    theirs = pat(*CURVATURE, *template, *archives, repeats=2)
    ours = run(["jpat", *CURVATURE, *template, *DIRECT, *archives])[0]
    row("1000 small files, direct", 1000, "file", ours, theirs)
    row("jpat -h", 1, "run", run(["jpat", "-h"])[0], None)


def parallel(folder):
    template, archives = make(folder, "long", channels=64, subints=256, archives=64)
    model = archives[0].with_name("model.fits")
    print("| 1,048,576 profiles in 64 files | 1 worker (s) | 2 workers (s) | Speed-up | MB |")
    print("|---|---|---|---|---|")
    for name, command in (
        ("train", ["pint-jitter", "train", *template, "-o", model]),
        ("jpat, GTM", ["jpat", "--model", model]),
    ):
        (one, memory), (two, _) = (
            run([*command, "--workers", n, *archives], cores=n, repeats=1) for n in (1, 2)
        )
        print(f"| {name} | {one:.1f} | {two:.1f} | {one / two:.2f} | {memory:.0f} |", flush=True)


def memory(folder):
    print("| Run | Input | Seconds | Peak MB |\n|---|---|---|---|")

    def row(name, size, command):
        seconds, peak = run(command, repeats=1)
        print(f"| {name} | {size} | {seconds:.1f} | {peak:.0f} |", flush=True)

    for name, subints in (("tenth", 52_000), ("whole", 520_000)):
        template, archives = make(folder, name, subints=subints, pulses=100)
        model, size = (
            archives[0].with_name("model.fits"),
            f"{archives[0].stat().st_size / 1e9:.2f} GB",
        )
        # The second archive of the training set is the first with other noise.
        _, more = make(folder, f"{name}-2", subints=subints, pulses=100, seed=1)
        train = ["pint-jitter", "train", *template, "-o", model, *archives, *more]
        row("train", f"{2 * subints:,} profiles", train)
        row("jpat, FDM", size, ["jpat", *CURVATURE, *template, *archives])
        row("jpat, GTM", size, ["jpat", "--model", model, *archives])


def epochs(folder):
    print("| Scrunched epochs | Seconds | Peak MB |\n|---|---|---|")
    shape = {"subints": 1, "channels": 16, "bins": 512, "pulses": 300_000, "snr": 1000.0}
    for count in (1000, 3000, 10_000):
        spread = {"archives": count, "cadence_days": 5000 / count, "site": "@"}
        template, archives = make(folder, f"epochs{count}", **shape, **spread)
        place = archives[0].parent
        (place / "list").write_text("\n".join(map(str, archives)))
        files = "--par", *place.glob("*.par"), "-o", place / "model.fits", "-M", place / "list"
        seconds, peak = run(["pint-jitter", "train", *template, *DIRECT, *files], repeats=1)
        print(f"| {count:,} | {seconds:.0f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    parts = {"speed": speed, "parallel": parallel, "memory": memory, "epochs": epochs}
    for part in sys.argv[2:] or parts:
        parts[part](Path(sys.argv[1]))
        print()
