"""tempo2's dialect of par files, translated to PINT's. docs/par-files.md lists the rules.

They follow tempo2's source and Edwards, Hobbs and Manchester (2006). What cannot be translated is
dropped with a note that names it.
"""

import math
import re
from dataclasses import dataclass
from decimal import Decimal

from pint.models.parameter import funcParameter

from pint_jitter.archives.epochs import DAY
from pint_jitter.common.errors import JitterError
from pint_jitter.interop.par_lines import ParLines, pint_components, pint_name, read_par_lines

_TEMPO2_DEFAULTS = {"CLOCK": "TT(TAI)", "EPHEM": "DE405"}
_ON_THE_SKY = {"NE_SW": "4", "PLANET_SHAPIRO": "Y", "CORRECT_TROPOSPHERE": "Y"}
_AS_TEMPO = {"UNITS": "TDB", "NE_SW": "9.961", "PLANET_SHAPIRO": "N", "CORRECT_TROPOSPHERE": "N"}
# Rates are in units of 1e-12 if they are over this, as in tempo.
_RATES, _LARGEST_RATE = ("PBDOT", "XPBDOT", "A1DOT", "EDOT", "EPS1DOT", "EPS2DOT"), 1e-7
# These are in millionths in tempo, and under 1e-4 in any known binary.
_SMALL_TERMS, _LARGEST_TERM = ("DR", "DTH", "A0", "B0"), 1e-3
# PINT refuses these below zero, where a fit may well leave them.
_SIGNED = ("M2", "H3", "STIGMA", "M2_2")
# TDB less TCB at their common origin. PINT's conversion leaves it out, which only an orbit shows.
_TDB0_SECONDS, _ORBITAL_EPOCHS = Decimal("-6.55e-5"), {"T0", "TASC", "T0_2", "TASC_2"}
_BEFORE_PULSARS = "39000"  # an MJD
_DENSEST_WIND = 1000  # electrons per cm3; the real one has about 5
_FDJUMPDM_TURNED = (1, 1, 7)  # the version of PINT that gave it tempo2's sign
_MOST_HARMONICS = 100  # of a Shapiro delay; fits use under ten
# tempo2's ranges of frequency lack their upper end, unlike PINT's. Tim files have six decimals.
OPEN_END_MHZ = Decimal("1e-7")
_LONGEST_SATJUMP = 1e-3  # seconds; by the Earth's motion, this differs from a JUMP by 100 ns


@dataclass(frozen=True)
class Inclination:
    """An orbit's KIN and KOM in radians, by the IAU's convention, and whether each is free."""

    kin: float
    kom: float
    free: tuple[bool, bool]


@dataclass(frozen=True)
class Translation:
    """A par file's `text` for PINT, and what that cannot hold.

    Once PINT has checked the model, the `negated` parameters get their sign back, and NHARMS
    becomes `harmonics`. An `inclination` is that of an orbit whose PINT model has no Kopeikin
    terms. `dm_offsets` are rows of an MJD and a DM to interpolate.
    """

    text: str
    units: str
    is_tempo2: bool
    negated: list[str]
    harmonics: int | None
    inclination: Inclination | None
    dm_offsets: list[tuple[float, float]]
    notes: list[str]


def _is_tempo2(par: ParLines) -> bool:
    """PINT and tempo write none of these."""
    return "EPHVER" in par or par.word("BINARY") == "T2" or par.word("UNITS") in ("TCB", "SI")


