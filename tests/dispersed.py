"""Simulated archives for wideband TOAs: with a DM for each sub-integration, and at a real site."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.coordinates import solar_system_ephemeris
from support import rms, with_header

from pint_jitter.archives.dispersion import dispersion_delay
from pint_jitter.archives.psrfits.writer import write_archive
from pint_jitter.core.shapes.fourier import advance, from_parts, power
from pint_jitter.core.timing.plain.fixed import fit_fixed
from pint_jitter.core.timing.plain.wideband import Channels, fit_dispersion
from pint_jitter.simulation import archives, pulses
from pint_jitter.simulation.theory import paper_recipe

FAINT = paper_recipe(2, 0.05, 0.1, channels=32, snr=20.0, bins=512, dm=20.0, archives=8, subints=64)
YEAR_PAR = """PSR J0613-0200
RAJ 06:13:43.97 1
DECJ -02:00:47.2 1
F0 200 1
F1 -1e-15 1
PEPOCH 56200
DM 40 1
EPHEM DE421
CLOCK TT(TAI)
UNITS TDB
"""


class Dispersed:
    """A recipe's archives, whose DM is off the headers' by `offset` and by a random `spread`."""

    def __init__(self, recipe, folder, spread=1e-3, offset=0.0, **header):
        self.recipe, self.paths = recipe, []
        self.template = archives.simulate_archives(replace(recipe, archives=1), folder).template
        draws = np.random.default_rng(recipe.seed).normal(size=(recipe.archives, recipe.subints))
        self.dms = recipe.dm + offset + spread * draws
        for index, dms in enumerate(self.dms):
            truth, rng = pulses.plan_archive(recipe, index)
            delays = dispersion_delay(dms[:, None], pulses.frequencies_mhz(recipe))
            if header.get("dedispersed"):
                delays -= dispersion_delay(recipe.dm, pulses.frequencies_mhz(recipe))
                delays += dispersion_delay(recipe.dm, recipe.frequency_mhz)
            profiles = pulses.draw_profiles(
                recipe, replace(truth, delays=delays / recipe.period_s), rng
            )
            self.paths.append(Path(folder) / f"{recipe.name}_{index:04d}.ar")
            archive = replace(archives._to_archive(recipe, truth.turns), **header)
            write_archive(self.paths[-1], archive, profiles)

    def channel_template(self):
        """The true mean profile of each channel, dedispersed."""
        steady = tuple(replace(c, modulation=0.0) for c in self.recipe.components)
        changes = {"dm": 0.0, "snr": 1e7, "pulses": 10**9, "scintillation": 0.0, "subints": 1}
        changes |= {"calibration_error": 0.0, "faraday_rad": 0.0}
        recipe = replace(self.recipe, components=steady, **changes)
        truth, rng = pulses.plan_archive(recipe, 0)
        archive = replace(archives._to_archive(recipe, truth.turns), dedispersed=True)
        path = self.template.with_name("channels.std")
        write_archive(path, archive, pulses.draw_profiles(recipe, truth, rng))
        return path

    def misses(self, table):
        """Of each row: the TOA's in turns, at its own frequency, and the DM's."""
        index = [self.paths.index(Path(name)) for name in table["archive"]]
        true, period = self.dms[index, table["subint"]], self.recipe.period_s
        late = np.array(table["shift"]) - dispersion_delay(true, table["frequency_mhz"]) / period
        return (np.array(late) + 0.5) % 1 - 0.5, np.array(table["dm"]) - true

    def scores(self, table):
        """The TOAs' rms in turns, and the scatter over the error of the TOAs and the DMs."""
        late, dm = self.misses(table)
        errors = np.array(table["error_us"])
        if "jiterr_us" in table.colnames:
            errors = np.sqrt(errors**2 + table["jiterr_us"] ** 2 + table["jitobserr_us"] ** 2)
        errors = 1e-6 * np.array(errors) / self.recipe.period_s
        return rms(late), rms(late / errors), rms(dm / np.array(table["dm_error"]))


