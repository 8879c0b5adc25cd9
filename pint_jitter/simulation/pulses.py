"""Average simulated pulses into profiles with a known truth."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from pint_jitter.archives.dispersion import dispersion_delay
from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import (
    TWO_PI,
    advance,
    interleave,
    phasors,
    synthesize,
    to_profiles,
    to_spectra,
)
from pint_jitter.simulation.conditions import (
    Conditions,
    dm_change,
    draw_conditions,
    instrument,
    propagation,
    red_noise_us,
    scattering_response,
    stokes_shares,
    usual_conditions,
)
from pint_jitter.simulation.real_profile import part_spectra
from pint_jitter.simulation.recipe import Component, Recipe

# A longer sub-integration scales the departures of this many pulses, which keeps the covariance.
_MAX_DRAWN = 4096
_PHASE_STEPS = 48  # cells for each standard deviation of the phase jitter
_REACH = 6 * _PHASE_STEPS
_MIXED_DRAWS, _LEAST_DRAW = 20, 0.01  # at most, and the share of the rms for which one is made
RIPPLE_HARMONICS = 3  # interference and drifts of gain leave about as many waves in a turn


def harmonic_count(recipe: Recipe) -> int:
    """Enough harmonics to hold the narrowest component to a part in 1e12."""
    if recipe.template:
        return (recipe.bins - 1) // 2
    narrowest = min(c.sigma for c in recipe.components)
    # A position angle that turns moves the spectrum of the linear polarisation.
    swing = max(abs(c.swing_deg) / 180 / c.fwhm for c in recipe.components)
    return min(int(7.5 / (TWO_PI * narrowest) + swing) + 1, (recipe.bins - 1) // 2)


def _area(component: Component) -> float:
    return float(component.amplitude * component.sigma * np.sqrt(TWO_PI))


def component_harmonics(recipe: Recipe, component: Component) -> Array:
    """A component at rest. Each bin holds its mean over the bin, as in folded data."""
    k = np.arange(1, harmonic_count(recipe) + 1)
    envelope = _area(component) * np.exp(-((TWO_PI * k * component.sigma) ** 2) / 2)
    return advance(envelope * np.sinc(k / recipe.bins), 0.5 / recipe.bins - component.phase)


def _real_part(recipe: Recipe, component: Component, npol: int) -> Array:
    """The spectra (npol, 1 + harmonics) of a component's share of the recipe's template."""
    gaussians = tuple((each.phase, each.sigma) for each in recipe.components)
    spectra = part_spectra(recipe.template, npol, recipe.bins, gaussians)
    return component.amplitude * spectra[recipe.components.index(component)]


def smearing(component: Component, k: Array) -> Array:
    """The characteristic function of the component's phase jitter."""
    return np.exp(-((TWO_PI * k * component.jitter * component.sigma) ** 2) / 2)


def as_observed(
    recipe: Recipe, component: Component, average: Array, conditions: Conditions, relative: Array
) -> Array:
    """Spectra (..., channels, npol, 1 + harmonics) of a component, given its pulses' `average`.

    The channels are at `relative` times the centre frequency.
    """
    mixed = recipe.polarisations > 1 or conditions.boost.any() or conditions.slope.any()
    matrices = propagation(recipe, conditions, relative)[:, : recipe.polarisations]
    average = average * (relative**component.spectral_index)[:, None]
    average = average[..., None, :] * (1 + component.event * conditions.event)
    if recipe.template:
        shape = _real_part(recipe, component, 4 if mixed else 1)
        spectra = average * (matrices @ shape if mixed else shape)
    else:
        spectra = average * np.append(_area(component), component_harmonics(recipe, component))
        if mixed:
            profiles = (
                matrices @ stokes_shares(recipe, component) * to_profiles(spectra, recipe.bins)
            )
            spectra = to_spectra(profiles)[..., : spectra.shape[-1]]
    scattered = scattering_response(conditions.scattering, relative, np.arange(spectra.shape[-1]))
    return spectra * scattered[:, None]


def mean_spectra(recipe: Recipe, conditions: Conditions, relative: Array) -> Array:
    """(channels, npol, 1 + harmonics), at `relative` times the centre frequency."""
    k = np.arange(harmonic_count(recipe) + 1)
    each = [as_observed(recipe, c, smearing(c, k), conditions, relative) for c in recipe.components]
    return np.sum(each, 0)


