"""What training says of a par file that does not suit its archives."""

import re
import tarfile

import numpy as np
import pytest
from support import POLARISED, edited, half_hours

import pint_jitter as pj
from pint_jitter.simulation import simulate_archives


@pytest.fixture(scope="module")
def epochs(tmp_path_factory):
    return simulate_archives(half_hours(POLARISED, archives=40), tmp_path_factory.mktemp("epochs"))


@pytest.fixture
def train(command, epochs, tmp_path):
    def run(text, *options, archives=epochs.archives):
        (par := tmp_path / "given.par").write_text(text)
        words = "--par", par, "-s", epochs.template, "--reader=direct", "-o", tmp_path / "m"
        return command("train", *words, *options, *archives)

    return run


def _with(text, name, value):
    return re.sub(rf"^{name} .*\n", "", text, flags=re.M) + f"{name} {value}\n"


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("F0", 400, "F0 is 2 times the frequency at which the archives were folded: one of"),
        ("F0", 600, "F0 is 3 times"),
        ("F0", 100, "F0 is 1/2 times"),
        ("F0", 173.7, "check that it is the par file of J0000+0000"),
        ("F0", 200.00000123, "would connect with another value of F0"),
        ("F1", "-1e-13", "would connect with another value of F1"),
        ("UNITS", "TCB", "connects in TDB, so give it the line UNITS TDB"),
        ("GLEP_1", "58300\nGLF0_1 2.3e-5\nGLF1_1 -1e-10", "follows the pulse from MJD 58000 to 58"),
        ("F0", 200.0000123, "does not phase-connect these data"),
        ("PEPOCH", "soon", "is not a par file that PINT can read"),
        ("F0", "fast", "F0 must be a number"),
        ("F0", 0, "has no F0"),
    ],
)
def test_a_bad_par_file_is_refused_with_its_likely_fault(
    train, epochs, tmp_path, name, value, cause
):
    run = train(_with(epochs.par.read_text(), name, value))
    assert run.status == 1
    assert re.search(f"given.par: .*{re.escape(cause)}", run.err)
    assert not (tmp_path / "m").exists()


def test_what_the_phases_lack_is_a_warning(train, epochs):
    run = train(epochs.par.read_text() + "JUMP -sys X 0.001 1\nPMRV 10\n")
    assert run.status == 0
    assert "no archive is selected by JUMP -sys X" in run.err
    assert "without PMRV" in run.err


def test_jumps_select_by_extra_flags(train, epochs, tmp_path):
    def late(hdus):
        hdus[0].header["STT_OFFS"] += 2.4e-3

    archives = list(epochs.archives)
    for n in np.random.default_rng(0).choice(len(archives), 20, replace=False):
        archives[n] = edited(archives[n], tmp_path / f"late_{n}.ar", late)
    text = epochs.par.read_text() + "JUMP -sys B -0.0024\n"
    assert train(text, archives=archives).status == 1
    run = train(text, "-X", "-sys A", "-X", "late_* -sys B", archives=archives)
    assert (run.status, run.err) == (0, "")
    assert "no archive matches lost_*" in train(text, "-X", "lost_* -sys B").err
    with pytest.raises(pj.JitterError, match="are for the JUMPs of a timing model"):
        pj.train(archives, extra="-sys B")


@pytest.mark.filterwarnings("ignore:.*tempo2 may ignore DR")
@pytest.mark.parametrize(
    "kind",
    [
        *("no-units", "repeated-line", "pb-with-fb1", "t2-ell1-with-kin", "negative-h3"),
        "dtheta-in-millionths",
    ],
)
def test_epochs_that_tempo2_placed_train_on_its_par_file(shared, offline_pint, tmp_path, kind):
    folder = shared / "reports" / f"par-{kind}"
    with tarfile.open(folder / "archives.tar.gz") as file:
        file.extractall(tmp_path, filter="data")

    def held_out_us(par):
        model = pj.train(tmp_path / "e*.ar", tmp_path / "template.std", par=par, reader="direct")
        return 1e6 * model.period_s * model.bands[0].training.observations.scores.scatter[-1]

    found = held_out_us(folder / "pulsar.par")
    assert 0.75 < found < 1.25
    assert found == pytest.approx(held_out_us(folder / "works_today.par"), rel=0.05)
