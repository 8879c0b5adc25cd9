"""Show that signals survive: delay the profiles by a known one, then train and time again."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.archives.jobs import parse_jobs
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.core.training.injection import SIGNALS, Baseline, retimed
from pint_jitter.core.training.profiles import frequencies_of
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.output.results import Injection
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.training.arrivals import ExtraFlags
from pint_jitter.pipeline.training.train_archives import Choices, TrainedArchives, train_archives
from pint_jitter.pipeline.workers import ONE_THREAD

_TOLERANCE = 0.15  # of the hardest signal that is as large as the errors, so far within them
_LEAST_OBSERVATIONS = 4  # A quadratic takes the whole of a signal in fewer.


def inject(trained: TrainedArchives) -> Iterator[Injection]:
    """Each of SIGNALS, into the reduced profiles, if it has the frequencies or orbit it needs."""
    period = trained.model.period_s
    orbit_days = trained.par.orbit_days if trained.par else None
    observations = [own.changes.fit.profiles for own in trained.bands if own.changes]
    if min(map(len, observations), default=0) < _LEAST_OBSERVATIONS:
        return
    mjds = [own.times[:, None] + 0 * own.squares for own in observations]
    frequencies = [frequencies_of(own.squares) for own in observations]

    def timed(delays: Sequence[Any]) -> list[Any]:
        with ONE_THREAD:
            each = [retimed(*pair) for pair in zip(trained.bands, delays, strict=True)]
        return [np.concatenate(column, None) for column in zip(*each, strict=True)]

    plain, before, weights = timed([0 * own for own in mjds])
    kept = weights > 0
    places = np.concatenate(mjds, None)[kept], np.concatenate(frequencies, None)[kept]
    baseline = Baseline.of(*places, period * (before - plain)[kept], weights[kept] / period**2)
    for kind in SIGNALS:
        if {"dm": places[1].min() <= 0, "orbital": not orbit_days}.get(kind):
            continue
        signal = baseline.hardest(kind, orbit_days or np.nan)
        after = timed([signal(*pair) / period for pair in zip(mjds, frequencies, strict=True)])[1]
        ratio, error = baseline.recovered(signal, period * wrap(after - before)[kept])
        days = float(1 / signal.cycles_per_day[0]) if len(signal.cycles_per_day) == 1 else None
        yield Injection(kind, 1e6 * baseline.size, days, ratio, error, abs(ratio - 1) < _TOLERANCE)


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
    components, harmonics = (
        None if settings[name] == "auto" else int(settings[name])
        for name in ("components", "harmonics")
    )
    choices = Choices(len(model.bands), components, harmonics, par=par, extra=extra)
    reading = Reading(parse_jobs(settings["jobs"]), reader, npol=model.npol)
    template = model.template if model.npol > 1 else model.template.intensity()
    injections = [*inject(train_archives(sources, template, reading, choices, listener, executor))]
    if not injections:
        raise JitterError(
            f"a signal needs {_LEAST_OBSERVATIONS} observations, since the spin takes a quadratic"
        )
    return injections
