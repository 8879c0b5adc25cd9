"""Show that signals survive: delay the profiles by a known one, then train and time again."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.archives.epochs import Epochs
from pint_jitter.archives.jobs import parse_jobs
from pint_jitter.archives.scans import Span, label_observations
from pint_jitter.common.arrays import Array, join_rows
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.core.training.injection import SIGNALS, Baseline
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.output.results import ArchiveTOAs, Injection
from pint_jitter.pipeline.listener import Collector, Listener
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.timing.many_archives import time_archives
from pint_jitter.pipeline.training.arrivals import ExtraFlags
from pint_jitter.pipeline.training.train_archives import Choices, open_par, train_archives
from pint_jitter.pipeline.tying import corrected_plan

_MOST_TIMED = 200  # archives; the noise cancels between two runs, so more would add little
_TOLERANCE = 0.15  # of the hardest signal that is as large as the errors, so far within them


@dataclass(frozen=True)
class Corrected:
    """Narrowband TOAs, each named by one of `keys`. Shifts are in turns, and times in seconds."""

    keys: Array
    mjds: Array
    frequencies_mhz: Array
    periods: Array
    shifts: Array
    corrections: Array
    errors: Array
    shared_errors: Array
    spans: Array


# Trains on profiles that are read so, and times them.
Pipeline = Callable[[Reading], Corrected]


def _rows(number: int, part: ArchiveTOAs) -> Corrected:
    assert part.corrections
    own, more = part.columns, part.corrections
    return Corrected(
        (number * 2**20 + own.chan) + 1j * own.subint,
        Epochs(own.epoch_day, own.epoch_seconds).mjd,
        own.channel_mhz,
        own.period,
        own.shift,
        1e-6 * more.jitcorr_us,
        1e-6 * own.error_us,
        1e-6 * more.shared_errors_us,
        more.jitobs,
    )


def time_corrected(
    sources: Sequence[Source],
    model: JitterModel,
    reading: Reading,
    executor: Executor | None = None,
) -> Corrected:
    """Of many archives, always the same sample. An even stride could miss a back end."""
    chosen = np.sort(np.random.default_rng(0).permutation(len(sources))[:_MOST_TIMED])
    sources = [sources[number] for number in chosen]
    numbers = {source.name: number for number, source in enumerate(sources)}
    timed = time_archives(sources, corrected_plan(model, reading), Collector(), executor)
    return join_rows([_rows(numbers[source.name], part) for source, part in timed])


@dataclass(frozen=True)
class Retraining:
    """The `Pipeline` that makes models like this one."""

    sources: Sequence[Source]
    model: JitterModel
    choices: Choices
    listener: Listener = field(default_factory=Collector)
    executor: Executor | None = None

    def __call__(self, reading: Reading) -> Corrected:
        template, reading = self.model.template, replace(reading, npol=self.model.npol)
        template = template if reading.npol > 1 else template.intensity()
        # Only the choice of polarisations would use the held-out scores.
        choices = replace(self.choices, judged=reading.npol > 1)
        model = train_archives(
            self.sources, template, reading, choices, self.listener, self.executor
        )
        return time_corrected(self.sources, model[0], reading, self.executor)


def _baseline(toas: Corrected) -> Baseline:
    """No observation gets more weight than the median one, so that a few cannot decide."""
    texts, which = np.unique(toas.spans, return_inverse=True)
    labels = np.array(label_observations(list(map(Span.from_text, texts))))[which]
    weights = 1 / (toas.errors**2 + np.bincount(labels)[labels] * toas.shared_errors**2)
    totals = np.bincount(labels, weights)
    weights *= np.minimum(np.median(totals) / totals, 1)[labels]
    size = float(np.median(totals) ** -0.5)
    return Baseline(toas.mjds, toas.frequencies_mhz, toas.corrections, weights, size)


def inject(
    kind: str, before: Corrected, pipeline: Pipeline, reading: Reading, orbit_days: float | None
) -> Iterator[Injection]:
    """One of SIGNALS, into the profiles that gave the TOAs `before`.

    A DM needs frequencies, and an orbital term an orbit.
    """
    if {"dm": before.frequencies_mhz.min() <= 0, "orbital": not orbit_days}.get(kind):
        return
    baseline = _baseline(before)
    signal = baseline.hardest(kind, orbit_days or np.nan)
    after, moves = pipeline(replace(reading, signal=signal)), np.full(len(before.keys), np.nan)
    _, first, second = np.intersect1d(before.keys, after.keys, return_indices=True)
    moves[first] = wrap(after.shifts[second] - before.shifts[first]) * before.periods[first]
    ratio, error = baseline.recovered(signal, moves)
    period = float(1 / signal.cycles_per_day[0]) if len(signal.cycles_per_day) == 1 else None
    yield Injection(kind, 1e6 * baseline.size, period, ratio, error, abs(ratio - 1) < _TOLERANCE)


def inject_all(
    sources: Sequence[Source],
    model: JitterModel,
    par: Any,
    extra: tuple[ExtraFlags, ...],
    reader: str,
    listener: Listener,
    executor: Executor | None,
) -> list[Injection]:
    """With a model's own settings. It is trained once more without a signal, to compare with."""
    settings = model.settings
    if par is None and (par := settings.get("par")) and not Path(par).is_file():
        raise JitterError(f"the model was trained with {par}, so give --par, or par= in Python")
    par, names = open_par(par, listener), ("components", "harmonics")
    components, harmonics = (None if settings[n] == "auto" else int(settings[n]) for n in names)
    choices = Choices(len(model.bands), components, harmonics, par=par, extra=extra)
    reading = Reading(parse_jobs(settings["jobs"]), reader)
    again = Retraining(sources, model, choices, listener, executor)
    before, orbit = again(reading), par.orbit_days if par else None
    return [found for kind in SIGNALS for found in inject(kind, before, again, reading, orbit)]
