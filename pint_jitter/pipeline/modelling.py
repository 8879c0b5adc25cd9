"""Train on archives, after building their template if none is given."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

from pint_jitter.archives.archive import Source
from pint_jitter.core.shapes.template import Template
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.template.build import build_portrait
from pint_jitter.pipeline.training.train_archives import Choices, train_archives


def train_model(
    sources: Sequence[Source],
    template: Template | None,
    reading: Reading,
    choices: Choices,
    listener: Listener,
    executor: Executor | None = None,
) -> JitterModel:
    """A template that is built has channels only if the profile evolves."""
    if template is None:
        built = build_portrait(sources, reading, listener, executor, arrays=choices.comparing)
        template = built.template if built.degree else built.template.scrunched(1)
        template = replace(template, name="trained")
    return train_archives(sources, template, reading, choices, listener, executor)[0]
