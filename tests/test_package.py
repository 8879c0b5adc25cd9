"""The released names and arguments. Programs are written against these, so they only grow."""

import inspect
import re
from operator import attrgetter

import pint_jitter as pj

RELEASED = {
    "build_template": "archives tie channels polarised jobs reader executor",
    "Portrait.write": "self path",
    "Portrait.plot": "self path",
    "Portrait.summary": "self",
    "train": "archives template jobs per_channel bands components harmonics reader executor par "
    "polarised extra tie",
    "measure": "archives model template algorithm jobs per_channel reader executor cache polarised "
    "wideband dm_frame",
    "release": "file folder retrain reader executor",
    "inject_signals": "archives model par extra reader executor",
    "read_model": "path",
    "JitterModel.write": "self path",
    "JitterModel.summary": "self seconds",
    "TOAs.write": "self path format keys extra",
    "TOAs.to_pint": "self timing_model keys extra",
    "TOAs.to_table": "self",
    "TOAs.write_table": "self path",
    "core.train": "profiles template pulses groups times frequencies_mhz components harmonics "
    "predicted design shapes_only polarised back_ends tie",
    "core.measure": "profiles model method pulses frequencies_mhz back_end",
    "core.posterior": "profiles model pulses points",
    "simulation.load_recipe": "path changes",
    "simulation.simulate": "recipe",
    "simulation.simulate_archives": "recipe folder progress",
    "simulation.expected_errors": "recipe",
}


def test_released_functions_keep_their_arguments():
    for path, arguments in RELEASED.items():
        function = attrgetter(path)(pj)
        released = arguments.split()
        assert list(inspect.signature(function).parameters)[: len(released)] == released


def test_every_public_name_is_documented():
    for module in (pj, pj.core, pj.simulation, pj.noise):
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_every_argument_is_documented():
    for path in RELEASED:
        function = attrgetter(path)(pj)
        described = " ".join(re.findall(r"^(\w[\w, ]*) : ", inspect.getdoc(function), re.M))
        arguments = set(inspect.signature(function).parameters) - {"self"}
        assert arguments <= set(re.findall(r"\w+", described)), path
