from functools import partial

import numpy as np
from support import toa_lines

from pint_jitter.interop.pint.calling import read_toas
from pint_jitter.interop.pint.many_toas import read_many
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.release.fits.timing_model import linearise


def test_one_toa_of_each_sub_integration_gives_pints_residuals(shared, offline_pint):
    rows = toa_lines((shared / "pat" / "parkes_all.tim").read_text())[::-1][:160]
    own = ["-jitsys A", "-jitsys B -to 1e-5"]
    tim = "FORMAT 1\n" + "".join(f"{row} {own[n % 2]}\n" for n, row in enumerate(rows))
    par = TimingModel(offline_pint / "J1643-1224.par")
    model = par.in_pint_alone()[0]
    model.free_params = ["F0", "RAJ", "A1"]
    ours, theirs = (
        read_many(tim.splitlines()[1:], partial(read_toas, model=model)),
        read_toas(tim, model),
    )
    assert len(set(map(id, ours.table["mjd"]))) < 50
    difference_us = linearise(model, ours).values - linearise(model, theirs).values
    assert np.abs(difference_us).max() < 1e-3
    assert np.array_equal(ours.get_errors(), theirs.get_errors())
    assert list(ours["name"]) == list(theirs["name"])
