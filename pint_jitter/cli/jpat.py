"""The jpat command."""

import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from pint_jitter.cli.console import run_command
from pint_jitter.cli.getopt import split_options
from pint_jitter.common.version import __version__

HELP = """\
Usage: jpat [options] ARCHIVE...

Times folded PSRFITS or TIMER archives as PSRCHIVE's pat does, and corrects pulse jitter.

Template and model
  -s FILE          template: an archive, text, .bestprof, paas model or .npy
  -a "FILE..."     templates, of which each archive takes the nearest in frequency
  -m FILE          paas model, used as a template
  -P               keep the template's channels
  -D               smooth the template
  --model FILE     jitter model from 'pint-jitter train'; it carries a template

Archives
  -M FILE          list of archives, or - for standard input
  -F, -T           scrunch in frequency, in time
  -j JOB[,JOB]     jobs: T, F, B (each with N or xN), p, D and R, or their long
                   names; and state
  -J FILE          file of jobs
  -x               time the first polarisation, not total intensity
  --reader NAME    pypulse, or direct, which is faster. The default is
                   JPAT_READER, or else pypulse

Fit
  -A NAME          PGS, FDM, SIS, GIS, PIS, ZPS: fixed template.
                   GTM, GML, PCR, SKW: corrected.
                   The default is PGS, or GTM with --model. Without --model,
                   a correcting algorithm first trains on the archives.
  -p               fit all four Stokes parameters, and a Jones matrix
  -I N             wideband: a DM and N TOAs for each sub-integration
  --dm-frame NAME  of that DM: barycentric, as PINT expects (default when
                   correcting), or topocentric, as in pat
  -e KEY=VALUE     FDM's errors: mcmc=0 or err=trad (curvature); otherwise the posterior
  -E FILE          file of such settings
  -n N, -c         use up to N harmonics, or choose how many
  -d               keep shifts positive

Output
  -f "NAME FLAGS"  parkes (default), princeton, or tempo2 (default when correcting)
                   with any of IPTA i r c s o
  -G CHAR          separator in -f
  -C "KEY..."      more flags, such as chan subint snr wt flux length
  -X "-FLAG VALUE" flags of your own
  --errors NAME    the error column of corrected TOAs: whole (default), which
                   is safe in any fit, or own, without what TOAs share
  -R               print shifts, not TOAs
  -b               write residual profiles to ARCHIVE.resid
  -t -K FILE/PNG   plot each template, profile and difference
  --output FILE    replace FILE atomically, in place of standard output
  --table FILE     also save a table (.ecsv or .fits), with component amplitudes

Running
  --workers N      use N processes
  --scheduler URL  use a Dask cluster
  --cache FOLDER   keep results, and redo only what has changed
  -q, -v           say less, or more
  -h, --version    print this, or the version
"""

_LONG_WITH_VALUE = ["model", "reader", "output", "table", "workers", "scheduler", "cache"]
_LONG_WITH_VALUE += ["dm-frame", "errors"]
# Whether each option takes a value.
OPTIONS = {
    **{f"-{letter}": True for letter in "samMjJAeEnfGCXKI"},
    **{f"-{letter}": False for letter in "pPDFTxcdRbtqvVh"},
    **{f"--{name}": True for name in _LONG_WITH_VALUE},
    "--help": False,
    "--version": False,
}
REFUSED = {
    "-o": "files of matrix model parameters; --table has them",
    "-g": "Gaussian model fitting",
    "-S": "zapping of periodic spikes",
    "-r": "reference phase and dt",
    "-u": "site '@' output",
    "-U": "uncertainty test",
    "-z": "plot zoom",
    "-i": "revision information; see --version",
    "-2": "-t2, which centres the template",
}


@contextmanager
def _never_collected() -> Iterator[None]:
    """Searching what the imports make for garbage, then and at exit, is a tenth of a short run."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _run(words: Sequence[str] | None) -> int:
    """With no `words`, the process is our own."""
    options, arguments = split_options(sys.argv[1:] if words is None else words, OPTIONS, REFUSED)
    names = {name for name, _ in options}
    if names & {"-h", "--help", "--version"}:
        print(f"jpat {__version__}\n" if "--version" in names else HELP, end="")
        return 0
    with _never_collected() if words is None else nullcontext():
        from pint_jitter.cli.jpat_options import to_request
        from pint_jitter.cli.jpat_run import run

    request = to_request(options, arguments)
    return run(request, quiet="-q" in names, verbose=bool(names & {"-v", "-V"}))


def main(words: Sequence[str] | None = None) -> int:
    return run_command("jpat", lambda: _run(words))