def _settings(par: ParLines, is_tempo2: bool) -> None:
    """The time scale, and what tempo2 assumes where a file is silent."""
    as_tempo = par.word("EPHVER") in ("2", "TEMPO1") or "TEMPO1" in par
    if par.word("UNITS") not in ("", "TDB", "TCB", "SI"):
        raise JitterError(f"its UNITS must be TDB or TCB, not {par.values['UNITS']!r}")
    in_tcb = par.word("UNITS") != "TDB" and is_tempo2
    par.put("UNITS", "TCB" if in_tcb else "TDB")
    if is_tempo2:
        placed = "RAJ" in par or "ELONG" in par
        par.values = _TEMPO2_DEFAULTS | (_ON_THE_SKY if placed else {}) | par.values
    if as_tempo:
        par.values |= _AS_TEMPO
    if is_tempo2 and "ELONG" in par:
        par.values.setdefault("ECL", "IERS1992" if as_tempo else "IERS2003")
    if {"ELONG", "ELAT"} & par.free and is_tempo2:
        par.free |= {"ELONG", "ELAT"}
    for name in ("PLANET_SHAPIRO", "CORRECT_TROPOSPHERE"):
        if name in par:
            par.put(name, "Y" if par.word(name)[:1] in ("1", "Y", "T") else "N")
    if par.word("IPM") == "0":
        par.put("NE_SW", 0)
    if abs(par.number("NE_SW")) > _DENSEST_WIND:
        par.notes.append("its NE_SW is far beyond any solar wind, where PINT and tempo2 differ")
    if not re.fullmatch(r"|TT\((TAI|BIPM\d*)\)|UNCORR", par.word("CLOCK")):
        par.notes.append(f"PINT lacks CLK {par.values['CLOCK']}, so TT(TAI) stands in for it")
        par.put("CLOCK", "TT(TAI)")
    par.drop(["CLK_CORR_CHAIN"], "PINT chooses its own clock files")
    # PINT has one way to do each of these, which is within nanoseconds of the others.
    par.remove("EPHVER", "TEMPO1", "IPM", "TIMEEPH", "T2CMETHOD", "DILATEFREQ")
    par.free -= {"START", "FINISH", "PEPOCH", "POSEPOCH", "DMEPOCH"}


def _spin(par: ParLines) -> None:
    if "P0" in par and "F0" not in par:
        par.rename("P0", "F0", 1 / par.number("P0"))
    if par.number("F0") <= 0:
        raise JitterError("has no F0, so it predicts no phase; is it a par file?")
    if "P1" in par and "F1" not in par:
        in_units = abs(rate := par.number("P1")) > _LARGEST_RATE
        par.rename("P1", "F1", -(par.number("F0") ** 2) * rate.scaleb(-15 * in_units))
    for more in "23":  # Each further decay becomes a glitch of its own, at the same epoch.
        for index in par.indices(f"GLF0D{more}_"):
            new = max(par.indices("GLEP_"), default=0) + 1
            par.put(f"GLEP_{new}", par.number(f"GLEP_{index}"))
            par.values.setdefault(f"GLTD{more}_{index}", "0")
            par.rename(f"GLF0D{more}_{index}", f"GLF0D_{new}")
            par.rename(f"GLTD{more}_{index}", f"GLTD_{new}")
    for index in par.indices("GLF0D_"):
        if not par.number(f"GLTD_{index}"):
            par.drop([f"GLF0D_{index}"], f"glitch {index} has no decay time")
    if "SIFUNC" in par and par.number("SIFUNC") != 2:
        par.remove(*(f"IFUNC{index}" for index in par.indices("IFUNC")))
        par.notes.append("PINT interpolates only as SIFUNC 2, so its phases are without IFUNC")
        par.remove("SIFUNC")
    par.free.discard("SIFUNC")


def _dispersion(par: ParLines, is_tempo2: bool) -> list[tuple[float, float]]:
    """DM and its relatives. Gives the table of DMMODEL, which takes the place of DMX."""
    epoch = par.values.get("DMEPOCH") or par.values.get("PEPOCH", "")
    for index in par.indices("DM") if par.word("DM_SERIES").startswith("P") else ():
        par.scale(f"DM{index}", math.factorial(index))
    par.remove("DM_SERIES")
    if "DM_S1YR" in par or "DM_C1YR" in par:
        par.values = {"DM_S1YR": "0", "DM_C1YR": "0"} | par.values
        par.values |= {"DMWXEPOCH": epoch, "DMWXFREQ_0001": repr(1 / 365.25)}
        par.rename("DM_S1YR", "DMWXSIN_0001")
        par.rename("DM_C1YR", "DMWXCOS_0001")
    if is_tempo2:
        terms = ["CM", *(f"CM{index}" for index in par.indices("CM"))]
        par.drop(terms, "their units differ between versions of tempo2")
    if not any(re.fullmatch(r"CM(\d*|X_\d+|WX.*)", name) for name in par.values):
        par.remove("TNCHROMIDX")
    offsets = par.tables.get("DMOFF", []) + par.tables.get("_DM", [])
    if "DMMODEL" not in par:
        return []
    if par.word("DMMODEL") != "DM":
        par.put("DM", par.number("DMMODEL"))
    if any(value for _, value in par.tables.get("_CM", [])):
        par.notes.append("as in tempo2, its phases are without DMMODEL's common mode, _CM")
    par.drop([f"DMX_{index:04d}" for index in par.indices("DMX_")], "DMMODEL replaces DMX")
    par.remove("DMMODEL", *(name for name in par.values if name.startswith("DMX")))
    return sorted(offsets)


