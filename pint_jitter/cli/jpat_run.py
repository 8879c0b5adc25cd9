"""Carry out a jpat request."""

import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, nullcontext
from dataclasses import replace
from functools import partial
from itertools import count, groupby

import pint_jitter
from pint_jitter.archives.archive import Source
from pint_jitter.archives.templates.loading import load_template
from pint_jitter.cli.console import Console
from pint_jitter.cli.jpat_options import Request
from pint_jitter.common.atomic import check_output, replacing
from pint_jitter.common.errors import FileError
from pint_jitter.core.shapes.template import Template
from pint_jitter.output.results import ArchiveTOAs
from pint_jitter.output.tim.lines import format_toas, preamble, reader_notes, style_notes
from pint_jitter.pipeline.inputs import to_sources
from pint_jitter.pipeline.planning import make_plan, timing_npol
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.timing.many_archives import time_archives
from pint_jitter.pipeline.timing.plan import Plan
from pint_jitter.pipeline.workers import open_executor

Results = Iterable[tuple[Source, ArchiveTOAs]]


def _templates(request: Request, reading: Reading, console: Console) -> list[Template]:
    load = partial(load_template, reader=reading.reader, total=reading.total, npol=reading.npol)
    templates = [
        load(name, channels=request.fitting.per_channel, paas=request.paas, warn=console.note)
        for name in request.templates
    ]
    for template in templates if len(templates) > 1 else ():
        if math.isnan(template.centre_mhz):
            raise FileError(template.name, "has no frequency for -a to choose it by; use -s")
    return templates


def _with_pictures(
    results: Results, request: Request, plan: Plan, console: Console
) -> Iterator[tuple[Source, ArchiveTOAs]]:
    """Pass the results on, and write each archive's residuals and plots."""
    from pint_jitter.pipeline.timing.profile_residuals import comparisons, write_residuals

    pages = count(1)
    for _, group in groupby(results, key=lambda result: id(result[0])):
        found = list(group)
        yield from found
        source, parts = found[0][0], [part for _, part in found]
        try:
            if request.residuals:
                write_residuals(source, plan, parts)
            if request.plot:
                from pint_jitter.output.plots import difference_plot, save

                name, kind = request.plot
                for one in comparisons(source, plan, parts):
                    title = f"{source.name}, sub-integration {one.subint}, channel {one.channel}"
                    # Later pages are numbered as PGPLOT numbers them.
                    page = f"{name}_{next(pages)}".removesuffix("_1")
                    save(difference_plot(one.template, one.profile, title), page, kind)
        except FileError as error:
            console.fail(error)


def run(request: Request, *, quiet: bool, verbose: bool) -> int:
    sources, style = to_sources(request.archives), request.style
    inputs = [request.model, *request.templates, *(source.path for source in sources)]
    for path in filter(None, (request.output, request.table, request.plot and request.plot[0])):
        check_output(path, inputs)
    model = pint_jitter.read_model(request.model) if request.model else None
    reading, fitting = request.reading, request.fitting
    reading = replace(reading, npol=timing_npol(reading.npol, fitting.algorithm, model))
    with ExitStack() as stack:
        console = stack.enter_context(Console("jpat", quiet=quiet, verbose=verbose))
        templates = _templates(request, reading, console)
        for note in (*request.notes, *style_notes(style)):
            console.note("", note)
        executor = stack.enter_context(open_executor(request.workers, request.scheduler))
        plan = make_plan(sources, reading, fitting, templates, model, console, executor)
        if request.smooth:  # pat's filter has a width of eight bins.
            smoothed = (t.resampled(t.nbin, (t.nbin - 1) // 16) for t in plan.templates)
            plan = replace(plan, templates=tuple(smoothed))
        timed = time_archives(sources, plan, console, executor=executor, cache=request.cache)
        results: Results = stack.enter_context(closing(timed))
        if request.residuals or request.plot:
            results = _with_pictures(results, request, plan, console)
        kept, written = [], 0
        stdout = nullcontext(sys.stdout.buffer)
        with replacing(request.output) if request.output else stdout as file:
            file.write(preamble(style).encode())
            for _, part in results:
                for note in reader_notes(part, style):
                    console.note(part.name, note)
                console.clear()
                file.write(format_toas(part, style).encode())
                file.flush()
                written += len(part)
                kept += [part] if request.table else []
            if request.output and console.failures and not written:
                raise FileError(request.output, "was not written, because no archive gave a TOA")
        if request.table and kept:
            pint_jitter.TOAs(tuple(kept)).write_table(request.table)
    return 1 if console.failures else 0
