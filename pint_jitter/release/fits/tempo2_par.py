"""A release's par file for tempo2, which says at its top what it lacks."""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.words import first_few
from pint_jitter.core.shapes.fourier import TWO_PI, wrap
from pint_jitter.interop.noise_lines import tempo2_lacks
from pint_jitter.interop.pint.calling import through_pint
from pint_jitter.interop.pint.orbits import absorb_shapiro, has_stigma
from pint_jitter.interop.pint.stock_model import comments, par_text
from pint_jitter.interop.pint.timing_model import TimingModel, tempo2_phases
from pint_jitter.interop.tempo2 import OPEN_END_MHZ
from pint_jitter.output.tim.flags import LEVEL_FLAG, SYSTEM_FLAG
from pint_jitter.release.fits import scaled_jumps
from pint_jitter.release.fits.fitted_set import FittedSet
from pint_jitter.release.fits.stand_ins import compared
from pint_jitter.release.fits.tempo2_noise import Tempo2Noise, in_tempo2
from pint_jitter.release.fits.tempo2_tim import MODE, for_tempo2_alone, is_too_much, spare_flags
from pint_jitter.release.summary import OLDER, InProgram

# What PINT assumes, where tempo2 would assume something else.
_ASSUMED = {"EPHVER": "5", "TIMEEPH": "FB90", "NE_SW": "0", "CORRECT_TROPOSPHERE": "N"}
_ASSUMED |= {"DM_SERIES": "TAYLOR", "PLANET_SHAPIRO": "N"}
_NAMES = {"NHARMS": "NHARM", "VARSIGMA": "STIG", "STIGMA": "STIG"}
# The names that tempo2 2025.02 reads and obeys as PINT does, with as many of each as it holds.
_KNOWN = re.compile(
    r"""PSR[JB]?|EPHEM|CLK|UNITS|TIMEEPH|T2CMETHOD|DILATEFREQ|MODE|START|FINISH|NTOA|TRES|ECL
    |TZR(MJD|SITE|FRQ)|(P|POS|DM|WAVE)EPOCH|RAJ?|DECJ?|(PM)?(ELONG|ELAT|LAMBDA|BETA)|PM(RA|DEC)|PX
    |F(\d|1[0-2])|DM[1-8]?|DMX(R[12])?_0([0-4]\d\d|50\d|51[0-2])|FD[1-9]|NE_SW|SOLARN0|NE1AU
    |CORRECT_TROPOSPHERE|PLANET_SHAPIRO|JUMP|FDJUMP(\d+|DM|_SCALE)
    |GL(EP|PH|F[012]|F0D|TD)_([1-3]?\d|40)|WAVE(_OM|\d+)|SIFUNC|IFUNC\d{1,3}
    |BINARY|(PB|A1|T0|TASC|ECC|OM|EPS[12])(_2)?|E|FB\d|FB1\d|(PB|A1|X|E|OM|XPB|XOM|EPS[12])DOT
    |GAMMA|M2|SINI|KIN|KOM|SHAPMAX|MTOT|H[34]|STIG|NHARM""",
    re.VERBOSE,
)
# Lines that are PINT's alone, and terms at a fixed zero, which would choose tempo2's kind of orbit.
_NO_EFFECT = re.compile(
    r"""\#.*|(BINARY2|DMDATA|DMRES|DMX|SWP|SWEPOCH|K96|CHI2R?|TNCHROMIDX|EXPDIP(EPS|FREF))\ .*
    |(\w+DOT2?|[AB]0|GAMMA|DR|DTH|NE_SW1|LNEDOT)(_2)?\ 0(\.0)?""",
    re.VERBOSE,
)
# PINT's forms of terms that the given par file has in tempo2's, and those.
_TRANSLATED = re.compile(r"(EXPDIP|EXP(EP|PH|TAU|INDEX)_|CHROMGAUSS).*")
_ORIGINAL = re.compile(r"(?mi)^[ \t]*((?:GAUS|EXP(?:EP|PH|TAU|INDEX)_).*)")
_WITH_CAPITALS = re.compile(r"\s(-[^\sA-Z]*[A-Z]\S*)")  # a flag
_SAME_NS = 5.0  # The programs' own clocks and delays add a few more, and all must be within 10.
_YEAR_DAYS = 365.25
_USUAL_TOAS = 20000  # tempo2's MAX_OBSN_VAL
_BARYCENTRE_DM = 1e-12  # tempo2's unit of DM there, where it takes megahertz for hertz
_TOO_MANY_FLAGS = "tempo2 stops at lines with so many flags, so give it the file ending .tempo2.tim"
_ADVICE = (
    "give tempo2 the file ending .tempo2.tim, which has the flags for any JUMP SCALED",
    f"{MODE} is a weighted fit whose errors are not multiplied by the root of the reduced "
    "chi-squared. tempo2 leaves that line out of a par file that it writes",
)
_AT_BARYCENTRE = (
    "tempo2 does not dedisperse TOAs at the barycentre, so FDJUMPDMs carry the DM in units of "
    "1e12, the residuals keep its variation, and the fitted DM terms and FD polynomial mean nothing"
)


