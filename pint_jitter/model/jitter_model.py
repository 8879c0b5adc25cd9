"""A trained model, with the record of where it came from."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from pint_jitter.core.evidence import Training
from pint_jitter.core.template import Template


@dataclass(frozen=True)
class Band:
    low_mhz: float
    high_mhz: float
    training: Training


@dataclass(frozen=True)
class JitterModel:
    """One shape model for each sub-band, and the template that sets the zero point.

    `band_correlation` is how far the sub-bands share the jitter that correction leaves.
    """

    pulsar: str
    period_s: float
    template: Template
    bands: tuple[Band, ...]
    band_correlation: float
    files: tuple[str, ...]
    settings: Mapping[str, str]

    @cached_property
    def hash(self) -> str:
        """Eight characters that change with anything that can change a TOA."""
        from pint_jitter.model.file import model_hash

        return model_hash(self)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save as FITS, replacing `path` atomically."""
        from pint_jitter.model.file import write_model

        write_model(self, path)

    def summary(self) -> str:
        """The verdict, the held-out gain and the jitter level, as `pint-jitter train` prints."""
        from pint_jitter.model.summary import describe

        return describe(self)
