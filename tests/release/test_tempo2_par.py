"""A release's par file for tempo2, in the real program, with TOAs from a real telescope."""

import io
import re

import numpy as np
import pint.models
import pytest
from interop.par_cases import BASE
from releases import assert_as_expected
from support import toa_lines

from pint_jitter.interop.pint.stock_model import par_text
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.release.fits import tempo2_noise
from pint_jitter.release.fits.pint_par import for_pint
from pint_jitter.release.fits.tempo2_par import for_tempo2
from pint_jitter.release.older_toas import OlderToas
from pint_jitter.release.sets import Sets


@pytest.mark.parametrize("has_room", [True, False])
def test_its_noise_model_is_pints(tempo2, shared, offline_pint, tmp_path, monkeypatch, has_room):
    if not has_room:
        monkeypatch.setattr(tempo2_noise, "_MOST_FITTED", 100)
    given = re.sub(r"(?m)^DMX.*", "", (offline_pint / "J1643-1224.par").read_text())
    (tmp_path / "given.par").write_text(given)
    rows = toa_lines((shared / "pat" / "parkes_all.tim").read_text())
    tim = [f"{row} -jitsys L.{'PDFB3' in row}" for row in rows]
    par = TimingModel(tmp_path / "given.par")
    sets = Sets(par, OlderToas(), {"released": tim}, (), np.zeros(len(tim)), new_portrait=False)
    found = for_tempo2(fit := sets.fits["released"], par, sets.released)
    for suffix, text in (
        (".tempo2.tim", found.tim),
        (".par", for_pint(fit).text),
        (".tempo2.par", found.text),
    ):
        (tmp_path / f"J{suffix}").write_text(text)
    assert all(name in found.text for name in ("TNDMAmp", "TNRedAmp", "FDJUMPDM"))
    assert ("\nECORR" in found.text) == has_room
    assert ("# tempo2 has no room" in found.text) != has_room
    ratios, _ = assert_as_expected(tmp_path / "J", tempo2(tmp_path / "J"), found.parameters)
    assert abs(ratios - 1).max() < 0.02 if has_room else ratios.min() > 0.85


def test_the_order_of_pints_components_changes_no_par_file():
    text = BASE.replace("EPHVER 5", "UNITS TDB\nJUMP -f A 1e-6\nTZRMJD 56000")
    model = pint.models.get_model(io.StringIO(text))
    before = par_text(model)
    model.PhaseComponent_list.reverse()
    assert par_text(model) == before
