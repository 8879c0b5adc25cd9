"""Old headers, odd back ends and files from other programs: the right TOA, or a word of why not."""

import gzip
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from support import ARCHIVES, TEMPLATE, edited, flags_of, seconds_of, toa_lines, with_header

import pint_jitter as pj
from pint_jitter.simulation import simulate_archives
from pint_jitter.simulation.theory import paper_recipe

GOOD = ARCHIVES[0]
PERIOD = 0.005


@pytest.fixture(params=["pypulse", "direct"])
def timed(request, jpat, tmp_path):
    """Time a copy of an archive after `changes`, which are made in turn."""

    def run(*changes, words=(), source=GOOD, template=TEMPLATE):
        path = edited(source, tmp_path / "a.ar", lambda hdus: [c(hdus) for c in changes])
        return jpat("-ftempo2", "--reader", request.param, "-s", template, *words, path)

    return run


def cards(table, **values):
    return lambda hdus: hdus[table].header.update(values)


def history(**values):
    return lambda hdus: [hdus["HISTORY"].data[name].fill(value) for name, value in values.items()]


def table(name, **columns):
    rows = np.rec.fromarrays([np.array(c) for c in columns.values()], names=list(columns))
    return lambda hdus: hdus.insert(2, fits.BinTableHDU(rows, name=name))


def par_file(*lines, column="PARAM"):
    return table("PSRPARAM", **{column: ["PSR J0100+0100", *lines]})


def polyco(phase):
    """A predictor of the example's period, at `phase` when the archive starts."""

    def add(hdus):
        header = hdus[0].header
        values = {"NSPAN": 600, "NCOEF": 1, "NPBLK": 1, "REF_MJD": float(header["STT_IMJD"])}
        values |= {"REF_PHS": phase, "REF_F0": 1 / PERIOD, "COEFF": 0.0}
        table("POLYCO", **{name: [value] for name, value in values.items()})(hdus)

    return add


DM = fits.getval(GOOD, "DM", "SUBINT")
UNSET, NO_HISTORY, OLD = cards("SUBINT", DM="*"), history(DM=0), cards(0, HDRVER="2.13")


@pytest.mark.parametrize(
    "changes",
    [
        [UNSET, NO_HISTORY, table("PSREPHEM", DM=[1.0, DM])],
        [UNSET, NO_HISTORY, par_file("DMEPOCH 58000", f"DM {DM / 10}D1 1 0.1")],
        [UNSET, par_file("DM 1")],
        [UNSET],
        [table("PSREPHEM", DM=[1.0])],
        [OLD, cards("SUBINT", DM=1.0), NO_HISTORY, table("PSREPHEM", DM=[DM])],
        [OLD, cards("SUBINT", DM=1.0)],
        [OLD, NO_HISTORY],
    ],
)
def test_the_dm_is_found_wherever_it_is_kept(timed, changes):
    assert timed(*changes, words=["-F"]) == timed(words=["-F"])


@pytest.mark.parametrize(
    ("changes", "warned"),
    [
        ([UNSET], True),
        ([cards("SUBINT", DM=0), par_file("DM 9")], True),
        ([cards("SUBINT", DM=0)], False),
    ],
)
def test_scrunching_without_a_believable_dm_draws_a_warning(timed, changes, warned):
    assert ("not dedispersed" in timed(NO_HISTORY, *changes, words=["-F"]).err) == warned
    assert timed(NO_HISTORY, *changes).err == ""


@pytest.mark.parametrize("words", [["-F"], ["-T"], ["-Cwt"]])
def test_weights_count_by_their_size(timed, words):
    def negate(hdus):
        hdus["SUBINT"].data["DAT_WTS"][::2, 1:3] *= -1

    assert timed(negate, words=words) == timed(words=words)


@pytest.mark.parametrize("epochs", ["VALID", "STT_MJD"])
@pytest.mark.parametrize(("version", "turns"), [("1.9", -0.3), ("1.10", 0), ("2.1", 0)])
def test_early_wbcorr_began_at_a_whole_turn(timed, epochs, version, turns):
    common = polyco(0.3), cards("SUBINT", EPOCHS=epochs)
    moved = seconds_of(timed(*common, cards(0, BACKEND="WBCORR", HDRVER=version)).out)
    gaps = (moved - seconds_of(timed(*common).out)).astype(float) / PERIOD - turns
    assert np.abs(gaps - np.rint(gaps)).max() < 1e-7


def test_early_wbcorr_without_a_predictor_is_refused(timed):
    assert "early WBCORR" in timed(cards(0, BACKEND="WBCORR", HDRVER="1.9")).err


@pytest.mark.parametrize(
    "change",
    [
        cards("SUBINT", NBIN_PRD=512),
        cards("SUBINT", NBIN_PRD=129),
        cards("SUBINT", PHS_OFFS=0.25),
        history(NBIN_PRD=129),
        history(NBIN_PRD=256, TBIN=PERIOD / 256),
        history(NBIN_PRD=256, TBIN=0),
    ],
)
def test_gated_archives_and_templates_are_refused(timed, tmp_path, change):
    run = timed(change)
    assert (run.status, toa_lines(run.out)) == (1, [])
    assert "a.ar: is gated" in run.err
    assert "t.std: is gated" in timed(template=edited(TEMPLATE, tmp_path / "t.std", change)).err


def test_bins_per_turn_left_over_from_before_a_scrunch_are_no_gate(timed):
    def scrunched(hdus):
        rows = np.repeat(np.array(hdus["HISTORY"].data), 2)
        rows["NBIN"][0] = rows["NBIN_PRD"] = hdus["SUBINT"].header["NBIN_PRD"] = 512
        hdus["HISTORY"] = fits.BinTableHDU(rows, name="HISTORY")

    assert timed(scrunched) == timed(history(NBIN_PRD=512)) == timed()


