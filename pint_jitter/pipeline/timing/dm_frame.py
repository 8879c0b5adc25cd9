"""From the DM that a moving telescope sees to the one at the barycentre."""

import re

import numpy as np

from pint_jitter.archives.archive import Archive, Labels
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.output.tim.sites import find_site

_COORDINATES = re.compile(r"([\d:.]+)([+-][\d:.]+)")
_NAME = re.compile(r"(\d{4})([+-]\d\d)(\d\d)?")
_SAME_PLACE = np.cos(np.radians(3))  # a B1950 name, cut to degrees, is up to 2 degrees off


def _direction(hours: str, degrees: str) -> Array | None:
    from astropy.coordinates import SkyCoord

    try:
        return np.asarray(SkyCoord(hours, degrees, unit=("hourangle", "deg")).cartesian.xyz)
    except ValueError:
        return None


def _pulsar_direction(labels: Labels) -> tuple[Array, list[str]]:
    """From the header or, where that is unset or all zeros, from the pulsar's name."""
    stated = named = None
    if place := _COORDINATES.fullmatch(labels.coord):
        stated = _direction(place[1], place[2])
    if name := _NAME.search(labels.name):
        named = _direction(f"{name[1][:2]}:{name[1][2:]}", f"{name[2]}:{name[3] or 0}")
    if named is None and (stated is None or stated[0] == 1):
        raise JitterError(
            "has no position, which a barycentric DM needs; set it with 'psredit -c coord=', or "
            "ask for a topocentric DM"
        )
    if named is None or (stated is not None and stated @ named > _SAME_PLACE):
        return np.asarray(stated), []
    if stated is None or stated[0] == 1:
        return named, ["its header has no position, so its name's is used for the barycentric DM"]
    return stated, ["its position is not its name's, so its barycentric DM may be wrong"]


def barycentric_factors(archive: Archive) -> tuple[Array, list[str]]:
    """What multiplies each sub-integration's DM, and any warnings.

    Approaching at v raises frequencies by v/c and shortens delays by as much, so the DM seems
    larger by v/c.
    """
    from pint_jitter.interop.pint.doppler import site_velocity

    site = find_site(archive.labels.telescope, archive.labels.backend).code
    velocities, known = site_velocity(site, archive.epochs.mjd)
    if not velocities.any():
        return np.ones(archive.nsub), []
    direction, notes = _pulsar_direction(archive.labels)
    if not known:
        notes.append(f"PINT lacks the site {site!r}, so the DM keeps a daily term of up to 1.5e-6")
    return 1 - velocities @ direction, notes
