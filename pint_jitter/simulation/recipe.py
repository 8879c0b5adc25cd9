"""Recipes: what to simulate, as a small TOML file."""

import difflib
import math
import os
import re
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from pint_jitter.common.errors import JitterError, naming_file
from pint_jitter.common.textfile import expand_home, parse_toml, read_text
from pint_jitter.simulation.real_profile import equal_parts, template_npol

_RECEIVER = "Simulated"


def _number(default: Any, low: float, high: float) -> Any:
    return field(default=default, metadata={"range": (low, high)})


def _check_ranges(record: Any) -> None:
    for item in fields(record):
        if "range" not in item.metadata:
            continue
        value, (low, high) = getattr(record, item.name), item.metadata["range"]
        kinds = (int,) if item.type is int else (int, float)
        if isinstance(value, bool) or not isinstance(value, kinds) or not low <= value <= high:
            kind = f"{'whole ' * (item.type is int)}number from {low:g} to {high:g}"
            raise JitterError(f"{item.name} must be a {kind}, not {value!r:.40}")


@dataclass(frozen=True, kw_only=True)
class Component:
    """A Gaussian whose amplitude and phase change from pulse to pulse.

    Parameters
    ----------
    phase, fwhm : float
        Its centre and its full width at half maximum, in turns.
    amplitude : float, optional
        Its mean height.
    modulation : float, optional
        The rms of its log-normal amplitude, over the mean.
    jitter : float, optional
        The rms of its phase, over its standard deviation.
    spectral_index : float, optional
        Its amplitude goes as this power of the frequency.
    linear, circular : float, optional
        The fractions of it that are polarised.
    angle_deg, swing_deg : float, optional
        The position angle at its centre, and how far that turns over one `fwhm`.
    event : float, optional
        The fraction by which its amplitude jumps in the recipe's profile event.
    """

    phase: float = _number(MISSING, -1, 2)
    fwhm: float = _number(MISSING, 1e-4, 0.5)
    amplitude: float = _number(1.0, 1e-9, 1e9)
    modulation: float = _number(1.0, 0, 10)
    jitter: float = _number(0.0, 0, 10)
    spectral_index: float = _number(0.0, -10, 10)
    linear: float = _number(0.0, 0, 1)
    circular: float = _number(0.0, -1, 1)
    angle_deg: float = _number(0.0, -360, 360)
    swing_deg: float = _number(0.0, -360, 360)
    event: float = _number(0.0, -1, 100)

    def __post_init__(self) -> None:
        _check_ranges(self)
        if round(math.hypot(self.linear, self.circular), 9) > 1:
            raise JitterError("linear and circular, added in quadrature, cannot exceed 1")

    @property
    def sigma(self) -> float:
        """The standard deviation, in turns."""
        return self.fwhm / math.sqrt(8 * math.log(2))


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A pulsar and how it is observed.

    Parameters
    ----------
    components : tuple of Component
        The pulse.
    template : str, optional
        The file of a real template, which the components then divide between them.

    Notes
    -----
    The other arguments are the keys of a recipe file, which :doc:`/simulation` describes.
    """

    components: tuple[Component, ...] = ()
    template: str = ""
    name: str = "J0000+0000"
    site: str = "@"
    period_s: float = _number(0.005, 1e-4, 1e3)
    pulses: int = _number(1000, 1, 1e9)
    snr: float = _number(1000.0, 1e-3, 1e9)
    bins: int = _number(2048, 16, 2**16)
    subints: int = _number(512, 1, 1e7)
    archives: int = _number(1, 1, 1e6)
    start_mjd: int = _number(58000, 40000, 99000)
    cadence_days: float = _number(14.0, 0, 1e4)
    polarisations: int = _number(1, 1, 4)
    channels: int = _number(1, 1, 2**14)
    frequency_mhz: float = _number(1400.0, 1, 1e6)
    bandwidth_mhz: float = _number(400.0, 1e-6, 1e6)
    dm: float = _number(0.0, 0, 1e4)
    jitter_bands: int = _number(1, 1, 2**14)
    jitter_correlation: float = _number(1.0, 1e-3, 1)
    ripple: float = _number(0.0, 0, 100)
    scintillation: float = _number(0.0, 0, 10)
    offset_turns: float = _number(0.0, 0, 1)
    drift_turns: float = _number(0.0, 0, 1)
    signal_us: float = _number(0.0, 0, 1e9)
    signal_period_days: float = _number(200.0, 1e-9, 1e6)
    red_us: float = _number(0.0, 0, 1e9)
    red_index: float = _number(13 / 3, 0, 10)
    dm_variation: float = _number(0.0, 0, 100)
    calibration_error: float = _number(0.0, 0, 0.3)
    calibration_slope: float = _number(0.0, 0, 0.3)
    faraday_rad: float = _number(0.0, 0, 100)
    rotation_error: float = _number(0.0, 0, 10)
    differential_gain: float = _number(0.0, -1, 1)
    differential_phase_rad: float = _number(0.0, 0, 100)
    rm: float = _number(0.0, -1e6, 1e6)
    scattering_turns: float = _number(0.0, 0, 1)
    scattering_variation: float = _number(0.0, 0, 10)
    event_day: float = _number(0.0, -1e6, 1e6)
    event_decay_days: float = _number(100.0, 1e-3, 1e9)
    seed: int = _number(0, 0, 2**63)
    receiver: str = _RECEIVER
    first_day: float = _number(0.0, 0, 1e5)

    def __post_init__(self) -> None:
        _check_ranges(self)
        if not isinstance(self.template, str):
            raise JitterError(f"template must be the name of a file, not {self.template!r}")
        if self.template and not self.components:
            parts = equal_parts(self.template, self.bins)
            found = tuple(Component(phase=phase, fwhm=fwhm, jitter=0.3) for phase, fwhm in parts)
            object.__setattr__(self, "components", found)
        if not self.components:
            raise JitterError("a recipe needs a template or at least one [[component]]")
        if self.template and any(c.linear or c.circular for c in self.components):
            raise JitterError("a template has its own polarisation; remove linear and circular")
        if not isinstance(self.name, str) or not re.fullmatch(r"\w[\w+.-]{0,39}", self.name, re.A):
            wanted = "a pulsar's name, such as J0437-4715"
            raise JitterError(f"name must be {wanted}, not {self.name!r}")
        if not isinstance(self.site, str) or not re.fullmatch(r"[\w@-]{1,40}", self.site, re.A):
            raise JitterError(f"site must be a telescope's name or @, not {self.site!r}")
        if not isinstance(self.receiver, str) or not re.fullmatch(
            r"[\w.-]{1,40}", self.receiver, re.A
        ):
            raise JitterError(f"receiver must be one word, not {self.receiver!r}")
        if self.bandwidth_mhz >= 2 * self.frequency_mhz:
            raise JitterError("bandwidth_mhz must be less than twice frequency_mhz")
        if self.polarisations not in (1, 4):
            raise JitterError(f"polarisations must be 1 or 4, not {self.polarisations}")
        if self.jitter_bands > self.channels:
            raise JitterError("jitter_bands cannot exceed channels")
        for key in ("calibration_error", "calibration_slope"):
            if getattr(self, key) and self.polarisations == 1 and not self.is_polarised:
                raise JitterError(f"{key} needs a component that has linear or circular")
        if self.scattering_variation and not self.scattering_turns:
            raise JitterError("scattering_variation is a fraction of scattering_turns, which is 0")
        if self.channels * self.bins > 2**26:
            raise JitterError(f"channels times bins cannot exceed {2**26}")

    def generator(self, *stream: int) -> np.random.Generator:
        """The random numbers of an archive, which differ from one receiver to another."""
        own = () if self.receiver == _RECEIVER else (0, *self.receiver.encode())
        return np.random.default_rng([self.seed, *stream, *own])

    @property
    def is_polarised(self) -> bool:
        """Whether any component is, or the template."""
        if self.template:
            return template_npol(self.template) > 1
        return any(c.linear or c.circular for c in self.components)


def in_intensity(recipe: Recipe) -> Recipe:
    """The same observations without Q, U and V. A boost only rescales an unpolarised pulse."""
    if not recipe.is_polarised:
        recipe = replace(recipe, calibration_error=0.0, calibration_slope=0.0)
    return replace(recipe, polarisations=1)


def in_stokes(recipe: Recipe) -> Recipe | None:
    """The same with all four, if there is any reason to try them."""
    wanted = recipe.is_polarised or recipe.polarisations > 1
    return replace(recipe, polarisations=4) if wanted else None


def _build(kind: Any, values: Any, **more: Any) -> Any:
    known = {f.name: f for f in fields(kind) if f.name not in more}
    if not isinstance(values, dict):
        raise JitterError("each component must be a [[component]] table")
    for key in values:
        if key not in known:
            close = difflib.get_close_matches(key, [*known, "component"], 1)
            hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
            raise JitterError(f"unknown key {key!r}; {hint}")
    for key, item in known.items():
        if item.default is MISSING and key not in values:
            raise JitterError(f"a component needs a {key}")
    whole = {
        key: int(value)
        for key, value in values.items()
        if known[key].type is int and isinstance(value, float) and value.is_integer()
    }
    return kind(**values | whole, **more)


def load_recipe(path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Recipe:
    """Read a recipe.

    Parameters
    ----------
    path : path-like
        A TOML file.
    changes : mapping, optional
        Values that replace its top-level ones.

    Returns
    -------
    Recipe
        The recipe, with every value checked.
    """
    text = read_text(path, limit=2**20)
    with naming_file(path):
        values = parse_toml(text)
        if (name := values.get("template")) and isinstance(name, str):
            values["template"] = str(Path(path).parent / expand_home(name))
        values |= dict(changes or {})
        tables = values.pop("component", [])
        if not isinstance(tables, list):
            raise JitterError("write each component as [[component]], with double brackets")
        return _build(Recipe, values, components=tuple(_build(Component, t) for t in tables))
