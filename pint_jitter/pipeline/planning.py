"""Decide how archives are to be timed, which may mean training on them first."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

from pint_jitter.archives.observation import Source
from pint_jitter.core.template import Template
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.model.verdict import verdict
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.timing.plan import CORRECTING, Fitting, Plan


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
    if model and not templates:
        templates = [model.template]
        fitting = replace(fitting, per_channel=fitting.per_channel or model.template.nchan > 1)
    if model or fitting.algorithm not in CORRECTING:
        return Plan(reading, fitting, tuple(templates), model)
    from pint_jitter.pipeline.training.many_archives import Choices, train_archives

    choices = Choices(cross_fit=True)
    model, cross_fit = train_archives(sources, templates[0], reading, choices, listener, executor)
    listener.say("note", f"trained on these archives. {verdict(model)}")
    return Plan(reading, fitting, tuple(templates), model, cross_fit)
