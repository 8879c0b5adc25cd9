"""The commands' work, for Python programs."""

import os
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

from pint_jitter.archives.jobs import parse_jobs
from pint_jitter.common.errors import JitterError
from pint_jitter.model.jitter_model import JitterModel, read_model
from pint_jitter.output.results import Injection
from pint_jitter.pipeline.injection import inject_all
from pint_jitter.pipeline.inputs import to_sources, to_template
from pint_jitter.pipeline.listener import Listener
from pint_jitter.pipeline.modelling import train_model
from pint_jitter.pipeline.planning import make_plan, timing_npol
from pint_jitter.pipeline.reading import Reading, choose_reader
from pint_jitter.pipeline.template.build import build_portrait
from pint_jitter.pipeline.template.portrait import Portrait
from pint_jitter.pipeline.timing.many_archives import time_archives
from pint_jitter.pipeline.timing.plan import Fitting
from pint_jitter.pipeline.toas import TOAs
from pint_jitter.pipeline.training.arrivals import parse_extra
from pint_jitter.pipeline.training.train_archives import Choices


def build_template(
    archives: Any,
    *,
    tie: Any = None,
    channels: int | None = None,
    polarised: bool = False,
    jobs: str | Iterable[str] = (),
    reader: str | None = None,
    executor: Executor | None = None,
) -> Portrait:
    """Build a noise-free portrait from archives, as ``pint-jitter template`` does.

    Parameters
    ----------
    archives : path-like, pypulse.Archive, or iterable of them
        Folded archives of one pulsar. A name may be a pattern.
    tie : path-like, Portrait, pypulse.Archive or array_like, optional
        A template whose zeros of phase and DM to keep, so that old and new TOAs need no JUMP.
        With `polarised`, it must have four polarisations too.
    channels : int, optional
        The portrait's number of channels, or 1 for a single profile. By default, the archives'.
    polarised : bool, optional
        Give all four Stokes parameters, and not total intensity alone.
    jobs : str or iterable of str, optional
        Preprocessing, as ``pat -j`` takes it: ``"F"``, ``"T x4, B 512"``.
    reader : {"pypulse", "direct"}, optional
        What reads the headers, as in `train`.
    executor : concurrent.futures.Executor, optional
        Spreads the archives over workers.

    Returns
    -------
    Portrait
        The portrait, with how its zeros were chosen and its residuals.

    Raises
    ------
    JitterError
        If the input is bad, is of several pulsars, or is too faint.

    Warns
    -----
    JitterWarning
        For each archive that cannot be read. The rest are used.
    """
    reading = Reading(parse_jobs(jobs), choose_reader(reader), npol=4 if polarised else 1)
    listener = Listener()
    if tie is not None:
        tie = to_template(tie, listener, reading, per_channel=True)
    sources = to_sources(archives)
    return build_portrait(sources, reading, listener, executor, tie=tie, channels=channels)


def train(
    archives: Any,
    template: Any = None,
    *,
    jobs: str | Iterable[str] = (),
    per_channel: bool = False,
    bands: int = 1,
    components: int | None = None,
    harmonics: int | None = None,
    reader: str | None = None,
    executor: Executor | None = None,
    par: Any = None,
    polarised: bool = False,
    extra: str | Iterable[str] = (),
    tie: JitterModel | str | os.PathLike[str] | None = None,
) -> JitterModel:
    """Learn how a pulsar's shape varies, and how that moves its TOAs.

    Parameters
    ----------
    archives : path-like, pypulse.Archive, or iterable of them
        Folded archives. A name may be a pattern.
    template : path-like, Portrait, pypulse.Archive or array_like, optional
        Sets the zero point of the TOAs. Without it, one is built as by `build_template`.
    jobs : str or iterable of str, optional
        Preprocessing, as ``pat -j`` takes it: ``"F"``, ``"T x4, B 512"``.
    per_channel : bool, optional
        Keep the template's channels, as ``pat -P`` does.
    bands : int, optional
        The number of equal sub-bands, each of which gets a model.
    components, harmonics : int, optional
        The numbers of these. By default they are chosen from the data.
    reader : {"pypulse", "direct"}, optional
        What reads the headers. Both give the same result, and ``"direct"`` is faster. The default
        is the environment variable ``JPAT_READER``, or else ``"pypulse"``.
    executor : concurrent.futures.Executor, optional
        Spreads the archives over workers.
    par : path-like or pint.models.TimingModel, optional
        A timing model. With it, the changes of shape between observations are corrected too, and
        the archives may be scrunched in time.
    polarised : bool, optional
        Use all four Stokes parameters, as ``-p`` does, unless total intensity does as well. An
        array for a template then has an axis of I, Q, U and V before the bins.
    extra : str or iterable of str, optional
        Flags for the JUMPs of `par` to select by, as ``-X`` takes them: ``"-sys A"``. A pattern
        in front limits them to some archives: ``"mk_*.ar -sys B"``.
    tie : JitterModel or path-like, optional
        An earlier model whose zeros of phase and DM to keep. The median TOA of the archives that
        it was trained on, or else of all these, stays where it was.

    Returns
    -------
    JitterModel
        The model, with its held-out gain.

    Raises
    ------
    JitterError
        If the input is bad, holds too little to train on, or is not phase-connected by `par`.

    Warns
    -----
    JitterWarning
        For each archive that cannot be read, and if it picks new zero points.
    """
    tie = read_model(tie) if isinstance(tie, str | os.PathLike) else tie
    reading = Reading(parse_jobs(jobs), choose_reader(reader), npol=4 if polarised else 1)
    choices = Choices(bands, components, harmonics, par=par, extra=parse_extra(extra))
    listener = Listener()
    if template is not None:
        template = to_template(template, listener, reading, per_channel=per_channel)
    return train_model(to_sources(archives), template, reading, choices, listener, executor, tie)


