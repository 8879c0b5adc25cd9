"""Release archives that are simulated from a par file, and let PINT and tempo2 judge the result."""

import io
import re
import shutil
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pint.models
import pint.residuals
import pint.toa
from pint.observatory import get_observatory
from with_tempo2 import position, tempo2_turns, word

import pint_jitter as pj
from pint_jitter.archives.archive import Labels
from pint_jitter.archives.epochs import Epochs
from pint_jitter.archives.npy import archive_from_array
from pint_jitter.archives.psrfits.writer import write_archive
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.interop.pint.timing_model import TimingModel

BANDS = {"U": (700, 950), "L": (1200, 1800)}
CHANNELS, BINS, NOISE = 8, 128, 0.004  # which give each TOA an error of 5e-5 turns
AGREEMENT_NS, SIGMAS = 10, 4
_TEMPO2S = re.compile(r"^\s*(EPHVER|UNITS\s+(TCB|SI)|BINARY\s+T2)\b", re.M)


def _number(text, name):
    return float(word(text, name, "0").lower().replace("d", "e"))


def _transits(text, site, count, rng, span):
    """Seconds from MJD 0 for each band, within an hour of transit, and in any ranges of DMX."""
    epoch = float(word(text, "PEPOCH", 55000))
    start, finish = float(word(text, "START", 0)), float(word(text, "FINISH", 0))
    if finish - start < (20 if word(text, "F2", "") else 400):  # F2 holds only where it was fitted.
        reach = min(700, 0.005 * _number(text, "F0") / (86400 * abs(_number(text, "F1")) or 1e-30))
        start, finish = epoch - max(reach, 20), epoch + max(reach, 20)
    start, finish = span or (start, finish)
    edges = np.linspace(start + 1, finish - 1, count + 1)
    days = rng.uniform(edges[:-1], edges[1:], (len(BANDS), count))
    ends = [re.findall(rf"^\s*DMXR{n}_\d+\s+(\S+)", text, re.M) for n in (1, 2)]
    if len(ends[0]) >= count and not span:
        middles = np.sort(np.array(ends, float).mean(0))
        days[:] = [rng.choice(some) for some in np.array_split(middles, count)]
    if span:  # Arrays see a pulsar in all their bands within a day or so.
        days[1:] = days[0]
    longitude = get_observatory(site).earth_location_itrf().lon.to_value("cycle")
    hour_angles = 0.77906 + 1.00273791 * (days - 51544.5) + longitude - position(text).ra.cycle
    return np.round(86400 * (days - wrap(hour_angles)) + rng.uniform(-3600, 3600, days.shape))


def _pulse(phases):
    return sum(h * np.exp(-((wrap(phases - at) / 0.03) ** 2)) for h, at in ((1, 0), (0.4, 0.06)))


def _tim(epochs, frequencies, tails):
    rows = zip(epochs.days, np.rint(epochs.seconds / 86400 * 1e15), frequencies, tails, strict=True)
    return "FORMAT 1\n" + "".join(
        f"{n // (2 * CHANNELS):03}.ar {f} {d}.{s:015.0f} 1 {tail}\n"
        for n, (d, s, f, tail) in enumerate(rows)
    )


