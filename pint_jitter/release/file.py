"""The release file, checked in full before any work starts."""

import datetime
import difflib
import math
import os
import re
import sys
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from pint_jitter.archives.epochs import mjd_of
from pint_jitter.archives.jobs import parse_jobs
from pint_jitter.common.errors import FileError, JitterError, naming_file
from pint_jitter.common.globbing import matching_files
from pint_jitter.common.textfile import expand_home, parse_toml, read_text
from pint_jitter.output.tim.style import extra_flags, flags_text, overlaid
from pint_jitter.release.summary import Settings

_SETTINGS = [item.name for item in fields(Settings)]
_SHARED_KEYS = ["receiver", "flag_rule", *_SETTINGS]  # for one pulsar or for all
_PULSAR_LINE = re.compile(r"(?mi)^\s*PSR[JB]?[ \t]+([^\s#]+)")
_FOLDER_NAME = re.compile(r"\w[\w+.-]{0,79}", re.ASCII)
_JUMP_FLAG = "j"  # of which arrays give a TOA one for each JUMP that it takes
_OWN_FLAG = re.compile("(?i)jit.*|chan|subint")  # by which the record and the fits know a TOA
_RESERVED = ("index.html", "summary.json")
_PROGRAMS = {"": "", "pint": "PINT", "tempo2": "tempo2"}
_USES = ("advised", "plain", "corrected")


class SettingsError(JitterError):
    """A mistake in the release file that only the archives' headers show. No work has started."""


@dataclass(frozen=True)
class Layer:
    """Some settings, for the groups of a `receiver`, or with none for all. `key` is where."""

    key: str
    receiver: str
    values: Mapping[str, Any]


@dataclass(frozen=True)
class FlagRule:
    """The `flags` of archives that begin from the MJD `start`, and before the `end`.

    A `receiver` or a `back_end` that is empty stands for any. `key` is where the rule is.
    """

    key: str
    flags: str
    receiver: str = ""
    back_end: str = ""
    start: float = -math.inf
    end: float = math.inf

    def covers(self, receivers: Container[str], back_end: str, mjd: float) -> bool:
        is_receiver = not self.receiver or self.receiver in receivers
        is_back_end = self.back_end.casefold() in ("", back_end.casefold())
        return is_receiver and is_back_end and self.start <= mjd < self.end


def _matches(pattern: str, base: Path) -> list[str]:
    """Files alone. A name without a wildcard stays, so that its absence is an error."""
    if not any(c in pattern for c in "*?[") or os.path.lexists(base / expand_home(pattern)):
        return [os.path.normpath(pattern) if ".." not in pattern else pattern]
    return matching_files(expand_home(pattern), base)


def added_up(*flags: str) -> str:
    """A flag replaces any earlier one of its name, but every -j is kept."""
    return flags_text(overlaid(map(extra_flags, flags), adding=[_JUMP_FLAG]))


@dataclass(frozen=True)
class Entry:
    """One [[pulsar]]. Paths are relative to `base`, and later `layers` overrule earlier ones."""

    key: str
    name: str
    base: Path
    par: str
    patterns: tuple[str, ...]
    layers: tuple[Layer, ...]
    rules: tuple[FlagRule, ...]
    cuts: tuple[str, ...]
    legacy: tuple[str, ...]
    legacy_as: str

    def path(self, name: str) -> Path:
        return self.base / expand_home(name)

    def matches(self, pattern: str) -> list[str]:
        return _matches(pattern, self.base)

    def settings(self, *names: str, min_snr: float = Settings.min_snr) -> Settings:
        """For the group that has any of these `names`. Flags add up, and the rest replace.

        The `min_snr` holds where the file gives none.
        """
        layers = [layer.values for layer in self.layers if layer.receiver in ("", *names)]
        values: dict[str, Any] = {"min_snr": min_snr}
        values |= {key: value for layer in layers for key, value in layer.items()}
        values["flags"] = added_up(*(layer.get("flags", "") for layer in layers))
        return Settings(**values)


