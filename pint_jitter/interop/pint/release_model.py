"""Make a par file's model fit for a release's TOAs, and bring it to the best fit."""

import copy
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pint.models

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.fitting.likelihood import Solution
from pint_jitter.core.shapes.fourier import TWO_PI, wrap
from pint_jitter.output.tim.flags import SYSTEM_FLAG

_DEGENERATE = 1e-6  # of a column of the design matrix; PINT's normal equations square it
_FAR_TURNS, _MOST_FAR = 0.25, 0.2  # With no phase connection, half of the TOAs are so far off.
_SHARP_TURNS = 0.05  # the error of a TOA that can tell
_MAX_STEPS, _SETTLED = 8, 0.02  # of Gauss and Newton's method, and its last one in sigma
_POSITION = re.compile(r"([01]\d|2[0-3])([0-5]\d)([+-][0-8]\d)([0-5]\d)?")  # in a name
_LEAST_BAND = 0.01  # of the frequency, for a system to measure a DM


@dataclass(frozen=True)
class Linearised:
    """Residuals and their `design` matrix in microseconds. Wideband DMs follow, in millionths."""

    values: Array
    design: Array
    names: list[str]


def _centre(turns: Array, errors: Array) -> float:
    weights = 1 / np.maximum(errors, np.median(errors)) ** 2
    return float(np.angle(weights @ np.exp(1j * TWO_PI * turns)) / TWO_PI)


def _turns(model: Any, toas: Any) -> Array:
    turns = np.asarray(model.phase(toas, abs_phase=False).frac.value, float)
    return wrap(turns - _centre(turns, toas.get_errors().value))


def linearise(model: Any, toas: Any) -> Linearised:
    """The columns are in order of name, since PINT's own order varies from run to run."""
    values = _turns(model, toas) / float(model.F0.value)
    if toas.wideband:
        design, names, *_ = model.wideband_designmatrix(toas)
        values = np.append(values, (toas.get_dms() - model.total_dm(toas)).value)
    else:
        design, names, _ = model.designmatrix(toas)
    order = np.argsort(names)
    return Linearised(
        1e6 * values.astype(float), 1e6 * design[:, order].astype(float), sorted(names)
    )


def par_text(model: Any) -> str:
    return str(model.as_parfile(include_info=False))


def _offsets(model: Any, toas: Any) -> list[str]:
    """Each system's template has zeros of its own. The first system's lines come last."""
    systems, turns = np.array(toas[SYSTEM_FLAG]), _turns(model, toas)
    errors, frequencies = toas.get_errors().value, toas.get_freqs().value
    centres, lines = [], []
    for system in dict.fromkeys(systems):
        rows = systems == system
        centres.append(_centre(turns[rows], errors[rows]))
        jump = wrap(np.array(centres[0] - centres[-1])) / float(model.F0.value) + 0.0
        lines.append(f"JUMP -{SYSTEM_FLAG} {system} {jump:.12g} 1")
        if toas.wideband or np.ptp(frequencies[rows]) > _LEAST_BAND * frequencies[rows].min() > 0:
            lines.append(f"FDJUMPDM -{SYSTEM_FLAG} {system} 0 1")
    return lines[::-1]


def _drifts(model: Any, *, red: bool, dm: bool) -> list[str]:
    """A Fourier series repeats over the span, so red noise needs a quadratic beside it."""
    dm = dm and "DispersionDMX" not in model.components
    wanted = {"F1": red, "DM1": dm, "DM2": dm}
    absent = [name for name in wanted if name not in model or model[name].value is None]
    absent += ["DM1"] * ("DM1" in model and bool(model.DM1.value == 0) and model.DM1.frozen)
    lines = [f"{name} 0 1" for name in absent if wanted[name]]
    if dm and ("DMEPOCH" not in model or model.DMEPOCH.value is None):
        lines.append(f"DMEPOCH {model.PEPOCH.value}")
    return lines + ["DM 0"] * ("DM" not in model or model.DM.value is None)


def _is_ours(parameter: Any) -> bool:
    return bool(getattr(parameter, "key", None) == f"-{SYSTEM_FLAG}")


def _freeze_degenerate(model: Any, toas: Any, added: set[str]) -> list[str]:
    """Of several that the TOAs cannot tell apart, the last. A warning names any of the user's."""
    found = linearise(model, toas)

    def rank(name: str) -> tuple[bool, bool, bool, bool, int, str]:
        ours = name != "Offset" and (name in added or _is_ours(model[name]))
        is_dm = name.startswith("DM") and not name.startswith("DMX")
        return name != "Offset", name[:2] != "F0", ours, is_dm, len(name), name

    kept, frozen = np.zeros((len(found.names), len(found.values))), []
    for row, name in enumerate(sorted(found.names, key=rank)):
        column = found.design[:, found.names.index(name)]
        column = column / (np.linalg.norm(column) or 1)
        for _ in range(2):
            column = column - kept[:row] @ column @ kept[:row]
        if (size := np.linalg.norm(column)) > _DEGENERATE:
            kept[row] = column / size
        else:
            model[name].frozen = True
            frozen += [] if rank(name)[2] else [label(model[name])]
    return [f"these TOAs cannot measure {', '.join(frozen)}, so the fit holds them"] * bool(frozen)


