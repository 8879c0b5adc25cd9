import pickle

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from support import ARCHIVES, TEMPLATE, seconds_of

from pint_jitter import JitterError
from pint_jitter.archives.templates.loading import load_template
from pint_jitter.archives.templates.paas import parse_paas
from pint_jitter.archives.templates.text import parse_rows

VALUES = st.lists(st.floats(-1e12, 1e12), min_size=8, max_size=40).filter(
    lambda v: len(set(v)) == len(v) and np.std(np.diff(sorted(v))) > np.ptp(v) / len(v)
)
LAYOUTS = {
    "one column": lambda i, v: f"{v!r}",
    "two columns": lambda i, v: f"{i} {v!r}",
    "tabs": lambda i, v: f"{i}\t{v:.17e}",
    "csv": lambda i, v: f"{i + 1},{v!r}",
    "decimal commas": lambda i, v: f"{i};{v!r}".replace(".", ","),
    "psrtxt": lambda i, v: f"0 0 {i} {v!r} 0 0 0",
}


@given(
    values=VALUES,
    layout=st.sampled_from(list(LAYOUTS)),
    head=st.sampled_from(["", "# a comment\n\n", "File: a.std Src: J1 Nsub: 1\n", "bin value\n"]),
    tail=st.sampled_from(["", "  ", " # note", "\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
)
def test_text_reads_the_same_however_it_was_saved(
    tmp_path, values, layout, head, tail, newline, encoding
):
    text = head + "".join(f" {LAYOUTS[layout](i, v)}{tail}\n" for i, v in enumerate(values))
    (tmp_path / "t").write_bytes(text.replace("\n", newline).encode(encoding))
    assert load_template(tmp_path / "t").profiles.tolist() == [values]


@given(
    st.text("0123456789 .,;-e\n#nai", max_size=60),
    st.sampled_from([lambda text: parse_rows(text)[0], parse_paas]),
)
def test_any_text_gives_finite_profiles_or_an_explanation(text, parse):
    try:
        assert np.isfinite(parse(text)).all()
    except JitterError as error:
        assert len(str(error)) > 20


def test_every_format_gives_the_same_toas(jpat, tmp_path):
    row = fits.getdata(TEMPLATE, "SUBINT")[0]
    values = row["DATA"].ravel() * row["DAT_SCL"].astype(float) + row["DAT_OFFS"]
    np.save(tmp_path / "t.npy", values)
    np.savetxt(
        tmp_path / "t.bestprof", np.c_[:128, values + 9e3], header="Candidate = PSR_0100+0100"
    )
    np.savetxt(tmp_path / "t.txt", values)
    # Twice the bins: the same curve, sampled at their centres.
    ramp = np.exp(-2j * np.pi * np.arange(65) * (0.5 / 128 - 0.5 / 256))
    np.save(tmp_path / "fine.npy", np.fft.irfft(np.fft.rfft(values) * ramp, 256))
    expected = seconds_of(jpat("-f", "tempo2", "-s", TEMPLATE, ARCHIVES[0]).out)
    for path in tmp_path.iterdir():
        run = jpat("-f", "tempo2", "-s", path, ARCHIVES[0])
        assert run.err == ""
        assert np.abs(seconds_of(run.out) - expected).max() < 2e-10, path


def test_a_paas_model_puts_its_components_at_their_phases(jpat, tmp_path):
    kappa = 1 / (2 * np.pi * 0.02138) ** 2
    (tmp_path / "t.m").write_text(
        f"fix relative phases\n0.475 {kappa} 1 first\n0.525 {kappa} 0.8\n"
    )
    expected = seconds_of(jpat("-f", "tempo2", "-s", TEMPLATE, ARCHIVES[0]).out)
    for option in ("-m", "-s"):
        run = jpat("-f", "tempo2 IPTA", option, tmp_path / "t.m", ARCHIVES[0])
        assert " -model " in run.out
        assert np.abs(seconds_of(run.out) - expected).max() < 1e-7


def test_published_text_templates(real):
    text, archive = (load_template(f"templates/gbt_J0337.{kind}") for kind in ("txt", "std"))
    assert np.corrcoef(text.profiles[0], archive.profiles[0])[0, 1] > 1 - 1e-7
    assert text.source == "0337+17"
    assert load_template("templates/iar_J0437.bestprof").profiles.shape == (1, 1024)
    assert load_template("templates/two_components.m").analytic


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_pickle_is_never_run(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "objects.npy", np.array([trap] * 16))
    (tmp_path / "plain.npy").write_bytes(pickle.dumps(trap))
    for name in ("objects.npy", "plain.npy"):
        with pytest.raises(JitterError, match=name):
            load_template(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no numbers"),
        ("1\n" * 16, "flat"),
        ("2\n1\n", "8 to"),
        ("".join(f"{i}\n" for i in range(16)), "values is missing"),
        ("".join(f"{i} {5 + i % 3} {i % 2}\n" for i in range(16)), "several columns"),
        ("".join(f"0,{i % 3 + 10}\n" for i in range(16)), "points for decimals"),
        ("const = 0\nphas1 = 0.5\nfwhm1 = 0.05\nampl1 = 1\n", "PRESTO Gaussian"),
        ("MODEL a\nFREQ 1300\nCOMP01 0.2 1 0 1 0.04 1 0 1 5 1 0 1\n", "PulsePortraiture Gaussian"),
        ("1\n2\nnan\n" * 8, "line 3"),
        ("1\n2\n3 4\n" * 8, "line 3 has 2 columns"),
        ("".join(f"{i} {i % 3}\n" for i in range(20) if i != 7), "evenly rising"),
        ("".join(f"0 {c} {i} {i % 3}\n" for c in (0, 1) for i in range(16)), "2 channels"),
    ],
)
def test_a_bad_text_template_is_explained(tmp_path, text, words):
    (tmp_path / "bad.txt").write_text(text)
    with pytest.raises(JitterError, match=f"bad.txt: .*{words}"):
        load_template(tmp_path / "bad.txt")
