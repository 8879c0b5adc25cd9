"""How the benchmarks print their Markdown tables."""

import sys


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    row(*cells)
    print("|---" * len(cells) + "|")


def span(values, digits=2):
    return f"{min(values):.{digits}f} to {max(values):.{digits}f}"


def run_parts(*parts):
    """Those that the command line names, or all."""
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
        print()
