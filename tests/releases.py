"""Inputs for releases, taken from data/small_release, and ways to read what a run wrote."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, toa_lines

SMALL = ROOT / "data" / "small_release"
GAINS, NO_GAIN, EVENT = "J0600-1200", "J1200+0600", "J1800-3000"


def archives(pulsar=GAINS, receiver="L"):
    return sorted((SMALL / pulsar / receiver).glob("*.ar"))


def add(folder, paths, prefix=""):
    """Copies of archives, where `project` looks for them."""
    (folder / "data").mkdir(parents=True, exist_ok=True)
    return [Path(shutil.copy(path, folder / "data" / f"{prefix}{path.name}")) for path in paths]


def project(folder, paths, settings="", pulsar=GAINS):
    """A release file of one pulsar, beside its inputs."""
    add(folder, paths)
    shutil.copy(SMALL / f"{pulsar}.par", folder / "pulsar.par")
    text = f'[[pulsar]]\npar = "pulsar.par"\narchives = ["data/*.ar"]\n{settings}\n'
    (path := folder / "release.toml").write_text(text)
    return path


def contents(folder):
    paths = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def lines(folder, kind="", pulsar=GAINS):
    return toa_lines((folder / pulsar / f"{pulsar}{kind}.tim").read_text())


def refitted(old, new, names):
    """The errors of a new par file over an old one's, and its moves in the old errors."""

    def columns(path):
        rows = map(
            str.split, path.read_text().replace("D-", "e-").replace("XDOT", "A1DOT").splitlines()
        )
        found = {row[0]: (row[1].split(":")[-1], row[-1]) for row in rows if row[1:]}
        return np.array([found[name] for name in names], np.longdouble).T

    (values, errors), (new_values, new_errors) = columns(old), columns(new)
    return (new_errors / errors).astype(float), ((new_values - values) / errors).astype(float)


def assert_as_expected(stem, new, expected):
    """tempo2's `new` par file has the errors and moves that were `expected`, which are returned."""
    expected = [each for each in expected if " " not in each.name and each.name != "DECJ"]
    ratios, moves = refitted(Path(f"{stem}.par"), new, [each.name for each in expected])
    assert ratios == pytest.approx([each.error_ratio for each in expected], abs=0.02)
    assert moves == pytest.approx([each.moved_sigma for each in expected], abs=0.05)
    return ratios, moves
