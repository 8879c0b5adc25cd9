"""What a model holds."""

from collections.abc import Mapping
from dataclasses import dataclass

from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.template import Template


@dataclass(frozen=True)
class Band:
    low_mhz: float
    high_mhz: float
    training: Training


@dataclass(frozen=True)
class ModelRecord:
    """The contents of a `JitterModel`, for the modules that its methods call."""

    pulsar: str
    period_s: float
    template: Template
    bands: tuple[Band, ...]
    band_correlation: float
    files: tuple[str, ...]
    settings: Mapping[str, str]
    bad_files: tuple[str, ...] = ()
    bad_spans: tuple[str, ...] = ()
    first_hash: str = ""
