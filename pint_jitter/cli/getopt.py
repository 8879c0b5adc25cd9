"""Split a command line as GNU getopt does.

argparse refuses a value that begins with a dash, such as pat's -X "-pta X". The standard getopt
module takes quadratic time over a release's file names, and accepts abbreviations that a later
option would make ambiguous.
"""

from collections.abc import Iterable, Mapping

from pint_jitter.cli.console import UsageError


def split_options(
    words: Iterable[str], takes_value: Mapping[str, bool], refused: Mapping[str, str]
) -> tuple[list[tuple[str, str]], list[str]]:
    """Options with their values, in order, and the other arguments.

    Both mappings are keyed by an option with its dashes. `refused` says what each one is.
    """
    options: list[tuple[str, str]] = []
    arguments: list[str] = []
    remaining = iter(words)

    def take(name: str, attached: str | None) -> bool:
        if name in refused:
            raise UsageError(f"pat's option {name} ({refused[name]}) is not supported")
        if name not in takes_value:
            raise UsageError(f"unknown option {name}; -h lists the options")
        if not takes_value[name]:
            options.append((name, ""))
            return False
        value = next(remaining, None) if attached is None else attached
        if value is None:
            raise UsageError(f"the option {name} needs a value")
        options.append((name, value))
        return True

    for word in remaining:
        if word == "--":
            arguments += remaining
        elif word.startswith("--"):
            name, equals, value = word.partition("=")
            if not take(name, value if equals else None) and equals:
                raise UsageError(f"the option {name} takes no value")
        elif word.startswith("-") and word != "-":
            for index, letter in enumerate(word[1:], 2):
                if take(f"-{letter}", word[index:] or None):
                    break
        else:
            arguments.append(word)
    return options, arguments
