"""The delays by which tempo2's orbits differ from PINT's."""

from typing import Any

import numpy as np
from astropy import units

from pint_jitter.common.arrays import Array
from pint_jitter.interop.tempo2 import Inclination

_RADIANS_PER_MAS = np.pi / 180 / 3600e3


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


def tempo2_less_pint(model: Any, toas: Any) -> Array:
    """In seconds. tempo2 takes every orbit after all the other delays, and ELL1 to first order."""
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
    return difference


def _position_in_orbit(orbit: Any) -> Array:
    """In semi-major axes: along the line of nodes, plus i times across it."""
    if hasattr(orbit, "Phi"):
        return np.exp(1j * orbit.Phi().to_value("rad"))
    radius = 1 - orbit.ecc().value * np.cos(orbit.E().to_value("rad"))
    return radius * np.exp(1j * (orbit.omega() + orbit.nu()).to_value("rad"))


def _drift_on_sky(model: Any, orbit: Any) -> Array:
    """By proper motion and parallax, in radians: to the east, plus i times to the north."""
    motions = ("PMELONG", "PMELAT") if "ELONG" in model else ("PMRA", "PMDEC")
    motion = complex(*(model[name].value or 0 for name in motions))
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