@contextmanager
def _at(key: str) -> Iterator[None]:
    try:
        yield
    except JitterError as error:
        raise JitterError(f"{key}: {str(error).removeprefix('-X ')}") from None


def _check_keys(table: Any, where: str, known: list[str]) -> None:
    for key in (key for key in table if key not in known):
        close = difflib.get_close_matches(key.lower().replace("polariz", "polaris"), known, 1)
        hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
        raise JitterError(f"{where}{key} is not a key of a release; {hint}")


def _texts(value: Any) -> list[str]:
    texts = [value] if isinstance(value, str) else value
    if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
        raise JitterError(f"must be text in quotes, or a list of such, not {value!r}")
    return texts


def _are_tables(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(table, dict) for table in value)


def _file(value: Any, base: Path) -> str:
    if not isinstance(value, str) or "\0" in value:
        raise JitterError(f"must be the name of a file in quotes, not {value!r}")
    if not (base / expand_home(value)).is_file():
        raise JitterError(f"there is no file {value}; paths are relative to the release file")
    return value


def _setting(key: str, value: Any, base: Path) -> Any:
    """In one spelling, so that another of the same meaning is no change."""
    if key == "template":
        return "" if value == "" else _file(value, base)
    if key == "jobs":
        return ",".join(map(str, parse_jobs(_texts(value))))
    if key == "flags":
        pairs = extra_flags(text := " ".join(_texts(value)))
        if ours := [flag for flag, _ in pairs if _OWN_FLAG.fullmatch(flag)]:
            raise JitterError(f"-{ours[0]} is kept for the release's own flags; rename it")
        return text
    if key == "min_snr":
        if (
            isinstance(value, bool)
            or not isinstance(value, int | float)
            or not 0 <= value < sys.float_info.max
        ):
            raise JitterError(f"must be a number that is not negative, not {value!r:.40}")
        return float(f"{value:.6g}")
    if key == "use":
        if value not in _USES:
            raise JitterError(f"must be one of {', '.join(_USES)}, in quotes, not {value!r:.40}")
        return value
    if not isinstance(value, bool):
        raise JitterError(f"must be true or false, without quotes, not {value!r}")
    return value


def _layers(table: dict[str, Any], where: str, base: Path) -> Iterator[Layer]:
    """A table's own settings, and then those of its receivers."""
    receivers = table.get("receiver", {})
    if not isinstance(receivers, dict) or not all(isinstance(t, dict) for t in receivers.values()):
        form = f"[{'pulsar.' * bool(where)}receiver.NAME]"
        raise JitterError(f"{where}receiver: must be a table for each receiver, as in {form}")
    for receiver, own in [("", table), *receivers.items()]:
        key, values = where + f"receiver.{receiver}." * (own is not table), {}
        _check_keys(own if own is not table else {}, key, _SETTINGS)
        for name in (name for name in _SETTINGS if name in own):
            with _at(key + name):
                values[name] = _setting(name, own[name], base)
        yield Layer(key.removesuffix("."), receiver, values)


