"""Our FITS parser against astropy, and on bytes that no writer made."""

import contextlib
import gzip
import io

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import ARCHIVES

from pint_jitter.archives.archive import Source
from pint_jitter.archives.formats import open_archive
from pint_jitter.common.binary import BinaryFile
from pint_jitter.common.errors import FileError
from pint_jitter.common.fitsfile import FitsFile

NUMBERS = {"B": "u1", "I": "i2", "J": "i4", "K": "i8", "E": "f4", "D": "f8"}
TEXT = st.text(st.characters(min_codepoint=32, max_codepoint=126), max_size=30)
# astropy itself misreads a quote that comes before a slash.
WORDS = TEXT.filter(lambda text: "'/" not in text.replace(" ", ""))
VALUES = WORDS | st.integers(-(2**63), 2**63) | st.floats(-1e300, 1e300)


@st.composite
def columns(draw, name, rows):
    # Bits, complex numbers and heap pointers are never read, but they move the columns after them.
    code = draw(st.sampled_from([*NUMBERS, "A", "X", "C", "M", "P"]))
    count = draw(st.sampled_from([1, 2, 7, 70, 5000]))  # wide rows are read in another way
    if code == "A":
        return fits.Column(name, "30A", array=draw(st.lists(TEXT, min_size=rows, max_size=rows)))
    if code == "P":
        return fits.Column(name, "PJ()", array=[np.arange(row + 1) for row in range(rows)])
    if code not in NUMBERS:
        cells = np.ones((rows, count), bool if code == "X" else complex)
        return fits.Column(name, f"{count}{code}", array=cells)
    return fits.Column(name, f"{count}{code}", array=draw(arrays(NUMBERS[code], (rows, count))))


@st.composite
def files(draw):
    """The bytes of a file of up to three tables, perhaps after an image."""
    hdus = [fits.PrimaryHDU(draw(st.sampled_from([None, np.ones((3, 500), "i2")])))]
    for number in range(draw(st.integers(1, 3))):
        rows = draw(st.integers(1, 5))
        own = [draw(columns(f"col{n}", rows)) for n in range(draw(st.integers(1, 6)))]
        hdus.append(fits.BinTableHDU.from_columns(own, name=f"T{number}"))
    for hdu in hdus:
        for number, value in enumerate(draw(st.lists(VALUES, max_size=40))):
            hdu.header[f"KEY{number}"] = value, "a/b"
    for hdu in hdus[1:]:
        for number, column in enumerate(hdu.columns, 1):
            if column.format[-1] in "BIJ":
                for key in draw(st.sampled_from([(), ("SCAL",), ("ZERO",), ("SCAL", "ZERO")])):
                    hdu.header[f"Q{key}{number}"] = 2.5
    content = io.BytesIO()
    fits.HDUList(hdus).writeto(content)
    # Scales get their names afterwards, or astropy would rescale the values as it wrote them.
    return content.getvalue().replace(b"QSCAL", b"TSCAL").replace(b"QZERO", b"TZERO")


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
@given(content=files(), zipped=st.booleans())
def test_headers_and_tables_are_astropys(tmp_path, content, zipped):
    (tmp_path / "a.fits").write_bytes(gzip.compress(content) if zipped else content)
    with (
        fits.open(io.BytesIO(content)) as hdus,
        contextlib.closing(BinaryFile(tmp_path / "a.fits", "a.fits")) as binary,
    ):
        file = FitsFile(binary)
        assert list(file.tables) == [hdu.name for hdu in hdus[1:]]
        headers = [file.primary, *(table.header for table in file.tables.values())]
        for ours, hdu in zip(headers, hdus, strict=True):
            logical = {True: "T", False: "F"}
            theirs = {k: logical[v] if isinstance(v, bool) else v for k, v in hdu.header.items()}
            assert dict(ours) == theirs
        for hdu in hdus[1:]:
            table = file.tables[hdu.name]
            names = tuple(c.name.upper() for c in hdu.columns if c.format[-1] in "ABIJKED")
            for name, cells in table.read(names).items():
                if cells.ndim == 1:
                    assert list(cells) == [cell.strip() for cell in hdu.data[name]]
                    continue
                expected = hdu.data[name].reshape(table.rows, -1)
                np.testing.assert_array_equal(cells, expected)
                row, first = table.rows // 2, expected.shape[1] // 2
                part = table.cells(name, range(row, table.rows), first, expected.shape[1] - first)
                np.testing.assert_array_equal(part, expected[row:, first:])


def garbled(content, rng):
    """Cut short, or with a few runs overwritten, mostly in the values of header cards."""
    data = bytearray(content)
    if rng.random() < 0.15:
        return data[: rng.integers(len(data))]
    cards = [at for at in range(0, len(data), 80) if data[at + 8 : at + 10] == b"= "] or [0]
    words = [b"-1", b"0", b"9" * 18, b"1E999", b"nan", b"'", b"''", b"'0E'", b"'9999999999D'"]
    words += [b"'4A'", b"'1X'", b"1.5", b"T", b"\xb2", b""]
    for _ in range(rng.integers(1, 4)):
        if rng.random() < 0.6:
            at, run = rng.choice(cards) + 10, words[rng.integers(len(words))].ljust(70)
        else:
            at, run = rng.integers(len(data)), rng.bytes(rng.integers(1, 12))
        data[at : at + len(run)] = run
    return data


def outcomes(path, content, read, trials):
    """Whether each damaged copy was read. Any error but our own, with the file's name, fails."""
    rng, found = np.random.default_rng(len(content)), set()
    for _ in range(trials):
        path.write_bytes(garbled(content, rng))
        try:
            read(path)
            found.add("read")
        except FileError as error:
            assert error.name == path.name
            found.add("refused")
    return found


def read_tables(path):
    with contextlib.closing(BinaryFile(path, path.name)) as binary:
        file = FitsFile(binary)
        dict(file.primary)
        for table in file.tables.values():
            table.read(tuple(table.columns))
            table.first_column()


def read_profiles(path):
    with open_archive(Source(path.name, str(path)), reader="direct") as archive:
        for block in archive.blocks():
            archive.read(*block)


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
@settings(max_examples=15)
@given(content=files())
def test_damaged_tables_give_only_our_error(tmp_path, content):
    assert "refused" in outcomes(tmp_path / "a.fits", content, read_tables, 60)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_damaged_archive_gives_only_our_error(tmp_path, pack):
    found = outcomes(tmp_path / "a.ar", pack(ARCHIVES[0].read_bytes()), read_profiles, 500)
    assert "refused" in found
    assert "read" in found or pack is gzip.compress
