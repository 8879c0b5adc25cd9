"""A text template is the profile that its writer meant, or is refused with the reason."""

import numpy as np
import pytest
from support import ARCHIVES, seconds_of

import pint_jitter as pj
from pint_jitter.archives.templates.loading import load_template

NBIN = 128
BINS = np.arange(NBIN)
PULSE = np.exp(-(((BINS - 40) / 4) ** 2)) + 0.5 * np.exp(-(((BINS - 52) / 6) ** 2))
VALUES = (PULSE + np.random.default_rng(0).normal(0, 0.003, NBIN)).round(6)
UNITS = {"turns": 1, "degrees": 360, "radians": 2 * np.pi}


@pytest.fixture
def load(tmp_path):
    def read(*columns, head="", delimiter=" ", first_row=None, **options):
        rows = [delimiter.join(map(str, row)) for row in zip(*columns, strict=True)]
        rows[0] = first_row or rows[0]
        (tmp_path / "t.txt").write_text("\n".join([head, *rows]))
        return load_template(tmp_path / "t.txt", **options)

    return read


def is_the_profile(template, expected=VALUES):
    return template.profiles[0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("decimals", [3, 17])
@pytest.mark.parametrize("centre", [0, 0.5])
@pytest.mark.parametrize(
    "bins",
    [
        BINS,
        np.arange(NBIN + 1),
        np.arange(2 * NBIN),
        np.arange(-32, 2 * NBIN + 1),
        BINS - 64,
        BINS[::-1],
        np.roll(BINS, 9),
    ],
    ids=["whole", "end point", "two turns", "more", "centred", "falling", "wrapped"],
)
def test_the_axis_places_every_row(load, unit, decimals, centre, bins):
    axis = ((bins + centre) / NBIN * UNITS[unit]).round(decimals)
    assert is_the_profile(load(axis, VALUES[bins % NBIN]))


@pytest.mark.parametrize("rows", [NBIN, NBIN + 1, 2 * NBIN, 2 * NBIN + 1])
def test_bins_may_close_the_turn_or_run_over_two(load, rows):
    assert is_the_profile(load(np.arange(rows), np.resize(VALUES, rows)))


@pytest.mark.parametrize(("first", "rows"), [(0, 360), (0, 361), (-180, 360), (-180, 361)])
def test_whole_degrees(load, first, rows):
    values, degrees = np.sin(np.arange(360.0)), first + np.arange(rows)
    assert is_the_profile(load(degrees, values[degrees % 360]), values)


@pytest.mark.parametrize(
    ("axis", "head"), [(BINS + 1, ""), ((BINS + 1) / NBIN, ""), (BINS * 0.0213, "time_ms flux")]
)
def test_axes_that_only_number_the_rows(load, axis, head):
    assert is_the_profile(load(axis, VALUES, head=head))


@pytest.mark.parametrize(
    ("axis", "head", "words"),
    [
        (0.25 + BINS / 256, "", "only 0.25 to 0.746094 turns"),
        (BINS / 256, "", "128 of a turn's 256 bins"),
        (BINS * 1.40625, "", "only 0 to 178.594 degrees"),
        (BINS, "degrees flux", "only 0 to 127 degrees"),
        (BINS + 64, "", "only 64 to 191"),
        (BINS, "# Profile Bins = 256", "128 of the 256 bins"),
        (BINS / 64, "", "differ from turn to turn"),
        (np.linspace(0, 1, NBIN), "", "differ from turn to turn"),
        ((BINS + 0.3) / NBIN, "", "phase zero within a bin"),
        (BINS * 0.0213, "", "no whole turn"),
        (BINS + (BINS > 9), "bin value", "a row is missing"),
    ],
)
def test_an_axis_that_is_no_turn_is_explained(load, axis, head, words):
    with pytest.raises(pj.JitterError, match=f"t.txt: .*{words}"):
        load(axis, VALUES, head=head)


@pytest.mark.parametrize("row", ["n/a", "#VALUE!", "-", "O.0123", "l.5e-3", "oops", "nan", "0.1x"])
@pytest.mark.parametrize("axis", [None, BINS, BINS / NBIN])
def test_a_damaged_first_row_is_named(load, row, axis):
    columns, row = ([VALUES], row) if axis is None else ([axis, VALUES], f"{row} 0.004")
    with pytest.raises(pj.JitterError, match="line 2 "):
        load(*columns, first_row=row)


@pytest.mark.parametrize(
    "head", ["nbin 128", "J0437-4715 at 1400.5 MHz\n\nPhase (turns) I", "% x y"]
)
def test_titles_are_not_rows(load, head):
    assert is_the_profile(load(BINS / NBIN, VALUES, head=head))


@pytest.mark.parametrize("delimiter", [",", ", ", ";", "\t", " "])
@pytest.mark.parametrize(
    "head",
    [
        "value phase",
        "bin phase value",
        "error value phase",
        "phase freq value",
        "name value phase",
        "# phase value error",
        "phase Q I V",
        "value error",
    ],
)
def test_columns_in_any_order_and_beside_others(load, head, delimiter):
    noise = np.random.default_rng(1).random(NBIN)
    columns = {"value": VALUES, "I": VALUES, "phase": BINS / NBIN, "bin": BINS}
    columns |= {"freq": [1400] * NBIN, "name": ["J0437"] * NBIN}
    names = head.strip("# ").split()
    chosen = [columns.get(name, noise) for name in names]
    named = "# " * head.startswith("#") + delimiter.join(names)
    assert is_the_profile(load(*chosen, head=named, delimiter=delimiter))
    if set(names) <= set(columns):
        assert is_the_profile(load(*chosen, delimiter=delimiter))


def test_the_index_of_a_data_frame_is_passed_over(load):
    columns = BINS, VALUES**2, np.roll(VALUES, 64), BINS / NBIN - 0.5
    assert is_the_profile(load(*columns, head=",sigma,Flux density (mJy),phase", delimiter=","))


def dump(load, *columns, npol=None, **options):
    head = f"File: a.ar Src: J1 Nsub: 1 Nch: 1 Npol: {npol} Nbin: {NBIN} RMS: 1" if npol else ""
    return load(0 * BINS, 0 * BINS, BINS, *columns, head=head, **options)


@pytest.mark.parametrize("npol", [None, 1])
def test_a_dump_with_frequencies(load, npol):
    template = dump(load, [1369.5] * NBIN, VALUES, npol=npol)
    assert is_the_profile(template)
    assert template.centre_mhz == 1369.5


def test_a_dump_that_is_cut_short_is_refused(load):
    with pytest.raises(pj.JitterError, match="100 of the 128 bins"):
        load([0] * 100, [0] * 100, BINS[:100], VALUES[:100], head="File: a Npol: 1 Nbin: 128")


@pytest.mark.parametrize("seed", range(5))
def test_polarisations_become_total_intensity(load, seed):
    noise = np.random.default_rng(seed).normal(0, 0.003, (3, NBIN))
    q, u, v = (
        0.4 * PULSE * [np.cos(BINS / 4 + seed), np.sin(BINS / 4 + seed), 0.3 + 0 * BINS] + noise
    )
    aa, bb = (VALUES + q) / 2, (VALUES - q) / 2
    assert is_the_profile(dump(load, VALUES, q, u, v, npol=4))
    assert is_the_profile(dump(load, VALUES, q, u, v, BINS % 7, BINS % 5, npol=4))
    assert is_the_profile(dump(load, aa + 9, bb + 7, u / 2, v / 2), VALUES + 16)
    assert is_the_profile(dump(load, aa, bb, npol=2))
    assert is_the_profile(load(BINS, aa, bb, u, v, head="bin AA BB CR CI"))
    assert is_the_profile(dump(load, aa, bb, u / 2, v / 2, total=False), aa)


def test_polarisations_that_could_be_either_kind_are_refused(load):
    with pytest.raises(pj.JitterError, match="scrunch them"):
        dump(load, VALUES, 0.6 * VALUES, 0.1 * VALUES, 0 * VALUES, npol=4)


def test_an_array_with_its_axis_is_not_averaged():
    with pytest.raises(pj.JitterError, match="row of bins or phases"):
        pj.measure(ARCHIVES[0], template=[BINS / NBIN, VALUES])


def test_values_alone_with_a_row_astray_draw_a_warning():
    with pytest.warns(pj.JitterWarning, match="has 129 bins"):
        pj.measure(ARCHIVES[0], template=np.resize(VALUES, NBIN + 1))


def test_the_published_awkward_templates(jpat, real):
    def timed(name):
        return jpat("-ftempo2", "-s", f"odd/template_{name}", "gbt_J0337.ar")

    whole = seconds_of(timed("whole.txt").out)
    for name in ("with_endpoint.txt", "pdv_G.txt"):
        assert np.abs(seconds_of(timed(name).out) - whole).max() < 1e-10
    refusals = {"half_turn.txt": "0.25 to 0.748", "bad_first_row.txt": "line 1 "}
    for name, words in (refusals | {"presto.gaussians": "PRESTO"}).items():
        assert words in timed(name).err
    summed = np.loadtxt("odd/template_pdv_4pol.txt", skiprows=1)[:, 3:5].sum(1)
    assert is_the_profile(load_template("odd/template_pdv_4pol.txt"), summed)


@pytest.mark.parametrize("constant", [0, 1400, 1400.5, "nan", "inf", "I"])
@pytest.mark.parametrize(
    "layout",
    ["cv", "vc", "cbv", "bcv", "ccbv", "cccbv", "ccbcv", "ccbvcc", "ccbccvc", "ccnv", "cccv"],
)
def test_constant_columns_are_passed_over_whatever_they_hold(load, layout, constant):
    columns = {"c": [constant] * NBIN, "b": BINS, "n": BINS + 1, "v": VALUES}
    assert is_the_profile(load(*(columns[letter] for letter in layout)))


def test_a_published_layout_with_a_whole_frequency_gives_pats_toas(jpat, shared):
    folder = shared / "reports" / "template-constant-columns"
    run = jpat("-f", "tempo2", "-s", folder / "template.txt", folder / "data.ar")
    gaps = seconds_of(run.out) - seconds_of((folder / "pat.tim").read_text())
    assert np.abs(gaps).max() < 5e-9
