"""All that only a data release needs. It loads on first use, so that commands start quickly."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from pint_jitter.release.summary import Release


def release(
    file: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    retrain: bool = False,
    reader: str = "direct",
    executor: "Executor | None" = None,
) -> "Release":
    """Make a data release, or bring one up to date, as ``pint-jitter release`` does.

    Parameters
    ----------
    file : path-like
        The release file, which :doc:`/release` describes.
    folder : path-like
        Where the release is, or is to be.
    retrain : bool, optional
        Build templates and models again from all the archives, and keep their zero points.
    reader : {"direct", "pypulse"}, optional
        What reads the headers. Both give the same result.
    executor : concurrent.futures.Executor, optional
        Spreads the groups, the injections and the pulsars over workers.

    Returns
    -------
    Release
        What ``summary.json`` holds. Its ``ok`` is false if any archive or pulsar failed.

    Raises
    ------
    JitterError
        If the release file has a mistake, or the folder cannot be used.

    Warns
    -----
    JitterWarning
        For each failure, and for what has changed since the last run.
    """
    from pint_jitter.pipeline.listener import Listener
    from pint_jitter.pipeline.reading import choose_reader
    from pint_jitter.release.file import read_release_file

    entries = read_release_file(file)
    reader = choose_reader(reader)
    from pint_jitter.release.run import make_release

    return make_release(file, entries, folder, reader, Listener(), executor, retrain=retrain)
