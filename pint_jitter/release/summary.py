"""What a release records, as in summary.json. docs/release-files.md is the specification.

Names here belong to that format. A new field needs a default, so that older releases still open.
"""

import json
import math
import types
from dataclasses import asdict, dataclass, field, is_dataclass
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from pint_jitter.output.results import Injection

SCHEMA_VERSION = 1
OLDER = "older"  # in place of a group, for TOAs that were made elsewhere
_DIGITS = 6  # of a figure; more would only record how sums were rounded

Record = TypeVar("Record")


@dataclass(frozen=True)
class File:
    name: str
    sha256: str


@dataclass(frozen=True)
class Failure:
    file: str
    cause: str


@dataclass(frozen=True)
class Settings:
    template: str = ""
    jobs: str = ""
    flags: str = ""
    min_snr: float = 8.0  # as in pint_pal; fainter TOAs are often of the noise
    polarised: bool = False
    wideband: bool = False
    use: str = "advised"


@dataclass(frozen=True)
class Move:
    median_us: float
    rms_us: float
    largest_us: float
    dm: float


@dataclass(frozen=True)
class ProfileChange:
    before_mjd: float
    first_mjd: float
    over_mjd: float | None
    sigmas: float


@dataclass(frozen=True)
class Group:
    name: str
    site: str
    receiver: str
    low_mhz: float
    high_mhz: float
    settings: Settings = field(default_factory=Settings)
    released: str = ""
    reason: str = ""
    template: File | None = None
    model: File | None = None
    verdict: str = ""
    held_out_ratio: float | None = None
    held_out_error: float | None = None
    injections: list[Injection] = field(default_factory=list)
    moved: Move | None = None
    warnings: list[str] = field(default_factory=list)
    software: str = ""
    trained_on: str = ""
    advised: str = ""
    at_once: bool = False
    profile_changes: list[ProfileChange] = field(default_factory=list)

    @property
    def is_overruled(self) -> bool:
        return self.advised not in ("", self.released)

    @property
    def why(self) -> str:
        """Its TOAs are of the kind that was released."""
        overruled = f"The release file overrules the advice, which is {self.advised}. "
        return overruled * self.is_overruled + self.reason

    def has_template_of(self, other: "Group") -> bool:
        """Whether both have one, with the same bytes."""
        own, theirs = self.template, other.template
        return bool(own and theirs and own.sha256 == theirs.sha256)


@dataclass(frozen=True)
class Listed:
    subint: int
    channels: list[int]
    reason: str


@dataclass(frozen=True)
class Shape:
    mjd: float
    misfit: float
    amplitudes: list[float]
    errors: list[float]


@dataclass(frozen=True)
class ArchiveRecord:
    name: str
    sha256: str
    group: str
    software: str = ""
    toas: int = 0
    skipped: dict[str, int] = field(default_factory=dict)
    cut: list[Listed] = field(default_factory=list)
    flagged: list[Listed] = field(default_factory=list)
    outliers: list[Listed] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    flags: str = ""
    zapped: str = ""
    trained: bool = True
    shapes: list[Shape] | None = None


@dataclass(frozen=True)
class CutRecord:
    place: str
    line: str
    reason: str
    archives: list[str]
    older_toas: int


@dataclass(frozen=True)
class OlderFit:
    rms_us: float
    chi2: float


@dataclass(frozen=True)
class Legacy:
    files: list[File]
    read_as: str
    toas: int
    left_out: dict[str, int]
    replaced: dict[str, int]
    given: OlderFit | None = None
    released: OlderFit | None = None


@dataclass(frozen=True)
class SystemNoise:
    system: str
    efac: float = 1.0
    equad_us: float = 0.0
    ecorr_us: float = 0.0
    dmefac: float = 1.0

    @property
    def is_shared(self) -> bool:
        """Whether its `system` is a whole group, whose back ends record at once."""
        return "." not in self.system

    @property
    def terms(self) -> dict[str, float]:
        """Those that have any effect, by their names in a par file."""
        factors = {"EFAC": self.efac, "DMEFAC": self.dmefac}
        sizes = {"EQUAD": self.equad_us, "ECORR": self.ecorr_us}
        return {k: v for k, v in factors.items() if v != 1} | {k: v for k, v in sizes.items() if v}


@dataclass(frozen=True)
class PowerLaw:
    kind: str
    log10_amplitude: float
    index: float
    harmonics: int


@dataclass(frozen=True)
class Scatter:
    group: str
    observations: int
    rms_us: float
    white_us: float
    over_error: float


@dataclass(frozen=True)
class Parameter:
    name: str
    unit: str
    value: str
    error: float
    moved_sigma: float = 0.0
    from_par_sigma: float | None = None
    from_last_sigma: float | None = None


@dataclass(frozen=True)
class Fit:
    toas: int
    chi2: float
    dof: int
    groups: list[Scatter]
    parameters: list[Parameter]
    white_noise: list[SystemNoise]
    red_noise: list[PowerLaw]


@dataclass(frozen=True)
class InProgram:
    name: str
    error_ratio: float
    moved_sigma: float


@dataclass(frozen=True)
class Pulsar:
    name: str
    status: str = "failed"
    failures: list[Failure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)
    additions: list[str] = field(default_factory=list)
    par: File | None = None
    groups: list[Group] = field(default_factory=list)
    fits: dict[str, Fit] = field(default_factory=dict)
    stock_pint: list[InProgram] = field(default_factory=list)
    tempo2: list[InProgram] = field(default_factory=list)
    tempo2_lacks: list[str] = field(default_factory=list)
    archives: list[ArchiveRecord] = field(default_factory=list)
    cuts: list[CutRecord] = field(default_factory=list)
    legacy: Legacy | None = None
    ephemeris: str = ""
    clock: str = ""
    par_changes: list[str] = field(default_factory=list)
    software: dict[str, dict[str, str]] = field(default_factory=dict)
    inputs: str = ""
    files: list[File] = field(default_factory=list)


@dataclass(frozen=True)
class Release:
    """What `release` did. It has the same fields as ``summary.json``, at every depth.

    Attributes
    ----------
    schema : int
        The version of that file's format.
    ok : bool
        Whether every archive of every pulsar was released.
    release_file : File
        Its ``name`` and ``sha256``.
    warnings : list of str
        Those that concern no one pulsar.
    pulsars : list of Pulsar
        Each has a ``name``, a ``status``, its ``failures``, ``groups`` and ``fits``, and more.
    files : list of File
        The front page.
    """

    schema: int
    ok: bool
    release_file: File
    warnings: list[str]
    pulsars: list[Pulsar]
    files: list[File] = field(default_factory=list)


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    if isinstance(value, float):
        return float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else None
    return value


def to_json(record: Any) -> str:
    return json.dumps(_rounded(asdict(record)), indent=1) + "\n"


def _restore(kind: Any, value: Any) -> Any:
    origin, inner = get_origin(kind), get_args(kind)
    if value is None:
        return math.nan if kind is float else None
    if origin is types.UnionType:
        return _restore(inner[0], value)
    if origin is list:
        return [_restore(inner[0], each) for each in value]
    if origin is dict:
        return {key: _restore(inner[1], each) for key, each in value.items()}
    if isinstance(kind, type) and is_dataclass(kind):
        hints = get_type_hints(kind)
        return kind(**{name: _restore(hints[name], each) for name, each in value.items()})
    return kind(value)


def as_stored(record: Record) -> Record:
    """Rounded as a later run will find it."""
    return from_json(type(record), to_json(record))


def from_json(kind: type[Record], text: str) -> Record:
    return _restore(kind, json.loads(text))
