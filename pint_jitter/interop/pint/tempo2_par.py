"""A release's par file for tempo2, with the shared errors as far as its ECORR and EQUAD go."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import TWO_PI
from pint_jitter.interop.couplings import COUPLINGS_LOST, typical_size
from pint_jitter.interop.pint.calling import through_pint
from pint_jitter.interop.pint.release_fit import FittedSet
from pint_jitter.interop.pint.release_noise import members_of
from pint_jitter.interop.pint.selections import label
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.output.summary import InTempo2
from pint_jitter.output.tim.flags import LEVEL_FLAG, SYSTEM_FLAG

_MOST_ECORRS = 50  # tempo2's MAX_TNECORR
_PICOSECOND = 12  # decimals of a variance in microseconds squared, past which it is rounding
_EPOCH_SECONDS = 1.0  # either side of a TOA, within which its ECORR joins all others
# From PINT's amplitude of a delay at 1400 MHz to tempo2's of a DM, whose year is 3.16e7 s.
_DM_AMPLITUDE = np.log10(2.41e-4 * 1400**2 / (np.sqrt(12) * np.pi))
# What PINT assumes, where tempo2 would assume something else.
_ASSUMED = {"EPHVER": "5", "TIMEEPH": "FB90", "NE_SW": "0", "CORRECT_TROPOSPHERE": "N"}
_ASSUMED |= {"DM_SERIES": "TAYLOR", "PLANET_SHAPIRO": "N"}
_NAMES = {"NHARMS": "NHARM", "VARSIGMA": "STIG"}
# Lines that are PINT's alone, and terms at a fixed zero, which would choose tempo2's kind of orbit.
_NO_EFFECT = re.compile(
    r"""\#.*|(BINARY2|DMDATA|DMX|SWM|SWP|K96|TNCHROMIDX|EXPDIPEPS|EXPDIPFREF)\ .*
    |(\w+DOT2?|[AB]0|GAMMA|DR|DTH|NE_SW1)(_2)?\ 0\.0""",
    re.VERBOSE,
)
# PINT's forms of terms that the given par file has in tempo2's, and those.
_TRANSLATED = re.compile(r"(EXPDIP|EXP(EP|PH|TAU|INDEX)_|CHROMGAUSS|DMWX).*")
_ORIGINAL = re.compile(r"(?mi)^[ \t]*((?:GAUS|EXP(?:EP|PH|TAU|INDEX)_|DM_[SC]1YR).*)")
_LACKING = re.compile(r"(WX|SWX|CM|DMJUMP|PW|T0X|A1X|XR[12]).*")
_BARYCENTRE_DM = 1e-12  # tempo2's unit of DM there, where it takes megahertz for hertz
_AT_BARYCENTRE = (
    "tempo2 does not dedisperse TOAs at the barycentre, so FDJUMPDMs carry the DM in units of "
    "1e12, the residuals keep its variation, and the DM's fitted terms mean nothing"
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


def _model_lines(model: Any, original: str) -> tuple[list[str], list[str]]:
    """And the parameters that tempo2 lacks."""
    if "ECL" in model and model.ECL.value != "IERS2003":
        model = model.as_ECL(ecl="IERS2003")
    kept, waves = _ORIGINAL.findall(original), _waves(model)
    lines, lacking = [f"{name} {value}" for name, value in _ASSUMED.items()], []
    for words in map(str.split, model.as_parfile(include_info=False, format="tempo2").splitlines()):
        name = words[0]
        if _NO_EFFECT.fullmatch(" ".join(words)) or (waves and name.startswith("WX")):
            continue
        if _TRANSLATED.fullmatch(name) or _LACKING.fullmatch(name):
            lacking += [] if kept and _TRANSLATED.fullmatch(name) else [name]
        else:
            lines = [line for line in lines if name not in _ASSUMED or line.split()[0] != name]
            lines.append(" ".join(_in_dialect(words, model)))
    return lines + kept + waves, lacking


def _at_barycentre(lines: list[str], fit: FittedSet) -> Iterator[str]:
    """There, tempo2 fits the other terms of the DM but applies only an FDJUMPDM."""
    model, rows = fit.model, [line.split() for line in lines]
    offsets = {row[2]: row[3:5] for row in rows if row[:2] == ["FDJUMPDM", f"-{SYSTEM_FLAG}"]}
    for noise in fit.white:
        value, *free = offsets.get(noise.system, ["0", str(int(not model.DM.frozen))])
        dm = _BARYCENTRE_DM * (float(model.DM.value) + float(value))
        yield " ".join([f"FDJUMPDM -{SYSTEM_FLAG} {noise.system} {dm!r}", *free])
    for line, (name, value, *_) in zip(lines, rows, strict=True):
        if name == "TNDMAmp":
            yield f"{name} {float(value) + np.log10(_BARYCENTRE_DM):.3f}"
        elif name != "FDJUMPDM":
            yield f"{name} {value}" if name == "DM" else line


@dataclass(frozen=True)
class _StandIn:
    """Each system's T2EQUAD, and the ECORR of each selection, which has the `rows` of its TOAs."""

    equads_us: dict[str, float]
    ecorrs_us: dict[str, float]
    rows: dict[str, Array]


