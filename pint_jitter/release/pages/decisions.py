"""What a reviewer has to decide about a pulsar, with the weightiest first."""

from collections.abc import Iterator

from pint_jitter.common.words import first_few
from pint_jitter.release.summary import Pulsar

FAR_SIGMAS = 3  # of a parameter's move


def _moves(pulsar: Pulsar) -> Iterator[str]:
    """Without older TOAs, a par file may be no more than a first guess."""
    parameters = pulsar.fits["released"].parameters if pulsar.fits else []
    moves = {"the last release": [own.from_last_sigma for own in parameters]}
    moves |= {"the par file": [own.from_par_sigma for own in parameters]} if pulsar.legacy else {}
    for source, sigmas in moves.items():
        pairs = zip(parameters, sigmas, strict=True)
        if far := [f"{own.name} ({n:+.1f})" for own, n in pairs if n and abs(n) > FAR_SIGMAS]:
            yield f"some parameters are over {FAR_SIGMAS} sigma from {source}: {first_few(far)}"


def _of_archives(pulsar: Pulsar) -> Iterator[str]:
    """Each warning once."""
    names: dict[str, list[str]] = {}
    for archive in pulsar.archives:
        for message in archive.warnings:
            names.setdefault(message, []).append(archive.name)
    for text, own in names.items():
        yield f"{own[0]}{f' and {len(own) - 1} more' * bool(own[1:])}: {text}"


def decisions(pulsar: Pulsar) -> list[str]:
    groups = pulsar.groups
    return [
        *(f"{failure.file}: {failure.cause}" for failure in pulsar.failures),
        *pulsar.warnings,
        *(
            f"{group.name} is {group.released}. {group.why}"
            for group in groups
            if group.is_overruled
        ),
        *(change for change in pulsar.changes if change not in pulsar.additions),
        *_moves(pulsar),
        *(text for group in groups for text in group.warnings),
        *_of_archives(pulsar),
    ]
