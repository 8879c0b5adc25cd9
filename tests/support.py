"""What the tests share: paths, recipes, and ways to edit archives and read TOAs."""

import io
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np
import scipy
from astropy.io import fits

import pint_jitter as pj
from pint_jitter import core
from pint_jitter.core.polarisation import jones
from pint_jitter.simulation import Component, Recipe, simulate, simulate_archives

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
EXAMPLE = ROOT / "data" / "example"
ARCHIVES = sorted(EXAMPLE.glob("*.ar"))
TEMPLATE = EXAMPLE / "J0100+0100.std"
MODEL_V1 = ROOT / "tests" / "model" / "model_v1.fits"
MODEL_V2 = MODEL_V1.with_name("model_v2.fits")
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
# Two orthogonal modes that overlap.
ORTHOGONAL = replace(
    POLARISED,
    components=(
        Component(phase=0.49, fwhm=0.05, linear=0.8, circular=0.2),
        Component(phase=0.51, fwhm=0.04, amplitude=0.7, linear=0.8, circular=-0.2, angle_deg=90),
    ),
)


def trained(recipe, **options):
    data = simulate(recipe)
    return core.train(
        data.profiles,
        data.template,
        pulses=recipe.pulses,
        groups=data.groups,
        frequencies_mhz=data.frequencies_mhz,
        polarised=recipe.polarisations > 1,
        **options,
    )


def with_components(recipe, **changes):
    return replace(recipe, components=tuple(replace(c, **changes) for c in recipe.components))


def against_par(recipe):
    """Trained with a timing model that predicts no shift at all."""
    return trained(recipe, predicted=0.0)


def j1713_epochs(folder):
    """The real profiles, and their days from the start of April 2021."""
    dates = np.loadtxt(folder / "parkes_J1713_stokes_dates.txt", "datetime64[D]")
    days = (dates - np.datetime64("2021-04-01")).astype(int)
    return np.load(folder / "parkes_J1713_stokes.npy").astype(float), days


def j1713_connected(folder):
    """Corrected over plain rms of the epochs that are connected, in four interleaved folds."""
    stokes, days = j1713_epochs(folder)
    profiles, days = stokes[days >= 359, 0], days[days >= 359].astype(float)
    # Eight of these 121 epochs are 16 to 210 us from their neighbours.
    shifts = core.measure(profiles, profiles.mean(0)).shift
    connected = np.abs(shifts - scipy.ndimage.median_filter(shifts, 9)) < 10 / 4570
    profiles, days = profiles[connected], days[connected]
    assert len(days) == 113
    template = profiles.mean(0)
    plain = core.measure(profiles, template)
    angles = 2 * np.pi * days[:, None] / [365.25, 67.825]
    design = np.hstack([np.vander(days / 1000, 3), np.sin(angles), np.cos(angles)])
    shifts, numbers = plain.shift.copy(), np.arange(113)
    for fold in range(4):
        at = numbers[numbers % 4 != fold]
        options = {"groups": at, "times": days[at], "predicted": 0.0, "design": design[at]}
        model = core.train(profiles[at], template, **options)
        shifts[fold::4] = core.measure(profiles[fold::4], model).shift
    root = (plain.shift_error**2 + (0.3 / 4570) ** 2) ** -0.5
    both = np.column_stack([shifts, plain.shift]) * root[:, None]
    squares = np.linalg.lstsq(design * root[:, None], both)[1]
    return np.sqrt(squares[0] / squares[1])


