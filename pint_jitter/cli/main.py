"""The pint-jitter command: its arguments. `commands` carries them out."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

from pint_jitter.cli.console import Console, run_command
from pint_jitter.common.version import __version__


def _number(kind: Callable[[str], Any], low: float, high: float) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            wanted = f"a {'whole ' * (kind is int)}number from {low:g} to {high:g}"
            raise argparse.ArgumentTypeError(f"needs {wanted}, not {text!r}")
        return value

    return convert


class _StoreLast(argparse.Action):
    """argparse's usual action, with a warning when one value overrules another."""

    def __call__(self, parser: Any, found: Any, value: Any, option: str | None = None) -> None:
        if option and getattr(found, self.dest) not in (self.default, value):
            Console("pint-jitter").say("warning", f"only the last {option} is used ({value})")
        setattr(found, self.dest, value)


def _archive_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-M", dest="list", metavar="FILE", help="a list of more archives, or - for standard input")
    add("-F", action="store_true", help="scrunch in frequency")
    add("-j", dest="jobs", action="append", default=[], help='jobs as in pat, such as "T x4"')
    add("-J", dest="job_file", metavar="FILE", help="a file of jobs, run after those of -j")
    _running_options(parser)


def _running_options(parser: argparse.ArgumentParser, reader: str = "pypulse") -> None:
    add = parser.add_argument
    text = f"direct is faster (default: JPAT_READER, or {reader})"
    add("--reader", choices=("pypulse", "direct"), help=text)
    where = parser.add_mutually_exclusive_group().add_argument
    where("--workers", type=_number(int, 1, 4096), default=1, metavar="N", help="use N processes")
    where("--scheduler", metavar="ADDRESS", help="use a Dask cluster")
    add("-q", "--quiet", action="store_true", help="show no progress")


def _training_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-s", dest="template", help="the template (default: build one)")
    add("-p", action="store_true", help="use all four Stokes parameters, if that gains")
    add("-P", action="store_true", help="keep the template's channels")
    text = "a timing model, to correct what changes between observations"
    add("--par", metavar="FILE", help=text)
    text = "flags for its JUMPs to select by, such as '-sys A', or 'mk_*.ar -sys B' for some"
    add("-X", action="append", default=[], metavar="FLAGS", help=text)
    text = "a separate model for each of N sub-bands; one model already follows the band"
    add("--bands", type=_number(int, 1, 64), default=1, metavar="N", help=text)
    text = "default: chosen from the data"
    add("--components", type=_number(int, 0, 1000), metavar="N", help=text)
    add("--harmonics", type=_number(int, 2, 512), metavar="N", help=text)
    _archive_options(parser)


def _time_option(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("--time", type=_number(float, 1e-6, 1e9), metavar="SECONDS", help=text)


def _recipe_options(parser: argparse.ArgumentParser) -> None:
    text = "change a value of the recipe, such as channels=32, dm=20 or signal_us=2"
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=text)


