"""Make a par file's model fit for a release's TOAs, and bring it to the best fit."""

import copy
import re
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pint.models.parameter import AngleParameter

from pint_jitter.common.arrays import Array
from pint_jitter.common.words import first_few
from pint_jitter.core.gaussian.likelihood import Solution
from pint_jitter.core.shapes.fourier import TWO_PI, wrap
from pint_jitter.core.training.observations import check_connection
from pint_jitter.interop.pint.selections import jumps_of, label, selection
from pint_jitter.interop.pint.stock_model import edited
from pint_jitter.output.tim.flags import SYSTEM_FLAG
from pint_jitter.release.fits.dmx import new_bins

_DEGENERATE = 1e-6  # of a column of the design matrix; PINT's normal equations square it
_SHARP_TURNS = 0.05  # the error of a TOA that can tell
_MAX_STEPS, _SETTLED = 16, 0.02  # of Gauss and Newton's method, and its last one in sigma
_STRAIGHT = 0.004  # sigma, by which a step may miss the best fit if the model is linear
_WHOLE_STEPS = 3  # after which they are halved, since a weak parameter can swing to and fro
_POSITION = re.compile(r"([01]\d|2[0-3])([0-5]\d)([+-][0-8]\d)([0-5]\d)?")  # in a name
_NEEDLESS = 1e-3  # of a system's DM; FD terms that mimic all the rest would lose their meaning
_CHROMATIC = re.compile(r"(DM|CM)(\d*|X_\d+|WX.*)|FD.*")
_PROFILE_TERM = re.compile(r"FD\d+(JUMP\d+)?")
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
    turns += toas.table["delta_pulse_number"].value
    return wrap(turns - _centre(turns, toas.get_errors().value))


def residuals(model: Any, toas: Any) -> Array:
    values = _turns(model, toas) / float(model.F0.value)
    if toas.wideband:
        values = np.append(values, (toas.get_dms() - model.total_dm(toas)).value)
    return 1e6 * values.astype(float)


def linearise(model: Any, toas: Any) -> Linearised:
    """The columns are in order of name, since PINT's own order varies from run to run."""
    design, names, *_ = (model.wideband_designmatrix if toas.wideband else model.designmatrix)(toas)
    design = 1e6 * design[:, np.argsort(names)].astype(float)
    return Linearised(residuals(model, toas), design, sorted(names))


def _systems(toas: Any, older: int) -> dict[str, Array]:
    """The rows of each of ours, by the words that select them."""
    systems = np.array(toas[SYSTEM_FLAG])
    return {f"-{SYSTEM_FLAG} {name}": systems == name for name in dict.fromkeys(systems[older:])}


def _tim_jumps(model: Any, toas: Any) -> dict[str, Array]:
    """The same for the JUMP commands of older tim files, unless the model has those."""
    numbers, known = np.array(toas["tim_jump"]), set(map(selection, jumps_of(model)))
    rows = {f"-tim_jump {number}": numbers == number for number in sorted(set(numbers) - {""})}
    return {words: own for words, own in rows.items() if words not in known}


def _offsets(model: Any, toas: Any, older: int, fd_terms: Sequence[str]) -> list[str]:
    """Each system's template has zeros of its own. The first system's lines come last."""
    turns, errors, frequencies = (
        _turns(model, toas),
        toas.get_errors().value,
        toas.get_freqs().value,
    )
    systems = _systems(toas, older)
    moved = _tim_jumps(model, toas) | systems
    rest = ~np.any([*moved.values()], 0)
    first = rest if rest.any() else next(iter(moved.values()))
    zero, lines = _centre(turns[first], errors[first]), []
    for words, rows in moved.items():
        jump = wrap(np.array(zero - _centre(turns[rows], errors[rows]))) / float(model.F0.value)
        lines.append(f"JUMP {words} {jump + 0.0:.12g} 1")
        is_wide = np.ptp(frequencies[rows]) > _LEAST_BAND * frequencies[rows].min() > 0
        if words in systems and (toas.wideband or is_wide):
            lines.append(f"FDJUMPDM {words} 0 1")
            lines += [f"{term}JUMP {words} 0 1" for term in fd_terms if is_wide]
    return lines[::-1]


def _drifts(model: Any, toas: Any, *, red: bool, dm: bool) -> list[str]:
    """A Fourier series repeats over the span, so red noise needs a quadratic beside it."""
    wanted = {"F1": red, "DM1": dm, "DM2": dm}
    absent = [name for name in wanted if name not in model or model[name].value is None]
    absent += ["DM1"] * ("DM1" in model and bool(model.DM1.value == 0) and model.DM1.frozen)
    lines = [f"{name} 0 1" for name in absent if wanted[name]]
    if dm and {"DM1", "DM2"} <= set(absent):  # Far from the TOAs, they would be like a constant.
        lines.append(f"DMEPOCH {np.median(toas.get_mjds().value):.0f}")
    elif dm and model.DMEPOCH.value is None:
        lines.append(f"DMEPOCH {model.PEPOCH.value}")
    return lines + ["DM 0"] * ("DM" not in model or model.DM.value is None)


