"""Telescope names to the site codes of tempo2 and tempo."""

from dataclasses import dataclass
from functools import cache

# The tempo2 code, then the character that PINT and tempo read as that place ('.' for none), then
# other names. They read 2 as Quabbin, so the ATCA has none.
_TABLE = """
gbt 1 gb greenbank green  |  atca . narrabri  |  ao 3 arecibo arecebo  |  hobart 4 hob
NS . nanshan uao urumqi  |  tid43 . dss_43 dss43 tid tidbinbilla  |  pks 7 parkes murriyang
srt z sardinia  |  vla 6  |  ncy f nancay  |  ncyobs w nuppi  |  obspm . op
eff g effelsberg  |  effix g effelsberg_asterix  |  leap .  |  wsrt i westerbork
jb 8 jodrell lovell  |  jbdfb 8 jbodfb  |  jbroach 8 jboroach  |  jbafb 8 jboafb
jb42 . jb_42ft  |  jbmk2 h jb_mkii  |  jbmk2roach h jb_mkii_rch  |  jbmk2dfb h jb_mkii_dfb
jbmk3 . mkiii  |  jbm4 . jodrellm4  |  tabley .  |  darnhall .  |  knockin .  |  defford .
cam . cambridge  |  gb300 9  |  gb140 a gb43m gb140ft  |  gb853 b gb85-3  |  gb20 . nrao20
lap . la_palma lapalma  |  hart . hartebeesthoek  |  wark30m . warkworth_30m
wark12m . warkworth_12m  |  lofar t  |  UTR2 . utr-2  |  gmrt r  |  gs . goldstone
mo e most  |  shao s shao65  |  pv v pico_veleta  |  ata .  |  nenufar .  |  iar1 .  |  iar2 .
fast k  |  mwa u  |  k7 . kat-7  |  meerkat m  |  coe 0  |  princeton 5  |  hamburg .
lwa1 x lwa  |  lwasv . lwa_sv  |  grao .  |  chime y  |  @ @ bat ssb barycenter stl_bat
"""
_LOFAR_STATIONS = {
    **{"DE601": "EF", "DE602": "UW", "DE603": "TB", "DE604": "PO", "DE605": "JU", "DE609": "ND"},
    **{"FR606": "FR", "SE607": "ON", "UK608": "UK", "FI609": "Fi", "IE613": "IE", "LV614": "IR"},
    **{"PL610": "BO", "PL611": "LA", "PL612": "BA"},
}
# Old archives give one character as their telescope, which pat reads as tempo2 does.
_CHARACTERS = "1 gbt 2 atca 3 ao 4 hobart 5 NS 6 tid43 7 pks 8 jb c vla f ncy g eff h jbmk2 i wsrt"
_CHARACTERS += " j jbmk3 m meerkat q jbdfb r gmrt t lofar w ncyobs x lwa1 z srt"
# Where tempo's table, which PINT follows, and tempo2's give one character to different places.
_IN_TEMPO = {"2": "Quabbin", "5": "Princeton", "6": "the VLA"}
_IN_TEMPO2 = {"5": "Nanshan", "6": "Tidbinbilla", "k": "Tabley", "y": "Jodrell Bank"}
_JODRELL = {
    ("jb", "Jod"): "jbdfb",
    ("jb", "ROACH"): "jbroach",
    ("jb", "COBRA2"): "jb42",
    ("jbmk2", "Jod"): "jbmk2dfb",
    ("jbmk2", "ROACH"): "jbmk2roach",
}


def _sites() -> dict[str, tuple[str, str]]:
    sites: dict[str, tuple[str, str]] = {}
    for entry in _TABLE.strip().replace("\n", "|").split("|"):
        code, character, *names = entry.split()
        sites |= dict.fromkeys([code.lower(), *names], (code, character.strip(".")))
    for station, prefix in _LOFAR_STATIONS.items():
        for field in ("", "lba", "lbh", "hba"):
            code = f"{prefix}lfr{field}"
            sites |= dict.fromkeys([code.lower(), station.lower() + field], (code, ""))
    words = _CHARACTERS.split()
    return sites | {c: sites[code.lower()] for c, code in zip(words[::2], words[1::2], strict=True)}


_SITES = _sites()
_UNKNOWN_TO_PINT = ("gb20", "IRlfr", "BOlfr", "LAlfr", "BAlfr", "IElfr")  # prefixes of codes


@dataclass(frozen=True)
class Site:
    """tempo2's `code` and tempo's `character`, each with a warning if a reader may mistake it."""

    code: str
    character: str
    code_note: str = ""
    character_note: str = ""


def _character_note(name: str, code: str, character: str) -> str:
    if not character:
        return f"the telescope {name!r} has no one-character site code; use -f tempo2"
    if character in _IN_TEMPO2:
        return f"tempo2 reads the site {character} as {_IN_TEMPO2[character]}; use -f tempo2"
    # Of the sites that share a character, the table's first is the one that it is read as.
    plain = next(other for other, own in _SITES.values() if own == character)
    if plain != code:
        return f"the site {character} is read as {plain}, with its clock, not {code}; use -f tempo2"
    return ""


@cache
def find_site(telescope: str, backend: str) -> Site:
    """By TELESCOP or, as in pat, its first word. An unknown one keeps that word as its code."""
    name, whole = next(iter(telescope.split()), ""), "".join(telescope.lower().split())
    code, character = _SITES.get(whole) or _SITES.get(name.lower(), (name, ""))
    # Jodrell Bank has a site, and a clock, for each backend. pat knows these spellings alone.
    if name in ("8", "Jodrell", "h", "JB_MKII"):
        code = _JODRELL.get((code, backend), code)
    note = ""
    if name in _IN_TEMPO:
        note = f"TELESCOP {name} is taken for {code}, as in pat, but tempo's is {_IN_TEMPO[name]}"
    elif code.lower() not in _SITES or code.startswith(_UNKNOWN_TO_PINT):
        note = f"PINT may not know the site {code!r}; define it there, or fix TELESCOP"
    return Site(code, character or "?", note, _character_note(name, code, character))
