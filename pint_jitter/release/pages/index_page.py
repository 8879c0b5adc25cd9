"""A release's front page."""

from collections.abc import Iterator, Sequence

from pint_jitter.output.plots import MICROSECONDS
from pint_jitter.output.report import markup
from pint_jitter.release.pages.decisions import decisions
from pint_jitter.release.summary import Group, Pulsar, Release, Scatter

_MOST_DECISIONS = 3  # of one pulsar


def plain_and_corrected(pulsar: Pulsar, group: Group) -> tuple[Scatter | None, Scatter | None]:
    def scatter(kind: str) -> Scatter | None:
        return next((own for own in pulsar.fits[kind].groups if own.group == group.name), None)

    return scatter("plain"), scatter("corrected") if group.model else None


def held_out(group: Group) -> str:
    if group.held_out_ratio is None:
        return ""
    return f"{group.held_out_ratio:.3f} ± {group.held_out_error:.3f}"


def made_with(pulsars: Sequence[Pulsar]) -> dict[str, str]:
    versions = (own for pulsar in pulsars for own in pulsar.software.values())
    facts = {
        "Ephemeris": [pulsar.ephemeris for pulsar in pulsars],
        "Clock": [pulsar.clock for pulsar in pulsars],
        "Versions": [", ".join(map(" ".join, own.items())) for own in versions],
    }
    return {name: "; ".join(dict.fromkeys(filter(None, own))) for name, own in facts.items()}


def _decisions(pulsar: Pulsar) -> Iterator[str]:
    """Every failure, and the first few of the rest."""
    every, count = decisions(pulsar), len(pulsar.failures) + _MOST_DECISIONS
    yield from every[:count]
    if every[count:]:
        yield f"{len(every) - count} more are on its page"
    if pulsar.status == "failed" and pulsar.fits:
        yield "its folder and its row here are those of its last release"


def _rows(pulsar: Pulsar) -> Iterator[Sequence[object]]:
    name = markup.link(pulsar.name, f"{pulsar.name}/index.html") if pulsar.groups else pulsar.name
    status = markup.stressed(pulsar.status, when=pulsar.status != "released")
    if not pulsar.fits:
        yield name, status
        return
    for number, group in enumerate(pulsar.groups):
        toas = sum(archive.toas for archive in pulsar.archives if archive.group == group.name)
        sizes = [f"{own.rms_us:.3g}" if own else "" for own in plain_and_corrected(pulsar, group)]
        worst = max(group.injections, key=lambda found: abs(found.recovered - 1), default=None)
        signal = markup.stressed(f"{worst.recovered:.2f}", when=not worst.passed) if worst else ""
        first = ("", "") if number else (name, status)
        yield *first, group.name, toas, group.released, *sizes, held_out(group), signal


def overview(release: Release) -> str:
    """One sentence."""
    current = [pulsar for pulsar in release.pulsars if pulsar.status != "failed"]
    groups = [group for pulsar in current for group in pulsar.groups]
    corrected = sum(group.released == "corrected" for group in groups)
    failures = sum(len(pulsar.failures) for pulsar in release.pulsars)
    return (
        f"Released {len(current)} of {len(release.pulsars)} pulsars, with corrected TOAs in "
        f"{corrected} of their {len(groups)} groups"
        + (f", and {failures} failure{'s' * (failures > 1)}." if failures else ".")
    )


def index_page(release: Release) -> str:
    pulsars = release.pulsars
    urgent = [*release.warnings, *(f"{p.name}: {own}" for p in pulsars for own in _decisions(p))]
    columns = "Pulsar", "Status", "Group", "TOAs", "Released", f"Plain rms ({MICROSECONDS})"
    columns_too = f"Corrected rms ({MICROSECONDS})", "Held-out ratio", "Worst injection"
    plain = [
        f"{p.name} {g.name}: {g.why}"
        for p in pulsars
        for g in p.groups
        if g.released == "plain" or g.is_overruled
    ]
    parts = [
        markup.urgent("Needs a decision", urgent),
        markup.grid([*columns, *columns_too], (row for pulsar in pulsars for row in _rows(pulsar))),
        "<p>An rms is of the observations' mean residuals, red noise included, for the data that "
        "trained the model. The fit takes some of it, and nearly all if each epoch has a DMX. So "
        "judge the gain by the held-out ratio, of corrected over plain scatter in data that did "
        "not train it. An injection is recovered over injected, and should be 1.</p>",
        markup.listing("Groups that are plain or overruled", plain),
        markup.listing("New data", [f"{p.name}: {own}" for p in pulsars for own in p.additions]),
        markup.facts(
            made_with(pulsars)
            | {
                "Release file": release.release_file.name,
                "Its SHA-256": release.release_file.sha256,
                "The whole record": markup.link("summary.json", "summary.json"),
            }
        ),
    ]
    return markup.document("Data release", overview(release), parts)
