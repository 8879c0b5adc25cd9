"""Cuts select what they say, and cut data reach no template, model or fit."""

import numpy as np
import pytest
from releases import GAINS, archives, contents, lines, project, summary
from support import flags_of, rewrite_profiles

import pint_jitter as pj
from pint_jitter.archives.jobs import indices_after, parse_jobs
from pint_jitter.release.cuts import read_cuts
from pint_jitter.release.file import read_release_file

FIRST = archives()[0].name


def cuts_of(folder, text):
    (folder / "cuts.txt").write_text(text)
    return list(read_cuts(read_release_file(project(folder, [], 'cuts = "cuts.txt"'))[0]))


@pytest.mark.parametrize(
    "pattern", ["a b.ar", '"a b.ar"', "./data/a%20b.ar", "data/*.ar", "/home/data/a b.ar", "mjd 1"]
)
def test_an_archive_is_named_as_people_would(tmp_path, pattern):
    (cut,) = cuts_of(tmp_path, f"# Ours\n\n  {pattern}\t# clock # error\n")
    assert (cut.names("/home/data/a b.ar"), cut.reason) == (True, "clock # error")
    assert cut.names("/home/other/aa b.ar") == (pattern == "mjd 1")


@pytest.mark.parametrize(
    ("text", "key", "inside", "outside"),
    [
        ("chan 0-2, 7", "chan", [0, 2, 7], [3, 8]),
        ("a.ar -subint 4", "subint", [4], [3, 5]),
        ("freq 1520 1560.5", "freq", [1520, 1560.5], [1519, 1561]),
        ("MJD 59320\N{EN DASH}59321", "mjd", [59320, 59321.99], [59319.99, 59322]),
        ("mjd 59320.2 to 59320.5", "mjd", [59320.3], [59320.1, 59320.6]),
        ("date 2021-04-16", "mjd", [59320, 59320.99], [59319.99, 59321]),
    ],
)
def test_ranges_have_both_ends_and_whole_days(tmp_path, text, key, inside, outside):
    (cut,) = cuts_of(tmp_path, f"{text} # why")
    chosen = cut.within(**{key: np.array(inside + outside)})
    assert chosen.tolist() == [True] * len(inside) + [False] * len(outside)


@pytest.mark.parametrize(
    "line",
    ["a.ar", "a.ar #", "a.ar chan 3 5 # x", "mjd 2-1 # x", "date 2021-02-30 # x", "freq 9 # x"],
)
def test_a_line_that_is_unclear_is_refused(tmp_path, line):
    with pytest.raises(pj.JitterError, match=r"cuts.txt: line 2 (has no reason|needs a range)"):
        cuts_of(tmp_path, f"\n{line}")


def test_indices_are_those_after_the_jobs():
    assert indices_after(parse_jobs("T, F x2, F 2"), "F", 9).tolist() == [0] * 4 + [1] * 4 + [2]


def test_nothing_depends_on_data_that_are_cut(command, tmp_path):
    text = f"{FIRST} # unreadable\n* chan 1 # interference\nmjd 58100-58150 # clock\nb.ar # lost"
    results = []
    for folder, seed in (tmp_path / "a", 1), (tmp_path / "b", 2):
        path = project(folder, archives()[:30], 'cuts = "cuts.txt"')
        (folder / "cuts.txt").write_text(text)
        spoiled = np.random.default_rng(seed).normal(size=128) * (np.arange(4) == 1)[:, None]
        for archive in (folder / "data").iterdir():
            rewrite_profiles(archive, lambda profiles, more=spoiled: profiles + more)
        (folder / "data" / FIRST).write_text(str(seed))
        run = command("release", path, "-o", folder / "out")
        assert (run.status, run.err.count("selects nothing")) == (0, 1)
        assert "line 4 of cuts.txt selects nothing: b.ar" in run.err
        results.append(contents(folder / "out" / GAINS))
    for name in "groups/L_1400.portrait.fits", f"{GAINS}.corrected.tim", f"{GAINS}.par":
        assert results[0][name] == results[1][name]
    left = lines(folder / "out")
    assert {flags_of(line)["chan"] for line in left} == {"0", "2", "3"}
    assert not [line for line in left if 58100 < float(line.split()[2]) < 58151]
    counts = [len(cut["archives"]) for cut in summary(folder / "out")["pulsars"][0]["cuts"]]
    assert len(left) == 3 * (30 - counts[0] - counts[2]) < 3 * 29
    assert all(why in results[0]["index.html"] for why in (b"unreadable", b"interference"))