def measure(
    archives: Any,
    model: JitterModel | str | os.PathLike[str] | None = None,
    *,
    template: Any = None,
    algorithm: str | None = None,
    jobs: str | Iterable[str] = (),
    per_channel: bool = False,
    reader: str | None = None,
    executor: Executor | None = None,
    cache: str | os.PathLike[str] | None = None,
    polarised: bool = False,
    wideband: int = 0,
    dm_frame: str | None = None,
) -> TOAs:
    """Time archives with a model, a template or both, as ``jpat`` does.

    Parameters
    ----------
    archives : path-like, pypulse.Archive, or iterable of them
        Folded archives. A name may be a pattern.
    model : JitterModel or path-like, optional
        The model that corrects the TOAs. It carries a template.
    template : path-like, Portrait, pypulse.Archive or array_like, optional
        A template, in place of the model's.
    algorithm : {"GTM", "GML", "PCR", "SKW", "PGS", "FDM", "SIS", "GIS", "PIS", "ZPS"}, optional
        By default GTM with a model, and PGS without. One that corrects, given no model, first
        trains on the archives.
    jobs : str or iterable of str, optional
        Preprocessing, as ``pat -j`` takes it: ``"F"``, ``"T x4, B 512"``.
    per_channel : bool, optional
        Keep the template's channels, as ``pat -P`` does.
    reader : {"pypulse", "direct"}, optional
        What reads the headers. Both give the same result, and ``"direct"`` is faster. The default
        is the environment variable ``JPAT_READER``, or else ``"pypulse"``.
    executor : concurrent.futures.Executor, optional
        Spreads the archives over workers.
    cache : path-like, optional
        A folder of results, so that a later run redoes only what has changed.
    polarised : bool, optional
        Fit all four Stokes parameters and a Jones matrix, as ``pat -p`` does. A model that was
        trained so implies it.
    wideband : int, optional
        Fit a DM to each sub-integration, and give this many TOAs for it, as ``pat -I`` does.
    dm_frame : {"barycentric", "topocentric"}, optional
        That of the DM. By default, corrected TOAs have the first, which PINT expects, and plain
        ones have the second, as in ``pat``.

    Returns
    -------
    TOAs
        The TOAs, in the order of the archives.

    Raises
    ------
    JitterError
        If an argument is bad, or every archive fails.

    Warns
    -----
    JitterWarning
        For each archive that fails, and whatever else ``jpat`` warns of.
    """
    if model is None and template is None:
        raise JitterError("timing needs a model or a template")
    if isinstance(model, str | os.PathLike):
        model = read_model(model)
    name = (algorithm or ("GTM" if model else "PGS")).upper()
    per_channel = per_channel or bool(wideband)
    fitting = Fitting(name, per_channel=per_channel, wideband=wideband, dm_frame=dm_frame)
    npol = timing_npol(4 if polarised else 1, fitting.algorithm, model)
    reading = Reading(parse_jobs(jobs), choose_reader(reader), npol=npol)
    listener, templates = Listener(), []
    if template is not None:
        templates = [to_template(template, listener, reading, per_channel=per_channel)]
    sources = to_sources(archives)
    plan = make_plan(sources, reading, fitting, templates, model, listener, executor=executor)
    timed = time_archives(sources, plan, listener, executor=executor, cache=cache)
    parts = tuple(part for _, part in timed)
    if not parts:
        raise listener.failures[0]
    return TOAs(parts, tuple(listener.failures))


def inject_signals(
    archives: Any,
    model: JitterModel | str | os.PathLike[str],
    *,
    par: Any = None,
    extra: str | Iterable[str] = (),
    reader: str | None = None,
    executor: Executor | None = None,
) -> list[Injection]:
    """Show that signals survive a model's training and timing, as ``pint-jitter inject`` does.

    The profiles are delayed by each of four signals, and trained on with the model's settings.

    Parameters
    ----------
    archives : path-like, pypulse.Archive, or iterable of them
        Those that the model was trained on. A name may be a pattern.
    model : JitterModel or path-like
        It gives the template, the jobs and the other settings.
    par : path-like or pint.models.TimingModel, optional
        The timing model. By default it is the file that the model was trained with, if any.
    extra : str or iterable of str, optional
        Flags for the JUMPs of `par`, as in `train`.
    reader : {"pypulse", "direct"}, optional
        What reads the headers, as in `train`.
    executor : concurrent.futures.Executor, optional
        Spreads the archives over workers.

    Returns
    -------
    list of Injection
        For a gravitational-wave background, annual and orbital terms, and a varying DM.

    Raises
    ------
    JitterError
        If the input is bad, or holds too little to train on.
    """
    model = read_model(model) if isinstance(model, str | os.PathLike) else model
    how = par, parse_extra(extra), choose_reader(reader)
    return inject_all(to_sources(archives), model, *how, Listener(), executor)
