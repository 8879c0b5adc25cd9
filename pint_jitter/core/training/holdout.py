"""Time whole observations with models that did not train on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array, join_rows
from pint_jitter.core.extrapolation import Extrapolation
from pint_jitter.core.shapes.model import METHODS, ShapeModel
from pint_jitter.core.timing.measurement import measure_batch
from pint_jitter.core.timing.misfit import MisfitStatistics, ordinary_range
from pint_jitter.core.training.couplings import contiguous_folds
from pint_jitter.core.training.observations import ObservationSet
from pint_jitter.core.training.validation import clear_surplus, time_folds

_AS_MEASURED = Extrapolation(1.0, np.zeros(len(METHODS)))


@dataclass(frozen=True)
class Timed:
    """Observations as their TOAs would be written. The first two are (n, METHODS)."""

    corrections: Array
    variances: Array
    radiometer: Array
    misfits: Array


class Holdout:
    """Contiguous `folds` of whole observations, and the `models` that left each out.

    These and the whole `model` tolerate what usual held-out observations show.
    """

    def __init__(self, data: ObservationSet, model: ShapeModel, template: Array) -> None:
        self.data, self.model, self.template = data, model, template
        labels = data.series.labels
        self.folds = np.unique(contiguous_folds(len(labels)), return_inverse=True)[1]
        self.models = [
            data.refit_without(labels[self.folds == fold], model) for fold in np.unique(self.folds)
        ]
        outside = np.concatenate([found.outside for found in self._statistics()])
        outside = (outside / model.changes.growth(data.series.pulses))[data.usual]
        leftover = max(model.changes.leftover, clear_surplus(outside) if len(outside) > 1 else 0)
        self._change_all(lambda m: replace(m, changes=replace(m.changes, leftover=leftover)))
        if model.changes.pulses:  # There were no sub-integrations to show an ordinary misfit.
            values = np.vstack([found.values for found in self._statistics()])
            centres, spreads = ordinary_range(values[data.usual])
            tolerance = replace(model.tolerance, centres=centres, spreads=spreads)
            self._change_all(lambda m: replace(m, tolerance=tolerance))

    def _change_all(self, change: Callable[[ShapeModel], ShapeModel]) -> None:
        self.model, self.models = change(self.model), list(map(change, self.models))

    def _statistics(self) -> list[MisfitStatistics]:
        batches = time_folds(self.data.series, self.folds, self.models, self.template)
        return [batch.statistics for batch in batches]

    def time(self, models: Sequence[ShapeModel]) -> Timed:
        """With one of these models for each fold."""
        timed = []
        for batch in time_folds(self.data.series, self.folds, models, self.template):
            alone = np.ones(len(batch.pulses), bool)
            found = [measure_batch(batch, method, alone, _AS_MEASURED) for method in METHODS]
            corrections = np.hstack([f.correction for f in found])
            variances = np.transpose([f.error[:, 0] ** 2 + f.observation_error**2 for f in found])
            radiometer = np.sqrt(batch.correct("GTM").variance[:, 0])
            timed.append(Timed(corrections, variances, radiometer, batch.misfit))
        return join_rows(timed)
