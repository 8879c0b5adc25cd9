"""jpat's command line, checked in full before any archive is opened."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pint_jitter.archives.jobs import Job, parse_jobs
from pint_jitter.cli.console import UsageError, usage_errors
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.common.namelist import read_names
from pint_jitter.common.textfile import read_lines
from pint_jitter.output.tim.style import TimStyle, parse_style
from pint_jitter.pipeline.inputs import glob_names
from pint_jitter.pipeline.reading import Reading, choose_reader
from pint_jitter.pipeline.timing.plan import CORRECTING, INTERPOLATING, Fitting

_TRUTH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_CUMULATIVE = "-a", "-C", "-e", "-E", "-j", "-J"
_INSTEAD = {
    "-X": "; put all the flags in one",
    "-M": "; join the lists into one",
    "-s": "; to choose by frequency, use -a",
    "--model": "; time each model's archives in a run of their own",
}
_DEVICES = {"PNG": "png", "TPNG": "png", "PDF": "pdf"}
_DEVICES |= dict.fromkeys(("PS", "CPS", "VPS", "VCPS"), "ps")


@dataclass(frozen=True)
class Request:
    """`plot` is a file name and its format. `paas` says that -m named the template."""

    archives: list[str]
    templates: list[str]
    paas: bool
    smooth: bool
    model: str | None
    reading: Reading
    fitting: Fitting
    style: TimStyle
    residuals: bool
    plot: tuple[str, str] | None
    output: str | None
    table: str | None
    cache: str | None
    workers: int
    scheduler: str | None
    notes: list[str]


def _count(name: str, text: str, low: int, high: int) -> int:
    if not re.fullmatch("[0-9]{1,9}", text.strip()) or not low <= int(text) <= high:
        raise UsageError(f"{name} needs a whole number from {low} to {high}, not {text!r}")
    return int(text)


def _entries(
    options: list[tuple[str, str]], inline: str, from_file: str
) -> Iterator[tuple[str, str]]:
    """The values of an option and the lines of its file form, in order, each with its origin."""
    for name, value in options:
        if name == inline:
            yield "", value
        elif name == from_file:
            if not (lines := read_lines(value)):
                raise FileError(value, f"is empty; fill it in, or drop {name}")
            yield from ((f"{value}: ", line) for line in lines)


def _jobs(options: list[tuple[str, str]]) -> tuple[Job, ...]:
    jobs: tuple[Job, ...] = ()
    for origin, text in _entries(options, "-j", "-J"):
        with usage_errors(origin):
            jobs += parse_jobs(text)
    return jobs + tuple(Job(letter) for letter in "FT" if (f"-{letter}", "") in options)


def _integrates(algorithm: str, settings: list[tuple[str, str]], notes: list[str]) -> bool:
    """Whether FDM's errors come from the posterior, which -e decides."""
    integrate = True
    for origin, text in settings:
        for setting in filter(str.strip, re.split("[,:]", text)):
            key, _, value = (word.strip() for word in setting.partition("="))
            if algorithm in ("PGS", *INTERPOLATING):
                raise UsageError(
                    f"{origin}{algorithm} has no setting {key!r}; did you mean -A FDM?"
                )
            if key == "mcmc" and value.lower() in _TRUTH:
                integrate = _TRUTH[value.lower()]
            elif key == "err" and value in ("mcmc", "num", "trad"):
                integrate = value != "trad"
            elif key == "iter":
                _count("iter", value, 1, 10**9 - 1)
                notes.append("iter has no effect, because the posterior is integrated, not sampled")
            else:
                raise UsageError(
                    f"{origin}the setting {setting.strip()!r} is not supported; use mcmc=0|1 or "
                    "err=trad|num|mcmc"
                )
            if algorithm in CORRECTING:
                notes.append(f"{algorithm} has errors of its own, so {key} has no effect")
    return integrate


def _plot(given: dict[str, str]) -> tuple[str, str] | None:
    if "-t" not in given:
        if "-K" in given:
            raise UsageError("-K names the plot of -t, so it needs -t")
        return None
    name, _, device = given.get("-K", "/xs").rpartition("/")
    if device.upper() == "NULL":
        return None
    if device.upper() not in _DEVICES:
        remedy = "use -K FILE/PNG, /PS or /PDF"
        raise UsageError(f"the plot device /{device} is not supported; {remedy}")
    kind = _DEVICES[device.upper()]
    return name or f"pgplot.{kind}", kind


def _templates(options: list[tuple[str, str]]) -> list[str]:
    chosen = {name: value for name, value in options if name in ("-s", "-a", "-m")}
    if len(chosen) > 1:
        raise UsageError(f"{' and '.join(chosen)} each name the template; give only one of them")
    if "-a" not in chosen:
        return list(chosen.values())
    values = (value for option, value in options if option == "-a")
    groups = ([value] if Path(value).is_file() else value.split() for value in values)
    return [name for group in groups for pattern in group for name in glob_names(pattern)]


def _is_stray(option: str, value: str, word: str) -> bool:
    """Whether `word` would have been valid inside the quotes of an option's `value`."""
    try:
        if option == "-j":
            parse_jobs(f"{value} {word}")
        else:
            parse_style(f"{value} {word}" if option == "-f" else "tempo2", word * (option == "-C"))
    except JitterError:
        return False
    return True


