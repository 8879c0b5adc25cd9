"""Delays of a timing model that PINT does not give by itself. All are in seconds."""

import copy
from typing import Any

import numpy as np

from pint_jitter.archives.dispersion import dispersion_delay
from pint_jitter.common.arrays import Array
from pint_jitter.interop.pint.orbits import kopeikin_delays, tempo2_orbits_less_pint
from pint_jitter.interop.pint.selections import jumps_of
from pint_jitter.interop.tempo2 import Translation

_FD_JUMPS = "FDJump", "FDJumpDM"


def _of_components(model: Any, toas: Any, *names: str) -> Array:
    parts = (model.components[name] for name in names if name in model.components)
    delays = (delay(toas, None) for part in parts for delay in part.delay_funcs_component)
    return sum((np.asarray(delay.to_value("s"), float) for delay in delays), np.zeros(len(toas)))


def has_profile_delays(model: Any) -> bool:
    has_steps = any(jump.key == "freq" for jump in jumps_of(model))
    return has_steps or "FD" in model.components or "FDJump" in model.components


def profile_delays(model: Any, toas: Any) -> Array:
    """Those across a band that are no dispersion: of FD terms, and of JUMPs."""
    delays = _of_components(model, toas, "FD", "FDJump")
    for jump in (jump for jump in jumps_of(model) if jump.prefix == "JUMP"):
        delays[jump.select_toa_mask(toas)] -= jump.value
    return delays


def _ifunc_less_pint(model: Any, toas: Any) -> Array:
    """tempo2 interpolates at the time of arrival, and PINT at that of emission."""
    table = np.array([model[f"IFUNC{n + 1}"].value for n in range(model.num_terms)], float)
    phase = model.components["IFunc"].ifunc_phase(toas, model.delay(toas))
    return phase.value / model.F0.value - np.interp(toas.get_mjds().value, *table.T)


def _tempo2_less_pint(model: Any, toas: Any) -> Array:
    """Its FDJUMPs are changes of phase at F0, which move no TOA along an orbit or a wave."""
    delays = _of_components(model, toas, *_FD_JUMPS)
    if delays.any():
        given, model = model, copy.deepcopy(model)
        for name in model.components.keys() & _FD_JUMPS:
            model.remove_component(name)
        turns = given.phase(toas, abs_phase=False) - model.phase(toas, abs_phase=False)
        delays += np.asarray(turns.frac.value / model.F0.value, float)
    delays += tempo2_orbits_less_pint(model, toas)
    return delays + _ifunc_less_pint(model, toas) if "IFunc" in model.components else delays


def further_delays(
    model: Any, par: Translation | None, toas: Any
) -> tuple[Array, dict[str, Array]]:
    """Those of tempo2's that PINT lacks, and their columns of the design matrix."""
    delays, columns = np.zeros(len(toas)), dict[str, Array]()
    if par and par.inclination:
        delays, columns = kopeikin_delays(model, toas, par.inclination)
    if par and par.is_tempo2:
        delays = delays + _tempo2_less_pint(model, toas)
    if par and par.dm_offsets:
        dms = np.interp(toas.get_mjds().value, *np.transpose(par.dm_offsets))
        delays = delays + dispersion_delay(dms, model.barycentric_radio_freq(toas).value)
    return delays, columns