def j1713_jones_fit(folder):
    """What a Jones fit does to the real epochs before the event, each against the others' mean.

    That is the share of the change of shape that it removes, in all four Stokes parameters and in
    I, how far it moves each shift, and the errors of the total-intensity shifts.
    """
    profiles, days = j1713_epochs(folder)
    profiles = profiles[days < 0] - profiles[days < 0].mean(-1, keepdims=True)
    mean = profiles[np.argmax(profiles[:, 0].std(-1) / np.diff(profiles[:, 0]).std(-1))]
    for _ in range(3):
        plain = core.measure(profiles[:, 0], mean[0])
        aligned = delayed(profiles, -plain.shift[:, None]) / plain.scale[:, None, None]
        weights = np.minimum(plain.shift_error**-2, np.median(plain.shift_error**-2))
        mean = np.average(aligned, 0, weights)
    powers, moves, errors = [], [], []
    for number, profile in enumerate(aligned):
        others = np.average(aligned, 0, weights * (np.arange(len(weights)) != number))
        plain, full = core.measure(profile[:1], others[0]), core.measure(profile[None], others)
        matrix = jones.to_matrices(np.append(full.boost, full.rotation))
        fits = (
            plain.scale * delayed(others, plain.shift),
            full.scale * delayed(matrix @ others, full.shift),
        )
        spectra = np.abs(np.fft.rfft(profile - np.array(fits))) ** 2
        # The pulse lies in the lowest 100 harmonics, and the top half of them is noise.
        powers.append(np.sum(spectra[..., 1:101] - spectra[..., 256:-1].mean(-1)[..., None], -1))
        moves.append(full.shift[0] - plain.shift[0])
        errors.append(plain.shift_error[0])
    before, after = np.average(powers, 0, weights)
    removed = 1 - after.sum() / before.sum(), 1 - after[0] / before[0]
    return removed, np.array(moves), np.array(errors)


def j1713_flags(folder):
    """Of the real epochs: which held-out ones before April 2021 are flagged, and which after.

    The days from the start of that month to the later ones come third.
    """
    stokes, days = j1713_epochs(folder)
    profiles, early = stokes[:, 0], np.flatnonzero(days < 0)

    def flagged(known, timed):
        model = core.train(profiles[known], groups=known, shapes_only=True)
        return ~core.measure(profiles[timed], model).trusted

    held_out = [flagged(np.setdiff1d(early, block), block) for block in np.array_split(early, 5)]
    return np.concatenate(held_out), flagged(early, days >= 0), days[days >= 0]


def half_hours(recipe, **changes):
    """The same pulsar and telescope, in scrunched epochs of 300,000 pulses."""
    snr = recipe.snr * (300_000 / recipe.pulses) ** 0.5
    return replace(recipe, **{"subints": 1, "pulses": 300_000, "snr": snr} | changes)


def rewrite_profiles(path, change):
    """The archive with `change` applied to its profiles (..., polarisations, channels, bins)."""

    def rewrite(hdus):
        table = hdus["SUBINT"].data
        shape = *table["DATA"].shape[:-1], 1
        scales, offsets = (table[name].reshape(shape) for name in ("DAT_SCL", "DAT_OFFS"))
        table["DATA"] = np.rint(
            (change(table["DATA"] * scales + offsets) - offsets) / (1.2 * scales)
        )
        table["DAT_SCL"] *= 1.2

    edited(path, path, rewrite)


