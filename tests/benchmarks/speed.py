"""Time jpat, and pat if it is on PATH, as whole processes on archives made here.

python tests/benchmarks/speed.py FOLDER [small] [bulk] [band] [parallel] [memory] [epochs] [growth]

FOLDER keeps the archives between runs; all the parts need about 11 GB. Linux only.
BESIDE may name the bin folder of another installation, whose figures then follow in brackets.
"""

import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
from astropy.io import fits

from pint_jitter.archives.archive import Source
from pint_jitter.archives.formats import open_archive
from pint_jitter.pipeline.workers import ONE_THREAD, _keep_freed_memory
from pint_jitter.simulation import Component, Recipe, simulate_archives

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.tables import heading, row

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


def run_once(command, cores, *, refused=False):
    """Seconds, and the peak memory in MB."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    done = subprocess.run(
        [sys.executable, "-c", MEASURE, *map(str, command)],
        capture_output=True,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    if bool(done.returncode) != refused:
        sys.exit(f"{command[0]} failed: {done.stderr[-500:]}")
    return tuple(map(float, done.stdout.split()))


def run(*commands, cores=1, repeats=3):
    """Each one's fastest run. They take turns, so that a slow spell of the machine hits all."""
    rounds = [[run_once(command, cores) for command in commands] for _ in range(repeats)]
    return np.array([min(results) for results in zip(*rounds, strict=True)])


def both(program, *words):
    """Our command, then any other installation's. Each keeps a model file of its own."""
    commands = [[program, *words]]
    if other := os.environ.get("BESIDE"):
        own = (f"{word}.other" if str(word).endswith("model.fits") else word for word in words)
        commands.append([Path(other) / program, *own])
    return commands


def cell(values, digits=1):
    """Ours, and the other installation's in brackets."""
    return "".join(f" ({v:.{digits}f})" if n else f"{v:.{digits}f}" for n, v in enumerate(values))


def make(folder, name, finish=None, **values):
    place = folder / name
    if not (place / "done").exists():
        values = {"components": COMPONENTS, "site": "PARKES", "snr": 100.0, "pulses": 200} | values
        files = simulate_archives(Recipe(**values), place)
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
    _keep_freed_memory()
    start = time.perf_counter()
    for path in archives:
        with ONE_THREAD, open_archive(Source(str(path), str(path)), reader="direct") as archive:
            for block in archive.blocks():
                archive.read(*block)
    return time.perf_counter() - start


def pat_seconds(*words):
    return run(["pat", *words], repeats=1)[0, 0] if shutil.which("pat") else np.nan