def pint_turns(par, tim):
    """As `tempo2_turns`."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        model = pint.models.get_model(str(par), allow_tcb=True, allow_T2=True)
        toas = pint.toa.get_TOAs(io.StringIO(tim), model=model)
        turns = np.array(model.phase(toas, abs_phase=False).frac.value, float)
        return turns if np.isfinite(turns).all() else None
    return None


def simulate(folder, text, epochs=16, flags=None, settings="", seed=0, site=None, span=None):
    """A release file and its inputs, or None if neither program finds a spin from the par file.

    The pulse lies where the program that wrote the file predicts it. Each band's `flags` are
    otherwise two of those that its JUMPs select by. The true template is pulse.txt.
    """
    rng, site = (
        np.random.default_rng(seed),
        site or ("pks" if position(text).dec.deg < 10 else "eff"),
    )
    if flags is None:
        pairs = dict(re.findall(r"^\s*\w*JUMP\w*\s+(-\S+)\s+(\S+)", text, re.M)).items()
        flags = [" ".join(map(" ".join, [*pairs][first:4:2])) for first in (0, 1)]
    (folder / "pulsar.par").write_text(text)
    (par := folder / "true.par").write_text(re.sub(r"UTC\(NIST\)", "TT(TAI)", text))
    spin = _number(text, "F0") or 1
    seconds = _transits(text, site, epochs, rng, span)
    starts = Epochs(np.zeros(seconds.size, int), np.zeros(seconds.size)).plus(seconds.ravel())
    channels = [np.linspace(*band, 2 * CHANNELS + 1)[1::2] for band in BANDS.values()]
    frequencies = np.repeat(channels, epochs, 0)
    # Two instants a quarter of a turn apart give each channel's phase and its rate.
    both = starts[np.arange(len(starts)).repeat(2 * CHANNELS)]
    both = both.plus(np.tile([0, 0.25 / spin], frequencies.size))
    wanted = (re.findall(r"-\S+ \S+", own) for own in flags)
    used = [" ".join(pair for pair in own if pair in " ".join(text.split())) for own in wanted]
    tails = np.repeat([f"{site} {own}" for own in used], len(both) // len(BANDS))
    tim = _tim(both, frequencies.repeat(2), tails)
    is_tempo2s = _TEMPO2S.search(text) and "PWEP_1" not in text
    programs = (tempo2_turns, pint_turns) if is_tempo2s else (pint_turns, tempo2_turns)
    turns = next((turns for run in programs if (turns := run(par, tim)) is not None), None)
    if turns is None:
        return None
    quarters = wrap(turns[1::2] - turns[::2]).reshape(-1, CHANNELS).mean(1)
    if not np.allclose(quarters, 0.25, atol=0.1):
        return None
    periods = 0.25 / spin / quarters
    phases = np.arange(BINS) / BINS + turns[::2].reshape(-1, CHANNELS, 1)
    profiles = _pulse(phases) + rng.normal(0, NOISE, phases.shape)
    np.savetxt(folder / "pulse.txt", _pulse(np.arange(BINS) / BINS))
    for number, (receiver, (low, high)) in enumerate(
        np.repeat(np.array([*BANDS.items()], object), epochs, 0)
    ):
        archive = replace(
            archive_from_array(profiles[number, :1], ""),
            labels=Labels(name=word(text, "PSR[JB]?", ""), site=site, rcvr=receiver, backend="A"),
            epochs=starts[number : number + 1],
            periods=periods[number : number + 1],
            durations=np.array([600.0]),
            frequencies_mhz=frequencies[number][None],
            weights=np.ones((1, CHANNELS)),
            centre_mhz=(low + high) / 2,
            bandwidth_mhz=float(high - low),
            dm=_number(text, "DM"),
            dedispersed=False,
        )
        write_archive(folder / f"{number:03}.ar", archive, [profiles[None, number, :, None]])
    tables = (f'[receiver.{r}]\nflags = "{own}"\n' for r, own in zip(BANDS, flags, strict=True))
    pulsar = f'[[pulsar]]\nname = "J"\npar = "pulsar.par"\narchives = "*.ar"\n{settings}\n'
    (path := folder / "release.toml").write_text("".join(tables) + pulsar)
    return path


@dataclass
class Verdict:
    """The `faults` of a release, and what was measured. A `refusal` has its cause."""

    refusal: str = ""
    faults: list[str] = field(default_factory=list)
    difference_ns: float = np.nan
    losses: list[str] = field(default_factory=list)
    sigmas: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def _released(path, folder="out"):
    with warnings.catch_warnings(action="ignore"):
        return pj.release(path, path.parent / folder).pulsars[0]


def _compare_programs(verdict, stem, model, toas):
    """The residuals agree, or the top of tempo2's file says that they do not, and by how much."""
    residuals = pint.residuals.Residuals(toas, model)
    par, tim = stem.with_suffix(".tempo2.par"), stem.with_suffix(".tempo2.tim")
    (copy := stem.parents[2] / "released.par").write_text(par.read_text())
    if (theirs := tempo2_turns(copy, tim.read_text())) is None:
        verdict.faults.append("tempo2 cannot load it")
        return
    turns = np.array(residuals.phase_resids.value, float) - theirs
    turns = wrap(turns - turns[0])
    verdict.difference_ns = float(1e9 * np.abs(turns - turns.mean()).max() / model.F0.value)
    top = [line for line in par.read_text().splitlines() if line.startswith("#")]
    verdict.losses = [line[2:] for line in top if "residuals differ" in line]
    sizes = [re.search(r"by up to (\S+) ns", loss) for loss in verdict.losses]
    stated = sum(float(size[1]) if size else np.inf for size in sizes)
    if verdict.difference_ns > AGREEMENT_NS + 1.1 * stated:
        verdict.faults.append(f"the programs differ by {verdict.difference_ns:.0f} ns")


