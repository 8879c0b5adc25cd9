"""Real templates in a wide band, scored by the delay at infinite frequency and by the DM."""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from support import SHARED, flags_of, rms, toa_lines

import pint_jitter as pj
from pint_jitter.archives.dispersion import dispersion_delay
from pint_jitter.core.shapes.fourier import derivative, interleave, parts
from pint_jitter.interop.couplings import noise_basis
from pint_jitter.simulation import Recipe, expected_errors, pulses, simulate_archives, theory
from pint_jitter.simulation.conditions import usual_conditions

TEMPLATES = SHARED / "releases" / "templates"
DIRECT = {"reader": "direct"}
# The band's jitter and radiometer noise in half an hour, in nanoseconds.
LIKE_J0437, LIKE_J1713 = (70, 8), (50, 25)
BAND = {
    "channels": 16,
    "frequency_mhz": 1284.0,
    "bandwidth_mhz": 768.0,
    "bins": 512,
    "dm": 10.0,
    "scintillation": 0.7,
    "ripple": 0.1,
    "dm_variation": 2e-4,
    "jitter_correlation": 0.5,
    "calibration_error": 0.005,
    "calibration_slope": 0.005,
}
ULTRA_WIDE = {
    "frequency_mhz": 2350.0,
    "bandwidth_mhz": 3300.0,
    "channels": 32,
    "jitter_correlation": 0.05,
}


def real_template(name):
    return next(TEMPLATES.glob(f"{name}*"))


def wide_band(pulsar, sizes_ns, subints=1, **changes):
    """Half-hour epochs of a real template's name, or of a recipe, whose shape evolves."""
    if isinstance(pulsar, str):
        pulsar = Recipe(template=str(real_template(pulsar)), bins=512)
    indices = np.random.default_rng(changes.get("seed", 0)).normal(-1, 0.3, len(pulsar.components))
    pairs = zip(pulsar.components, indices.tolist(), strict=True)
    components = tuple(replace(component, spectral_index=index) for component, index in pairs)
    recipe = replace(pulsar, components=components, **BAND | {"subints": subints} | changes)
    steady = {"calibration_error": 0.0, "calibration_slope": 0.0, "polarisations": 1}
    found = expected_errors(replace(recipe, **steady, scattering_variation=0.0))
    jitter, noise = 1e-9 * np.array(sizes_ns) / recipe.period_s * subints**0.5
    return replace(
        recipe,
        pulses=round(recipe.pulses * (found.jitter / jitter) ** 2),
        snr=recipe.snr * found.radiometer / noise,
    )


def _true_factor(recipe, relative):
    """The channels' means (channels, K), and a factor (channels, m, 2K) of their covariance."""

    def mean(**changes):
        conditions = replace(usual_conditions(recipe), **changes)
        return interleave(pulses.mean_spectra(recipe, conditions, relative)[..., 1:])

    rows = [
        size * 1e6 * parts(mean(**{name: 1e-6 * axis}) - mean())[:, None]
        for name, size in (("boost", recipe.calibration_error), ("slope", recipe.calibration_slope))
        for axis in np.eye(3)
        if size
    ]
    mixture = pulses.jitter_mixture(recipe) / np.sqrt(recipe.pulses * recipe.subints)
    for component in recipe.components:
        factor = theory.pulse_factor(recipe, component)[-12:]
        each = np.einsum("c,cd,mk->cdmk", relative**component.spectral_index, mixture, factor)
        rows.append(each.reshape(len(relative), -1, factor.shape[1]))
    return mean(), np.hstack(rows)


def best_possible(recipe, draws=300):
    """The rms delay and DM of an epoch in total intensity, given the true covariance."""
    frequencies = pulses.frequencies_mhz(recipe)
    means, factor = _true_factor(recipe, frequencies / recipe.frequency_mhz)
    noise = np.full(factor.shape[-1], 1 / (2 * recipe.bins))
    noise[: 2 * pulses.RIPPLE_HARMONICS] += recipe.ripple**2 / (4 * pulses.RIPPLE_HARMONICS)
    noise *= (pulses.template(recipe)[0].max() / recipe.snr) ** 2 / recipe.subints
    slopes = parts(derivative(means))[:, None] / recipe.period_s * _line(frequencies)[..., None]
    columns = np.hstack([1e-9 * slopes, factor]) / noise**0.5
    unit = parts(means)[:, None] / noise**0.5
    columns -= columns @ unit.mT / (unit @ unit.mT) * unit
    prior = np.diag(np.arange(columns.shape[1]) > 1)
    order = max(recipe.scintillation, 1e-3) ** -2
    shape = draws, recipe.subints, len(means)
    gains = np.random.default_rng(0).gamma(order, 1 / order, shape) ** 2
    information = np.tensordot(gains.mean(1), columns @ columns.mT, 1) + prior
    return np.sqrt(np.diag(np.linalg.inv(information).mean(0))[:2])