def _at_rest(model: Any, toas: Any, found: Linearised) -> Array:
    """The design, without the Doppler shifts in the terms that depend on frequency.

    Those are too small to measure anything by, and would hide that two such terms are the same.
    """
    design, still = found.design.copy(), copy.copy(toas)
    still.table = toas.table.copy(copy_data=False)
    still.table.replace_column("ssb_obs_vel", 0 * toas.table["ssb_obs_vel"].quantity)
    derivatives = model.delay_deriv_funcs
    for number, name in enumerate(found.names):
        if _CHROMATIC.fullmatch(name):
            slope = sum(derivative(still, name, None) for derivative in derivatives[name])
            design[: len(toas), number] = (slope * model[name].units).to_value("us")
    return design


def _freeze_degenerate(
    model: Any, toas: Any, found: Linearised, added: Container[str]
) -> list[str]:
    """Of several that the TOAs cannot tell apart, the last. It gives any that are the user's.

    We have `added` some parameters, and the jumps that have some selections.
    """
    triangle = np.asarray(np.linalg.qr(_at_rest(model, toas, found), mode="r"))

    def is_ours(name: str) -> bool:
        return name != "Offset" and (name in added or selection(model[name]) in added)

    def rank(name: str) -> tuple[int, bool, bool, bool, int, str]:
        """Templates have zeros of their own, so no term is measured by the lack of a JUMP."""
        kinds = ["Offset", "F0", "JUMP"]
        kind = next((n for n, start in enumerate(kinds) if name.startswith(start)), len(kinds))
        is_dm = name.startswith("DM") and not name.startswith("DMX")
        is_late = is_ours(name) and bool(re.match(r"DMX|FD\d+JUMP", name))
        return kind, is_ours(name), is_dm, is_late, len(name), name

    kept, frozen = np.zeros(triangle.T.shape), []
    for row, name in enumerate(sorted(found.names, key=rank)):
        column = triangle[:, found.names.index(name)]
        column = column / (np.linalg.norm(column) or 1)
        for _ in range(2):
            column = column - kept[:row] @ column @ kept[:row]
        least = _NEEDLESS if re.match(r"FD\d*JUMP", name) and is_ours(name) else _DEGENERATE
        if (size := np.linalg.norm(column)) > least:
            kept[row] = column / size
        else:
            model[name].frozen = True
            frozen += [] if is_ours(name) else [label(model[name])]
    return frozen


def with_position(model: Any) -> Any:
    """TOAs at the barycentre need none, but PINT's DM noise, tempo2 and enterprise ask for one."""
    if "RAJ" in model or "ELONG" in model:
        return model
    name = _POSITION.search(model.PSR.value or "")
    hours, minutes, degrees, arcminutes = name.groups("00") if name else ["00"] * 4
    return edited(model, [f"RAJ {hours}:{minutes}:00", f"DECJ {degrees}:{arcminutes}:00"])


def _check_connection(model: Any, toas: Any, older: int) -> None:
    sharp = toas.get_errors().to_value("s") * float(model.F0.value) < _SHARP_TURNS
    turns = _turns(model, toas)
    for things, rows in ("older TOAs", slice(older)), ("observations", slice(older, None)):
        if sharp[rows].any():
            check_connection(turns[rows][sharp[rows]], things)


def _label(model: Any, name: str) -> str:
    return name if name == "Offset" else label(model[name])


