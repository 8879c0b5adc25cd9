"""Keep the zeros of phase and DM that earlier TOAs had, by timing the same archives both ways."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.common.arrays import Array, join_rows
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.shapes.zero import Zero, median_line
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.timing.one_archive import time_archive
from pint_jitter.pipeline.timing.plan import Fitting, Plan
from pint_jitter.pipeline.workers import run_tasks


@dataclass(frozen=True)
class Moves:
    """How many `turns` later each profile's new TOA is than its old one."""

    turns: Array
    frequencies_mhz: Array


def plain_plan(template: Template, reading: Reading) -> Plan:
    """That of ``jpat -A FDM``, with ``-P`` for a template that has channels."""
    template = template if reading.npol > 1 else template.intensity()
    fitting = Fitting("FDM", per_channel=template.nchan > 1)
    return Plan(replace(reading, npol=template.npol), fitting, (template,))


def corrected_plan(model: JitterModel, reading: Reading) -> Plan:
    """That of ``jpat --model``."""
    plain = plain_plan(model.template, replace(reading, npol=model.npol))
    return replace(plain, fitting=replace(plain.fitting, algorithm="GTM"), model=model)


def _archive_moves(old: Plan, new: Plan, least_snr: float, source: Source) -> Iterator[Moves]:
    """A task. Only narrowband TOAs keep their frequencies, so it compares those."""
    before, after = (
        join_rows([part.columns for part in time_archive(plan, source)]) for plan in (old, new)
    )
    keys = [each.subint + 1j * each.channel_mhz.round(4) for each in (before, after)]
    _, first, second = np.intersect1d(keys[0], keys[1], return_indices=True)
    kept = after.snr[second] >= least_snr
    yield Moves((after.shift[second] - before.shift[first])[kept], after.channel_mhz[second][kept])


def measure_moves(
    sources: Sequence[Source],
    old: Plan,
    new: Plan,
    executor: Executor | None = None,
    least_snr: float = 0.0,
) -> Moves:
    """Archives that fail are passed over, since training and timing name them."""
    results = run_tasks(partial(_archive_moves, old, new, least_snr), sources, executor)
    found = [each for _, own in results for each in own if isinstance(each, Moves)]
    if not any(len(moves.turns) for moves in found):
        raise JitterError(
            "the zero points cannot be kept, because the old and the new template time no profile "
            "in common; check that both suit these archives and their channels"
        )
    return join_rows(found)


def tie_template(template: Template, moves: Moves) -> Template:
    """A single profile has no zero of DM to keep."""
    line = median_line(moves.turns, moves.frequencies_mhz, with_dm=template.nchan > 1)
    return template.delayed(line.at(template.frequencies_mhz))


def tie_model(model: JitterModel, moves: Moves) -> JitterModel:
    """For a model that has just been trained, and so has no zero of its own yet."""
    line = median_line(moves.turns, moves.frequencies_mhz)
    zero = Zero(-line.delay, -line.dispersion, line.reference_mhz)
    trainings = (band.training.with_zero(zero) for band in model.bands)
    bands = (replace(b, training=t) for b, t in zip(model.bands, trainings, strict=True))
    return replace(model, bands=tuple(bands))