def _events(par: ParLines) -> None:
    """Exponential dips and Gaussian bumps, whose amplitudes are of phase and not of delay."""
    for index in par.indices("EXPDIPEP_"):
        par.values.setdefault(f"EXPDIPIDX_{index}", "-2")
    for n in par.indices("GAUSEP_"):
        amplitude = par.number(f"GAUSAMP_{n}") or Decimal("1e-20")
        par.values = {f"GAUSAMP_{n}": "0", f"GAUSINDEX_{n}": "0"} | par.values
        par.put(f"CHROMGAUSS_SIGN_{n}", -1 if amplitude > 0 else 1)
        par.rename(f"GAUSEP_{n}", f"CHROMGAUSS_EPOCH_{n}")
        par.rename(f"GAUSAMP_{n}", f"CHROMGAUSS_LOGAMP_{n}", abs(amplitude).log10())
        par.rename(f"GAUSINDEX_{n}", f"CHROMGAUSS_CHROMIDX_{n}", -par.number(f"GAUSINDEX_{n}"))
        width = abs(par.number(f"GAUSSIG_{n}"))
        if not width:
            raise JitterError(f"has GAUSEP_{n} but no width, GAUSSIG_{n}")
        par.rename(f"GAUSSIG_{n}", f"CHROMGAUSS_LOGSIG_{n}", width.log10())


def _move_jump(par: ParLines, old: tuple[str, str], new: tuple[str, str]) -> None:
    value = par.jumps.pop(old)
    par.jumps[new] = par.jumps.get(new, 0) + value
    par.free |= {new} if old in par.free else set()


def _tempo2_jumps(par: ParLines) -> None:
    """It may fit one that has no fit flag, and its TEL selects every other telescope."""
    par.free |= par.unflagged
    for name, selection in list(par.jumps):
        key, *values = selection.split()
        if key == "tel":
            par.jumps[name, selection] *= -1
        if key == "tel" and name.startswith("FD"):
            par.notes.append(f"{name} {selection} is taken as the opposite change at that site")
        if key == "freq":
            top = Decimal(values[1]) - OPEN_END_MHZ
            _move_jump(par, (name, selection), (name, f"freq {values[0]} {top}"))


def _old_pint_jumps(par: ParLines, text: str) -> None:
    written = re.search(r"(?m)^# PINT_version: (\d{1,3})\.(\d{1,3})(?:\.(\d{1,3}))?", text)
    if written and tuple(map(int, written.groups("0"))) < _FDJUMPDM_TURNED:
        for key in [key for key in par.jumps if key[0] == "FDJUMPDM"]:
            par.jumps[key] *= -1
            par.notes.append("an older PINT wrote it, so each FDJUMPDM is given the opposite sign")


def _jumps(par: ParLines) -> None:
    if "FDJUMP_SCALE" in par:
        linear = par.word("FDJUMP_SCALE") == "LINEAR"
        par.rename("FDJUMP_SCALE", "FDJUMPLOG", "N" if linear else "Y")
    for key in list(par.jumps):
        name, selection = key
        if name == "FDJUMP":
            par.notes.append("as in tempo2, its phases are without FDJUMP, which has no index")
            del par.jumps[key]
            continue
        if name == "SATJUMP" and abs(par.jumps[key]) > _LONGEST_SATJUMP:
            par.notes.append(f"SATJUMP {selection} is taken as a JUMP, which moves only the phase")
        if name == "SATJUMP":
            _move_jump(par, key, ("JUMP", selection))
    if not any(name.startswith("FD") and name != "FDJUMPDM" for name, _ in par.jumps):
        par.remove("FDJUMPLOG")


def _orbit_units(par: ParLines) -> None:
    for name in _RATES:
        if abs(par.number(name)) > _LARGEST_RATE:
            par.scale(name, Decimal("1e-12"))
        if name.startswith("EPS") and name in par:  # which PINT always takes in those units
            par.scale(name, Decimal("1e12"))
    for name in _SMALL_TERMS:
        if abs(par.number(name)) > _LARGEST_TERM:
            par.scale(name, Decimal("1e-6"))
    used = [name.replace("DTH", "DTHETA") for name in _SMALL_TERMS if par.number(name)]
    if used:
        par.notes.append(f"tempo2 may ignore {', '.join(used)}; here the orbit is as tempo has it")


