"""The delays by which tempo2's orbits differ from PINT's, and how to carry them across."""

from typing import Any

import numpy as np
from astropy import units

from pint_jitter.archives.epochs import DAY
from pint_jitter.common.arrays import Array
from pint_jitter.interop.tempo2 import Inclination

_RADIANS_PER_MAS = np.pi / 180 / 3600e3
_YEAR_SECONDS = 365.25 * DAY


def _beyond_first_order(orbit: Any) -> Array:
    """What PINT's higher powers of the eccentricity add to an ELL1 orbit's Roemer delay."""
    phase = orbit.Phi().to_value("rad")
    size = orbit.a1().to_value("lsec")
    wobble = orbit.eps2().value * np.sin(2 * phase) - orbit.eps1().value * np.cos(2 * phase)
    roemer = size * (np.sin(phase) + wobble / 2)
    rate = orbit.nhat().to_value("1/s")
    speed = rate * size * np.cos(phase)
    inverse = roemer * (1 - speed + speed**2 - rate**2 * roemer * size * np.sin(phase) / 2)
    return orbit.delayI().to_value("s") - inverse


def _decay_in_advance(orbit: Any) -> Array:
    """What PINT adds by letting PBDOT change the advance of periastron in each orbit."""
    shrinking = (1 - orbit.PB / orbit.pb()).decompose().value
    angle = shrinking * (orbit.k * orbit.nu()).to_value("rad")
    return angle * orbit.a1().to_value("lsec") * _position_in_orbit(orbit).real


def tempo2_orbits_less_pint(model: Any, toas: Any) -> Array:
    """In seconds. tempo2 takes an orbit after all the other delays, and ELL1 to first order."""
    names = [name for name in model.components if name.startswith("Binary")]
    difference = np.zeros(len(toas))
    if not names:
        return difference
    in_turn = [model.delay(toas, name) - model.delay(toas, name, False) for name in names]
    others = model.delay(toas) - sum(in_turn)
    for name, pints in zip(names, in_turn, strict=True):
        binary = model.components[name]
        difference += (binary.binarymodel_delay(toas, others) - pints).to_value("s")
        if binary.binary_model_name in ("ELL1", "ELL1H"):
            difference -= _beyond_first_order(binary.binary_instance)
        if binary.binary_model_name in ("DD", "DDS", "DDH", "DDK") and "PB" in binary.params:
            difference -= _decay_in_advance(binary.binary_instance)
    return difference


def _position_in_orbit(orbit: Any) -> Array:
    """In semi-major axes: along the line of nodes, plus i times across it."""
    if hasattr(orbit, "Phi"):
        return np.exp(1j * orbit.Phi().to_value("rad"))
    radius = 1 - orbit.ecc().value * np.cos(orbit.E().to_value("rad"))
    return radius * np.exp(1j * (orbit.omega() + orbit.nu()).to_value("rad"))


def _proper_motion(model: Any) -> complex:
    """In milliarcseconds a year: to the east, plus i times to the north."""
    motions = ("PMELONG", "PMELAT") if "ELONG" in model else ("PMRA", "PMDEC")
    return complex(*(model[name].value or 0 for name in motions))


def _drift_on_sky(model: Any, orbit: Any) -> Array:
    """By proper motion and parallax, in radians."""
    motion = _proper_motion(model)
    pulsar = units.Quantity(orbit.psr_pos).value
    east = np.cross([0, 0, 1], pulsar)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    earth = np.vecdot(orbit.obs_pos.to_value("AU"), east + 1j * np.cross(pulsar, east))
    return _RADIANS_PER_MAS * (motion * orbit.tt0.to_value("yr") - (model.PX.value or 0) * earth)


def kopeikin_delays(model: Any, toas: Any, angles: Inclination) -> tuple[Array, dict[str, Array]]:
    """In seconds, with the derivatives by whichever of KIN and KOM are free.

    These are the secular and annual-orbital terms of Edwards, Hobbs and Manchester (2006).
    """
    binary = model.get_components_by_category()["pulsar_system"][0]
    binary.update_binary_object(toas)
    orbit = binary.binary_instance
    position = _position_in_orbit(orbit) * orbit.a1().to_value("lsec")
    drift = _drift_on_sky(model, orbit) * np.exp(1j * angles.kom)
    sine, cosine = np.sin(angles.kin), np.cos(angles.kin)
    turning, tilting = drift.imag * position.real, drift.real * position.imag
    slopes = {
        "KIN": -(turning * cosine + tilting) / sine**2,
        "KOM": (drift.real * position.real - drift.imag * position.imag * cosine) / sine,
    }
    free = {name: slopes[name] for name, free in zip(slopes, angles.free, strict=True) if free}
    return (turning + tilting * cosine) / sine, free


def _add(parameter: Any, change: float) -> None:
    parameter.value = (parameter.value or 0) + change


def add_secular_terms(model: Any, angles: Inclination) -> tuple[str, str]:
    """Proper motion tilts and turns an orbit steadily. Gives the two parameters that take that."""
    drift = _RADIANS_PER_MAS * _proper_motion(model) * np.exp(1j * angles.kom) / _YEAR_SECONDS
    _add(model.A1DOT, model.A1.value * drift.real / np.tan(angles.kin))
    model.A1DOT.frozen &= not angles.free[1]
    turns_per_second = drift.imag / np.sin(angles.kin) / (2 * np.pi)
    if "TASC" not in model.params:
        _add(model.OMDOT, 360 * _YEAR_SECONDS * turns_per_second)
        return "A1DOT", "OMDOT"
    if "FB0" in model.params and model.FB0.value:
        _add(model.FB0, turns_per_second)
        return "A1DOT", "FB0"
    _add(model.PB, -DAY * turns_per_second * model.PB.value**2)
    return "A1DOT", "PB"


def has_stigma(model: Any) -> bool:
    return "BinaryELL1H" in model.components and bool(model.STIGMA.value)


def absorb_shapiro(model: Any, sign: int) -> None:
    """tempo2 leaves the first two harmonics of that orbit's Shapiro delay in A1 and EPS1.

    A `sign` of 1 puts them there, and -1 takes them out again (Freire and Wex 2010).
    """
    size, stigma = model.A1.value, model.STIGMA.value
    first = sign * 4 * model.H3.value / stigma**2
    model.A1.value = size + first
    model.EPS1.value = (size * model.EPS1.value + first * stigma) / (size + first)
    model.EPS2.value = size * model.EPS2.value / (size + first)
