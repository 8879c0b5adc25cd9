import numpy as np
import pytest
from support import ARCHIVES, TEMPLATE

import pint_jitter as pj
from pint_jitter.archives.psrfits.pypulse_reader import read_with_pypulse
from pint_jitter.common.binary import BinaryFile
from pint_jitter.common.fitsfile import FitsFile


def test_both_readers_give_identical_toas(jpat, real):
    names = [
        *real.glob("*.ar"),
        *real.glob("*.fits"),
        *real.glob("edited/*"),
        *real.glob("*/*.std"),
    ]
    names += sorted(real.glob("parkes/*"))
    words = ["-f", "tempo2 IPTA o", "-C", "dm freq bw parang polc scale", "-s", TEMPLATE, *names]
    for jobs in ("-jp", "-FT"):
        default, direct = jpat(jobs, *words), jpat(jobs, *words, "--reader", "direct")
        assert default.status == 0
        assert default == direct


@pytest.mark.parametrize(("name", "opens"), [("gbt_J0337.ar", True), ("wsrt_B1839.ar", False)])
def test_pypulse_reads_what_it_can(real, name, opens):
    file = FitsFile(BinaryFile(name, name))
    assert (read_with_pypulse(file) is not None) == opens
    file.binary.close()


@pytest.fixture
def load(monkeypatch):
    """pypulse.Archive, given the NumPy functions that it needs to load samples."""
    with np.errstate():
        from pypulse import Archive
    monkeypatch.setattr(np, "trapz", np.trapezoid, raising=False)
    monkeypatch.setattr(np, "in1d", np.isin, raising=False)
    return lambda path=ARCHIVES[0], **options: Archive(path, verbose=False, **options)


def table(archive):
    return pj.measure(archive, template=TEMPLATE).to_table()


@pytest.mark.parametrize(
    "options", [{}, {"prepare": False}, {"lowmem": True}, {"onlyheader": True, "lowmem": True}]
)
def test_an_object_gives_the_toas_of_its_file_even_if_centred(load, options):
    assert np.array_equal(table(load(**options))["mjd_seconds"], table(ARCHIVES[0])["mjd_seconds"])


@pytest.mark.parametrize("lowmem", [False, True])
def test_weights_set_on_an_object_count(load, lowmem):
    archive = load(lowmem=lowmem)
    archive.setWeights(0, f=1)
    assert set(table(archive)["chan"]) == {0, 2, 3}


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a.tscrunch(),
        lambda a: a.center(),
        lambda a: setattr(a, "data", np.roll(a._data, 5, -1)),
        lambda a: a.header.update(STT_SMJD=5),
        lambda a: a.data[0].fill(0),
        lambda a: a.dedisperse(DM=3),
        lambda a: a.header.update(OBSFREQ=800),
        lambda a: a.subintheader.update(DM=1),
        lambda a: a.subintinfo["TSUBINT"][-1].fill(1),
        lambda a: a.history.dictionary["DEDISP"][-1].append(1),
        lambda a: setattr(a, "freq", a.freq + 1),
        lambda a: setattr(a, "durations", 2 * a.durations),
    ],
)
@pytest.mark.parametrize("lowmem", [False, True])
def test_an_object_edited_in_memory_is_refused(load, change, lowmem):
    archive = load(prepare=False, lowmem=lowmem)
    change(archive)
    with pytest.raises(pj.JitterError, match="changed in memory"):
        table(archive)


@pytest.mark.filterwarnings("ignore::pint_jitter.JitterWarning")
@pytest.mark.parametrize("name", ["gbt_J0337.ar", "gmrt_J1909.fits", "parkes_J1713.ar"])
@pytest.mark.parametrize("options", [{}, {"lowmem": True}, {"weight": False, "lowmem": True}])
def test_untouched_objects_of_real_files_are_taken(load, real, name, options):
    assert np.array_equal(table(load(name, **options))["mjd_seconds"], table(name)["mjd_seconds"])