def label(parameter: Any) -> str:
    """Its name, or for a JUMP or the like, what it selects."""
    if not getattr(parameter, "key", None):
        return str(parameter.name)
    values = (getattr(value, "value", value) for value in parameter.key_value)
    return " ".join([parameter.origin_name, parameter.key, *map(str, values)])


def _is_idle(words: list[str]) -> bool:
    return words[1:2] == [f"-{SYSTEM_FLAG}"] and not float(words[3]) and words[4:5] != ["1"]


def _edited(model: Any, lines: list[str]) -> Any:
    """With these lines in place of any of the same parameters, and no JUMP of ours that is 0."""
    names = {line.split()[0] for line in lines} - {"JUMP", "FDJUMPDM"} | {"PHOFF"}
    rows = (line.split() for line in par_text(model).splitlines())
    kept = (" ".join(row) for row in rows if row and row[0] not in names and not _is_idle(row))
    return pint.models.get_model(io.StringIO("\n".join([*kept, *lines])))


def with_position(model: Any) -> Any:
    """TOAs at the barycentre need none, but PINT's DM noise, tempo2 and enterprise ask for one."""
    if "RAJ" in model or "ELONG" in model:
        return model
    name = _POSITION.search(model.PSR.value or "")
    hours, minutes, degrees, arcminutes = name.groups("00") if name else ["00"] * 4
    return _edited(model, [f"RAJ {hours}:{minutes}:00", f"DECJ {degrees}:{arcminutes}:00"])


def prepare(model: Any, toas: Any, *, red: bool, dm: bool) -> tuple[Any, list[str]]:
    """A model with an offset and a DM for each system, and warnings. It changes the one given.

    It gets what it needs for `red` noise, and for that in the `dm`.
    """
    model.free_params = [name for name in model.free_params if name in model.fittable_params]
    empty = [label(model[name]) for name in model.find_empty_masks(toas, freeze=True)]
    notes = [f"no TOA is selected by {', '.join(empty)}, so the fit holds them"] * bool(empty)
    model.EPHEM.value, clock = toas.ephem, toas.clock_corr_info
    model.CLOCK.value = f"TT({clock['bipm_version'] if clock['include_bipm'] else 'TAI'})"
    drifts = _drifts(model, red=red, dm=dm)
    model = _edited(model, drifts + _offsets(model, toas))
    notes += _freeze_degenerate(model, toas, {line.split()[0] for line in drifts})
    sharp = toas.get_errors().to_value("s") * float(model.F0.value) < _SHARP_TURNS
    if (
        sharp.any()
        and (far := np.mean(np.abs(_turns(model, toas))[sharp] > _FAR_TURNS)) > _MOST_FAR
    ):
        raise JitterError(
            f"it does not phase-connect these TOAs: {far:.0%} are over a quarter of a turn off. "
            "Check it and the archives' site, and refit it to plain TOAs"
        )
    return _edited(model, []), notes


def _is_valid(model: Any, steps: dict[str, float]) -> bool:
    """Whether PINT accepts the model after these steps."""
    model = copy.deepcopy(model)
    try:
        _take(model, steps)
        model.validate()
    except ValueError:
        return False
    return True


def _take(model: Any, steps: dict[str, float]) -> None:
    for name, step in steps.items():
        model[name].value = np.longdouble(model[name].value or 0) + step


def converge(
    model: Any, toas: Any, found: Linearised, solve: Callable[[Linearised], Solution]
) -> tuple[Any, Linearised, Solution, list[str]]:
    """The best fit from a model that was `found` so, and warnings.

    A parameter that would leave its range, or that keeps the fit from settling, is held.
    """
    trial, at = copy.deepcopy(model), found
    for count in range(_MAX_STEPS + 1):
        solution = solve(at)
        steps = dict(zip(at.names, solution.step.tolist(), strict=True))
        errors = dict(zip(at.names, solution.errors, strict=True))
        del steps["Offset"]
        if all(abs(step) < _SETTLED * errors[name] for name, step in steps.items()):
            for name in steps:
                trial[name].uncertainty = errors[name] * trial[name].units
            return trial, at, solution, []
        if not count:  # The further its delays move, the less a parameter is like a line.
            reach = dict(zip(at.names, solution.step * at.design.std(0), strict=True))
            suspects = sorted(steps, key=lambda name: (name in ("F0", "F1"), -abs(reach[name])))
        if not _is_valid(trial, steps):
            suspects.sort(key=lambda name: _is_valid(trial, {name: steps[name]}))
            break
        _take(trial, steps)
        at = linearise(trial, toas)
        if not (np.isfinite(at.values).all() and np.isfinite(at.design).all()):
            break
    model = copy.deepcopy(model)
    model[suspects[0]].frozen = True
    note = f"the fit does not settle with {label(model[suspects[0]])} free, so it holds that"
    model, at, solution, notes = converge(model, toas, linearise(model, toas), solve)
    return model, at, solution, [note, *notes]
