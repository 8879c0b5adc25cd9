import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ARCHIVES, TEMPLATE, edited, seconds_of

from pint_jitter import JitterError
from pint_jitter.archives import archive as observation
from pint_jitter.archives.archive import Source
from pint_jitter.archives.formats import open_archive
from pint_jitter.archives.jobs import Job, apply_jobs, parse_jobs

NAMES = {"T": "tscrunch", "F": "fscrunch", "B": "bscrunch"}


@given(
    st.lists(st.tuples(st.sampled_from("TFB"), st.integers(2, 999), st.booleans(), st.booleans())),
    st.sampled_from([" ", "  ", "\t"]),
)
def test_short_and_long_jobs_parse_alike(jobs, space):
    texts = [f"{space}{NAMES[c] if long else c}{space}{'x' * x}{n} " for c, n, x, long in jobs]
    assert parse_jobs(",".join(texts)) == parse_jobs(texts) == tuple(Job(*job[:3]) for job in jobs)


@given(st.text("TFBpDx0123, zap-.\N{SUPERSCRIPT TWO}", max_size=12))
def test_any_text_gives_jobs_or_names_the_job(text):
    try:
        assert all(job.letter in "TFBpD" and job.size > 0 for job in parse_jobs(text))
    except JitterError as error:
        assert "the job '" in str(error)


def test_letters_run_together():
    assert parse_jobs("pDF 4") == parse_jobs("pscrunch,dedisperse,fscrunch 4")


def read(jobs):
    with open_archive(Source("a", str(ARCHIVES[0])), reader="direct") as archive:
        archive = apply_jobs(archive, parse_jobs(jobs))
        return archive, archive.read(range(archive.nsub), range(archive.nchan))


@pytest.mark.parametrize("jobs", ["T x5,F 2", "F,T", "D,F x3,B 32"])
def test_scrunching_does_not_depend_on_the_size_of_blocks(jobs, monkeypatch):
    _, whole = read(jobs)
    monkeypatch.setattr(observation, "BLOCK_SAMPLES", 3 * 128)
    assert read(jobs)[1] == pytest.approx(whole, abs=1e-7)


def test_time_scrunching_keeps_the_odd_ones_at_the_end():
    (_, spectra), (archive, scrunched) = read(""), read("T x10")
    assert archive.durations == pytest.approx([50, 50, 20])
    assert scrunched[2] == pytest.approx(spectra[20:].mean(0), abs=1e-7)
    assert np.array_equal(archive.weights[:, 0], [10, 10, 4])


@pytest.mark.parametrize(("jobs", "words"), [("B 256", "128 bins"), ("B x3", "128 bins")])
def test_an_impossible_scrunch_names_the_file(jobs, words):
    with pytest.raises(JitterError, match=f"^a: .*{words}"):
        read(jobs)


def test_a_huge_baseline_costs_no_precision(jpat, tmp_path):
    def lift(hdus):
        hdus["SUBINT"].data["DAT_OFFS"] += 1e6

    lifted = edited(ARCHIVES[0], tmp_path / "a.ar", lift)
    ours, expected = (
        seconds_of(jpat("-ftempo2", "-jF,T x4", "-s", TEMPLATE, path).out)
        for path in (lifted, ARCHIVES[0])
    )
    assert np.abs(ours - expected).max() < 2e-10