def test_subintegrations_folded_from_different_phases_are_aligned_before_adding(timed):
    def refold(hdus):
        rows = hdus["SUBINT"].data
        rows["OFFS_SUB"][9:] += PERIOD / 8
        rows["DATA"][9:] = np.roll(rows["DATA"][9:], -16, -1)

    run = timed(polyco(0.0), refold, words=["-T"])
    assert (
        np.abs(seconds_of(run.out) - seconds_of(timed(polyco(0.0), words=["-T"]).out)).max() < 1e-9
    )
    assert "different phases" in run.err


def test_placeholder_frequencies_become_the_centres_of_the_channels(timed):
    def blank(hdus):
        hdus["SUBINT"].data["DAT_FREQ"][3:] = 1

    assert timed(blank) == timed()


def four_polarisations(hdus):
    """The first two sum to the archive's profile, and the first alone arrives late."""
    old = hdus["SUBINT"]
    total = old.data["DATA"] * old.data["DAT_SCL"][:, None, :, None].astype(float)
    late = np.roll(total, 1, -1)
    samples = np.concatenate([late, total - late, 0 * total, 0 * total], 1).reshape(len(total), -1)
    kept = [c for c in old.columns if c.name not in ("DATA", "DAT_SCL", "DAT_OFFS")]
    data = fits.Column("DATA", f"{samples.shape[1]}D", array=samples)
    hdus["SUBINT"] = fits.BinTableHDU.from_columns([*kept, data], old.header)
    hdus["SUBINT"].header["NPOL"] = hdus["HISTORY"].data["NPOL"] = 4


@pytest.mark.parametrize(
    ("version", "header", "latest", "bins"),
    [
        ("6.1", "AABBCRCI", "IQUV", 0),
        ("2.9", "AABBCRCI", "IQUV", 1),
        ("2.9", "IQUV", "XXYYCRCI", 0),
    ],
)
def test_the_kind_of_polarisation_comes_from_the_newer_record(timed, version, header, latest, bins):
    kinds = cards("SUBINT", POL_TYPE=header), history(POL_TYPE=latest)
    run = timed(four_polarisations, cards(0, HDRVER=version), *kinds)
    gaps = (seconds_of(run.out) - seconds_of(timed().out)).astype(float)
    assert gaps == pytest.approx(bins * PERIOD / 128, abs=1e-9)
    assert run.err == ""


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ([four_polarisations, cards("SUBINT", POL_TYPE="UNKNOWN")], 0, "first is taken for total"),
        ([four_polarisations, cards("SUBINT", POL_TYPE="XRXIYRYI")], 1, "holds voltages"),
        ([cards(0, STT_SMJD=2.5)], 0, "STT_SMJD is not whole"),
        ([par_file(column="PSRPARAM")], 0, "saved by PyPulse"),
    ],
)
def test_what_cannot_be_settled_is_said(timed, changes, status, words):
    run = timed(*changes)
    assert (run.status, words in run.err) == (status, True)


def test_pypulses_files_are_known_without_an_ephemeris(timed, real):
    source = real / "odd" / "saved_by_pypulse.fits"
    assert "saved by PyPulse" in timed(source=source).err
    assert "saved by PyPulse" in timed(lambda hdus: hdus.pop("PSRPARAM"), source=source).err
    assert "PyPulse" not in timed(source=real / "gmrt_J1909.fits").err


def test_training_passes_on_an_archives_warnings(tmp_path):
    saved = edited(GOOD, tmp_path / "a.ar", par_file(column="PSRPARAM"))
    with pytest.warns(pj.JitterWarning, match="a.ar: it was saved by PyPulse"):
        pj.train([saved, *ARCHIVES[1:]], TEMPLATE, reader="direct")


def test_a_template_that_could_not_be_dedispersed_draws_a_warning(timed, tmp_path):
    template = edited(GOOD, tmp_path / "t.std", lambda hdus: [UNSET(hdus), NO_HISTORY(hdus)])
    assert "t.std: its header gives no DM" in timed(template=template).err


def test_the_published_gated_archive_is_refused(timed, real):
    assert "is gated to 1024 of 4096 bins" in timed(source=real / "odd" / "gated.ar").err


def test_a_template_may_call_itself_a_calibrator(timed, tmp_path):
    assert timed(template=with_header(TEMPLATE, tmp_path / "t.std", OBS_MODE="CAL")) == timed()


def test_scrunching_to_more_than_there_are_leaves_one(timed):
    run = timed(words=["-jT 25,F 32", "-Cnchan,nsubint"])
    assert flags_of(toa_lines(run.out)[0]) == {"nchan": "1", "nsubint": "1"}
    assert run.out == timed(words=["-jT,F", "-Cnchan,nsubint"]).out
    assert "has 4 channels, too few to scrunch to 32" in run.err


def test_a_gzipped_archive_is_not_unpacked_into_memory(tmp_path):
    recipe = paper_recipe(2, 0.05, 0, pulses=1, subints=256, channels=64)
    files = simulate_archives(recipe, tmp_path)
    content = files.archives[0].read_bytes()
    (tmp_path / "a.gz").write_bytes(gzip.compress(content, 0))
    expected = pj.measure(files.archives, template=files.template, jobs="F").to_table()
    tracemalloc.start()
    found = pj.measure(tmp_path / "a.gz", template=files.template, jobs="F").to_table()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(found["mjd_seconds"], expected["mjd_seconds"])
    assert peak < 0.6 * len(content)