def _without_strays(
    options: list[tuple[str, str]], arguments: list[str], notes: list[str]
) -> list[str]:
    """Drop what an unquoted -f, -C or -j left among the archives. pat goes on without it."""
    missing = [word for word in arguments if word.strip() and not os.path.lexists(word)]
    strays: list[str] = []
    for option, value in options:
        if option in ("-f", "-C", "-j"):
            own = [w for w in missing if w not in strays and _is_stray(option, value, w)]
            if own:
                notes.append(
                    f"as in pat, {' '.join(own)} has no effect outside quotes; write "
                    f'{option} "{" ".join([value, *own])}"'
                )
            strays += own
    return [word for word in arguments if word not in strays]


def _wideband(given: dict[str, str], jobs: tuple[Job, ...], notes: list[str]) -> int:
    if "-I" not in given:
        return 0
    if Job("F") in jobs:
        raise UsageError("-I fits a DM to the channels, so they cannot be scrunched to one")
    if "-b" in given or "-t" in given:
        raise UsageError("-b and -t show single channels, so they cannot be used with -I")
    if given.get("-f", "tempo2").lower().split() not in (["tempo2"], ["tempo2", "ipta"]):
        notes.append('as in pat, -I writes "tempo2 IPTA" whatever -f says')
    return _count("-I", given["-I"], 1, 2**20)


def _repeated(options: list[tuple[str, str]]) -> Iterator[str]:
    """A warning for each option whose last value overrules another."""
    for name, last in dict(options).items():
        if name not in _CUMULATIVE and any(o == name and v != last for o, v in options):
            yield f"only the last {name} is used ({last}){_INSTEAD.get(name, '')}"


@usage_errors()
def to_request(options: list[tuple[str, str]], arguments: list[str]) -> Request:
    given = dict(options)
    notes = list(_repeated(options))
    name, _, inline = given.get("-A", "GTM" if "--model" in given else "PGS").partition(":")
    keys = [value for option, value in options if option == "-C"]
    algorithm = Fitting(name.strip().upper()).algorithm
    jobs = _jobs(options)
    wideband = _wideband(given, jobs, notes)
    usual = "tempo2" if algorithm in CORRECTING and "-R" not in given else "parkes"
    style = parse_style(
        "tempo2 IPTA" if wideband else given.get("-f", usual),
        keys,
        given.get("-X", ""),
        separator=given.get("-G", " "),
        phase_only="-R" in given,
        errors=given.get("--errors", "whole"),
    )
    harmonics = _count("-n", given.get("-n", "0"), 0, 2**20)
    if 0 < harmonics < 3:
        raise UsageError("-n needs at least 3 harmonics to fit a shift and a scale")
    if algorithm in INTERPOLATING and (harmonics or "-c" in given) and "-p" not in given:
        raise UsageError(f"{algorithm} uses every harmonic, so -n and -c need PGS or FDM")
    fitting = Fitting(
        algorithm,
        integrate=_integrates(algorithm, [("", inline), *_entries(options, "-e", "-E")], notes),
        harmonics=harmonics or None,
        choose_harmonics="-c" in given,
        per_channel="-P" in given or bool(wideband),
        positive="-d" in given,
        flux=not {"flux", "fluxe"}.isdisjoint(style.keys),
        wideband=wideband,
        dm_frame=given.get("--dm-frame"),
    )
    if "-x" in given and "-p" not in given and Job("Coherence") in jobs:
        raise UsageError("-x times the first polarisation as it is stored; convert it with pam")
    total = "-x" not in given or "-p" in given or Job("p") in jobs or Job("Stokes") in jobs
    reading = Reading(jobs, choose_reader(given.get("--reader")), total, 4 if "-p" in given else 1)
    templates = _templates(options)
    if not templates and "--model" not in given:
        raise UsageError("timing needs a template (-s, -a or -m) or a --model")
    if len(templates) > 1 and algorithm in CORRECTING and "--model" not in given:
        raise UsageError("a model is for one band, so -a cannot train one; use -s for each band")
    if "--workers" in given and "--scheduler" in given:
        raise UsageError("--workers and --scheduler cannot be used together")
    if "--table" in given:
        from pint_jitter.pipeline.toas import table_format

        table_format(given["--table"])
    arguments = _without_strays(options, arguments, notes)
    if "-M" in given and arguments:
        notes.append("as in pat, -M replaces the archives on the command line, which are not timed")
    archives = read_names(given["-M"]) if "-M" in given else arguments
    if not archives:
        cause = f"{given['-M']}: lists no archives" if "-M" in given else "no archives were given"
        raise UsageError(cause)
    return Request(
        archives=archives,
        templates=templates,
        paas="-m" in given,
        smooth="-D" in given,
        model=given.get("--model"),
        reading=reading,
        fitting=fitting,
        style=style,
        residuals="-b" in given,
        plot=_plot(given),
        output=given.get("--output"),
        table=given.get("--table"),
        cache=given.get("--cache"),
        workers=_count("--workers", given.get("--workers", "1"), 1, 4096),
        scheduler=given.get("--scheduler"),
        notes=notes,
    )
