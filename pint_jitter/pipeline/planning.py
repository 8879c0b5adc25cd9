"""Decide how archives are to be timed, which may mean training on them first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from pint_jitter.archives.archive import Source
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.template import Template
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.timing.plan import CORRECTING, INTERPOLATING, Fitting, Plan

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from pint_jitter.model.jitter_model import JitterModel

_TOPOCENTRIC = (
    "as in pat, -pp_dm is topocentric, but PINT expects a barycentric DM, which differs by up to "
    "1e-4 of it over a year; choose with --dm-frame, or dm_frame= in Python"
)
_NOT_INDEPENDENT = (
    "the TOAs of a sub-integration lie on one line and share one DM, so a fit that takes them as "
    "independent will understate its errors; -I 1 has all their information"
)
_ARBITRARY_ERRORS = (
    "as in pat, the errors of {} follow a rule of thumb, and can be many times off; SIS and FDM "
    "measure theirs"
)


def timing_npol(asked: int, algorithm: str, model: JitterModel | None) -> int:
    """How many polarisations to read, given those `asked` for. A model may overrule that."""
    if model is None:
        return asked
    if algorithm not in CORRECTING:
        return max(asked, model.template.npol)
    if asked > model.template.npol:
        raise JitterError("the model is of total intensity, so -p needs one trained with -p")
    return model.npol


def _for_wideband(fitting: Fitting, listener: Listener) -> Fitting:
    """Plain TOAs keep pat's DM unless asked, and corrected ones have the one that PINT expects."""
    if fitting.wideband > 1:
        listener.note("", _NOT_INDEPENDENT)
    if fitting.dm_frame or fitting.algorithm in CORRECTING:
        return replace(fitting, dm_frame=fitting.dm_frame or "barycentric")
    listener.note("", _TOPOCENTRIC)
    return replace(fitting, dm_frame="topocentric")


def make_plan(
    sources: Sequence[Source],
    reading: Reading,
    fitting: Fitting,
    templates: Sequence[Template],
    model: JitterModel | None,
    listener: Listener,
    executor: Executor | None = None,
) -> Plan:
    """Needs a template or a model. To correct without a model, it trains one on the sources."""
    if fitting.wideband:
        fitting = _for_wideband(fitting, listener)
    if model and not templates:
        if reading.npol > model.template.npol:
            raise JitterError("the model's template is of total intensity; give -p another with -s")
        templates = [model.template if reading.npol > 1 else model.template.intensity()]
        fitting = replace(fitting, per_channel=fitting.per_channel or model.template.nchan > 1)
    if fitting.algorithm == "SKW" and reading.npol > 1:
        raise JitterError("SKW works on total intensity alone; with -p, use GTM, GML or PCR")
    if fitting.algorithm in INTERPOLATING and reading.npol == 1 and fitting.algorithm != "SIS":
        listener.note("", _ARBITRARY_ERRORS.format(fitting.algorithm))
    if model or fitting.algorithm not in CORRECTING:
        return Plan(reading, fitting, tuple(templates), model)
    from pint_jitter.model.verdict import verdict_in_full
    from pint_jitter.pipeline.training.train_archives import Choices, train_archives

    choices = Choices(cross_fit=True)
    trained = train_archives(sources, templates[0], reading, choices, listener, executor)
    model, cross_fit = trained.model, trained.cross_fit
    listener.say("note", f"trained on these archives. {verdict_in_full(model)}")
    return Plan(reading, fitting, tuple(templates), model, cross_fit)