def _epoch_numbers(seconds: Array, wanted: Array) -> Iterator[tuple[int, Array]]:
    """As tempo2 finds them: each `wanted` TOA that is in no epoch yet, with all that are near."""
    order, taken = np.argsort(seconds), ~wanted
    ends = np.searchsorted(seconds[order], seconds[:, None] + [-_EPOCH_SECONDS, _EPOCH_SECONDS])
    for row in range(len(seconds)):
        if not taken[row]:
            members = order[ends[row, 0] : ends[row, 1]]
            taken[members] = True
            yield row, members


def _shared_sizes(fit: FittedSet) -> tuple[Array, Array, Array]:
    """For each TOA: the ECORR and EQUAD variances that give its observation's mean and DM their
    errors, and the number of TOAs in its sub-integration."""
    sampling, labels = fit.sampling, fit.sampling.observations
    blocks, members = fit.stated.blocks, members_of(labels, sampling.rows).T
    counts, epochs = np.bincount(labels), np.zeros(len(labels))
    for system in np.unique(sampling.systems):
        rows = np.flatnonzero(sampling.systems == system)
        for _, own in _epoch_numbers(sampling.seconds[rows], np.ones(len(rows), bool)):
            epochs[rows[own]] = len(own)
    places = (sampling.frequencies_mhz / sampling.frequencies_mhz.min()) ** -2
    places = (places - (np.bincount(labels, places) / counts)[labels]) * (epochs > 1)
    of_dm = ((members * sampling.padded(places)) @ blocks).power(2).sum(1)
    of_dm /= np.bincount(labels, places**2) + 1e-12
    of_mean = (members @ blocks).power(2).sum(1) / counts
    return of_mean[labels] / epochs, of_dm[labels].round(_PICOSECOND), epochs


def _stand_in(fit: FittedSet) -> _StandIn:
    """tempo2 gives a TOA the first ECORR that selects it, so each system's own comes last."""
    whole, of_dm, channels = _shared_sizes(fit)
    levels = np.array([row.get(LEVEL_FLAG, "") for row in fit.toas.table["flags"]])
    equads, by_system, variances = {}, {}, np.zeros(len(levels))
    for noise in fit.white:
        rows = by_system[f"-{SYSTEM_FLAG} {noise.system}"] = fit.sampling.systems == noise.system
        more = of_dm[rows].mean()
        equads[noise.system] = float(np.sqrt(noise.equad_us**2 + more / noise.efac**2))
        variances[rows] = np.maximum(whole[rows] - more / channels[rows], 0) + noise.ecorr_us**2
    names, counts = np.unique(levels[levels != ""], return_counts=True)
    commonest = names[np.argsort(-counts, kind="stable")][: max(_MOST_ECORRS - len(by_system), 0)]
    selections = {f"-{LEVEL_FLAG} {name}": levels == name for name in sorted(commonest, key=int)}
    rest = ~np.isin(levels, commonest)
    selections |= {name: rows & rest for name, rows in by_system.items()}
    selections = {name: rows for name, rows in selections.items() if variances[rows].any()}
    sizes = {name: float(np.sqrt(variances[rows].mean())) for name, rows in selections.items()}
    return _StandIn(equads, sizes, selections)


