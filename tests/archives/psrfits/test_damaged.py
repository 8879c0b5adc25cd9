import gzip

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from support import ARCHIVES, TEMPLATE, edited, seconds_of, toa_lines, with_header

GOOD = ARCHIVES[0]
CONTENT = GOOD.read_bytes()
CARDS = [
    at for at in range(0, CONTENT.index(b"NSBLK") + 800, 80) if CONTENT[at + 8 : at + 10] == b"= "
]
OPTIONS = ("-f", "tempo2", "-s", TEMPLATE)


def right_or_refused(jpat, path, reader):
    """The true TOAs, or one line that names the file."""
    run = jpat(*OPTIONS, "--reader", reader, path)
    if run.status == 0:
        assert list(seconds_of(run.out)) == list(seconds_of(jpat(*OPTIONS, GOOD).out))
    else:
        assert (run.status, toa_lines(run.out)) == (1, [])
        assert run.err.startswith(f"jpat: error: {path}: ")
        assert run.err.count("\n") == 1
        assert "fault of its own" not in run.err
    return run.status


@given(size=st.integers(0, len(CONTENT) - 1), reader=st.sampled_from(["pypulse", "direct"]))
def test_a_file_cut_short(jpat, tmp_path, size, reader):
    (tmp_path / "cut.ar").write_bytes(CONTENT[:size])
    assert right_or_refused(jpat, tmp_path / "cut.ar", reader) or size > len(CONTENT) - 2880


@pytest.mark.parametrize("value", [None, b"'*'", b""])
def test_each_header_value_missing(jpat, tmp_path, value):
    statuses = set()
    for number, at in enumerate(CARDS):
        card = b"" if value is None else CONTENT[at : at + 10] + value
        (tmp_path / "odd.ar").write_bytes(CONTENT[:at] + card.ljust(80) + CONTENT[at + 80 :])
        reader = "direct" if number % 5 else "pypulse"
        statuses.add(right_or_refused(jpat, tmp_path / "odd.ar", reader))
    assert statuses == {0, 1}


@pytest.mark.parametrize("key", [b"NAXIS1  ", b"NAXIS2  ", b"NCHAN   ", b"NBIN    ", b"NPOL    "])
@pytest.mark.parametrize("value", [b"999999999999", b"-5", b"0", b"77"])
def test_sizes_are_checked_against_the_file(jpat, tmp_path, key, value):
    at = CONTENT.rindex(key + b"=")
    (tmp_path / "big.ar").write_bytes(CONTENT[: at + 10] + value.ljust(70) + CONTENT[at + 80 :])
    assert right_or_refused(jpat, tmp_path / "big.ar", "pypulse") == 1


def test_bad_files_get_a_line_each_and_the_rest_are_timed(jpat, tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "folder").mkdir()
    (tmp_path / "other").write_bytes(bytes(range(256)) * 20)
    with_header(GOOD, tmp_path / "search", OBS_MODE="SEARCH")
    with_header(GOOD, tmp_path / "cal", OBS_MODE="CAL")
    edited(GOOD, tmp_path / "period", lambda hdus: hdus["SUBINT"].data["PERIOD"].fill(0))
    causes = {"missing": "no such file", "empty": "is empty", "folder": "is a folder"}
    causes |= {
        "other": "pam -a PSRFITS",
        "search": "fold it",
        "cal": "calibrator",
        "period": "pam -E",
    }
    run = jpat(*OPTIONS, GOOD, *(tmp_path / name for name in causes), ARCHIVES[1])
    assert run.status == 1
    assert run.out == jpat(*OPTIONS, GOOD, ARCHIVES[1]).out
    for line, (name, cause) in zip(run.err.splitlines(), causes.items(), strict=True):
        assert f"{tmp_path / name}: " in line
        assert cause in line


def test_real_files_that_are_not_folded_pulsars(jpat, real):
    run = jpat("-s", "templates/gbt_J0337.std", "refuse/*")
    assert run.status == 1
    assert {line.split()[0] for line in run.out.splitlines()} == {"refuse/timer_format.ar"}
    errors = [line for line in run.err.splitlines() if "error" in line]
    for line, word in zip(errors, ("calibrator", "search-mode"), strict=True):
        assert word in line


def spoil(hdus):
    rows = hdus["SUBINT"].data
    rows["DAT_WTS"][0, :3] = 0
    rows["DAT_SCL"][0, 0] = rows["DAT_SCL"][1, 1] = np.nan
    rows["DATA"][2, 0, :2] = 7


@pytest.mark.parametrize("algorithm", ["PGS", "FDM", "GTM"])
def test_skipped_profiles_are_counted_by_reason(jpat, tmp_path, model_file, algorithm):
    path = edited(GOOD, tmp_path / "a.ar", spoil)
    run = jpat("-A", algorithm, "--model", model_file, "-f", "tempo2", "-C", "subint chan", path)
    assert (run.status, run.err) == (
        0,
        "jpat: note: profiles skipped: 1 NaN, 2 flat, 3 zero weight\n",
    )
    assert len(toa_lines(run.out)) == 96 - 6
    assert "-subint 0 -chan 3" in toa_lines(run.out)[0]
    assert "nan" not in run.out


def test_a_nan_channel_does_not_spoil_a_scrunch(jpat, tmp_path):
    run = jpat("-F", *OPTIONS, edited(GOOD, tmp_path / "a.ar", spoil))
    assert "1 NaN" in run.err
    assert abs(seconds_of(run.out)[1] - seconds_of(jpat("-F", *OPTIONS, GOOD).out)[1]) < 1e-6


def as_floats(hdus):
    table = hdus["SUBINT"]
    rows = table.data
    samples = rows["DATA"] * rows["DAT_SCL"][:, None, :, None].astype(float)
    kept = [c for c in table.columns if c.name not in ("DATA", "DAT_SCL", "DAT_OFFS")]
    data = fits.Column("data", "512D", array=samples.reshape(24, -1))
    hdus["SUBINT"] = fits.BinTableHDU.from_columns([data, *kept[::-1]], table.header)


def test_other_ways_of_saving_give_the_same_toas(jpat, tmp_path):
    (tmp_path / "a.ar.gz").write_bytes(gzip.compress(CONTENT))
    (tmp_path / "padded.ar").write_bytes(CONTENT + bytes(5000))
    edited(GOOD, tmp_path / "floats.ar", as_floats)
    edited(GOOD, tmp_path / "no_history.ar", lambda hdus: hdus.pop(1))
    expected = seconds_of(jpat(*OPTIONS, GOOD).out)
    for path in tmp_path.iterdir():
        assert np.abs(seconds_of(jpat(*OPTIONS, path).out) - expected).max() < 2e-10, path


def test_rows_that_the_header_does_not_count_draw_a_warning(jpat, tmp_path):
    at = CONTENT.rindex(b"NAXIS2  =")
    (tmp_path / "a.ar").write_bytes(CONTENT[: at + 10] + b"7".ljust(70) + CONTENT[at + 80 :])
    run = jpat(*OPTIONS, tmp_path / "a.ar")
    assert len(toa_lines(run.out)) == 7 * 4
    assert "may not count every sub-integration" in run.err
