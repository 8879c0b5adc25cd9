"""Telescope names to the site codes of tempo2 and tempo."""

# The tempo2 code, then tempo's one-character code ('.' for none), then other names.
_TABLE = """
gbt 1 gb greenbank green  |  atca 2 narrabri  |  ao 3 arecibo arecebo  |  hob 4 hobart
NS . nanshan uao urumqi  |  tid43 . dss_43 dss43 tid tidbinbilla  |  pks 7 parkes murriyang
srt z sardinia  |  vla 6  |  ncy f nancay  |  ncyobs f nuppi  |  obspm . op
eff g effelsberg  |  effix g effelsberg_asterix  |  leap .  |  wsrt i westerbork
jb 8 jodrell lovell  |  jbdfb 8 jbodfb  |  jbroach 8 jboroach  |  jbafb 8 jboafb
jb42 . jb_42ft  |  jbmk2 h jb_mkii  |  jbmk2roach h jb_mkii_rch  |  jbmk2dfb h jb_mkii_dfb
jbmk3 . mkiii  |  jbm4 . jodrellm4  |  tabley .  |  darnhall .  |  knockin .  |  defford .
cam . cambridge  |  gb300 9  |  gb140 a gb43m  |  gb853 b gb85-3  |  gb20 . nrao20
lap . la_palma  |  lapalma .  |  hart . hartebeesthoek  |  wark30m . warkworth_30m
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
_CHARACTERS = "1 gbt 2 atca 3 ao 4 hob 5 NS 6 tid43 7 pks 8 jb c vla f ncy g eff h jbmk2 i wsrt"
_CHARACTERS += " j jbmk3 m meerkat q jbdfb r gmrt t lofar w ncyobs x lwa1 z srt"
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
    return sites | {c: (code, c) for c, code in zip(words[::2], words[1::2], strict=True)}


_SITES = _sites()
UNKNOWN_TO_PINT = ("gb20", "hob", "IRlfr", "BOlfr", "LAlfr", "BAlfr", "IElfr")  # prefixes of codes


def tempo2_site(telescope: str, backend: str) -> str | None:
    """None for an unknown telescope. Jodrell Bank has a site, and a clock, for each backend."""
    code, _ = _SITES.get(telescope.lower(), (None, ""))
    # pat applies the backends' sites to these spellings alone.
    if code and telescope in ("8", "Jodrell", "h", "JB_MKII"):
        return _JODRELL.get((code, backend), code)
    return code


def tempo_site(telescope: str) -> str | None:
    return _SITES.get(telescope.lower(), ("", ""))[1] or None