def make_parser() -> argparse.ArgumentParser:
    description = "Train and judge the models with which jpat corrects pulse jitter."
    parser = argparse.ArgumentParser("pint-jitter", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"pint-jitter {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        own.register("action", None, _StoreLast)
        return own

    demo = command("demo", "simulate a pulsar, correct its jitter and fit it with PINT")
    demo.add_argument("-o", "--output", metavar="FOLDER", help="default: pint-jitter-demo")

    release = command("release", "make a whole data release, with its proof, or update one")
    add = release.add_argument
    add("file", metavar="RELEASE.toml", help="the pulsars, their par files and their archives")
    add("-o", "--output", required=True, metavar="FOLDER", help="where the release is, or is to be")
    text = "learn templates and models again from everything, and keep their zero points"
    add("--retrain", action="store_true", help=text)
    _running_options(release, "direct")

    template = command("template", "build a noise-free portrait from archives")
    add = template.add_argument
    add("-o", "--output", required=True, metavar="PORTRAIT", help="the PSRFITS file to write")
    add("archives", nargs="*", metavar="ARCHIVE")
    add("-s", "--tie", dest="template", help="keep this template's zeros of phase and DM")
    add("-p", action="store_true", help="give all four Stokes parameters")
    text = "1 for a single profile (default: as many as the archives have)"
    add("--channels", type=_number(int, 1, 2**14), metavar="N", help=text)
    drawing = template.add_mutually_exclusive_group().add_argument
    drawing("--plot", metavar="PNG", help="where to draw it (default: PORTRAIT.png)")
    drawing("--no-plot", action="store_true", help="draw nothing")
    _archive_options(template)

    train = command("train", "learn a jitter model from archives")
    text = "the FITS file to write"
    train.add_argument("-o", "--output", required=True, metavar="MODEL", help=text)
    train.add_argument("archives", nargs="*", metavar="ARCHIVE")
    text = "keep the zeros of phase and DM of this earlier model, which may be the output"
    train.add_argument("--tie", metavar="MODEL", help=text)
    verdict_length = "give the verdict for TOAs this long (default: a training observation)"
    _time_option(train, verdict_length)
    _training_options(train)

    inject = command("inject", "show that signals survive a model's training and timing")
    add = inject.add_argument
    add("model")
    add("archives", nargs="*", metavar="ARCHIVE", help="those that it was trained on")
    add("-M", dest="list", metavar="FILE", help="a list of more archives, or - for standard input")
    add(
        "--par", metavar="FILE", help="the timing model (default: the one that it was trained with)"
    )
    add("-X", action="append", default=[], metavar="FLAGS", help="flags for its JUMPs, as in train")
    _running_options(inject)

    simulate = command("simulate", "make archives or arrays from a TOML recipe")
    simulate.add_argument("recipe")
    text = "a folder for PSRFITS archives, or a .npz file for arrays"
    simulate.add_argument("-o", "--output", required=True, help=text)
    _recipe_options(simulate)

    predict = command("predict", "the TOA error to expect, with and without correction")
    predict.add_argument("source", metavar="RECIPE_OR_MODEL")
    text = "a profile's peak over its rms per bin (default: the source's, scaled to --time)"
    predict.add_argument("--snr", type=_number(float, 1e-3, 1e9), help=text)
    _time_option(predict, "the integration time (default: the source's)")
    predict.add_argument("--bins", type=_number(int, 16, 2**16), help="default: the source's")
    _recipe_options(predict)

    compare = command("compare", "every method side by side, on held-out profiles")
    text = "one .toml recipe, or archives, or .npy arrays of pulses by bins"
    compare.add_argument("archives", nargs="*", metavar="SOURCE", help=text)
    compare.add_argument("--paper", metavar="FOLDER", help="redraw the paper's four figures there")
    _training_options(compare)
    _recipe_options(compare)

    report = command("report", "one HTML page on whether to trust a model")
    report.add_argument("model")
    report.add_argument("archives", nargs="*", metavar="ARCHIVE", help="archives to time with it")
    report.add_argument("-o", "--output", metavar="PAGE", help="default: MODEL, with .html")
    _time_option(report, verdict_length)
    _archive_options(report)

    ecorr = command(
        "ecorr", "the ECORR lines equivalent to the errors that a tim file's TOAs share"
    )
    ecorr.add_argument("tim")
    ecorr.add_argument("--flag", default="f", help="the flag that names the groups (default: f)")

    pint = command("pint", "run one of PINT's programs so that it obeys JITSCALE")
    pint.add_argument("program", metavar="PROGRAM", help="such as pintempo or pintk")
    pint.add_argument("words", nargs=argparse.REMAINDER, metavar="...", help="its own arguments")
    return parser


def _attach_flags(words: Sequence[str]) -> list[str]:
    """argparse would take the value of -X, such as '-sys A', for an option."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["-X"] and joined[0] != "pint":
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined


def _run(words: Sequence[str]) -> int:
    parser = make_parser()
    arguments, rest = parser.parse_known_args(_attach_flags(words))
    # argparse cannot take more archives once an option has interrupted them.
    if rest and ("archives" not in arguments or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:
        arguments.archives += rest
    from pint_jitter.cli import commands

    return getattr(commands, arguments.command)(arguments)


def main(words: Sequence[str] | None = None) -> int:
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")  # for a terminal that has no plus-minus sign
    words = sys.argv[1:] if words is None else words
    return run_command("pint-jitter", lambda: _run(words), threads=list(words[:1]) == ["pint"])