def _orbital_period(par: ParLines) -> None:
    """PINT takes PB with PBDOT, or FB0 with its derivatives, and never a mixture."""
    if "XPBDOT" in par and "MTOT" not in par:
        par.rename("XPBDOT", "PBDOT", par.number("PBDOT") + par.number("XPBDOT"))
    if "FB0" in par:
        par.free |= {"FB0"} if "PB" in par.free else set()
        par.remove("PB")
    if any(par.indices("FB")):
        if "FB0" not in par and par.number("PB"):
            par.rename("PB", "FB0", 1 / (DAY * par.number("PB")))
        par.drop(["PBDOT"], "FB1 takes the place of PBDOT")
    elif par.number("FB0"):
        par.rename("FB0", "PB", 1 / (DAY * par.number("FB0")))


def _positive_size(par: ParLines) -> None:
    """PINT refuses an A1 below zero. That is the same orbit, half a turn on."""
    if par.number("A1") >= 0:
        return
    for name in par.values.keys() & {"A1", "A1DOT", "EPS1", "EPS2", "EPS1DOT", "EPS2DOT"}:
        par.put(name, -par.number(name))
    if "T0" in par:
        par.put("OM", (par.number("OM") + 180) % 360)
    elif days := par.number("PB") or (par.number("FB0") and 1 / (DAY * par.number("FB0"))):
        par.put("TASC", par.number("TASC") + days / 2)


def _t2_model(par: ParLines, suffix: str = "") -> str:
    """The model of PINT's that the parameters of a T2 orbit amount to, Kopeikin's terms apart."""
    eccentric = f"ECC{suffix}" in par or f"EPS1{suffix}" not in par
    own, other = ("T0", "TASC") if eccentric else ("TASC", "T0")
    epoch = next((name + suffix for name in ("T0", "TASC") if name + suffix in par), None)
    if epoch == other + suffix:
        par.rename(epoch, own + suffix)
    if suffix:
        return "DD" if eccentric else "ELL1"
    if eccentric:
        return "DDGR" if "MTOT" in par else "DDS" if "SHAPMAX" in par else "DD"
    return "ELL1H" if "H3" in par and ("H4" in par or "STIGMA" in par) else "ELL1"


def _t2_orbits(par: ParLines) -> Inclination | None:
    """Choose PINT's models for BINARY T2. Gives the inclination, if they cannot take it."""
    par.put("BINARY", _t2_model(par))
    if "PB_2" in par:
        par.put("BINARY2", _t2_model(par, "_2"))
    if par.word("KIN") in ("STIG", "STIGMA"):
        par.put("KIN", math.degrees(2 * math.atan(par.number("STIGMA"))))
    kin = par.number("KIN")
    kom = par.number("KOM")
    linked = par.word("SINI") == "KIN"
    oriented = "KIN" in par and "KOM" in par
    in_range = par.number("PX") > 0 and 0 < kin < 180
    if linked and oriented and in_range and par.word("BINARY") == "DD":
        # DDK has Damour and Taylor's convention for the angles.
        par.values |= {"BINARY": "DDK", "KIN": str(180 - kin), "KOM": str(90 - kom)}
        par.remove("SINI")
        return None
    if not oriented:
        return None
    free = "KIN" in par.free, "KOM" in par.free
    par.remove("KOM")
    if not linked:  # Otherwise it is still to become SINI, as in any orbit.
        par.remove("KIN")
    return Inclination(math.radians(kin), math.radians(kom), free)


def _unused_by_orbit(par: ParLines) -> list[str]:
    """The binary parameters that PINT's chosen models lack, derive from others, or ignore."""
    library, unused = pint_components(), []
    for line, category in (("BINARY", "pulsar_system"), ("BINARY2", "pulsar_system_outer")):
        models = [library.components[name] for name in library.category_component_map[category]]
        chosen = {model.binary_model_name.upper(): model for model in models}.get(par.word(line))
        if line in par and not chosen:
            raise JitterError(f"PINT lacks its {line} {par.values[line]}; refit it as T2 or DD")
        used = set()
        if chosen:
            par.put(line, chosen.binary_model_name)
            used = {n for n in chosen.params if not isinstance(getattr(chosen, n), funcParameter)}
        if par.word(line) in ("ELL1", "ELL1H"):
            used -= {"EDOT", "OMDOT", "EDOT_2", "OMDOT_2"}
        every = {name for model in models for name in model.params}
        unused += [name for name in par.values if name in every - used]
    return unused