def _mjd(value: Any) -> float:
    if isinstance(value, datetime.date):
        return mjd_of(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1e6:
        raise JitterError(f"must be an MJD or a date, without quotes, not {value!r:.40}")
    return float(value)


def _rule(table: dict[str, Any], key: str, base: Path) -> FlagRule:
    _check_keys(table, f"{key}.", ["flags", "receiver", "backend", "from", "before"])
    values: dict[str, Any] = {}
    for name, field in ("from", "start"), ("before", "end"):
        with _at(f"{key}.{name}"):
            values |= {field: _mjd(table[name])} if name in table else {}
    for name, field in ("receiver", "receiver"), ("backend", "back_end"):
        if not isinstance(values.setdefault(field, table.get(name, "")), str):
            raise JitterError(f"{key}.{name}: must be one name, in quotes")
    with _at(f"{key}.flags"):
        if not (flags := _setting("flags", table.get("flags", ""), base)):
            raise JitterError("is missing, and every rule needs it")
    return FlagRule(key, flags, **values)


def _rules(table: dict[str, Any], where: str, base: Path) -> list[FlagRule]:
    if not _are_tables(tables := table.get("flag_rule", [])):
        form = f"[[{'pulsar.' * bool(where)}flag_rule]]"
        raise JitterError(f"{where}flag_rule: begin each with {form}, in double brackets")
    return [_rule(own, f"{where}flag_rule[{n}]", base) for n, own in enumerate(tables, 1)]


def _name(table: dict[str, Any], par: Path) -> str:
    """The par file's pulsar. If that cannot be read, its own error comes later."""
    if "name" in table:
        name = table["name"]
    else:
        try:
            found = _PULSAR_LINE.findall(read_text(par))
        except FileError:
            found = []
        name = re.sub(r"[^\w+.-]|^\W", "_", (found or [par.stem])[-1], flags=re.ASCII)[:80]
    if not isinstance(name, str) or not _FOLDER_NAME.fullmatch(name) or name in _RESERVED:
        raise JitterError(f"must be a name for a folder, such as J0437-4715, not {name!r}")
    return name


def _entry(
    table: dict[str, Any], key: str, base: Path, common: list[Layer], rules: list[FlagRule]
) -> Entry:
    _check_keys(
        table, f"{key}.", ["par", "archives", "name", "cuts", "legacy", "legacy_as", *_SHARED_KEYS]
    )
    for name in ("par", "archives"):
        if not table.get(name):
            raise JitterError(f"{key}.{name} is missing, and every pulsar needs it")
    with _at(f"{key}.par"):
        par = _file(table["par"], base)
    with _at(f"{key}.archives"):
        if not all(text and "\0" not in text for text in _texts(table["archives"])):
            raise JitterError("has an empty name")
    with _at(f"{key}.cuts"):
        cuts = tuple(_file(name, base) for name in _texts(table.get("cuts", [])))
    with _at(f"{key}.legacy"):
        patterns = _texts(table.get("legacy", []))
        legacy = tuple(
            dict.fromkeys(
                _file(name, base) for own in patterns for name in _matches(own, base) or [own]
            )
        )
    if (program := _PROGRAMS.get(str(table.get("legacy_as", "")).lower())) is None:
        raise JitterError(f'{key}.legacy_as: must be "PINT" or "tempo2"')
    with _at(f"{key}.name"):
        name = _name(table, base / expand_home(par))
    layers = *common, *_layers(table, f"{key}.", base)
    all_rules = *rules, *_rules(table, f"{key}.", base)
    return Entry(
        key,
        name,
        base,
        par,
        tuple(_texts(table["archives"])),
        layers,
        all_rules,
        cuts,
        legacy,
        program,
    )


def read_release_file(path: str | os.PathLike[str]) -> list[Entry]:
    """Keys in its errors count the pulsars from 1, as in pulsar[2].par."""
    text, base = read_text(path, limit=2**26), Path(path).absolute().parent
    with naming_file(path):
        table = parse_toml(text)
        _check_keys(table, "", ["pulsar", *_SHARED_KEYS])
        if not (tables := table.get("pulsar", [])) or not _are_tables(tables):
            raise JitterError("pulsar: begin each pulsar with [[pulsar]], in double brackets")
        common = list(_layers(table, "", base))
        rules = _rules(table, "", base)
        entries: dict[str, Entry] = {}
        for number, own in enumerate(tables, 1):
            entry = _entry(own, f"pulsar[{number}]", base, common, rules)
            if (other := entries.setdefault(entry.name.lower(), entry)) is not entry:
                raise JitterError(
                    f"{entry.key}.name: {other.key} is {other.name} too; list a pulsar's archives "
                    "together, or give one of the two another name"
                )
    return list(entries.values())
