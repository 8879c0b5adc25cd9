"""What the tests share: paths, recipes, and ways to edit archives and read TOAs."""

import tempfile
from decimal import Decimal
from pathlib import Path

import numpy as np
from astropy.io import fits

import pint_jitter as pj
from pint_jitter import core
from pint_jitter.simulation import Component, Recipe, simulate

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
EXAMPLE = ROOT / "data" / "example"
ARCHIVES = sorted(EXAMPLE.glob("*.ar"))
TEMPLATE = EXAMPLE / "J0100+0100.std"
MODEL_V1 = ROOT / "tests" / "model" / "model_v1.fits"
# Three components under one swinging position angle.
POLARISED = Recipe(
    components=(
        Component(phase=0.45, fwhm=0.05, amplitude=0.8, linear=0.7, angle_deg=-40, swing_deg=40),
        Component(phase=0.5, fwhm=0.05, linear=0.5, circular=0.3, swing_deg=40),
        Component(phase=0.525, fwhm=0.05, amplitude=0.4, linear=0.8, angle_deg=20, swing_deg=40),
    ),
    bins=256,
    snr=300.0,
)


def trained(recipe, **options):
    data = simulate(recipe)
    return core.train(
        data.profiles,
        data.template,
        pulses=recipe.pulses,
        groups=data.groups,
        frequencies_mhz=data.frequencies_mhz,
        **options,
    )


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def delayed(profiles, turns):
    """Profiles moved later, with NumPy's FFT and none of the package's code."""
    nbin = profiles.shape[-1]
    spectra = np.fft.rfft(profiles)
    spectra[..., nbin // 2] = 0
    ramp = np.exp(-2j * np.pi * np.arange(nbin // 2 + 1) * np.asarray(turns)[..., None])
    return np.fft.irfft(spectra * ramp, nbin)


def edited(source, target, change):
    """A copy of an archive after `change(hdus)`."""
    with fits.open(source, memmap=False) as hdus:
        change(hdus)
        hdus.writeto(target, overwrite=True, output_verify="ignore")
    return target


def with_header(source, target, **cards):
    return edited(source, target, lambda hdus: hdus[0].header.update(cards))


def toa_lines(text):
    return [line for line in text.splitlines() if line != "FORMAT 1"]


def flags_of(line):
    words = line.split()
    return dict(zip((word[1:] for word in words[5::2]), words[6::2], strict=True))


def seconds_of(text):
    """Exact TOAs of tempo2-format text, in seconds."""
    return np.array([Decimal(line.split()[2]) * 86400 for line in toa_lines(text)])


def truth_residuals(table, files):
    """Measured minus true shifts, in turns, for simulated archives with no dispersion."""
    index = {str(path): number for number, path in enumerate(files.archives)}
    truth = files.shifts[[index[name] for name in table["archive"]], table["subint"]]
    return (np.array(table["shift"]) - truth + 0.5) % 1 - 0.5


def between_channels(found, data):
    """Scatter about the band's mean over the independent errors, less each channel's offset."""
    weights, misses = found.shift_error**-2, found.shift - data.shifts
    for _ in range(30):
        misses -= np.average(misses, 0, weights)
        misses -= np.average(misses, 1, weights)[:, None]
    return rms(misses * np.sqrt(weights / (1 - weights / weights.sum(1, keepdims=True))))


def across_halves(archive, template):
    """Corrected over fixed-template scatter, each half timed by a model of the other alone.

    The band is summed, every TOA counts, and a line is taken out of each half.
    """
    squares = np.zeros(2)
    with tempfile.TemporaryDirectory() as folder:

        def half(index):
            def cut(hdus):
                rows = hdus["SUBINT"].data
                hdus["SUBINT"].data = rows[index * len(rows) // 2 : (index + 1) * len(rows) // 2]

            return edited(archive, Path(folder) / f"{index}.ar", cut)

        halves = [half(0), half(1)]
        for known, timed in (halves, halves[::-1]):
            table = pj.measure(timed, pj.train(known, template, jobs="F"), jobs="F").to_table()
            corrected = np.array(1e6 * table["shift"] * table["period"])
            both = np.column_stack([corrected, corrected - table["jitcorr_us"]])
            squares += np.polyfit(table["subint"], both, 1, full=True)[1]
    return float(np.sqrt(squares[0] / squares[1]))
