"""Give each archive of the sample the models that did not train on it."""

from collections.abc import Sequence

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.training.excess import without_jitter_correction
from pint_jitter.core.training.steps import Trained
from pint_jitter.pipeline.cross_fit import CrossFit
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.survey.runs import Part
from pint_jitter.pipeline.training.reduction import BandData

_SEEN_BY_ALL = (
    "scrunched in time, it keeps its fixed-template TOA, because no model could be trained "
    "without it; give more observations, or a --model trained on others"
)


def _one_fold(folds: Array, uncorrected: int) -> int:
    """For a sum of sub-integrations that lie in these `folds`."""
    seen = np.unique(folds[folds >= 0])
    return uncorrected if len(seen) > 1 else int(seen.max(initial=-1))


def make_cross_fit(
    data: Sequence[BandData], trained: Sequence[Trained], listener: Listener
) -> CrossFit:
    """Each band's last model corrects no jitter. It serves sums that every other model has seen."""
    models = tuple(
        (*own.fold_models, without_jitter_correction(own.training.model)) for own in trained
    )
    folds: dict[str, Array] = {}
    examples: dict[str, Part] = {}
    for band, (read, own) in enumerate(zip(data, trained, strict=True)):
        held_out = own.training.subints
        for segment, copies in enumerate(read.copies):
            rows = np.full(len(copies[0]), -1)
            is_own = held_out.segments == segment
            rows[held_out.rows[is_own]] = own.folds[is_own]
            for run in copies:
                ends = np.cumsum([len(part.subints) for part in run.parts])
                for part, piece in zip(run.parts, np.split(rows, ends[:-1]), strict=True):
                    key = part.facts.fingerprint
                    examples[key] = part
                    folds.setdefault(key, np.full((len(data), part.facts.subints), -1))
                    folds[key][band, part.subints] = piece
    last = [len(band) - 1 for band in models]
    for key, part in examples.items():
        if part.facts.scrunched_later:
            folds[key] = np.array(list(map(_one_fold, folds[key], last)))[:, None]
            if np.any(folds[key][:, 0] == last):
                listener.note(part.source.name, _SEEN_BY_ALL)
    return CrossFit(models, folds)
