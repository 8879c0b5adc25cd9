"""Outliers, changes of profile and back ends that record at once, in whole releases."""

import shutil

import numpy as np
import pint.toa
import pytest
from astropy.io import fits
from releases import NO_GAIN, add, archives, lines, project
from support import delayed, edited, flags_of, rewrite_profiles, with_header

import pint_jitter as pj

pytestmark = pytest.mark.filterwarnings("ignore")


def late(path, microseconds):
    def change(hdus):
        hdus["SUBINT"].data["OFFS_SUB"] += 1e-6 * microseconds

    edited(path, path, change)


def released(folder):
    (pulsar,) = pj.release(folder / "release.toml", folder / "out").pulsars
    assert pulsar.status == "released", pulsar.failures
    return pulsar


def with_outliers(pulsar):
    return [archive.name for archive in pulsar.archives if archive.outliers]


def error_of(pulsar, name):
    return next(own.error for own in pulsar.fits["released"].parameters if own.name == name)


def test_an_epoch_with_a_clock_error_is_named_and_left_out_everywhere(tmp_path):
    paths, bad = archives(NO_GAIN), tmp_path / "b" / "data" / archives(NO_GAIN)[20].name
    project(tmp_path / "a", paths[:20] + paths[21:], pulsar=NO_GAIN)
    project(tmp_path / "b", paths, pulsar=NO_GAIN)
    late(bad, 100)
    without, pulsar = released(tmp_path / "a"), released(tmp_path / "b")
    assert with_outliers(pulsar) == [f"data/{bad.name}"]
    assert f"left out of the fits: in data/{bad.name}" in pulsar.warnings[0]
    assert pulsar.fits["released"].white_noise == without.fits["released"].white_noise
    assert error_of(pulsar, "F0") == pytest.approx(error_of(without, "F0"), rel=0.1)
    for tim in (tmp_path / "b" / "out" / NO_GAIN).glob("*.tim"):
        assert len(pint.toa.read_toa_file(str(tim))[0]) == 4 * (len(paths) - 1)
    marked = [line for line in lines(tmp_path / "b" / "out", "", NO_GAIN) if bad.name in line]
    assert [(line[:2], line[-12:]) for line in marked] == [("C ", "-cut outlier")] * 4


def test_a_step_that_began_as_an_outlier_is_taken_back_aloud(tmp_path):
    project(tmp_path, archives(NO_GAIN)[:30], pulsar=NO_GAIN)
    late(first := add(tmp_path, archives(NO_GAIN)[30:31])[0], 100)
    assert with_outliers(released(tmp_path)) == [f"data/{first.name}"]
    before = lines(tmp_path / "out", "", NO_GAIN)
    for path in add(tmp_path, archives(NO_GAIN)[31:36]):
        late(path, 100)
    pulsar = released(tmp_path)
    assert with_outliers(pulsar) == []
    assert f"TOAs of data/{first.name} are outliers no longer" in " ".join(pulsar.changes)
    after = lines(tmp_path / "out", "", NO_GAIN)[: len(before)]
    assert after == [line.removeprefix("C ").removesuffix(" -cut outlier") for line in before]


def test_a_monthly_run_dates_the_real_event_and_keeps_its_toas(shared, tmp_path):
    source = shared / "releases" / "j1713_event" / "F"
    paths = sorted(source.glob("*.ar"))
    mjds = [fits.getval(path, "STT_IMJD") for path in paths]
    first = int(np.searchsorted(mjds, 59320))
    project(tmp_path, paths[:first])
    shutil.copy(source / "pulsar.par", tmp_path)
    assert released(tmp_path).groups[0].profile_changes == []
    add(tmp_path, paths[first : first + 2])
    pulsar = released(tmp_path)
    (change,) = pulsar.groups[0].profile_changes
    assert 59300 < change.before_mjd < 59320 < change.first_mjd < 59350
    assert "changed after 2021-03" in pulsar.warnings[0]
    assert not set(with_outliers(pulsar)) & {f"data/{path.name}" for path in paths[first:]}


def test_a_second_back_end_does_not_average_the_jitter_down(tmp_path):
    """Each observation is also a microsecond off as a whole, as no shape would show."""
    rng, pulsars = np.random.default_rng(0), []
    project(tmp_path, [])
    for path in (paths := add(tmp_path, archives())):
        rewrite_profiles(path, lambda profiles: delayed(profiles, rng.normal(0, 2e-4)))
    for _ in range(2):
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        pulsars.append(released(tmp_path))
        for path in paths:
            twin = with_header(path, path.with_suffix(".B.ar"), BACKEND="B")
            rewrite_profiles(twin, lambda own: own + rng.normal(0, 1e-3, own.shape))
    one, both = pulsars
    assert error_of(both, "A1") == pytest.approx(error_of(one, "A1"), rel=0.2)
    assert both.fits["released"].red_noise[0].index > 2.5
    ecorrs = {own.system: own.ecorr_us for own in both.fits["plain"].white_noise}
    assert ecorrs == {"L_1400.B": 0, "L_1400.PJ": 0, "L_1400": pytest.approx(1, abs=0.5)}
    rows = list(map(flags_of, lines(tmp_path / "out", ".corrected")))
    counts = [len({row[name] for row in rows}) for name in ("jitsys", "jitsub", "jitobs")]
    assert counts == [2, len(paths), len(paths)]


def test_two_groups_that_record_one_band_at_once_share_an_ecorr(tmp_path):
    rng = np.random.default_rng(0)
    project(tmp_path, [], pulsar=NO_GAIN)
    for path in add(tmp_path, archives(NO_GAIN)[:14]):
        late(path, rng.normal(0, 5))
        twin = with_header(path, path.with_suffix(".B.ar"), BACKEND="B", FRONTEND="M")
        rewrite_profiles(twin, lambda own: own + rng.normal(0, 1e-3, own.shape))
    ecorrs = {own.system: own.ecorr_us for own in released(tmp_path).fits["plain"].white_noise}
    assert ecorrs["L_1400"] > 2 > ecorrs["L_1400.PJ"] + ecorrs["M_1400.B"]