def bulk(folder):
    def timed(name, count, theirs, *words):
        readers = ([], DIRECT)
        times = [1e6 * run(*both("jpat", *words, *reader))[:, 0] / count for reader in readers]
        row(name, f"{1e6 * theirs / count:.0f}", *map(cell, times))

    heading("Microseconds a profile", "`pat`", "`jpat`", "`--reader direct`")
    for name, channels in (("64 channels", 64), ("1 channel", 1)):
        shape = {"channels": channels, "subints": 32768 // channels, "archives": 4}
        template, archives = make(folder, f"bulk{channels}", **shape)
        model = archives[0].with_name("model.fits")
        train = "train", *template, *DIRECT, "--components", 8, "-o", model, archives[0]
        run(*both("pint-jitter", *train), repeats=1)
        least = min(floor(archives) for _ in range(3))
        row(f"{name}: the floor", "", "", f"{1e6 * least / 131072:.1f}")
        theirs = pat_seconds(*CURVATURE, *template, *archives)
        timed(f"{name}: FDM", 131072, theirs, *CURVATURE, *template, *archives)
        timed(f"{name}: GTM", 131072, theirs, "--model", model, "-f", "tempo2 IPTA", *archives)
    template, archives = make(folder, "posterior", channels=64, subints=1, archives=60, snr=20.0)
    words = *FDM, *template, *archives
    timed("FDM's default errors", 3840, pat_seconds(*words), *words)


def band(folder):
    """Jitter that decorrelates, in a wide band."""
    wide = {
        "channels": 64,
        "frequency_mhz": 1284.0,
        "bandwidth_mhz": 768.0,
        "jitter_correlation": 0.5,
    }
    template, archives = make(folder, "wide", subints=512, archives=4, **wide)
    model = archives[0].with_name("model.fits")
    run(["pint-jitter", "train", *template, *DIRECT, "-o", model, archives[0]], repeats=1)
    theirs = pat_seconds(*CURVATURE, *template, *archives)
    command = ["jpat", *DIRECT, "--model", model, "-f", "tempo2 IPTA", *archives]
    # In turns, and by the median, since a short run meets a quiet spell more often than a long one.
    least, ours = np.median([(floor(archives), run_once(command, 1)[0]) for _ in range(15)], 0)
    heading("Microseconds a profile", "The floor", "`pat`", "GTM")
    row(
        "131,072 in 64 channels",
        *(f"{1e6 * t / 131072:.1f}" for t in (least, theirs, ours)),
    )

    heading("Channels in each of 16 sub-integrations", "Seconds", "Peak MB")
    for channels in (256, 2560):
        files = make(folder, f"wide{channels}", **wide | {"channels": channels, "subints": 16})[1]
        row(channels, *map(cell, run(["jpat", *DIRECT, "--model", model, *files], repeats=1).T))

    hours = {"subints": 1, "archives": 1000, "pulses": 100_000, "snr": 1000.0, "bins": 1024}
    archives = make(folder, "wide-epochs", site="@", **wide | hours)[1]
    portrait, (par,) = archives[0].with_name("built.fits"), archives[0].parent.glob("*.par")
    heading("1000 epochs of 64 channels", "Seconds", "Peak MB")
    for name, words in (
        ("template", ["-o", portrait]),
        ("train", ["-P", "-s", portrait, "--par", par, "-o", model]),
    ):
        row(name, *map(cell, run(["pint-jitter", name, *DIRECT, *words, *archives], repeats=1).T))


def small(folder):
    shape = {"channels": 8, "subints": 1, "archives": 1000, "bins": 512}
    template, archives = make(folder, "small", like_a_telescope, **shape)
    heading("Seconds", "`pat`", "`import numpy`", "`jpat --reader direct`")
    for count, repeats in ((1, 40), (1000, 7)):
        words = *CURVATURE, *template, *archives[:count]
        pat = [["pat", *words]] * bool(shutil.which("pat"))
        commands = *pat, [sys.executable, "-c", "import numpy"], *both("jpat", *DIRECT, *words)
        times = [np.nan] * (not pat) + [*run(*commands, repeats=repeats)[:, 0]]
        row(count, f"{times[0]:.3f}", f"{times[1]:.3f}", cell(times[2:], 3))
    row("`jpat -h`", "", "", cell(run(*both("jpat", "-h"), repeats=20)[:, 0], 3))


def parallel(folder):
    template, archives = make(folder, "long", channels=64, subints=256, archives=64)
    model = archives[0].with_name("model.fits")
    heading("1,048,576 profiles in 64 files", "1 worker (s)", "2 workers (s)", "Speed-up", "MB")
    for name, command in (
        ("train", ["pint-jitter", "train", *template, "-o", model]),
        ("train, direct reader", ["pint-jitter", "train", *template, *DIRECT, "-o", model]),
        ("jpat, GTM", ["jpat", "--model", model]),
    ):
        rounds = [
            [run(*both(*command, "--workers", n, *archives), cores=n, repeats=1).T for n in (1, 2)]
            for _ in range(2)
        ]
        (one, memory), (two, _) = np.min(rounds, 0)
        row(name, cell(one), cell(two), cell(one / two, 2), cell(memory, 0))


def memory(folder):
    def timed(name, size, *command, repeats=1):
        seconds, peaks = run(*both(*command), repeats=repeats).T
        row(name, size, cell(seconds), cell(peaks, 0))

    heading("Run", "Input", "Seconds", "Peak MB")
    for name, subints, repeats in (("tenth", 52_000, 6), ("whole", 520_000, 1)):
        template, archives = make(folder, name, subints=subints, pulses=100)
        model = archives[0].with_name("model.fits")
        size = f"{archives[0].stat().st_size / 1e9:.2f} GB"
        # The second archive of the training set is the first with other noise.
        _, more = make(folder, f"{name}-2", subints=subints, pulses=100, seed=1)
        train = "pint-jitter", "train", *template, "-o", model, *archives, *more
        timed("train", f"{2 * subints:,} profiles", *train)
        timed("jpat, FDM", size, "jpat", *CURVATURE, *template, *archives, repeats=repeats)
        timed("jpat, GTM", size, "jpat", "--model", model, *archives, repeats=repeats)


def epochs(folder):
    heading("Scrunched epochs", "Seconds", "Peak MB")
    shape = {"subints": 1, "channels": 16, "bins": 512, "pulses": 300_000, "snr": 1000.0}
    for count in (1000, 3000, 10_000):
        spread = {"archives": count, "cadence_days": 5000 / count, "site": "@"}
        template, archives = make(folder, f"epochs{count}", **shape, **spread)
        place = archives[0].parent
        (place / "list").write_text("\n".join(map(str, archives)))
        files = "--par", *place.glob("*.par"), "-o", place / "model.fits", "-M", place / "list"
        seconds, peak = run_once(["pint-jitter", "train", *template, *DIRECT, *files], 1)
        row(f"{count:,}", f"{seconds:.0f}", f"{peak:.0f}")


def growth(folder):
    """Each cost that could grow too fast, at its usual size and at ten times that."""
    heading("Run", "Size", "Seconds", "Peak MB")
    for count in (1638, 16_384):
        shape = {"channels": count, "subints": 1, "archives": 1, "bins": 256, "snr": 0.5}
        template, archives = make(folder, f"channels{count}", **shape)
        seconds, peaks = run(*both("jpat", "-I", 1, *DIRECT, *template, *archives), repeats=1).T
        row("`-I 1`, no bright channel", f"{count:,} channels", cell(seconds), cell(peaks, 0))
    for bins in (512, 5120):
        # The pulse narrows with the bins, so that it fills as large a share of the harmonics.
        narrow = [
            replace(c, fwhm=c.fwhm * 256 / bins, linear=0.6, swing_deg=40) for c in COMPONENTS
        ]
        shape = {"polarisations": 4, "channels": 16, "subints": 32, "archives": 4, "bins": bins}
        template, archives = make(folder, f"bins{bins}", components=tuple(narrow), **shape)
        model = archives[0].with_name("model.fits")
        for name, words in {
            "jpat -p": ["jpat", "-p", *template],
            "train -p": ["pint-jitter", "train", "-p", *template, "-o", model],
            "jpat --model": ["jpat", "--model", model],
        }.items():
            seconds, peaks = run(*both(*words, *DIRECT, *archives), repeats=1).T
            row(f"`{name}`", f"{bins} bins", cell(seconds), cell(peaks, 0))
    for megabytes in (300, 3000):
        (path := folder / "list").write_text("archive.ar\n" * 10**6)
        os.truncate(path, megabytes * 2**20)
        commands = both("jpat", *template, "-M", path)
        seconds, peaks = np.transpose([run_once(words, 1, refused=True) for words in commands])
        row("A list that is refused", f"{megabytes} MB", cell(seconds), cell(peaks, 0))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    parts = {part.__name__: part for part in (small, bulk, band, parallel, memory, epochs, growth)}
    for part in sys.argv[2:] or parts:
        parts[part](Path(sys.argv[1]))
        print()