def _noise_lines(fit: FittedSet, found: _StandIn) -> Iterator[str]:
    for noise in fit.white:
        if noise.efac != 1:
            yield f"T2EFAC -{SYSTEM_FLAG} {noise.system} {noise.efac}"
        if equad := found.equads_us[noise.system]:
            yield f"T2EQUAD -{SYSTEM_FLAG} {noise.system} {equad:.4g}"
    yield from (f"ECORR {name} {size:.4g}" for name, size in found.ecorrs_us.items())
    for law in fit.red:
        stem, change = ("TNDM", _DM_AMPLITUDE) if law.kind == "dm" else ("TNRed", 0)
        yield from (f"{stem}Amp {law.log10_amplitude + change:.3f}", f"{stem}Gam {law.index}")
        yield f"{stem}C {law.harmonics}"
    if fit.red:  # Otherwise it moves the red noise's quadratic into the spin, unlike PINT.
        yield "TNsubtractPoly 0"


def _expected(fit: FittedSet, found: _StandIn) -> list[InTempo2]:
    """What a fit with that covariance gives, beside PINT's. It has no wideband DMs."""
    sampling, count = fit.sampling, len(fit.toas)
    variances, sizes = np.full(sampling.rows, 1e30), np.zeros(count)
    for noise in fit.white:
        rows = np.flatnonzero(sampling.systems == noise.system)
        own = sampling.errors_us[rows] ** 2 + found.equads_us[noise.system] ** 2
        variances[rows] = noise.efac**2 * own
    for name, size in found.ecorrs_us.items():
        sizes[found.rows[name]] = size
    blocks = scipy.sparse.lil_array((count, sampling.rows))
    for row, members in _epoch_numbers(sampling.seconds, sizes > 0):
        blocks[row, members] = sizes[row]
    data = replace(fit.stated, variances=variances, common=fit.stated.common[:, :0])
    used = blocks.tocsr()[np.flatnonzero(blocks.sum(1))].T
    theirs, errors = fit.solve(replace(data, blocks=used)), fit.solution.errors
    results = zip(fit.names, theirs.errors / errors, theirs.step / errors, strict=True)
    return [
        InTempo2(label(fit.model[name]), float(ratio), float(moved))
        for name, ratio, moved in results
        if name != "Offset"
    ]


@dataclass(frozen=True)
class Tempo2Par:
    """Its `text`, sentences on what it `lacks`, and the `parameters` that the loss should give."""

    text: str
    lacks: list[str]
    parameters: list[InTempo2]


def for_tempo2(fit: FittedSet, given: TimingModel) -> Tempo2Par:
    with through_pint(given.name, "PINT could not write it for tempo2"):
        (lines, lacking), found = _model_lines(fit.model, given.text), _stand_in(fit)
        parameters = [] if lacking else _expected(fit, found)
    lacks = [f"tempo2 has no {', '.join(lacking)}, so its model differs"] * bool(lacking)
    if size := typical_size(fit.stated.common):
        lacks.append(COUPLINGS_LOST.format(size))
    if _shared_sizes(fit)[1].any():
        lacks.append(
            "errors across the band are an EQUAD and lower chi-squared, so give -norescale"
        )
    if "BinaryELL1H" in fit.model.components and _has(fit.model, "STIGMA"):
        lacks.append(
            "tempo2 leaves part of the Shapiro delay in A1, EPS1 and EPS2, so those differ"
        )
    if fit.toas.wideband:
        lacks.append("tempo2 does not read the DMs of wideband TOAs")
    lines += _noise_lines(fit, found)
    if fit.toas.observatories == {"barycenter"} and np.ptp(fit.sampling.frequencies_mhz):
        lines = list(_at_barycentre(lines, fit))
        lacks.append(_AT_BARYCENTRE)
        parameters = [each for each in parameters if "DM" not in each.name]
    text = "\n".join([*(f"# {line}" for line in lacks), *lines, ""])
    return Tempo2Par(text, lacks, parameters)