def mean_harmonics(recipe: Recipe, conditions: Conditions | None = None) -> Array:
    """The mean profile at the centre frequency, by default in the template's conditions."""
    spectra = mean_spectra(recipe, conditions or usual_conditions(recipe), np.ones(1))
    return interleave(spectra[0, :, 1:])


def portrait(recipe: Recipe, relative: Array) -> Array:
    """The true mean profiles (channels, npol, bins), without dispersion."""
    spectra = mean_spectra(recipe, usual_conditions(recipe), relative)
    return synthesize(spectra[..., 1:], recipe.bins) + spectra[..., :1].real


def template(recipe: Recipe) -> Array:
    """The true mean profile (npol, bins) at the centre frequency."""
    return portrait(recipe, np.ones(1))[0]


def frequencies_mhz(recipe: Recipe) -> Array:
    steps = (np.arange(recipe.channels) + 0.5) / recipe.channels - 0.5
    return recipe.frequency_mhz + recipe.bandwidth_mhz * steps


def jitter_mixture(recipe: Recipe) -> Array:
    """How much (channels, draws) each channel has of some independent draws of the jitter.

    Their correlation is a Gaussian in the logarithm of the frequency, and 0 between sub-bands.
    """
    band = np.arange(recipe.channels) * recipe.jitter_bands // recipe.channels
    members = np.eye(recipe.jitter_bands)[band]
    if recipe.jitter_correlation == 1 or recipe.channels == 1:
        return members
    logs = np.log(frequencies_mhz(recipe))
    nodes, terms = (logs - logs.mean()) / np.ptp(logs), np.arange(_MIXED_DRAWS)
    # The series of exp(2 a x y), which is what exp(-a (x - y)**2) has of both x and y.
    sizes = np.sqrt(
        (-2 * np.log(recipe.jitter_correlation)) ** terms / scipy.special.factorial(terms)
    )
    smooth = (nodes[:, None] ** terms * sizes)[:, sizes / 2**terms > _LEAST_DRAW]
    smooth /= np.linalg.norm(smooth, axis=1, keepdims=True)
    return (members[..., None] * smooth[:, None]).reshape(recipe.channels, -1)


def _departures(
    recipe: Recipe, component: Component, count: int, rng: np.random.Generator
) -> Array:
    """Those of the mean of amplitude times exp(-2 pi i k phase): (count, 1 + harmonics)."""
    k = np.arange(harmonic_count(recipe) + 1)
    drawn = min(recipe.pulses, _MAX_DRAWN)
    spread = np.sqrt(np.log1p(component.modulation**2))
    amplitudes = np.exp(spread * rng.standard_normal((count, drawn)) - spread**2 / 2) / drawn
    if component.jitter:
        cells = np.rint(rng.standard_normal((count, drawn)) * _PHASE_STEPS).astype(int)
        cells = cells.clip(-_REACH, _REACH) + _REACH + (2 * _REACH + 1) * np.arange(count)[:, None]
        sums = np.bincount(cells.ravel(), amplitudes.ravel(), count * (2 * _REACH + 1))
        phases = np.arange(-_REACH, _REACH + 1) * component.jitter * component.sigma / _PHASE_STEPS
        average = sums.reshape(count, -1) @ phasors(-phases, len(k), first=0)
    else:
        average = amplitudes.sum(1, keepdims=True) * np.ones(len(k))
    return (average - smearing(component, k)) * np.sqrt(drawn / recipe.pulses)


@dataclass(frozen=True)
class Truth:
    """When one archive's sub-integrations fall, how late their pulses are, and what they met.

    `turns` counts whole periods from `start_mjd` to each epoch. `shifts` (n,) leaves out
    dispersion, and `delays` (channels,) is the dispersion delay, both in turns.
    """

    turns: Array
    shifts: Array
    delays: Array
    conditions: Conditions


