"""Train on archives, after building their template if none is given."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import PurePath

from pint_jitter.archives.archive import Source
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.template import Template
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.pipeline import tying
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.pairing import surely_two_pulsars
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.template.build import build_portrait
from pint_jitter.pipeline.template.portrait import Portrait
from pint_jitter.pipeline.training.train_archives import Choices, train_archives

_NEW_ZERO = (
    "with no template, training picks new zeros of phase and DM, so these TOAs need a JUMP against "
    "any others; to keep an earlier model's, give --tie MODEL, or tie= in Python"
)


def simplest(portrait: Portrait, tied_to: Template | None) -> Portrait:
    """It keeps its channels only if the profile evolves, or if they hold an earlier zero of DM."""
    if portrait.degree or (tied_to and tied_to.nchan > 1):
        return portrait
    return replace(portrait, template=portrait.template.scrunched(1))


def _known_to(model: JitterModel, sources: Sequence[Source]) -> Sequence[Source]:
    """Those that it was trained on, wherever they now lie, or else all."""
    names = {PurePath(name).name for name in model.files}
    return [source for source in sources if PurePath(source.name).name in names] or sources


def train_model(
    sources: Sequence[Source],
    template: Template | None,
    reading: Reading,
    choices: Choices,
    listener: Listener,
    executor: Executor | None = None,
    tie: JitterModel | None = None,
) -> JitterModel:
    """With a model to `tie` to, the median TOA of its archives stays where it was."""
    is_new = template is None and tie is None and not choices.comparing
    old = _known_to(tie, sources) if tie else []
    if template is None:
        earlier = tying.plain_plan(tie.template, reading).templates[0] if tie else None
        built = build_portrait(
            sources, reading, listener, executor, tie=earlier, arrays=choices.comparing
        )
        template = replace(simplest(built, earlier).template, name="trained")
        if earlier:
            before, after = (tying.plain_plan(each, reading) for each in (earlier, template))
            template = tying.tie_template(
                template, tying.measure_moves(old, before, after, executor)
            )
    model = train_archives(sources, template, reading, choices, listener, executor).model
    if is_new:
        listener.note("", _NEW_ZERO)
    if tie is None:
        return model
    if surely_two_pulsars(tie.pulsar, tie.period_s, model.pulsar, model.period_s):
        raise JitterError(f"the model to tie to is for {tie.pulsar}, not {model.pulsar}")
    before, after = (tying.corrected_plan(each, reading) for each in (tie, model))
    return tying.tie_model(model, tying.measure_moves(old, before, after, executor))
