"""What users give us: archives and templates, as paths, patterns, arrays or objects."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.archives.psrfits.pypulse_reader import is_archive_object, resolve_object
from pint_jitter.archives.templates.loading import array_template, load_template
from pint_jitter.common.errors import JitterError
from pint_jitter.common.textfile import expand_home
from pint_jitter.core.shapes.template import Template
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.reading import Reading


def glob_names(pattern: str) -> list[str]:
    """The files that match a quoted pattern. A name that exists, or matches nothing, stays."""
    pattern = expand_home(pattern)
    if not any(c in pattern for c in "*?[") or os.path.lexists(pattern):
        return [pattern]
    return sorted(glob.glob(pattern)) or [pattern]  # noqa: PTH207


def to_sources(archives: Any) -> list[Source]:
    """From one, or any number, of paths, patterns and `pypulse.Archive` objects."""
    single = isinstance(archives, str | os.PathLike) or not isinstance(archives, Iterable)
    sources = []
    for archive in [archives] if single else archives:
        if is_archive_object(archive):
            name, weights = resolve_object(archive)
            names = [name]
        elif isinstance(archive, str | os.PathLike):
            names, weights = glob_names(os.fspath(archive)), None
        else:
            raise JitterError(
                f"an archive must be a path or a pypulse.Archive, not {type(archive).__name__}; "
                "for arrays, use pint_jitter.core"
            )
        # Workers elsewhere do not share our working folder.
        sources += [Source(name, str(Path(name).absolute()), weights) for name in names]
    if not sources:
        raise JitterError("no archives were given")
    return sources


def to_template(
    template: Any, listener: Listener, reading: Reading, *, per_channel: bool
) -> Template:
    if isinstance(own := getattr(template, "template", None), Template):  # a Portrait, or a model
        if own.npol < reading.npol:
            raise JitterError("the portrait is of total intensity; build it with polarised=True")
        own = own if reading.npol > 1 else own.intensity()
        return own if per_channel else own.scrunched(1)
    if isinstance(template, str | os.PathLike) or is_archive_object(template):
        is_path = isinstance(template, str | os.PathLike)
        name, weights = (template, None) if is_path else resolve_object(template)
        if weights is not None:
            raise JitterError(f"{name}: a template's weights cannot be changed in memory")
        reader, npol = reading.reader, reading.npol
        return load_template(
            name, reader=reader, channels=per_channel, npol=npol, warn=listener.note
        )
    try:
        result = array_template(np.asarray(template, float), "array", reading.npol)
    except (TypeError, ValueError):
        raise JitterError("a template must be a path, a pypulse.Archive or an array") from None
    return result if per_channel else result.scrunched(1)
