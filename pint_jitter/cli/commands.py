"""The subcommands of pint-jitter. Each returns the exit status, and imports only what it needs."""

import os
import tempfile
import textwrap
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.archives.jobs import Job, parse_jobs
from pint_jitter.cli.console import Console, UsageError, usage_errors
from pint_jitter.common.atomic import check_output, make_folder, replacing, write_text
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.common.namelist import read_names
from pint_jitter.common.textfile import parse_toml, read_lines
from pint_jitter.model.jitter_model import JitterModel, read_model
from pint_jitter.pipeline.injection import inject_all
from pint_jitter.pipeline.inputs import to_sources, to_template
from pint_jitter.pipeline.modelling import train_model
from pint_jitter.pipeline.planning import make_plan
from pint_jitter.pipeline.reading import Reading, choose_reader
from pint_jitter.pipeline.template.build import build_portrait
from pint_jitter.pipeline.timing.many_archives import time_archives
from pint_jitter.pipeline.timing.plan import Fitting
from pint_jitter.pipeline.training.arrivals import parse_extra
from pint_jitter.pipeline.training.train_archives import Choices
from pint_jitter.pipeline.workers import open_executor
from pint_jitter.release.file import SettingsError, read_release_file
from pint_jitter.simulation import Recipe, load_recipe, simulate_archives
from pint_jitter.simulation import simulate as simulate_arrays
from pint_jitter.simulation.recipe import in_intensity, in_stokes
from pint_jitter.studies import tables
from pint_jitter.studies.compare import compare_on_recipe, try_other_polarisations
from pint_jitter.studies.predict import forecast_model, forecast_recipe

_PROGRAM = "pint-jitter"


def _sources(arguments: Namespace) -> list[Source]:
    names = arguments.archives + (read_names(arguments.list) if arguments.list else [])
    if not names:
        raise UsageError("no archives were given")
    return to_sources(names)


def _reading(arguments: Namespace, npol: int) -> Reading:
    texts = arguments.jobs + (read_lines(arguments.job_file) if arguments.job_file else [])
    with usage_errors():
        jobs = parse_jobs(texts) + (Job("F"),) * arguments.F
        return Reading(jobs, choose_reader(arguments.reader), npol=npol)


def _recipe(path: str, settings: list[str]) -> Recipe:
    changes = {}
    for key, equals, text in (setting.partition("=") for setting in settings):
        if not equals:
            raise UsageError(f"--set needs KEY=VALUE, not {key!r}")
        try:
            changes[key.strip()] = parse_toml(f"value = {text}")["value"]
        except JitterError:
            changes[key.strip()] = text
    return load_recipe(path, changes)


def _train(
    arguments: Namespace, sources: list[Source], *, comparing: bool
) -> tuple[JitterModel, JitterModel | None, int]:
    """The model, one of the other polarisations if `comparing` can, and the status."""
    tie = None if comparing or not arguments.tie else read_model(arguments.tie)
    reading = _reading(arguments, 4 if arguments.p else 1)
    overrides = arguments.bands, arguments.components, arguments.harmonics
    with usage_errors():
        choices = Choices(*overrides, comparing, par=arguments.par, extra=parse_extra(arguments.X))
    with (
        Console(_PROGRAM, quiet=arguments.quiet) as console,
        open_executor(arguments.workers, arguments.scheduler) as executor,
    ):
        template = None
        if name := arguments.template:
            template = to_template(name, console, reading, per_channel=arguments.P)
        model = train_model(sources, template, reading, choices, console, executor, tie)
        other = try_other_polarisations(sources, reading, choices, executor) if comparing else None
    return model, other, int(bool(console.failures))


def train(arguments: Namespace) -> int:
    sources = _sources(arguments)
    inputs = arguments.template, arguments.list, arguments.par, *(s.path for s in sources)
    check_output(arguments.output, inputs)
    model, _, status = _train(arguments, sources, comparing=False)
    model.write(arguments.output)
    print(model.summary(arguments.time))
    return status


