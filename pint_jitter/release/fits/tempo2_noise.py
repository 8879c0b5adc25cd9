"""A release's noise in tempo2, with ECORR, EQUAD and JUMP SCALED for the shared errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from pint_jitter.archives.epochs import DAY
from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.likelihood import Solution, TimingResiduals, WhiteTerm
from pint_jitter.interop.noise_lines import DM_AMPLITUDE
from pint_jitter.output.tim.flags import LEVEL_FLAG, MODEL_FLAG, SYSTEM_FLAG
from pint_jitter.release.fits import array_noise, scaled_jumps
from pint_jitter.release.fits.fitted_set import FittedSet
from pint_jitter.release.fits.noise import members_of
from pint_jitter.release.fits.stand_ins import Line, Sizes, equad_line, size_lines

_MOST_ECORRS = 50  # tempo2's MAX_TNECORR
_MOST_FITTED = 10000  # tempo2's MAX_FIT, which counts each epoch of an ECORR
_NO_ROOM = (
    "tempo2 has no room for so many ECORRs or their epochs, so EQUADs stand in, which overstate "
    "the errors of the DM"
)
_EPOCH_SECONDS = 1.0  # either side of a TOA, within which its ECORR joins all others
_UNREAD = 1e30  # the variance of a wideband DM, which tempo2 does not read


@dataclass(frozen=True)
class Tempo2Noise:
    """The `lines` of its par file, and the covariance that they give the `data`.

    JUMP SCALED takes the `scaled` columns (TOAs, k) as flags.
    """

    lines: list[str]
    data: TimingResiduals
    scaled: Array
    losses: list[str]


def _epochs(fit: FittedSet) -> Array:
    """As tempo2 labels them, by their first TOA: all that are near it once they are dedispersed."""
    seconds = fit.sampling.seconds
    if fit.toas.observatories != {"barycenter"}:
        seconds = DAY * np.asarray(fit.model.get_barycentric_toas(fit.toas).value, float)
    order, firsts = np.argsort(seconds), np.full(len(seconds), -1)
    ends = np.searchsorted(seconds[order], seconds[:, None] + [-_EPOCH_SECONDS, _EPOCH_SECONDS])
    for row in range(len(seconds)):
        if firsts[row] < 0:
            near = order[ends[row, 0] : ends[row, 1]]
            firsts[near[firsts[near] < 0]] = row
    return firsts


def _ecorr(fit: FittedSet, firsts: Array, start: str, rows: Array) -> Line:
    numbers = np.cumsum(rows & (firsts == np.arange(len(rows))))
    members = members_of(np.where(rows[firsts], numbers[firsts] - 1, -1), fit.sampling.rows)
    return Line(start, rows, WhiteTerm(np.zeros(fit.sampling.rows), members))


def _ecorrs(fit: FittedSet, firsts: Array) -> list[Line]:
    """tempo2 gives a TOA the first that selects it, so each system's own comes last."""
    selections, rest = fit.selections(LEVEL_FLAG), fit.flag(LEVEL_FLAG) == ""
    joined = {noise.system for noise in fit.white if noise.ecorr_us}
    for name, rows in fit.selections(SYSTEM_FLAG).items():
        if joined & {name.split()[1], fit.sampling.at_once[rows][0]}:
            selections[name] = rest & rows
    lines = (_ecorr(fit, firsts, f"ECORR {name}", rows) for name, rows in selections.items())
    return [line for line in lines if line.term.members.nnz]


def _older_ecorrs(fit: FittedSet, firsts: Array) -> tuple[list[Line], list[float]]:
    """And their variances."""
    given = [line for line in fit.array.for_pint if line.name == "ECORR"]
    rows = (array_noise.selected(fit.array, fit.sampling, line) for line in given)
    return [_ecorr(fit, firsts, "", own) for own in rows], [line.value() ** 2 for line in given]


def _has_room(fit: FittedSet, ecorrs: list[Line]) -> bool:
    fitted = len(fit.names) + len(fit.solution.red) + scaled_jumps.MOST
    epochs = sum(line.term.members.shape[1] for line in ecorrs)
    return len(ecorrs) <= _MOST_ECORRS and fitted + epochs < _MOST_FITTED


def _white_lines(fit: FittedSet, variances: dict[str, float]) -> Iterator[str]:
    variances = dict(variances)
    for noise in fit.white:
        if noise.efac != 1:
            yield f"T2EFAC -{SYSTEM_FLAG} {noise.system} {noise.efac}"
        start = f"T2EQUAD -{SYSTEM_FLAG} {noise.system}"
        variances[start] = variances.get(start, 0) + noise.equad_us**2
    yield from (f"{start} {size**0.5:.4g}" for start, size in variances.items() if size > 0)


def _red_lines(fit: FittedSet) -> Iterator[str]:
    for law in fit.red:
        stem, change = ("TNDM", DM_AMPLITUDE) if law.kind == "dm" else ("TNRed", 0)
        yield from (f"{stem}Amp {law.log10_amplitude + change:.3f}", f"{stem}Gam {law.index}")
        yield f"{stem}C {law.harmonics}"
    if fit.processes:  # Otherwise it moves the red noise's quadratic into the spin, unlike PINT.
        yield "TNsubtractPoly 0"


def _without_scaled(fit: FittedSet, solution: Solution) -> Sizes:
    """EQUADs for the released tim file, which lacks the flags of JUMP SCALED.

    They select by a flag that tempo2's own file lacks. No EFAC multiplies them, since that comes
    earlier in a line.
    """
    data = replace(solution.data, common=solution.data.common[:, :0])
    models = fit.selections(MODEL_FLAG).items()
    return size_lines(
        fit, data, [], [equad_line(fit, f"T2EQUAD {n}", rows, 1.0) for n, rows in models]
    )


def in_tempo2(fit: FittedSet, spare_flags: int) -> Tempo2Noise:
    room = scaled_jumps.room_for(fit, spare_flags)
    couplings = scaled_jumps.couplings(fit, 2 * room // 3)
    variances = fit.solution.data.variances.copy()
    variances[: fit.array.older] = fit.in_stock_programs.variances[: fit.array.older]
    variances[len(fit.toas) :] = _UNREAD
    none = scipy.sparse.csr_array((fit.sampling.rows, 0))
    base = replace(fit.stated, variances=variances, blocks=none, common=couplings)
    firsts = _epochs(fit)
    older, older_variances = _older_ecorrs(fit, firsts)
    base = base.with_white([line.term for line in older], older_variances)
    systems = fit.selections(SYSTEM_FLAG).items()
    equads = [equad_line(fit, f"T2EQUAD {name}", rows, fit.efacs) for name, rows in systems]
    has_room = _has_room(fit, older + (ecorrs := _ecorrs(fit, firsts)))
    levels, others = (ecorrs, equads) if has_room else (equads, [])
    is_corrected = bool(fit.selections(MODEL_FLAG))
    lacking = (
        partial(scaled_jumps.shortfall, fit, room - couplings.shape[1]) if is_corrected else None
    )
    sizes = size_lines(fit, base, levels, others * is_corrected, shortfall=lacking)
    scaled, white = scaled_jumps.with_unit_prior(fit, sizes.solution), sizes.white
    if scaled.size:
        white |= _without_scaled(fit, sizes.solution).white
    lines = [*_white_lines(fit, white), *_red_lines(fit)]
    return Tempo2Noise(lines, sizes.solution.data, scaled, [_NO_ROOM] * (not has_room))