def _has(model: Any, name: str) -> bool:
    return name in model and bool(model[name].value)


def _waves(model: Any) -> list[str]:
    """One sinusoid can be tempo2's WAVE1, which is a phase where PINT's is a delay."""
    numbers = [name[7:] for name in model.params if name.startswith("WXFREQ_")]
    if len(numbers) != 1 or "WAVE_OM" in model:
        return []
    frequency, sine, cosine = (model[f"WX{part}_{numbers[0]}"] for part in ("FREQ", "SIN", "COS"))
    return [
        f"WAVEEPOCH {model.WXEPOCH.value}",
        f"WAVE_OM {TWO_PI * frequency.value} {int(not sine.frozen)}",
        f"WAVE1 {-sine.value} {-cosine.value}",
    ]


def _annual_dm(model: Any) -> list[str]:
    """One sinusoid of a year in the DM, which tempo2 counts from DMEPOCH."""
    frequencies = [model[name].value for name in model.params if name.startswith("DMWXFREQ_")]
    if len(frequencies) != 1 or not np.isclose(frequencies[0], 1 / _YEAR_DAYS):
        return []
    sine, cosine = (model[f"DMWX{part}_0001"] for part in ("SIN", "COS"))
    days = float((model.DMEPOCH.value or model.PEPOCH.value) - model.DMWXEPOCH.value)
    wave = complex(cosine.value, -sine.value) * np.exp(1j * TWO_PI * days / _YEAR_DAYS)
    return [
        f"DM_S1YR {-wave.imag} {int(not sine.frozen)}",
        f"DM_C1YR {wave.real} {int(not cosine.frozen)}",
    ]


def _jump_in_dialect(words: list[str], spellings: Mapping[str, str]) -> list[str]:
    """tempo2 may fit one that has no fit flag, and its TEL selects every other telescope."""
    name, key, *rest = words
    count = 2 if key in ("mjd", "freq") else 1
    selection, value, fit = rest[:count], Decimal(rest[count]), rest[count + 1 :] or ["0"]
    if key == "freq":
        selection[1] = str(Decimal(selection[1]) + OPEN_END_MHZ)
    name = re.sub(r"FD(\d+)JUMP", r"FDJUMP\1", name)
    key = spellings.get(key, key) if key.startswith("-") else key.upper()
    return [name, key, *selection, str(-value if key == "TEL" else value), *fit]


def _in_dialect(words: list[str], model: Any) -> list[str]:
    """One line's."""
    name, value, *rest = words
    if name in ("KIN", "KOM"):  # from Damour and Taylor's convention to the IAU's
        value = str((180 if name == "KIN" else 90) - model[name].value)
    if name in ("EPS1DOT", "EPS2DOT"):
        value, rest = f"{1e-12 * model[name].value}", rest[:1]
    if name == "FDJUMPLOG":
        name, value = "FDJUMP_SCALE", "LOG" if model.FDJUMPLOG.value else "LINEAR"
    if name == "BINARY" and (value == "DDK" or model.BINARY2.value or _has(model, "H4")):
        value = "T2" + "\nSINI KIN" * (value == "DDK")
    if words == ["BINARY", "BT"] and _has(model, "FB0"):
        value = "BTX"
    if "IFUNC" in name:
        value, rest = value.removesuffix(".0"), [*rest, "0"]
    return [_NAMES.get(name, name), "DE421" if words == ["EPHEM", "builtin"] else value, *rest]


