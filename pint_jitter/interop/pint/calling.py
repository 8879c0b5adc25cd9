"""Call PINT quietly, from one thread at a time, and tell its errors from ours."""

import io
import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any
from urllib.error import URLError

import pint.solar_system_ephemerides
import pint.toa
from astropy.coordinates import solar_system_ephemeris
from loguru import logger
from pint.observatory import Observatory

from pint_jitter.common.errors import FileError, JitterError, described, last_frame

_LOCK = threading.RLock()  # astropy has one ephemeris for the whole process
_CLOCK_WARNING = re.compile("Data points out of range in clock file '(.*)'")
_callers: list[object] = []


@contextmanager
def through_pint(name: object, failure: str) -> Iterator[list[warnings.WarningMessage]]:
    """With its log off and its warnings collected. Its errors are the `failure` of a file."""
    with _LOCK, warnings.catch_warnings(record=True, action="always") as caught:
        _callers.append(name)
        logger.disable("pint")
        try:
            yield caught
        except (JitterError, MemoryError):
            raise
        except Exception as error:
            if last_frame(error, ("pint", "pint_jitter")).startswith("pint_jitter"):
                raise
            raise FileError(name, f"{failure} ({described(error)})") from None
        finally:
            _callers.pop()
            if not _callers:
                logger.enable("pint")


def knows_site(code: str) -> bool:
    """From PINT's own list. Asked for any other site, it would search the network."""
    sites = Observatory.names_and_aliases()
    return any(code.lower() in (name, *aliases) for name, aliases in sites.items())


def check_site(file: str, code: str, remedy: str = "fix its TELESCOP") -> None:
    if not knows_site(code):
        remedy += ", or define the site in the file that PINT_OBS_OVERRIDE names"
        raise FileError(file, f"PINT does not know its site, {code!r}; {remedy}")


@cache
def site_name(code: str) -> str:
    """PINT's own for any of a site's aliases."""
    return str(Observatory.get(code).name) if knows_site(code) else code


def clock_warnings(caught: list[warnings.WarningMessage]) -> list[str]:
    names = (_CLOCK_WARNING.search(str(warning.message)) for warning in caught)
    return sorted(
        {f"PINT's clock file {name[1]} does not cover all these TOAs" for name in names if name}
    )


def read_toas(tim: str, model: Any) -> Any:
    """From the text of one of our tim files, with the ephemeris and the clock of any `model`."""
    rows = (line.split(maxsplit=5) for line in tim.splitlines()[1:])
    for code, archive in {row[4]: row[0] for row in rows}.items():
        check_site(archive, code)
    ephemeris = str(model and model.EPHEM.value).lower()
    with _LOCK:
        # PINT does not go back to an ephemeris from a local file once it has used another.
        if kernel := pint.solar_system_ephemerides.loaded_ephems.get(ephemeris):
            solar_system_ephemeris.set(os.fspath(kernel))
        try:
            return pint.toa.get_TOAs(io.StringIO(tim), model=model)
        except URLError as error:
            raise FileError(
                "PINT",
                f"could not download the ephemeris ({ephemeris}) or a clock file; check that name "
                f"and the network ({described(error)})",
            ) from None
