"""The timing model that archives were folded with, for when the user gives none."""

import re
from collections.abc import Iterator

from pint_jitter.pipeline.survey.archives import Survey

# It may be years old, so its spin, position and orbit are all fitted again.
FREED = r"JUMP\d+|F[01]|RAJ|DECJ|(PM)?EL(ONG|AT)|PM(RA|DEC)|PX|PB|FB0|A1|T0|TASC|ECC|OM|EPS[12]"
_PLANETS = re.compile(r"(?mi)^\s*EPHEM\s+DE\d+.*")


def own_ephemerides(survey: Survey) -> Iterator[tuple[str, str]]:
    """The latest archive's name and text, and then that with planets that PINT can always fetch."""
    carried = [
        (max(span.end for span in facts.scans.values()), source.name, facts.ephemeris)
        for source, facts in survey.originals
        if facts.ephemeris
    ]
    if carried:
        _, name, text = max(carried)
        yield from dict.fromkeys([(name, text), (name, _PLANETS.sub("EPHEM DE421", text))])
