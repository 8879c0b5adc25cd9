"""The two steps, for Python programs."""

import os
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

from pint_jitter.archives.jobs import parse_jobs
from pint_jitter.common.errors import JitterError
from pint_jitter.model.jitter_model import JitterModel, read_model
from pint_jitter.output.toas import TOAs
from pint_jitter.pipeline.inputs import to_sources, to_template
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.planning import make_plan
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.timing.many_archives import time_archives
from pint_jitter.pipeline.timing.plan import Fitting
from pint_jitter.pipeline.training.many_archives import Choices, train_archives


def train(
    archives: Any,
    template: Any = None,
    *,
    jobs: str | Iterable[str] = (),
    per_channel: bool = False,
    bands: int = 1,
    components: int | None = None,
    harmonics: int | None = None,
    reader: str = "pypulse",
    executor: Executor | None = None,
) -> JitterModel:
    """Learn how a pulsar's shape varies, and how that moves its TOAs.

    `archives` are paths, patterns or `pypulse.Archive` objects. `template` is one of those or an
    array; without it, one is built. `jobs` are pat's -j, and `per_channel` its -P. An archive
    that cannot be read draws a JitterWarning, and the rest are used.
    """
    reading, choices = Reading(parse_jobs(jobs), reader), Choices(bands, components, harmonics)
    listener = Listener()
    if template is not None:
        template = to_template(template, listener, reader=reader, per_channel=per_channel)
    sources = to_sources(archives)
    return train_archives(sources, template, reading, choices, listener, executor=executor)[0]


def measure(
    archives: Any,
    model: JitterModel | str | os.PathLike[str] | None = None,
    *,
    template: Any = None,
    algorithm: str | None = None,
    jobs: str | Iterable[str] = (),
    per_channel: bool = False,
    reader: str = "pypulse",
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> TOAs:
    """Time `archives` with a model, a template or both, as jpat does.

    `algorithm` is GTM with a model and PGS without one. An archive that fails draws a
    JitterWarning and is listed in the result's `failures`; if all fail, the first error is raised.
    """
    if model is None and template is None:
        raise JitterError("timing needs a model or a template")
    if isinstance(model, str | os.PathLike):
        model = read_model(model)
    reading = Reading(parse_jobs(jobs), reader)
    fitting = Fitting((algorithm or ("GTM" if model else "PGS")).upper(), per_channel=per_channel)
    listener, templates = Listener(), []
    if template is not None:
        templates = [to_template(template, listener, reader=reader, per_channel=per_channel)]
    sources = to_sources(archives)
    plan = make_plan(sources, reading, fitting, templates, model, listener, executor=executor)
    timed = time_archives(sources, plan, listener, executor=executor, cache=cache)
    parts = tuple(part for _, part in timed)
    if not parts:
        raise listener.failures[0]
    return TOAs(parts, tuple(listener.failures))