def template(arguments: Namespace) -> int:
    sources, reading = _sources(arguments), _reading(arguments, 4 if arguments.p else 1)
    plot = arguments.plot or f"{arguments.output}.png"
    inputs = arguments.template, arguments.list, *(source.path for source in sources)
    check_output(arguments.output, inputs)
    if not arguments.no_plot:
        check_output(plot, [*inputs, arguments.output])
    with (
        Console(_PROGRAM, quiet=arguments.quiet) as console,
        open_executor(arguments.workers, arguments.scheduler) as executor,
    ):
        tie = None
        if name := arguments.template:
            tie = to_template(name, console, reading, per_channel=True)
        portrait = build_portrait(
            sources, reading, console, executor, tie=tie, channels=arguments.channels
        )
    portrait.write(arguments.output)
    if not arguments.no_plot:
        portrait.plot(plot)
    print(portrait.summary())
    print(f"Wrote {arguments.output}" + f" and {plot}" * (not arguments.no_plot))
    return int(bool(console.failures))


def release(arguments: Namespace) -> int:
    try:
        entries = read_release_file(arguments.file)
        reader = choose_reader(arguments.reader, "direct")
    except JitterError as error:
        raise UsageError(str(error)) from None
    from pint_jitter.release.pages.index_page import overview
    from pint_jitter.release.run import make_release

    with (
        Console(_PROGRAM, quiet=arguments.quiet) as console,
        open_executor(arguments.workers, arguments.scheduler) as executor,
    ):
        how = arguments.output, reader, console, executor
        try:
            made = make_release(arguments.file, entries, *how, retrain=arguments.retrain)
        except SettingsError as error:
            raise UsageError(str(error)) from None
    for pulsar in made.pulsars:
        print(f"{pulsar.name}: {pulsar.status}")
        for group in pulsar.groups if pulsar.status != "failed" else ():
            text = f"{group.name}: {group.released}. {group.why}"
            print(textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="    "))
    print(f"{overview(made)} See {Path(arguments.output) / 'index.html'}")
    return int(not made.ok)


def inject(arguments: Namespace) -> int:
    sources, model = _sources(arguments), read_model(arguments.model)
    with usage_errors():
        how = arguments.par, parse_extra(arguments.X), choose_reader(arguments.reader)
    with (
        Console(_PROGRAM, quiet=arguments.quiet) as console,
        open_executor(arguments.workers, arguments.scheduler) as executor,
    ):
        found = inject_all(sources, model, *how, console, executor)
    print(tables.injection_table(found))
    return int(bool(console.failures) or not all(each.passed for each in found))


def demo(arguments: Namespace) -> int:
    from pint_jitter.studies.demo import run_demo

    folder = arguments.output or "pint-jitter-demo"
    if not arguments.output and not os.access(".", os.W_OK):
        folder = tempfile.mkdtemp(prefix=f"{folder}-")
    for line in run_demo(make_folder(folder)):
        print(line, flush=True)
    return 0


def simulate(arguments: Namespace) -> int:
    recipe = _recipe(arguments.recipe, arguments.set)
    if arguments.output.endswith(".npy"):
        raise UsageError("the arrays come with their truth, so name a .npz file")
    if arguments.output.endswith(".npz"):
        check_output(arguments.output)
        with replacing(arguments.output) as file:
            np.savez(file, **vars(simulate_arrays(recipe)))
        return 0
    with Console(_PROGRAM) as console:
        console.begin("Simulating", recipe.archives)
        files = simulate_archives(recipe, arguments.output, progress=lambda: console.advance(""))
    count = len(files.archives)
    print(f"Wrote {count} archive{'s' * (count > 1)}, {files.template} and {files.par}")
    return 0


def _is_fits(path: str) -> bool:
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        return file.read(6) == b"SIMPLE"