def _orbit(par: ParLines, is_tempo2: bool) -> Inclination | None:
    if "BINARY" not in par:
        if "PB" in par or "FB0" in par:
            raise JitterError("has an orbit but no BINARY line; add one, such as BINARY T2")
        par.drop(_unused_by_orbit(par), "it has no BINARY line")
        return None
    given = par.word("BINARY")
    inclination = None
    if is_tempo2:
        terms = [f"FB{n}" for n in par.indices("FB") if n and given not in ("ELL1", "BTX")]
        par.drop(terms + ["EDOT"] * (given == "BT"), f"tempo2's {given} model has no such term")
    _orbit_units(par)
    _orbital_period(par)
    if given in ("T2", "BT1P", "BT2P"):
        inclination = _t2_orbits(par)
    elif given == "BTX":
        par.put("BINARY", "BT")
    elif given == "DDK" and "KIN" not in par:
        raise JitterError("has BINARY DDK but no KIN; add it, or make this BINARY DD")
    _positive_size(par)
    if par.word("SINI") == "KIN":
        par.put("SINI", math.sin(math.radians(par.number("KIN"))), like="KIN")
        par.remove("SINI" if par.word("BINARY") == "DDK" else "KIN")
    if par.number("SINI") > 1:
        par.put("SINI", 1)
    for suffix in ("", "_2"):
        if par.number(f"ECC{suffix}") <= 0 and f"T0{suffix}" in par:
            par.put(f"ECC{suffix}", "1e-20")  # at zero, PINT would discard OM
    if par.number("SINI") < 0:
        par.drop(["M2", "SINI"], "PINT has no Shapiro delay for a SINI below zero")
    if "H4" in par:
        par.drop(["STIGMA"] * (par.word("BINARY") == "ELL1H"), "H4 takes the place of STIG")
    par.drop(_unused_by_orbit(par), f"its kind of orbit (BINARY {given}) has no such term")
    return inclination


def _fill_series(par: ParLines) -> None:
    """PINT wants every term of a series up to the last, a first DMX range, and a DM in each."""
    starts, ends = set(par.indices("DMXR1_")), set(par.indices("DMXR2_"))
    if open_ended := {*par.indices("DMX_"), *starts, *ends} - (starts & ends):
        raise JitterError(f"its DMX_{min(open_ended):04d} lacks DMXR1 or DMXR2, its range's ends")
    for index in starts and starts | {1}:
        for prefix, value in ("DMX", "0"), ("DMXR1", _BEFORE_PULSARS), ("DMXR2", _BEFORE_PULSARS):
            par.values.setdefault(f"{prefix}_{index:04d}", value)
    for prefix in ("F", "FB", "DM", "CM", "FD"):
        for index in range(1, max(par.indices(prefix), default=0)):
            par.values.setdefault(f"{prefix}{index}", "0")


def translate(text: str, units: str | None = None) -> Translation:
    """A par file of tempo2, tempo or PINT. Any `units` overrule its time scale."""
    par = read_par_lines(text)
    is_tempo2 = _is_tempo2(par)
    if is_tempo2 and re.search(r"(?mi)^\s*CLOCK\s(?!\s*TT\(TAI\))", text):
        par.notes.append("its CLOCK is obeyed here, but tempo2 ignores that spelling; write CLK")
    _settings(par, is_tempo2)
    _spin(par)
    dm_offsets = _dispersion(par, is_tempo2)
    _events(par)
    if is_tempo2:
        _tempo2_jumps(par)
    _old_pint_jumps(par, text)
    _jumps(par)
    inclination = _orbit(par, is_tempo2)
    _fill_series(par)
    par.drop([name for name in par.values if not pint_name(name)], "PINT has no such parameter")
    par.drop([name for name, value in par.values.items() if not value], "no value is given")
    negated = [name for name in _SIGNED if par.number(name) < 0]
    for name in negated:
        par.put(name, -par.number(name))
    if par.number("NHARMS") > _MOST_HARMONICS:
        raise JitterError(f"its NHARMS is over the limit of {_MOST_HARMONICS}")
    harmonics = max(int(par.number("NHARMS")), 4) if is_tempo2 and "H4" in par else None
    par.put("UNITS", units or par.word("UNITS"))
    for name in par.values.keys() & _ORBITAL_EPOCHS if par.word("UNITS") == "TCB" else ():
        par.put(name, par.number(name) + _TDB0_SECONDS / DAY)
    return Translation(
        par.text(),
        par.word("UNITS"),
        is_tempo2,
        negated,
        harmonics,
        inclination,
        dm_offsets,
        list(dict.fromkeys(par.notes)),
    )