def prepare(
    model: Any, toas: Any, older: int, processes: Container[str], *, new_portrait: bool
) -> tuple[Any, Linearised, list[str]]:
    """A model with an offset and a DM for each of our systems, its linear form, and warnings.

    It gets what it needs for the `processes` of noise. FD terms were measured with the par file's
    own templates, so a `new_portrait` frees them, or beside `older` TOAs has its own.
    """
    model = copy.deepcopy(model)
    model.free_params = [*set(model.free_params).intersection(model.fittable_params)]
    idle = [jump for jump in jumps_of(model) if not len(jump.select_toa_mask(toas))]
    model.find_empty_masks(toas, freeze=True)
    model.EPHEM.value, clock = toas.ephem, toas.clock_corr_info
    model.CLOCK.value = f"TT({clock['bipm_version'] if clock['include_bipm'] else 'TAI'})"
    drifts = _drifts(model, toas, red="red" in processes, dm="dm" in processes)
    terms = [name for name in model.params if new_portrait and _PROFILE_TERM.fullmatch(name)]
    terms = [name for name in terms if model[name].value or not model[name].frozen]
    own_terms = [name for name in terms if older and "JUMP" not in name]
    bins = list(new_bins(model, toas.get_mjds().value[older:]))
    model = edited(model, [*drifts, *bins, *_offsets(model, toas, older, own_terms)])
    fixed = [model[name] for name in terms if model[name].frozen and not older]
    for term in fixed:
        term.frozen = False
    # Without an epoch in common, a portrait's own zero of DM would look like a step in the bins.
    first_bin = bins[:1] if older and new_portrait else []
    added = {line.split()[0] for line in drifts + first_bin} | {term.name for term in fixed}
    systems, at = _systems(toas, older), linearise(model, toas)
    held = _freeze_degenerate(model, toas, at, added | systems.keys())
    columns = {_label(model, name): number for number, name in enumerate(at.names)}
    _check_connection(model, toas, older)
    notes = {
        "no TOA is selected by {}": list(map(label, idle)),
        "these TOAs cannot measure {}, so the fit holds them": held,
        "the fit frees {}, since a new portrait has its own delays across the band": [
            label(term) for term in fixed if not term.frozen
        ],
    }
    ours = (jump for jump in jumps_of(model) if selection(jump) in systems)
    if unused := {label(jump) for jump in ours if jump.frozen and not jump.value}:
        model = edited(model, without=unused)
    free = sorted(["Offset", *model.free_params])  # PINT has numbered the jumps anew.
    at = Linearised(at.values, at.design[:, [columns[_label(model, name)] for name in free]], free)
    return model, at, [note.format(first_few(names)) for note, names in notes.items() if names]


def _stepped(model: Any, steps: dict[str, float]) -> Any:
    """A copy, or None if PINT does not accept it."""
    model = copy.deepcopy(model)
    try:
        _take(model, steps)
        model.validate()
    except ValueError:
        return None
    return model


def _take(model: Any, steps: dict[str, float]) -> None:
    for name, step in steps.items():
        parameter = model[name]
        # PINT would make a long double of an angle's number, and its solar wind fails on those.
        if isinstance(parameter, AngleParameter):
            parameter.quantity = parameter.quantity + step * parameter.units
        else:
            parameter.value = (parameter.value or 0) + step


def _least_linear(model: Any, toas: Any, start: Linearised, solution: Solution) -> str:
    """The parameter whose step, or error, moves the residuals furthest from a straight line."""
    steps = solution.step + np.copysign(solution.errors, solution.step)

    def departure(name: str) -> float:
        number = start.names.index(name)
        if (trial := _stepped(model, {name: steps[number]})) is None:
            return np.inf
        line = (start.values - steps[number] * start.design[:, number])[: len(toas)]
        turns = _turns(trial, toas) - 1e-6 * line * float(model.F0.value)
        return float(np.nan_to_num(np.std(wrap(turns - turns[0])), nan=np.inf))

    return max((name for name in start.names if name != "Offset"), key=departure)


def _is_settled(model: Any, names: list[str], solution: Solution, sigmas: float) -> bool:
    rounding = [np.inf if n == "Offset" else np.spacing(abs(model[n].value or 0)) for n in names]
    return bool(np.all(np.abs(solution.step) < sigmas * solution.errors + rounding))


def converge(
    model: Any,
    toas: Any,
    start: Linearised,
    solve: Callable[[Linearised], Solution],
    first: Solution,
) -> tuple[Any, Linearised, Solution, list[str]]:
    """The best fit and warnings, from the linear form at the `start` and its solution, the `first`.

    A parameter that would leave its range, or that keeps the fit from settling, is held.
    """
    trial, at, solution = copy.deepcopy(model), start, first
    for count in range(_MAX_STEPS + 1):
        if _is_settled(trial, at.names, solution, _SETTLED):
            for name, error in zip(at.names, solution.errors, strict=True):
                if name != "Offset":
                    trial[name].uncertainty = error * trial[name].units
            return trial, at, solution, []
        steps = dict(
            zip(at.names, (solution.step / (1 + (count >= _WHOLE_STEPS))).tolist(), strict=True)
        )
        del steps["Offset"]
        if (trial := _stepped(trial, steps)) is None:
            break
        at = replace(at, values=residuals(trial, toas))
        if not np.isfinite(at.values).all():
            break
        # PINT's derivatives are most of the work, and those that led straight here still hold.
        if not _is_settled(trial, at.names, solution := solve(at), _STRAIGHT):
            at = linearise(trial, toas)
            if not (np.isfinite(at.design).all() and at.design.any(0).all()):
                break
            solution = solve(at)
    model = copy.deepcopy(model)
    held = model[_least_linear(model, toas, start, first)]
    held.frozen = True
    note = f"the fit does not settle with {label(held)} free, so it holds that"
    at = linearise(model, toas)
    model, at, solution, notes = converge(model, toas, at, solve, solve(at))
    return model, at, solution, [note, *notes]
