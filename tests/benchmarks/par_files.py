"""How many par files predict the same phases here as in tempo2: the table of docs/par-files.md.

    python tests/benchmarks/par_files.py FOLDER...

Every *.par under each FOLDER is tried. tempo2 must be on the PATH, with TEMPO2 set.
"""

import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from benchmarks.tables import heading, row
from support import pint_without_network
from with_tempo2 import (
    LIMIT_NS,
    survey_toas,
    tempo2_turns,
    use_clocks,
    with_de421,
    worst_difference_ns,
)

from pint_jitter import JitterError
from pint_jitter.interop.pint.timing_model import TimingModel


def judge(text):
    """The largest difference in ns, and what we said. It is None if tempo2 fails."""
    with tempfile.TemporaryDirectory() as folder:
        par = Path(folder) / "pulsar.par"
        par.write_text(with_de421(text))
        tim = survey_toas(text)
        if (theirs := tempo2_turns(par, tim)) is None:
            return None, []
        try:
            model = TimingModel(par)
            return worst_difference_ns(model, tim, theirs), model.notes
        except JitterError as error:
            return np.inf, [str(error)]


def main(*folders):
    rows = []
    with (
        tempfile.TemporaryDirectory() as cache,
        pint_without_network(cache, use_clocks(Path(cache) / "tempo2")),
    ):
        for folder in map(Path, folders):
            paths = sorted(folder.rglob("*.par"))
            texts = [path.read_text(errors="replace") for path in paths]
            with ProcessPoolExecutor() as pool:
                results = dict(zip(set(texts), pool.map(judge, set(texts)), strict=True))
            counts, differences = Counter(), []
            for path, text in zip(paths, texts, strict=True):
                worst, said = results[text]
                print(path, worst, *said, file=sys.stderr, flush=True)
                if worst is not None:
                    differences.append(worst)
                    counts["agree" if worst < LIMIT_NS else "told" if said else "silent"] += 1
            found = counts["agree"], counts["told"], counts["silent"]
            median = f"{np.median(differences):.1f}"
            rows.append([folder.name, len(paths), len(differences), *found, median])
    heads = ["Release", "Par files", "tempo2 reads", "Agree", "Warned or refused", "Silent"]
    heading(*heads, "Median, ns")
    for cells in rows:
        row(*cells)


if __name__ == "__main__":
    main(*sys.argv[1:])