def _compare_parameters(verdict, truth, model, toas):
    """Each within its error, with the scatter that the TOAs state, and no two alike."""
    for name in (name for name in model.free_params if name in truth and "JUMP" not in name):
        miss = model[name].value - (truth[name].value or 0)
        verdict.sigmas[name] = float(miss / model[name].uncertainty_value)
    verdict.faults += [
        f"{n} is {z:.1f} sigma off" for n, z in verdict.sigmas.items() if abs(z) > SIGMAS
    ]
    residuals = pint.residuals.Residuals(toas, model).time_resids.to_value("us")
    design, names, _ = model.designmatrix(toas)
    errors = toas.get_errors().to_value("us")
    design = design / errors[:, None]
    design /= np.linalg.norm(design, axis=0)
    left = (residuals / errors).astype(float)
    left -= design @ np.linalg.lstsq(design, left)[0]
    chi2 = left @ left / (len(toas) - len(names))
    if any("DMMODEL" in warning for warning in verdict.warnings):  # Noise lines stand in for it.
        chi2 = pint.residuals.Residuals(toas, model).reduced_chi2
    if chi2 > 1.5:
        verdict.faults.append(f"the reduced chi-squared is {chi2:.2f}")
    # Only Doppler shifts, of a part in a thousand at most, would tell such a pair apart.
    inverse = np.linalg.pinv(design)
    inverse /= np.linalg.norm(inverse, axis=1, keepdims=True)
    for one, other in np.argwhere(np.triu(np.abs(inverse @ inverse.T), 1) > 1 - 1e-6):
        if all(re.match("DM|(FD)?JUMP|Offset", names[each]) for each in (one, other)):
            verdict.faults.append(f"{names[one]} and {names[other]} are degenerate")


def _compare_next_run(verdict, path, first):
    """With the release's own par file as its input."""
    (path.parent / "next.par").write_bytes((path.parent / "out" / "J" / "J.par").read_bytes())
    path.write_text(path.read_text().replace("pulsar.par", "next.par"))
    shutil.copytree(path.parent / "out", path.parent / "next")
    if (second := _released(path, "next")).status != "released":
        verdict.faults.append(f"its own par file fails: {second.failures[0].cause}")
        return
    before, after = (pulsar.fits["released"] for pulsar in (first, second))
    if before.dof != after.dof or abs(before.chi2 - after.chi2) > 1:
        verdict.faults.append("its own par file gives another fit")


def judge(path):
    """Release what `simulate` wrote, and then again from the par file that this gave."""
    pulsar, stem = _released(path), path.parent / "out" / "J" / "J"
    if pulsar.status != "released":
        return Verdict(pulsar.failures[0].cause)
    verdict = Verdict(warnings=pulsar.warnings)
    with warnings.catch_warnings(action="ignore"):
        model, toas = pint.models.get_model_and_toas(f"{stem}.par", f"{stem}.tim")
        _compare_programs(verdict, stem, model, toas)
        truth = TimingModel(path.parent / "pulsar.par").in_pint_alone()[0]
        _compare_parameters(verdict, truth, model, toas)
    _compare_next_run(verdict, path, pulsar)
    return verdict