def on_two_back_ends(recipe, folder, smear_turns=0.004):
    """The later half of the archives is of a back end that smears the pulse by a Gaussian."""
    files = simulate_archives(recipe, folder)
    response = np.exp(-((2 * np.pi * np.arange(recipe.bins // 2 + 1) * smear_turns) ** 2) / 2)
    pulses = simulate(replace(recipe, snr=1e9)).profiles
    changes = np.fft.irfft(np.fft.rfft(pulses) * (response - 1))
    for path, change in list(zip(files.archives, changes, strict=True))[len(changes) // 2 :]:
        rewrite_profiles(path, lambda profiles, change=change: profiles + change)
        with_header(path, path, BACKEND="NEW")
    return files


def periodic_leakage(folder, period_days, stokes, seed):
    """The false sinusoid, in sigma, that PINT finds when 1% of Q, U or V leaks at that period."""
    from pint.fitter import GLSFitter
    from pint.models import get_model

    import pint_jitter.noise  # noqa: F401

    recipe = half_hours(replace(POLARISED, snr=1000.0, seed=seed), archives=120)
    files, data = simulate_archives(recipe, folder), simulate(replace(recipe, polarisations=4))
    leaks = 0.01 * np.sin(2 * np.pi * data.mjds / period_days)[:, None] * data.profiles[:, stokes]
    for path, leak in zip(files.archives, leaks, strict=True):
        rewrite_profiles(path, lambda profiles, leak=leak: profiles + leak)
    wave = f"WXEPOCH 58800\nWXFREQ_0001 {1 / period_days}\nWXSIN_0001 0 1\nWXCOS_0001 0 1\n"
    par = get_model(io.StringIO(f"{files.par.read_text()}{wave}JITSCALE 1"))
    model = pj.train(files.archives, files.template, par=par, reader="direct")
    fitter = GLSFitter(pj.measure(files.archives, model, reader="direct").to_pint(par), par)
    fitter.fit_toas()
    terms = fitter.model.WXSIN_0001, fitter.model.WXCOS_0001
    return np.hypot(*(float(term.value / term.uncertainty_value) for term in terms))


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


def cut(archive, folder, rows):
    """Files of that many sub-integrations each, in order of time but not of name."""
    paths = []
    with fits.open(archive, memmap=False) as hdus:
        table = hdus["SUBINT"].data
        for start in range(0, len(table), rows):
            paths.append(Path(folder) / f"{start * 7919 % 10007}_{Path(archive).name}")
            hdus["SUBINT"].data = table[start : start + rows]
            hdus.writeto(paths[-1], output_verify="ignore")
    return paths


def _band_means(table):
    """Corrected and plain shifts (sub-integrations, 2), less each channel's mean."""
    shifts = np.array(table["shift"])
    for chan in np.unique(table["chan"]):
        own = table["chan"] == chan
        centre = np.angle(np.exp(2j * np.pi * shifts[own]).sum()) / (2 * np.pi)
        shifts[own] = (shifts[own] - centre + 0.5) % 1 - 0.5
    subints = np.unique(table["epoch_seconds"], return_inverse=True)[1]
    weights = (subints == np.unique(subints)[:, None]) / np.array(table["error_us"]) ** 2
    plain = shifts - 1e-6 * table["jitcorr_us"] / table["period"]
    return weights @ np.column_stack([shifts, plain]) / weights.sum(1, keepdims=True)


def across_halves(archive, template, rows, jobs=()):
    """Corrected over fixed-template scatter, each half timed by a model of the other alone.

    The files have `rows` each. Channels are averaged, every TOA counts, and a line is taken out
    of each half.
    """
    squares = np.zeros(2)
    with tempfile.TemporaryDirectory() as folder:
        halves = np.array_split(cut(archive, folder, rows), 2)
        options = {"jobs": jobs, "reader": "direct"}
        for known, timed in (halves, halves[::-1]):
            model = pj.train(sorted(known), template, **options)
            both = _band_means(pj.measure(list(timed), model, **options).to_table())
            squares += np.polyfit(np.arange(len(both)), both, 1, full=True)[1]
    return float(np.sqrt(squares[0] / squares[1]))


@contextmanager
def pint_without_network(cache, clocks=SHARED / "pint-offline" / "clock"):
    """PINT with clock files and an ephemeris from local copies."""
    import astropy.config
    import astropy.utils.iers
    import pint.logging
    import skyfield_data
    from pint.observatory import global_clock_corrections
    from pint.solar_system_ephemerides import load_kernel

    pint.logging.setup(level="ERROR")
    mirrors = global_clock_corrections.global_clock_correction_url_mirrors
    before = mirrors[:]
    mirrors[:] = [clocks.as_uri() + "/"]
    with (
        astropy.config.set_temp_cache(cache),
        astropy.utils.iers.conf.set_temp("auto_download", False),
    ):
        load_kernel("de421", path=str(Path(skyfield_data.__file__).parent / "data" / "de421.bsp"))
        yield SHARED / "pint-offline"
    mirrors[:] = before
