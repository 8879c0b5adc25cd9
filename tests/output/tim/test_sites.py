import numpy as np
import pytest
from pint.observatory import Observatory, get_observatory
from support import ARCHIVES, TEMPLATE, with_header

from pint_jitter.output.tim.sites import _SITES, find_site


def place(name):
    """Where PINT puts a site, in metres; None if it has no such name."""
    get_observatory("gbt")
    if not any(name.lower() in (n, *more) for n, more in Observatory.names_and_aliases().items()):
        return None
    location = get_observatory(name).earth_location_itrf()
    return (
        np.zeros(3)
        if location is None
        else np.array([x.to_value("m") for x in location.geocentric])
    )


@pytest.mark.parametrize("name", _SITES)
def test_pint_reads_each_code_as_the_telescope_that_was_named(name):
    site = find_site(name, "")
    coded = place(site.code)
    assert (coded is None) == site.code_note.startswith("PINT may not know")
    if len(name) > 1 and place(name) is not None:
        assert coded == pytest.approx(place(name), abs=5)
    if site.character != "?":
        assert place(site.character) == pytest.approx(coded, abs=5)
    if not site.character_note:
        assert get_observatory(site.character) is get_observatory(site.code)


@pytest.mark.parametrize(
    ("telescope", "backend", "format", "words"),
    [
        ("ATCA", "CABB", "princeton", "no one-character site code"),
        ("VLA", "YUPPI", "princeton", "tempo2 reads the site 6 as Tidbinbilla"),
        ("Jodrell", "ROACH", "parkes", "read as jb, with its clock, not jbroach"),
        ("6", "DFB", "tempo2", "taken for tid43, as in pat, but tempo's is the VLA"),
    ],
)
def test_a_code_that_a_reader_would_mistake_draws_a_warning(
    jpat, tmp_path, telescope, backend, format, words
):
    path = with_header(ARCHIVES[0], tmp_path / "a.ar", TELESCOP=telescope, BACKEND=backend)
    assert words in jpat("-f", format, "-s", TEMPLATE, path).err


def test_green_banks_other_dishes_are_not_the_gbt():
    names = ("GB 140ft", "GB 85-3", "GB", "Green Bank")
    assert [find_site(name, "").code for name in names] == ["gb140", "gb853", "gbt", "gbt"]