def draw_profiles(recipe: Recipe, truth: Truth, rng: np.random.Generator) -> Iterator[Array]:
    """An archive's noisy profiles, in blocks (rows, channels, npol, bins)."""
    shifts = truth.shifts[:, None] + truth.delays
    relative = frequencies_mhz(recipe) / recipe.frequency_mhz
    mixture, k = jitter_mixture(recipe), np.arange(harmonic_count(recipe) + 1)
    noise, npol = template(recipe)[0].max() / recipe.snr, recipe.polarisations
    step = max(1, min(512, 2**21 // (recipe.channels * npol * recipe.bins)))
    for start in range(0, len(shifts), step):
        late = shifts[start : start + step]
        spectra = np.zeros((*late.shape, npol, 1 + harmonic_count(recipe)), complex)
        for component in recipe.components:
            drawn = _departures(recipe, component, len(late) * mixture.shape[1], rng)
            average = smearing(component, k) + mixture @ drawn.reshape(len(late), -1, len(k))
            spectra += as_observed(recipe, component, average, truth.conditions, relative)
        if recipe.scintillation:
            # A gamma variable of unit mean; an index of 1 is saturated, exponential scintillation.
            order = recipe.scintillation**-2
            spectra *= rng.gamma(order, 1 / order, late.shape)[..., None, None]
        profiles = synthesize(advance(spectra[..., 1:], -late[..., None]), recipe.bins)
        draws = noise * rng.standard_normal(profiles.shape, np.float32)
        # The system's noise passes through the same gains as the pulse.
        draws = instrument(recipe, truth.conditions, relative) @ draws if npol > 1 else draws
        if recipe.ripple:
            waves = rng.standard_normal((*late.shape, 2 * RIPPLE_HARMONICS)).view(complex)
            size = recipe.ripple * noise / np.sqrt(4 * RIPPLE_HARMONICS)
            draws[:, :, 0] += synthesize(size * waves, recipe.bins)
        yield profiles + spectra[..., :1].real + draws


def plan_archive(recipe: Recipe, index: int) -> tuple[Truth, np.random.Generator]:
    """An archive's truth and its generator, which depend on no other archive's."""
    rng = recipe.generator(index)
    cadence = round(recipe.cadence_days * 86400 / recipe.period_s)
    spacing = max(cadence, recipe.subints * recipe.pulses)
    turns = index * spacing + recipe.pulses * np.arange(recipe.subints) + recipe.pulses // 2
    turns += round(recipe.first_day * 86400 / recipe.period_s)
    days = turns * recipe.period_s / 86400
    signal = 1e-6 * recipe.signal_us * np.sin(TWO_PI * days / recipe.signal_period_days)
    fractions = turns / (recipe.archives * spacing)
    signal += 1e-6 * red_noise_us(recipe, fractions)
    offset, drift = rng.standard_normal(2) * [recipe.offset_turns, recipe.drift_turns]
    shifts = signal / recipe.period_s + offset + drift * np.linspace(-0.5, 0.5, recipe.subints)
    dm = recipe.dm + dm_change(recipe, fractions[0])
    delays = dispersion_delay(dm, frequencies_mhz(recipe)) / recipe.period_s
    return Truth(turns, shifts, delays, draw_conditions(recipe, index, days[0])), rng


@dataclass(frozen=True)
class Simulation:
    """What `simulate` returns."""

    profiles: Array
    shifts: Array
    groups: Array
    template: Array
    frequencies_mhz: Array
    mjds: Array


def simulate(recipe: Recipe) -> Simulation:
    """Simulate every archive of a recipe, as arrays.

    Parameters
    ----------
    recipe : Recipe
        The pulsar and its observations.

    Returns
    -------
    Simulation
        It has ``profiles`` (n, bins) or (n, channels, bins), their true ``shifts`` in turns with
        dispersion, each one's archive in ``groups`` and its time in ``mjds``, the ``template``
        and ``frequencies_mhz``. With four polarisations, an axis of them comes before the bins.
    """
    return simulate_some(recipe, range(recipe.archives))


def simulate_some(recipe: Recipe, archives: range) -> Simulation:
    """These `archives` may lie past the recipe's last."""
    profiles: list[Array] = []
    shifts, turns = [], []
    for index in archives:
        truth, rng = plan_archive(recipe, index)
        shifts.append(truth.shifts[:, None] + truth.delays)
        turns.append(truth.turns)
        profiles += draw_profiles(recipe, truth, rng)
    channels = slice(None) if recipe.channels > 1 else 0
    stokes = slice(None) if recipe.polarisations > 1 else 0
    return Simulation(
        np.concatenate(profiles)[:, channels, stokes],
        np.concatenate(shifts)[:, channels],
        np.repeat(archives, recipe.subints),
        template(recipe)[stokes],
        frequencies_mhz(recipe),
        recipe.start_mjd + np.concatenate(turns) * recipe.period_s / 86400,
    )
