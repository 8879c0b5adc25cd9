"""The lines of `pint-jitter ecorr`, judged by fits in stock PINT."""

import io
from decimal import Decimal

import numpy as np
import pint.logging
import pytest
from pint.fitter import Fitter
from pint.models import get_model
from pint.toa import get_TOAs, read_toa_file

pint.logging.setup(level="ERROR")
PAR = "PSR J0\nF0 200 1\nPEPOCH 58000\nDM 0\nEPHEM builtin\nCLOCK TT(TAI)\nUNITS TDB\n"
SHARED_US, OWN_US = 1.0, 0.2


@pytest.fixture
def tried(command, tmp_path):
    """Run the command on 150 sub-integrations, and fit with its lines or with `lines`."""

    def run(*words, channels=lambda subint: 4, sweep=0, spacing=100, rho=1, lines=None):
        rng, text = np.random.default_rng(0), "FORMAT 1\n"
        for subint in range(150):
            common, *bands = SHARED_US * rng.standard_normal(3)
            for chan in range(channels(subint)):
                late_us = rho**0.5 * common + (1 - rho) ** 0.5 * bands[chan % 2]
                seconds = spacing * subint + sweep * chan + 1e-6 * rng.normal(late_us, OWN_US)
                text += (
                    f"a.ar {1400 + chan} {58000 + Decimal(seconds) / 86400:.15f} {OWN_US} @ -f L"
                )
                text += f" -chan {chan} -jiterr {SHARED_US} -jitsub a.{subint}"
                text += f" -jitband {chan % 2} -jitrho {rho}\n"
        (tmp_path / "a.tim").write_text(text)
        result = command("ecorr", tmp_path / "a.tim", *words)
        model = get_model(io.StringIO(PAR + (lines or result.out)))
        fitter = Fitter.auto(get_TOAs(io.StringIO(text), model=model), model, downhill=False)
        fitter.fit_toas()
        return result, fitter.resids.reduced_chi2

    return run


@pytest.mark.parametrize(
    ("words", "layout", "line"),
    [
        ([], {}, "ECORR -f L 1\n"),
        ([], {"sweep": 0.3}, "ECORR -f L 1\n"),
        ([], {"channels": lambda subint: 1}, "EQUAD -f L 1\n"),
        (["--flag", "jitband"], {"rho": 0}, "ECORR -jitband 1 1\n"),
    ],
)
def test_lines_that_stand_in_give_a_chi_squared_of_one(tried, words, layout, line):
    run, chi2 = tried(*words, **layout)
    assert (run.status, run.err) == (0, "")
    assert run.out.endswith(line)
    assert chi2 == pytest.approx(1, abs=0.2)


def test_a_fault_too_rare_to_matter_is_only_a_warning(tried):
    run, chi2 = tried(channels=lambda subint: 4 if subint else 1)
    assert run.status == 0
    assert "only approximate: 1 of 150 sub-integrations have one TOA" in run.err
    assert chi2 == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        ({"channels": lambda subint: 1 + subint % 2}, "75 of 150 sub-integrations have one TOA"),
        ({"sweep": 0.4}, "span over 1 s"),
        ({"spacing": 0.4}, "within 1 s of another"),
        ({"rho": 0.5}, "between sub-bands"),
    ],
)
def test_no_line_is_given_where_ecorr_would_be_false(tried, layout, cause):
    run, chi2 = tried(**layout, lines="ECORR -f L 1")
    assert chi2 > 3
    assert (run.status, cause in run.err) == (1, True)
    assert all(line.startswith("#") for line in run.out.splitlines())


def test_groups_must_not_divide_a_subintegration(tried):
    run, _ = tried("--flag", "chan")
    assert (run.status, run.err.count("choose another --flag")) == (1, 4)


def test_a_release_gives_the_line_of_the_toas_that_pint_keeps(tried, command, tmp_path):
    alone = tried()[0].out
    (ours,) = tmp_path.glob("*.tim")
    wild = "z.ar 900 59000.1 1 @ -f L -jiterr 99 -jitsub z"
    others = [
        "TIME -0.0001 -sys A -group B",
        "JUMP -to 1 -x 2",
        f" {'old.ar':24}1400.0000  50000.1234567890123    0.00    1.50        7",
        f"7{'':14}1400.000 50000.1234567890123     1.500{'':17}0.00000",
        "zero.ar 1400 50001.5 0.000 @ -f L",
        "hash.ar 1400 50002.5 1.0 @ -note #3",
        f"C {wild}",
        f"SKIP\n{wild}\nNOSKIP",
        f"FMIN 1000\n{wild}",
    ]
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "others").write_text("\n".join(["FORMAT 1", *others, ""]))
    (release := tmp_path / "all").write_text(
        f"INCLUDE old/others\nINCLUDE {ours.name}\nEND\n{wild}"
    )
    assert len(read_toa_file(release)[0]) == 600 + 4
    assert command("ecorr", release)[:2] == (0, alone)


def test_files_that_include_each_other_many_times_are_refused(command, tmp_path):
    for number in range(12):
        (tmp_path / f"{number}.tim").write_text(f"INCLUDE {number + 1}.tim\n" * 9)
    (tmp_path / "12.tim").write_text("FORMAT 1\n")
    run = command("ecorr", tmp_path / "0.tim")
    assert (run.status, "12.tim: includes itself, or is included over 100 times" in run.err) == (
        1,
        True,
    )
