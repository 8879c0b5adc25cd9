"""Everything that decides an archive's TOAs."""

from dataclasses import dataclass, field

from pint_jitter.common.errors import JitterError
from pint_jitter.core.template import Template
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.pipeline.cross_fit import CrossFit
from pint_jitter.pipeline.reading import Reading

INTERPOLATING = ("SIS", "GIS", "PIS", "ZPS")
PLAIN = ("PGS", "FDM", *INTERPOLATING)
CORRECTING = ("GTM", "GML", "PCR", "SKW")


@dataclass(frozen=True)
class Fitting:
    """`integrate` takes FDM's errors from the posterior, and `flux` fits fluxes as FDM does."""

    algorithm: str = "PGS"
    integrate: bool = True
    harmonics: int | None = None
    choose_harmonics: bool = False
    per_channel: bool = False
    positive: bool = False
    flux: bool = False

    def __post_init__(self) -> None:
        if self.algorithm not in PLAIN + CORRECTING:
            known = ", ".join(PLAIN + CORRECTING)
            raise JitterError(f"the algorithm {self.algorithm!r} is not supported; use {known}")


@dataclass(frozen=True)
class Plan:
    """The archive takes whichever of `templates` is nearest in frequency."""

    reading: Reading
    fitting: Fitting
    templates: tuple[Template, ...]
    model: JitterModel | None = None
    cross_fit: CrossFit = field(default_factory=CrossFit)