def predict(arguments: Namespace) -> int:
    asked = {"snr": arguments.snr, "seconds": arguments.time, "nbin": arguments.bins}
    if not _is_fits(arguments.source):
        forecasts = [forecast_recipe(_recipe(arguments.source, arguments.set), **asked)]
    elif arguments.set:
        raise UsageError("--set changes a recipe, not a model")
    else:
        forecasts = forecast_model(read_model(arguments.source), **asked)
    print("\n\n".join(map(tables.forecast_table, forecasts)))
    return 0


def compare(arguments: Namespace) -> int:
    names = arguments.archives
    simulated = arguments.paper or any(name.lower().endswith(".toml") for name in names)
    options = ("template", "P", "components", "harmonics", "list", "F", "jobs", "job_file", "par")
    divided = arguments.scheduler or arguments.bands * arguments.workers > 1
    given = divided or arguments.X or any(getattr(arguments, option) for option in options)
    if (simulated and given) or (arguments.paper and arguments.p):
        raise UsageError("the options for archives do not apply to a recipe or to --paper")
    if simulated and len(names) != (0 if arguments.paper else 1):
        raise UsageError("compare takes one recipe, or archives, or --paper")
    if arguments.set and (arguments.paper or not simulated):
        raise UsageError("--set changes a recipe")
    if arguments.paper:
        from pint_jitter.studies.paper import redraw

        for line in redraw(make_folder(arguments.paper)):
            print(line, flush=True)
    elif simulated:
        recipe = _recipe(names[0], arguments.set)
        found = compare_on_recipe(in_intensity(recipe))
        print(tables.simulated_table(found, recipe.period_s), flush=True)
        if full := in_stokes(replace(recipe, polarisations=4) if arguments.p else recipe):
            pair = compare_on_recipe(full), found
            print(f"\n{tables.simulated_stokes_table(*pair, recipe.period_s)}")
    else:
        sources = _sources(arguments)
        model, other, status = _train(arguments, sources, comparing=True)
        if any(source.name.endswith(".npy") for source in sources):
            model = replace(model, period_s=np.nan)
        print(tables.held_out_table(model))
        if other:
            models = (other, model) if arguments.p else (model, other)
            print(f"\n{tables.stokes_table(*models)}")
        return status
    return 0


def report(arguments: Namespace) -> int:
    from pint_jitter.output.report.page import report_page, subint_points

    sources = _sources(arguments) if arguments.archives or arguments.list else []
    model = read_model(arguments.model)
    output = arguments.output or Path(arguments.model).with_suffix(".html")
    check_output(output, [arguments.model, *(source.path for source in sources)])
    with (
        Console(_PROGRAM, quiet=arguments.quiet) as console,
        open_executor(arguments.workers, arguments.scheduler) as executor,
    ):
        reading = _reading(arguments, model.npol)
        plan = make_plan(sources, reading, Fitting("GTM"), [], model, console)
        timed = time_archives(sources, plan, console, executor=executor)
        points = [subint_points(part) for _, part in timed if len(part)]
    if sources and not points:
        raise FileError(output, "was not written, because no archive gave a TOA")
    write_text(output, report_page(model, points, console.problems, arguments.time))
    print(f"Wrote {output}")
    return int(bool(console.failures))


def pint(arguments: Namespace) -> int:
    from pint_jitter.interop.pint.programs import find_program, run_program

    with usage_errors():
        program = find_program(arguments.program)
    return run_program(program, arguments.words)


def ecorr(arguments: Namespace) -> int:
    from pint_jitter.interop.pint.ecorr import stand_ins

    found = stand_ins(arguments.tim, arguments.flag.lstrip("-").lower())
    for stand_in in found:
        print("\n".join(stand_in.lines))
        if stand_in.problem:
            level = "warning" if stand_in.usable else "error"
            Console(_PROGRAM).say(level, f"{arguments.tim}: {stand_in.problem}")
    return int(not all(stand_in.usable for stand_in in found))
