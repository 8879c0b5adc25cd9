"""The manual's example, from a release's folder to a likelihood with a common red process."""

import re

import numpy as np
from releases import GAINS, NO_GAIN, SMALL, archives, project
from support import ROOT

import pint_jitter as pj


def test_the_example_gives_a_likelihood_for_corrected_and_plain_pulsars(tmp_path, monkeypatch):
    few = [str(path) for path in archives(NO_GAIN)[:12]]
    path = project(
        tmp_path, archives(), f'[[pulsar]]\npar = "{SMALL / NO_GAIN}.par"\narchives = {few}'
    )
    assert pj.release(path, tmp_path / "small").ok
    monkeypatch.chdir(tmp_path)
    manual, names = (ROOT / "docs" / "release.md").read_text(), {}
    exec(re.search(r"### enterprise.*?```python(.*?)```", manual, re.S)[1], names)
    pta = names["pta"]
    assert pta.pulsars == [GAINS, NO_GAIN]
    assert [name for name in pta.signals if "jitter" in name] == [f"{GAINS}_jitter"]
    usual = {"efac": 1.0, "ecorr": -7.0, "gamma": 3.0, "A": -13.3}
    values = {name: usual[name.split("_")[-1]] for name in pta.param_names}
    weak, strong = (pta.get_lnlikelihood(values | {"common_log10_A": a}) for a in (-15, -11))
    assert np.isfinite(strong)
    assert weak > strong + 10
