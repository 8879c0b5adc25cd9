"""A par file's noise lines mean the same in the other program."""

import pytest

import pint_jitter as pj
from pint_jitter.interop.noise_lines import for_pint, for_tempo2, read_noise_lines


@pytest.mark.parametrize(
    ("is_tempo2", "given", "expected"),
    [
        (True, "TNEF -f A 2; TNEQ -f A -6", "EFAC -f A 2; EQUAD -f A 0.5"),
        (False, "TNEF -f A 2; TNEQ -f A -6", "EFAC -f A 2; EQUAD -f A 1"),
        (True, "T2EFAC -f A 2; T2EFAC -f A 3", "EFAC -f A 6"),
        (False, "ECORR mjd 1 2 0.5 1 0.1", "ECORR mjd 1 2 0.5 1 0.1"),
        (True, "TNDMAmp -11; TNDMGam 2; TNDMC 9", "TNDMAMP -12.637533; TNDMGAM 2; TNDMC 9"),
        (True, "TNRedAmp -14; TNRedGam 4", ""),
        (False, "TNRedAmp -14; TNRedGam 4", "TNREDAMP -14; TNREDGAM 4; TNREDC 30"),
        (False, "RNAMP 0.17173D-01; RNIDX -4.9", "TNREDAMP -14.227517; TNREDGAM 4.9; TNREDC 30"),
    ],
)
def test_lines_for_pint(is_tempo2, given, expected):
    lines = for_pint(read_noise_lines(given.replace(";", "\n")), is_tempo2, lambda _: 2)
    assert "; ".join(map(str, lines)) == expected


def test_tempo2_gets_its_own_spellings_and_unit():
    lines = read_noise_lines("EFAC -f A 2 1\nDMEFAC -f A 3\nTNDMAMP -13\nTNDMGAM 2")
    expected = ["T2EFAC -f A 2", "TNDMAMP -11.362467", "TNDMGAM 2", "TNDMC 30"]
    assert list(map(str, for_tempo2(lines, is_tempo2=False))) == expected


@pytest.mark.parametrize("line", ["EFAC -f A", "EFAC -f A 0", "TNRedAmp x", "TNRedC 1e9"])
def test_a_faulty_line_is_named(line):
    with pytest.raises(pj.JitterError, match="line 2 is not a valid"):
        read_noise_lines(f"F0 1\n{line}")
