"""How many par files `release` gets right: the table of docs/par-files.md.

    python tests/benchmarks/par_files.py [--epochs N] FOLDER...

Every *.par under each FOLDER is tried, and a line on each goes to standard error. tempo2 must be on
the PATH, with TEMPO2 set.
"""

import argparse
import sys
import tempfile
import zlib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from benchmarks.tables import heading, row
from from_par import AGREEMENT_NS, Verdict, judge, simulate
from support import pint_without_network, rms
from with_tempo2 import use_clocks, with_de421

KINDS = "Right", "Right, with a loss stated", "Refused", "Wrong"


def survey(epochs, text):
    """None if neither program can load it."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            path = simulate(Path(folder), with_de421(text), epochs, seed=zlib.crc32(text.encode()))
            return path and judge(path)
        except Exception as error:
            return Verdict(faults=[f"it could not be judged: {error!r}"])


def kind(verdict):
    if verdict.refusal or verdict.faults:
        return KINDS[2 if verdict.refusal else 3]
    return KINDS[verdict.difference_ns > AGREEMENT_NS]


def main(folders, epochs):
    rows = []
    with (
        tempfile.TemporaryDirectory() as cache,
        pint_without_network(cache, use_clocks(Path(cache) / "tempo2")),
        ProcessPoolExecutor() as pool,
    ):
        for folder in folders:
            paths = (path for path in sorted(folder.rglob("*.par")) if path.is_file())
            files = {path.read_text(errors="replace"): path for path in paths}
            loaded = []
            for text, verdict in zip(files, pool.map(partial(survey, epochs), files), strict=True):
                print(files[text], verdict and kind(verdict), verdict, file=sys.stderr, flush=True)
                loaded += [verdict] if verdict else []
            counts = Counter(map(kind, loaded))
            sigmas = [sigma for verdict in loaded for sigma in verdict.sigmas.values()]
            median = np.nanmedian([verdict.difference_ns for verdict in loaded])
            figures = f"{median:.1f}", f"{rms(sigmas):.2f}"
            rows.append(
                [folder.name, len(files), len(loaded), *map(counts.__getitem__, KINDS), *figures]
            )
    heading("Source", "Files", "Loaded", *KINDS, "Median difference, ns", "Miss / error")
    for cells in rows:
        row(*cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--epochs", type=int, default=16, help="in each band")
    main(**vars(parser.parse_args()))