def _model_lines(
    model: Any, original: str, spellings: Mapping[str, str]
) -> tuple[list[str], list[str]]:
    """And the parameters that tempo2 lacks. It minds the `spellings` of flags in capitals."""
    model = copy.deepcopy(model)
    if "ECL" in model and model.ECL.value != "IERS2003":
        model = model.as_ECL(ecl="IERS2003")
    if has_stigma(model):
        absorb_shapiro(model, 1)
    kept = _ORIGINAL.findall(original)
    waves, annual = _waves(model), _annual_dm(model)
    lines = [f"{name} {value}" for name, value in _ASSUMED.items()]
    lacking = ["SWM"] * _has(model, "SWM")  # which PINT leaves out without a word
    for words in map(str.split, par_text(model, "tempo2").splitlines()):
        name = words[0]
        replaced = (waves and name.startswith("WX")) or (kept and _TRANSLATED.fullmatch(name))
        if replaced or (annual and name.startswith("DMWX")):
            continue
        if _NO_EFFECT.fullmatch(" ".join(words)):
            continue
        is_jump = "JUMP" in name and name != "FDJUMPLOG"
        words = _jump_in_dialect(words, spellings) if is_jump else _in_dialect(words, model)
        if not _KNOWN.fullmatch(words[0]) or (name.startswith("FD") and words[1] == "TEL"):
            lacking.append(name)
            continue
        lines = [line for line in lines if name not in _ASSUMED or line.split()[0] != name]
        lines.append(" ".join(words))
    return lines + kept + waves + annual, list(dict.fromkeys(lacking))


def _at_barycentre(lines: list[str], fit: FittedSet) -> Iterator[str]:
    """There, tempo2 fits the other terms of the DM but applies only an FDJUMPDM."""
    model, rows = fit.model, [line.split() for line in lines]
    offsets = {row[2]: row[3:5] for row in rows if row[:2] == ["FDJUMPDM", f"-{SYSTEM_FLAG}"]}
    for system in [noise.system for noise in fit.white if not noise.is_shared] + [OLDER] * bool(
        fit.array.older
    ):
        value, *free = offsets.get(system, ["0", str(int(not model.DM.frozen))])
        dm = _BARYCENTRE_DM * (float(model.DM.value) + float(value))
        yield " ".join([f"FDJUMPDM -{SYSTEM_FLAG} {system} {dm!r}", *free])
    for line, (name, value, *_) in zip(lines, rows, strict=True):
        if name == "TNDMAmp":
            yield f"{name} {float(value) + np.log10(_BARYCENTRE_DM):.3f}"
        elif name != "FDJUMPDM":
            yield f"{name} {value}" if name == "DM" else line


def _differences_us(fit: FittedSet, lines: list[str], tim: Sequence[str]) -> Array:
    """Of tempo2's residuals from PINT's, by reading the lines back as we read any of tempo2's."""
    text = re.sub(r"(?m)^EPHEM .*", "", "\n".join(lines))
    turns = tempo2_phases(text, fit.toas, tim)
    turns = turns - np.asarray(fit.model.phase(fit.toas, abs_phase=False).frac.value, float)
    turns = wrap(turns - turns[0])
    return 1e6 * (turns - turns.mean()) / float(fit.model.F0.value)


def _model_losses(fit: FittedSet, lacking: list[str], differences_us: Array) -> Iterator[str]:
    largest = 1e3 * float(np.abs(differences_us).max())
    size = f"so its residuals differ from PINT's by up to {np.ceil(largest):.0f} ns"
    if lacking:
        yield f"tempo2 has no {first_few(lacking)}, {size}"
    elif largest > _SAME_NS:
        yield f"tempo2 has its own rules, such as ELL1 to first order and FD terms first, {size}"
    if fit.model.EPHEM.value == "builtin" and fit.toas.observatories != {"barycenter"}:
        yield "tempo2 has no EPHEM builtin, and with DE421 its residuals differ from PINT's"
    if has_stigma(fit.model):
        yield "tempo2 leaves part of the Shapiro delay in A1, EPS1 and EPS2, so those are its own"