def _line(frequencies_mhz):
    """The delay at infinite frequency, and that which the DM adds at 1 GHz."""
    return np.column_stack([np.ones(len(frequencies_mhz)), (1000 / np.array(frequencies_mhz)) ** 2])


@dataclass(frozen=True)
class Fits:
    """Each epoch's `misses` and `errors` (epochs, 2), as `_line` has them, in nanoseconds."""

    misses: np.ndarray
    errors: np.ndarray
    chi2: float = np.nan

    @property
    def scatter(self):
        return np.sqrt(np.mean(self.misses**2, 0))

    @property
    def over_error(self):
        return np.array([rms(column) for column in (self.misses / self.errors).T])


class Epochs:
    """A recipe's archives, of which the first `trained` are for training and the rest are timed."""

    def __init__(self, recipe, folder, trained=160, timed=200):
        self.recipe = replace(recipe, archives=trained + timed)
        self.files = simulate_archives(self.recipe, folder)
        self.known, self.new = self.files.archives[:trained], self.files.archives[trained:]
        self.options = DIRECT | {"polarised": recipe.polarisations > 1}

    def train(self, **options):
        options = {"par": self.files.par, "per_channel": True} | self.options | options
        return pj.train(self.known, options.pop("template", self.files.portrait), **options)

    def plain(self, template=None, archives=None):
        options = self.options | {
            "per_channel": template != self.files.template,
            "algorithm": "FDM",
        }
        toas = pj.measure(archives or self.new, template=template or self.files.portrait, **options)
        return self.narrowband(toas)

    def corrected(self, model, **options):
        return self.narrowband(pj.measure(self.new, model, **DIRECT, **options))

    def _truth(self, table):
        """Each row's epoch, how late it is in nanoseconds, and its true DM."""
        names = [str(path) for path in self.files.archives]
        epochs, recipe = np.array([names.index(name) for name in table["archive"]]), self.recipe
        lowest = dispersion_delay(1.0, pulses.frequencies_mhz(recipe)[0]) / recipe.period_s
        dms = {n: pulses.plan_archive(recipe, n)[0].delays[0] / lowest for n in set(epochs)}
        dms = np.array([dms[epoch] for epoch in epochs])
        turns = np.array(table["shift"]) - self.files.shifts[epochs, table["subint"]]
        turns -= dispersion_delay(dms, np.array(table["frequency_mhz"])) / recipe.period_s
        return epochs, 1e9 * recipe.period_s * ((turns + 0.5) % 1 - 0.5), dms

    def narrowband(self, toas):
        """A line for each epoch, through the covariance that the tim file's flags give."""
        table, tim = toas.to_table(), self.files.par.with_suffix(".tim")
        toas.write(tim)
        flags = list(map(flags_of, toa_lines(tim.read_text())))
        (epochs, late, _), misses, errors, chi2 = self._truth(table), [], [], []
        for epoch in np.unique(epochs):
            rows = np.flatnonzero(epochs == epoch)
            shared = noise_basis([flags[row] for row in rows])
            covariance = 1e6 * (np.diag(table["error_us"][rows] ** 2) + shared @ shared.T)
            line = _line(table["frequency_mhz"][rows])
            weighted = scipy.linalg.solve(covariance, line)
            inverse = np.linalg.inv(line.T @ weighted)
            misses.append(inverse @ weighted.T @ late[rows])
            errors.append(np.sqrt(np.diag(inverse)))
            left = late[rows] - line @ misses[-1]
            chi2.append(left @ np.linalg.solve(covariance, left) / (len(rows) - 2))
        return Fits(np.array(misses), np.array(errors), np.mean(chi2))

    def wideband(self, model):
        """Of scrunched epochs: the TOA at its own frequency, and the DM."""
        toas = pj.measure(self.new, model, wideband=1, dm_frame="topocentric", **DIRECT)
        table, unit = toas.to_table(), 1e9 * dispersion_delay(1.0, 1000.0)
        _, late, dms = self._truth(table)
        shared = (
            np.sum(np.array(table["jitcov_us"]) ** 2, 1) if "jitcov_us" in table.colnames else 0
        )
        errors = 1e3 * np.sqrt(np.array(table["error_us"]) ** 2 + shared)
        misses = np.column_stack([late, unit * (table["dm"] - dms)])
        return Fits(misses, np.column_stack([errors, unit * table["dm_error"]]))
