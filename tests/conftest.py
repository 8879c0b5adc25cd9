import os
import shutil
import subprocess
from collections import namedtuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("JPAT_READER", None)

import pytest
from hypothesis import HealthCheck, settings
from support import ARCHIVES, SHARED, TEMPLATE, pint_without_network

import pint_jitter as pj
from pint_jitter.cli import jpat as jpat_module
from pint_jitter.cli import main as main_module

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

Run = namedtuple("Run", "status out err")


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "archives").is_dir():
        stop = pytest.fail if os.environ.get("REQUIRE_SHARED") else pytest.skip
        stop(f"needs the telescope data and pat's output in {SHARED}")
    return SHARED


@pytest.fixture
def real(shared, monkeypatch):
    """Work in the folder of telescope data."""
    monkeypatch.chdir(shared / "archives")
    return shared / "archives"


def _runner(main, capfd):
    def run(*words):
        capfd.readouterr()
        return Run(main([str(word) for word in words]), *capfd.readouterr())

    return run


@pytest.fixture
def jpat(capfd):
    return _runner(jpat_module.main, capfd)


@pytest.fixture
def command(capfd):
    return _runner(main_module.main, capfd)


@pytest.fixture
def tempo2(tmp_path):
    """The real program, which fits STEM.tempo2.par to its tim file and gives its new par file."""
    if not shutil.which("tempo2"):
        (pytest.fail if os.environ.get("REQUIRE_TEMPO2") else pytest.skip)("needs tempo2")

    def fit(stem, *more, tim=None):
        words = ["tempo2", "-npsr", "1", *more, "-newpar", "-f", f"{stem}.tempo2.par"]
        words.append(tim or f"{stem}.tempo2.tim")
        subprocess.run(words, cwd=tmp_path, check=True, capture_output=True)
        return tmp_path / "new.par"

    return fit


@pytest.fixture(scope="session")
def model():
    return pj.train(ARCHIVES, TEMPLATE, reader="direct")


@pytest.fixture(scope="session")
def model_file(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.fits"
    model.write(path)
    return path


@pytest.fixture(scope="session")
def offline_pint(shared, tmp_path_factory):
    with pint_without_network(tmp_path_factory.mktemp("astropy")) as folder:
        yield folder
