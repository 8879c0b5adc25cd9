"""The TOAs of many archives: to a tim file, a table or PINT."""

import io
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pint_jitter.common.arrays import join_rows
from pint_jitter.common.atomic import replacing
from pint_jitter.common.errors import FileError, JitterError, JitterWarning
from pint_jitter.output.results import ArchiveTOAs
from pint_jitter.output.tim.flags import escaped
from pint_jitter.output.tim.lines import format_toas, preamble, reader_notes, site_code, style_notes
from pint_jitter.output.tim.style import TimStyle, parse_style

DEFAULT_FORMAT, DEFAULT_KEYS = "tempo2 IPTA", "chan subint snr"
TABLE_FORMATS = {".ecsv": "ascii.ecsv", ".fits": "fits"}
_CORRECTED_ORDER = """mjd_day mjd_seconds frequency_mhz subint chan shift snr flux flux_error gof
misfit trusted band amplitudes amplitude_errors error_us jitcorr_us jiterr_us jitobserr_us
jitobsown_us jitobs"""
_UNITS = {"_us": "us", "_mhz": "MHz", "_seconds": "s", "period": "s", "duration": "s"}
_UNITS |= {"dm": "pc / cm3", "dm_error": "pc / cm3"}


def table_format(path: str | os.PathLike[str]) -> str:
    try:
        return TABLE_FORMATS[Path(path).suffix.lower()]
    except KeyError:
        raise FileError(path, f"a table's name must end in {' or '.join(TABLE_FORMATS)}") from None


def _table_name(name: str) -> str:
    """Escaped as in a tim file only if a table could not keep it."""
    return name if name.isprintable() and name == name.strip() else escaped(name)


def _as_fits(table: Any) -> bytes:
    """With its text in UTF-8, as astropy reads it back."""
    table.convert_unicode_to_bytestring()
    table.write(content := io.BytesIO(), format="fits")
    return content.getvalue()


def _as_ecsv(table: Any) -> bytes:
    table.write(content := io.StringIO(), format="ascii.ecsv")
    header, names, rows = content.getvalue().partition("\narchive ")
    # Unless it is quoted, a name that starts with # makes its row a comment.
    return (header + names + re.sub(r"(?m)^#\S*", r'"\g<0>"', rows)).encode()


@dataclass(frozen=True)
class TOAs:
    """TOAs in the order of their archives, as `measure` returns them.

    Attributes
    ----------
    failures : tuple of JitterError
        The archives that gave none. Each has a ``name`` and a ``cause``.
    """

    _parts: tuple[ArchiveTOAs, ...]
    failures: tuple[FileError, ...] = ()

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def __repr__(self) -> str:
        return f"<TOAs: {len(self)} from {len({p.name for p in self._parts})} archives>"

    @property
    def skipped(self) -> dict[str, int]:
        """The number of profiles that gave no TOA, by reason."""
        return dict(sum((Counter(part.skipped) for part in self._parts), Counter()))

    def _style(self, format: str, keys: str | Iterable[str], extra: str, errors: str) -> TimStyle:
        style = parse_style(format, keys, extra, errors=errors)
        if any(part.header.dm_frame for part in self._parts) and not style.has_flags:
            raise JitterError("wideband TOAs need the tempo2 format, for their DMs")
        notes = {note: p.name for p in self._parts[::-1] for note in reader_notes(p, style)}
        own = style_notes(style) if style.has_flags or keys != DEFAULT_KEYS else ()
        for message in (*own, *(f"{name}: {note}" for note, name in notes.items())):
            warnings.warn(message, JitterWarning, stacklevel=3)
        return style

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        format: str = DEFAULT_FORMAT,
        keys: str | Iterable[str] = DEFAULT_KEYS,
        extra: str = "",
        errors: str = "whole",
    ) -> None:
        """Write a tim file.

        Parameters
        ----------
        path : path-like
            The file, which is replaced in one step.
        format : str, optional
            The format and its flags, as ``pat -f`` takes them.
        keys : str or iterable of str, optional
            Further flags, as ``pat -C`` takes them.
        extra : str, optional
            Flags of your own, as ``pat -X`` takes them: ``"-pta X"``.
        errors : {"whole", "own"}, optional
            The error column of corrected TOAs, as ``jpat --errors`` takes it.
        """
        style = self._style(format, keys, extra, errors)
        with replacing(path) as file:
            file.write(preamble(style).encode())
            for part in self._parts:
                file.write(format_toas(part, style).encode())

    def to_pint(
        self,
        timing_model: Any = None,
        *,
        keys: str | Iterable[str] = DEFAULT_KEYS,
        extra: str = "",
        errors: str = "whole",
    ) -> Any:
        """Hand the TOAs to PINT, as if it had read the file that `write` makes.

        Parameters
        ----------
        timing_model : pint.models.TimingModel, optional
            Chooses the ephemeris, the clock and the like.
        keys : str or iterable of str, optional
            Further flags, as ``pat -C`` takes them.
        extra : str, optional
            Flags of your own, as ``pat -X`` takes them: ``"-pta X"``.
        errors : {"whole", "own"}, optional
            The errors of corrected TOAs, as ``jpat --errors`` takes them.

        Returns
        -------
        pint.toa.TOAs
            Ready for a fit.

        Warns
        -----
        JitterWarning
            If `errors` is "own", and `timing_model` does not put back what the TOAs share.
        """
        from pint_jitter.interop.pint.conversion import to_pint

        return to_pint(self._parts, self._style(DEFAULT_FORMAT, keys, extra, errors), timing_model)

    def to_table(self) -> Any:
        """Put the TOAs in a table.

        Returns
        -------
        astropy.table.Table
            A row for each TOA, with the component amplitudes.
        """
        from astropy.table import Column, Table

        if not self._parts:
            raise JitterError("there are no TOAs to put in a table")
        sizes = [len(part) for part in self._parts]
        table = Table()
        table["archive"] = np.repeat([part.name for part in self._parts], sizes)
        table["site"] = np.repeat([site_code(part) for part in self._parts], sizes)
        columns, header = join_rows([part.columns for part in self._parts]), self._parts[0].header
        values = vars(columns)
        if corrections := [part.corrections for part in self._parts if part.corrections]:
            values = dict.fromkeys(_CORRECTED_ORDER.split()) | values | vars(join_rows(corrections))
        if wholes := [part.whole_errors.errors_us for part in self._parts if part.whole_errors]:
            values["whole_error_us"] = np.concatenate(wholes)
        for name, column in values.items():
            if 0 not in column.shape[1:]:
                unit = next((unit for end, unit in _UNITS.items() if name.endswith(end)), None)
                table.add_column(Column(column, name, unit=unit))
        table.meta.update({"JITALG": header.algorithm, "JITMODEL": header.model})
        table.meta.update({"DMFRAME": header.dm_frame} if header.dm_frame else {})
        return table

    def write_table(self, path: str | os.PathLike[str]) -> None:
        """Save the table of `to_table`.

        Parameters
        ----------
        path : path-like
            A name that ends in ``.ecsv`` or ``.fits``. The file is replaced in one step.
        """
        kind, table = table_format(path), self.to_table()
        table["archive"] = list(map(_table_name, table["archive"]))
        with replacing(path) as file:
            file.write(_as_fits(table) if kind == "fits" else _as_ecsv(table))
