"""Everything that decides an archive's TOAs."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.template import Template
from pint_jitter.pipeline.cross_fit import CrossFit
from pint_jitter.pipeline.reading import Reading

if TYPE_CHECKING:
    from pint_jitter.model.jitter_model import JitterModel

INTERPOLATING = ("SIS", "GIS", "PIS", "ZPS")
PLAIN = ("PGS", "FDM", *INTERPOLATING)
DM_FRAMES = ("topocentric", "barycentric")
CORRECTING = ("GTM", "GML", "PCR", "SKW")


@dataclass(frozen=True)
class Fitting:
    """`integrate` takes FDM's errors from the posterior, and `flux` fits fluxes as FDM does.

    `wideband` is the N of pat's -I, or 0. Planning fills in a `dm_frame` that is not given.
    """

    algorithm: str = "PGS"
    integrate: bool = True
    harmonics: int | None = None
    choose_harmonics: bool = False
    per_channel: bool = False
    positive: bool = False
    flux: bool = False
    wideband: int = 0
    dm_frame: str | None = None

    def __post_init__(self) -> None:
        if self.algorithm not in PLAIN + CORRECTING:
            known = ", ".join(PLAIN + CORRECTING)
            raise JitterError(f"the algorithm {self.algorithm!r} is not supported; use {known}")
        if not isinstance(self.wideband, int) or self.wideband < 0:
            raise JitterError(f"wideband must be a number of TOAs, not {self.wideband!r}")
        if self.dm_frame not in (None, *DM_FRAMES):
            raise JitterError(f"a DM is {' or '.join(DM_FRAMES)}, not {self.dm_frame!r}")
        if self.dm_frame and not self.wideband:
            raise JitterError("only wideband TOAs (-I) have a DM to choose the frame of")


@dataclass(frozen=True)
class Plan:
    """The archive takes whichever of `templates` is nearest in frequency."""

    reading: Reading
    fitting: Fitting
    templates: tuple[Template, ...]
    model: "JitterModel | None" = None
    cross_fit: CrossFit = field(default_factory=CrossFit)