def _other_losses(fit: FittedSet, noise: Tempo2Noise) -> Iterator[str]:
    yield from noise.losses
    if lacking := [line.name for line in fit.array.for_pint if tempo2_lacks(line)]:
        yield f"tempo2 has no {first_few(lacking)}, so its noise differs from PINT's"
    if fit.toas.wideband:
        yield "tempo2 does not read the DMs of wideband TOAs, so its errors may be far larger"
    if len(fit.toas) >= _USUAL_TOAS:
        yield f"tempo2 makes room for so many TOAs only if you give -nobs {len(fit.toas) + 1}"


@dataclass(frozen=True)
class Tempo2Par:
    """Its `text`, sentences on what it `lacks`, and the `parameters` that the loss should give.

    It has a `tim` file of its own.
    """

    text: str
    lacks: list[str]
    parameters: list[InProgram]
    tim: str
    warnings: list[str]


def _flags_used(lines: list[str]) -> set[str]:
    durations = {"-tobs" for line in lines if line.startswith(("TNSQ", "TNSECORR"))}
    return {line.split()[1] for line in lines} | {f"-{SYSTEM_FLAG}", f"-{LEVEL_FLAG}"} | durations


def _expected(
    fit: FittedSet, noise: Tempo2Noise, differences_us: Array, lacking: list[str]
) -> list[InProgram]:
    """Of the parameters that mean the same in tempo2, if it fits all that PINT does."""
    if any(name not in fit.model or not fit.model[name].frozen for name in lacking):
        return []
    moved = replace(noise.data, values=noise.data.values + fit.sampling.padded(differences_us))
    own = ["A1", "EPS1", "EPS2"] * has_stigma(fit.model)
    if _is_at_barycentre(fit):
        own += [r".*DM.*", *[r"FD\d+"] * _has(fit.model, "FD2")]
    parameters = compared(
        fit,
        fit.solve(moved, without=fit.processes.keys() - {"red", "dm", "pl_chrom_noise", "tempo2"}),
    )
    return [each for each in parameters if not any(re.fullmatch(name, each.name) for name in own)]


def _is_at_barycentre(fit: FittedSet) -> bool:
    return fit.toas.observatories == {"barycenter"} and bool(np.ptp(fit.sampling.frequencies_mhz))


def for_tempo2(fit: FittedSet, given: TimingModel, tim: Sequence[str]) -> Tempo2Par:
    """For a `fit` of the lines of a `tim` file."""
    spellings = {
        flag.lower(): flag for flag in _WITH_CAPITALS.findall(" ".join([given.text, *tim]))
    }
    with through_pint(given.name, "PINT could not write it for tempo2"):
        lines, lacking = _model_lines(fit.model, given.text, spellings)
        differences = _differences_us(fit, lines, tim)
        lines += [
            " ".join(spellings.get(word, word) for word in str(line).split())
            for line in fit.array.for_tempo2
        ]
        wanted = _flags_used(lines)
        room = min(spare_flags(tim, wanted), scaled_jumps.MOST)
        terms = [name for name in lacking if name in fit.names][: max(room // 3, 0)]
        noise = in_tempo2(fit, room - len(terms))
        parameters = _expected(fit, noise, differences, [n for n in lacking if n not in terms])
        parameters = [each for each in parameters if each.name not in terms]
        lacks = [*_model_losses(fit, lacking, differences), *_other_losses(fit, noise)]
    lacks += [f"JUMP SCALED fits {first_few(terms)} in their place"] * bool(terms)
    scaled = np.hstack([scaled_jumps.timing_terms(fit, terms), noise.scaled])
    lines = [MODE, *(line for line in lines if not line.startswith("MODE "))]
    lines += [*noise.lines, *scaled_jumps.lines(scaled)]
    if _is_at_barycentre(fit):
        lines = list(_at_barycentre(lines, fit))
        lacks.append(_AT_BARYCENTRE)
        tim = [
            line + f" -{SYSTEM_FLAG} {OLDER}" * (n < fit.array.older) for n, line in enumerate(tim)
        ]
    own_tim = for_tempo2_alone(tim, wanted, scaled_jumps.flags(scaled))
    warnings = [_TOO_MANY_FLAGS] * any(map(is_too_much, tim))
    text = comments([*lacks, *fit.notes, *_ADVICE]) + "".join(f"{line}\n" for line in lines)
    return Tempo2Par(text, lacks + warnings, parameters, own_tim, warnings)
