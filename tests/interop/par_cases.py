"""Par files in tempo2's dialect. Run this, with tempo2, to write its phases to par_cases.csv."""

import sys
import tempfile
from pathlib import Path

import numpy as np

PHASES = Path(__file__).with_suffix(".csv")

BASE = """PSRJ J1909-3744
RAJ 19:09:47.43
DECJ -37:44:14.5
PMRA -9.5
PMDEC -35.8
PX 0.9
F0 339.3156872184837
F1 -1.6148e-15
PEPOCH 56000
DM 10.39
CLK TT(TAI)
EPHVER 5
"""
CIRCULAR = "PB 1.533449474\nA1 1.8979911\nTASC 56000.3\nEPS1 4e-6\nEPS2 -9e-6\n"
ECCENTRIC = "PB 14.348466\nA1 8.801653\nT0 56001.2\nECC 0.17\nOM 181.8\nOMDOT 0.004\n"
ELL1, DD = f"BINARY T2\n{CIRCULAR}", f"BINARY T2\n{ECCENTRIC}"
ANGLES = "M2 0.25\nKIN 63\nKOM 205\n"
ADDED = {
    "no units": "",
    "TDB": "UNITS TDB",
    "TCB": "UNITS TCB\nTIMEEPH IF99\nDILATEFREQ Y\nT2CMETHOD IAU2000B",
    "as tempo": "EPHVER 2",
    "repeated lines": "PX 2\nDM 10.39\nTNEF -f A 1.1\nTNEF -f A 1.2\nTNRedAmp -14\nTNRedAmp -14",
    "comments": "F2 1e-25 1 2e-26 # fitted\nC F3 1\n#F3 1\nDM1 1e-3\t# rises\nFD1 1e-5 1#new",
    "Fortran and lower case": "f2 1.5D-25\ndm1 1d-3",
    "gaps in series": "F3 1e-32\nDM2 1e-3\nDMEPOCH 56100\nDM_SERIES TAYLOR\nFD2 1e-5",
    "DM polynomial": "DM1 1e-3\nDM2 1e-3\nDM3 1e-4\nDMEPOCH 56100\nDM_SERIES POLY",
    "DM series unstated": "DM1 1e-3\nDM2 1e-3\nDMEPOCH 56100",
    "annual DM": "DM_S1YR 1e-3\nDM_C1YR -2e-3\nDMEPOCH 56100",
    "DMMODEL": "DMMODEL DM 1\nDMOFF 55500 1e-3\nDMOFF 56000 -2e-3\nDMOFF 56600 1e-3",
    "DMX": "DMX 6.5\nDMX_0001 1e-3\nDMXR1_0001 55500\nDMXR2_0001 56000",
    "DMX from the second": "DMX_0002 1e-3\nDMXR1_0002 55500\nDMXR2_0002 56000",
    "DMX range alone": "DMXR1_0003 55500\nDMXR2_0003 56000",
    "chromatic": "CM1 1e-3\nCM2 3e-4\nTNChromIdx 4\nDMEPOCH 56100",
    "solar wind": "NE_SW 9",
    "no solar wind": "NE_SW 9\nIPM 0",
    "glitch": "GLEP_1 56100\nGLPH_1 0.1\nGLF0_1 1e-9\nGLF1_1 -1e-17\nGLF0D_1 1e-8\nGLTD_1 50",
    "glitch with three decays": (
        "GLEP_1 56100\nGLF0D_1 1e-8\nGLTD_1 50\nGLF0D2_1 2e-8\nGLTD2_1 9\nGLF0D3_1 4e-9\nGLTD3_1 90"
    ),
    "dip": "EXPEP_1 56100\nEXPPH_1 3e-6\nEXPTAU_1 200\nEXPINDEX_1 -1.5",
    "bump": "GAUSEP_1 56100\nGAUSAMP_1 3e-6\nGAUSSIG_1 200\nGAUSINDEX_1 -1.5",
    "waves": "WAVE_OM 0.004\nWAVEEPOCH 56000\nWAVE1 1e-5 -2e-5\nWAVE2 0 3e-6",
    "IFUNC": "SIFUNC 2 0\nIFUNC1 54900 1e-5 0\nIFUNC2 56000 -1e-5 0\nIFUNC3 57100 2e-5 0",
    "steep IFUNC": "SIFUNC 2 0\nIFUNC1 54900 1 0\nIFUNC2 56000 -2 0\nIFUNC3 57100 2 0\nUNITS TDB",
    "FDJUMPDM in a tight orbit": f"{ELL1}FDJUMPDM -f A 1",
    "FDJUMPDM of a young pulsar": "F0 3.1\nF1 -3e-12\nFDJUMPDM -f A 0.2",
    "jumps": "JUMP -f A 1e-4 1\nJUMP -f A 2e-5\nJUMP MJD 55500 56000 3e-5\nJUMP FREQ 900 2e3 4e-5",
    "jumps by name and site": "JUMP NAME toa1 1e-4\nJUMP TEL gbt 3e-5",
    "jump of this site": "JUMP TEL pks 3e-5",
    "jump of a flag in capitals": "JUMP -B 20CM 3e-5",
    "jumps of a repeated flag": "JUMP -j odd 3e-5\nJUMP -j third0 1e-5",
    "jump that ends at a TOA": "JUMP FREQ 1400 2000 3e-5\nJUMP FREQ 2000 2500 -2e-5",
    "SATJUMP": "SATJUMP -f A 1e-4",
    "FDJUMP": "FDJUMP1 -f A 1e-5\nFDJUMP2 -f A 2e-5",
    "FDJUMP linear": "FDJUMP1 -f A 1e-5\nFDJUMP_SCALE LINEAR",
    "FDJUMP logarithmic": "FDJUMP1 -f A 1e-5\nFDJUMP_SCALE LOG",
    "FDJUMP without an index": "FDJUMP -f A 1e-5 1",
    "FDJUMPDM": "FDJUMPDM -f A 1e-3",
    "T2 with FB1": f"{ELL1}FB1 1e-19\nFB2 1e-27\nFB13 1e-124",
    "PB with FB1": f"BINARY ELL1\n{CIRCULAR}FB1 1e-19",
    "BTX": "BINARY BTX\nFB0 7.5e-6\nFB1 1e-19\nA1 1.9\nT0 56000.3\nECC 0\nOM 0",
    "rates": f"{ELL1}PBDOT 5e-13\nXDOT 2e-14\nEPS1DOT 1e-14\nEPS2DOT -1e-14",
    "rates in 1e-12": f"BINARY DD\n{ECCENTRIC}PBDOT 5\nXDOT 0.02\nEDOT 0.01",
    "XPBDOT": f"{DD}PBDOT 5e-12\nXPBDOT 5e-12",
    "T2 as ELL1": f"{ELL1}M2 0.21\nSINI 0.998",
    "T2 as ELL1 with KIN": f"{ELL1}{ANGLES}SINI KIN",
    "T2 as ELL1 with KIN and SINI": f"{ELL1}{ANGLES}SINI 0.95",
    "T2 as ELL1 with KIN alone": f"{ELL1}M2 0.25\nKIN 80\nSINI KIN",
    "T2 as ELL1 with H4": f"{ELL1}H3 5e-7\nH4 7e-7",
    "T2 as ELL1 with NHARM": f"{ELL1}H3 8e-7\nH4 7e-7\nNHARM 6",
    "T2 as ELL1 with STIG": f"{ELL1}H3 8e-7\nSTIG 0.9",
    "T2 as ELL1 with STIG and KIN": f"{ELL1}H3 8e-7\nSTIG 0.9\nKIN 84\nKOM 205",
    "T2 as ELL1 with H3 alone": f"{ELL1}H3 8e-7",
    "T2 as ELL1 with SHAPMAX": f"{ELL1}M2 0.21\nSHAPMAX 5",
    "T2 as ELL1 with OMDOT": f"{ELL1}OMDOT 5",
    "T2 as ELL1 when eccentric": ELL1.replace("e-6", "e-4"),
    "T2 as DD": f"{DD}M2 0.3\nSINI 0.9\nGAMMA 1e-4",
    "T2 as DDK": f"{DD}{ANGLES}SINI KIN",
    "T2 as DD with KIN and SINI": f"{DD}{ANGLES}SINI 0.95",
    "T2 as DDK without PX": f"{DD}{ANGLES}SINI KIN\nPX 0",
    "T2 as DDS": f"{DD}M2 0.3\nSHAPMAX 4",
    "T2 as DDGR": f"{DD}M2 0.3\nMTOT 1.8",
    "T2 as DD with STIG": f"{DD}H3 8e-7\nSTIG 0.9",
    "T2 with DR": f"{DD}DR 4e-6\nDTHETA 3e-6",
    "T2 with DR in millionths": f"{DD}DR 4\nDTHETA 3",
    "T2 with A0": f"{DD}A0 1e-6\nB0 2e-6",
    "T2 with two orbits": f"{ELL1}PB_2 300\nA1_2 0.01\nT0_2 56020\nECC_2 0.1\nOM_2 30",
    "negative M2": f"{ELL1}M2 -0.2\nSINI 0.9",
    "negative SINI": f"{ELL1}M2 0.2\nSINI -0.3",
    "SINI over 1": f"{DD}M2 0.2\nSINI 1.002",
    "negative H3": f"BINARY ELL1H\n{CIRCULAR}H3 -5e-7",
    "negative H3 with STIG": f"BINARY ELL1H\n{CIRCULAR}H3 -5e-7\nSTIG 0.7",
    "negative STIG": f"BINARY ELL1H\n{CIRCULAR}H3 5e-7\nSTIG -0.7",
    "negative ECC": "BINARY T2\nPB 14.3\nA1 8.8\nT0 56001.2\nECC -1e-9\nOM 18",
    "negative PX": "PX -1.5",
    "DD": f"BINARY DD\n{ECCENTRIC}M2 0.3\nSINI 0.9",
    "DD that decays": "BINARY DD\nPB 0.1\nA1 1.4\nT0 54000\nECC 0.09\nOM 87\nOMDOT 17\nPBDOT -2",
    "DD with DR": f"BINARY DD\n{ECCENTRIC}DR 4\nDTHETA 3",
    "DDH": f"BINARY DDH\n{ECCENTRIC}H3 -8e-7\nSTIG 0.9",
    "DDK": f"BINARY DDK\n{ECCENTRIC}{ANGLES}",
    "zero ECC": DD.replace("ECC 0.17", "ECC 0"),
    "negative A1": f"BINARY ELL1\n{CIRCULAR}".replace("A1 ", "A1 -"),
    "DDS": f"BINARY DDS\n{ECCENTRIC}M2 0.3\nSHAPMAX 4",
    "DDGR": f"BINARY DDGR\n{ECCENTRIC}M2 0.3\nMTOT 1.8",
    "BT": f"BINARY BT\n{ECCENTRIC}GAMMA 1e-4\nEDOT 1e-14\nFB1 1e-19\nPBDOT 1e-11",
    "ELL1k": f"BINARY ELL1k\n{CIRCULAR}OMDOT 5",
    "FD in a tight orbit": f"{ELL1}FD1 -4e-3\nFD2 4e-3",
}
CASES = {name: f"{BASE}{lines}\n" for name, lines in ADDED.items()}
CASES["ecliptic"] = CASES["T2 as ELL1 with KIN"].replace("RAJ 19:09:47.43", "ELONG 284.2208")
CASES["ecliptic"] = CASES["ecliptic"].replace("DECJ -37:44:14.5", "ELAT -15.1555")
CASES["ecliptic"] = CASES["ecliptic"].replace("PMRA", "PMELONG").replace("PMDEC", "PMELAT")
CASES["period"] = BASE.replace("F0 339.3156872184837\nF1 -1.6148e-15", "P0 0.0029471\nP1 1.4e-5")

_rng = np.random.default_rng(0)
_mjds = 55000.85 + 0.99726957 * np.sort(_rng.choice(2000, 24, replace=False)) - 0.2
_frequencies = np.append(_rng.uniform(700, 3000, 23), 2000)
TIM = "FORMAT 1\n" + "".join(
    f"toa{n}.ar {_frequencies[n]:.3f} {mjd:.9f} 1 {'pks' if n % 5 else 'coe'} -f {'AB'[n % 2]} "
    f"-B {n % 3 + 1}0CM -j {('even', 'odd')[n % 2]} -j third{n % 3}\n"
    for n, mjd in enumerate(_mjds)
)


def write_phases():
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from support import SHARED
    from with_tempo2 import tempo2_turns, use_clocks, with_de421

    with tempfile.TemporaryDirectory() as folder, PHASES.open("w") as file:
        use_clocks(Path(folder), SHARED.glob("pint-offline/clock/**/*.clk"))
        par = Path(folder) / "case.par"
        for name, text in CASES.items():
            par.write_text(with_de421(text))
            print(name, *(f"{turn:.9f}" for turn in tempo2_turns(par, TIM)), sep=",", file=file)


if __name__ == "__main__":
    write_phases()
