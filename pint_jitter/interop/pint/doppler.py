"""An observatory's velocity about the barycentre, from its position in PINT's list."""

import erfa
import numpy as np
from pint.observatory import get_observatory

from pint_jitter.common.arrays import Array
from pint_jitter.interop.pint.calling import knows_site

_EARTH_SPIN = 7.292115e-5  # radians a second


def site_velocity(site: str, mjds: Array) -> tuple[Array, bool]:
    """In units of the speed of light (n, 3), and whether PINT knows the site.

    One that it does not know is put at the Earth's centre. Nothing is downloaded: leaving out
    precession and the differences between time scales costs under 1e-8.
    """
    observatory = get_observatory(site) if knows_site(site) else None
    if observatory and observatory.name == "barycenter":
        return np.zeros((len(mjds), 3)), True
    velocity = erfa.epv00(erfa.DJM0, mjds)[1]["v"] / erfa.DC
    place = observatory and observatory.earth_location_itrf()
    if place is None:
        return velocity, False
    across = complex(place.x.to_value("m"), place.y.to_value("m"))
    spin = 1j * _EARTH_SPIN * across * np.exp(1j * erfa.era00(erfa.DJM0, mjds)) / erfa.CMPS
    return velocity + np.stack([spin.real, spin.imag, 0 * mjds], 1), True
