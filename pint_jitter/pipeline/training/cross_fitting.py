"""Give each archive of the sample the models that did not train on it."""

from collections.abc import Sequence

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Training
from pint_jitter.core.training.steps import Folds
from pint_jitter.core.training.validation import without_correction
from pint_jitter.pipeline.cross_fit import CrossFit
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.survey.runs import Part
from pint_jitter.pipeline.training.passes import SampledRun

_SEEN_BY_ALL = (
    "scrunched in time, it keeps its fixed-template TOA, because no model could be trained "
    "without it; give more observations, or a --model trained on others"
)


def _row_blocks(runs: Sequence[SampledRun], training: Training, folds: Folds) -> list[Array]:
    """The block of each row of each run, or -1."""
    blocks = [np.full(len(run.copies[0]), -1) for run in runs]
    held_out = training.held_out
    for label, row, block in zip(held_out.segments, held_out.rows, folds.blocks, strict=True):
        blocks[label][row] = block
    return blocks


def _one_block(blocks: Array, uncorrected: int) -> int:
    """For a sum of sub-integrations that lie in these `blocks`."""
    seen = np.unique(blocks[blocks >= 0])
    return uncorrected if len(seen) > 1 else int(seen.max(initial=-1))


def make_cross_fit(
    runs: Sequence[SampledRun], bands: Sequence[tuple[Training, Folds]], listener: Listener
) -> CrossFit:
    """Each band's last model corrects nothing. It serves sums that every other model has seen."""
    models = tuple((*folds.models, without_correction(t.model)) for t, folds in bands)
    by_band = [_row_blocks(runs, *band) for band in bands]
    blocks: dict[str, Array] = {}
    examples: dict[str, Part] = {}
    for sampled, *found in zip(runs, *by_band, strict=True):
        for run in sampled.copies:
            ends = np.cumsum([len(part.subints) for part in run.parts])
            for part, own in zip(run.parts, np.hsplit(np.array(found), ends[:-1]), strict=True):
                key, empty = part.facts.fingerprint, np.full((len(bands), part.facts.subints), -1)
                examples[key], blocks.setdefault(key, empty)[:, part.subints] = part, own
    last = [len(band) - 1 for band in models]
    for key, part in examples.items():
        if part.facts.scrunched_later:
            blocks[key] = np.array(list(map(_one_block, blocks[key], last)))[:, None]
            if np.any(blocks[key][:, 0] == last):
                listener.note(part.source.name, _SEEN_BY_ALL)
    return CrossFit(models, blocks)
