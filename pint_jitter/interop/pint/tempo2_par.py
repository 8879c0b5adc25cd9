"""A release's par file for tempo2, which says at its top what it lacks."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pint_jitter.core.shapes.fourier import TWO_PI
from pint_jitter.interop.couplings import COUPLINGS_LOST, typical_size
from pint_jitter.interop.pint.calling import through_pint
from pint_jitter.interop.pint.release_fit import FittedSet
from pint_jitter.interop.pint.tempo2_noise import expected, noise_lines, shared_sizes, stand_in
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.output.summary import InTempo2
from pint_jitter.output.tim.flags import SYSTEM_FLAG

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
class Tempo2Par:
    """Its `text`, sentences on what it `lacks`, and the `parameters` that the loss should give."""

    text: str
    lacks: list[str]
    parameters: list[InTempo2]


def for_tempo2(fit: FittedSet, given: TimingModel) -> Tempo2Par:
    with through_pint(given.name, "PINT could not write it for tempo2"):
        (lines, lacking), found = _model_lines(fit.model, given.text), stand_in(fit)
        parameters = [] if lacking else expected(fit, found)
    lacks = [f"tempo2 has no {', '.join(lacking)}, so its model differs"] * bool(lacking)
    if size := typical_size(fit.stated.common):
        lacks.append(COUPLINGS_LOST.format(size))
    if shared_sizes(fit)[1].any():
        lacks.append(
            "errors across the band are an EQUAD and lower chi-squared, so give -norescale"
        )
    if "BinaryELL1H" in fit.model.components and _has(fit.model, "STIGMA"):
        lacks.append(
            "tempo2 leaves part of the Shapiro delay in A1, EPS1 and EPS2, so those differ"
        )
    if fit.toas.wideband:
        lacks.append("tempo2 does not read the DMs of wideband TOAs")
    lines += noise_lines(fit, found)
    if fit.toas.observatories == {"barycenter"} and np.ptp(fit.sampling.frequencies_mhz):
        lines = list(_at_barycentre(lines, fit))
        lacks.append(_AT_BARYCENTRE)
        parameters = [each for each in parameters if "DM" not in each.name]
    text = "\n".join([*(f"# {line}" for line in lacks), *lines, ""])
    return Tempo2Par(text, lacks, parameters)