def _channels(amplitudes, turns, template, rng):
    """Noisy channels of these S/N, whose DM is so many `turns` across the band, and that DM."""
    dm_delays = dispersion_delay(1.0, np.linspace(1200, 1600, len(amplitudes))) / 0.005
    dm, template = turns / np.ptp(dm_delays), template / np.sqrt(power(template))
    data = advance(amplitudes[:, None] * template, rng.random() - dm * dm_delays)
    data += from_parts(rng.normal(size=(len(data), 2 * len(template))))
    fit = fit_fixed(data[None], template[None])
    aligned, templates = advance(data, fit.shift[0]), np.tile(template, (len(data), 1))
    return Channels(fit.shift[0], fit.shift_error[0], dm_delays, aligned, templates), dm


def scintillating_dms(draw, template, count, turns=0.003, seed=0):
    """Misses over errors of the DMs that are given, for channels whose S/N are `draw(rng)`."""
    rng, misses = np.random.default_rng(seed), []
    for _ in range(count):
        channels, dm = _channels(draw(rng), turns * rng.choice([-1, 1]), template, rng)
        if (fit := fit_dispersion(channels)) and (line := fit[0]).has_dm:
            misses.append((line.for_dm @ line.delays - dm) / line.variance(line.for_dm) ** 0.5)
    return np.array(misses)


def some_bright(count, snr=50.0, rest=0.0, channels=16):
    return lambda rng: rng.permutation([snr] * count + [rest] * (channels - count))


def one_scintle(peak, width, channels=64):
    offsets = np.arange(channels) / width
    return lambda rng: peak * np.exp(-((offsets - rng.uniform(0, offsets[-1])) ** 2) / 2)


def year_at_green_bank(recipe, folder):
    """Archives whose pulses come when PINT says that they do, in every channel."""
    from pint.models import get_model
    from pint.solar_system_ephemerides import loaded_ephems
    from pint.toa import get_TOAs_array

    model, paths = get_model(io.StringIO(YEAR_PAR)), []
    recipe = replace(recipe, name="J0613-0200", site="GBT", dm=40.0, start_mjd=56000, subints=1)
    truths = [pulses.plan_archive(recipe, index) for index in range(recipe.archives)]
    observations = [archives._to_archive(recipe, truth.turns) for truth, _ in truths]
    days, seconds = (
        np.repeat([getattr(o.epochs, part)[0] for o in observations], recipe.channels)
        for part in ("days", "seconds")
    )
    frequencies = np.tile(pulses.frequencies_mhz(recipe), recipe.archives)
    solar_system_ephemeris.set(str(loaded_ephems["de421"]))  # PINT does not go back to it.
    toas = get_TOAs_array(
        (days * 1.0, seconds / 86400), "gbt", freqs=frequencies, ephem="DE421", include_bipm=False
    )
    phases = np.array(model.phase(toas).frac, float).reshape(recipe.archives, -1)
    spins = np.array(model.d_phase_d_toa(toas[:: recipe.channels]).value, float)
    for (truth, rng), archive, phase, spin in zip(truths, observations, phases, spins, strict=True):
        paths.append(Path(folder) / f"{len(paths)}_year.ar")
        profiles = pulses.draw_profiles(recipe, replace(truth, delays=-phase), rng)
        write_archive(paths[-1], replace(archive, periods=np.array([1 / spin])), profiles)
        with_header(paths[-1], paths[-1], RA="06:13:43.970", DEC="-02:00:47.200")
    return paths


def fit_year(toas, *lines):
    """PINT's wideband fit: reduced chi-squared, and the annual term of the DMs over its error."""
    from pint.fitter import WidebandDownhillFitter
    from pint.models import get_model

    model = get_model(io.StringIO("\n".join([YEAR_PAR, *lines])))
    fitter = WidebandDownhillFitter(toas.to_pint(model), model)
    fitter.fit_toas()
    angles, dm = 2 * np.pi * fitter.toas.get_mjds().value / 365.25, fitter.resids.dm
    errors = dm.get_data_error().value
    design = np.column_stack([np.sin(angles), np.cos(angles), 0 * angles + 1]) / errors[:, None]
    covariance = np.linalg.inv(design.T @ design)
    annual = (covariance @ design.T @ (dm.resids.value / errors).astype(float))[:2]
    size = np.sqrt(annual @ np.linalg.solve(covariance[:2, :2], annual))
    return float(fitter.resids.reduced_chi2), float(np.hypot(*annual)), float(size)
