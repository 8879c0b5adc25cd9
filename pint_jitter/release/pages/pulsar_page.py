"""A pulsar's page in a release: plain beside corrected, for a reviewer."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from decimal import Decimal

import numpy as np

from pint_jitter.common.words import first_few
from pint_jitter.core.gaussian.noise import count_visits
from pint_jitter.output.plots import MICROSECONDS
from pint_jitter.output.report import markup
from pint_jitter.release.pages import figures
from pint_jitter.release.pages.figures import Averages, CorrectedTOAs
from pint_jitter.release.pages.index_page import held_out, plain_and_corrected
from pint_jitter.release.summary import Group, InProgram, Parameter, Pulsar, SystemNoise

# Moves are stressed past these: from plain to corrected TOAs, and from one program to another.
_FAR_SIGMAS, _MOVED_SIGMAS = 3, 1
_RIGHT = 0.85, 1.5  # times the exact error, outside which another program's is stressed
_MANY_ROWS = 30  # a table with more starts folded
_SIGNALS = {
    "background": "Gravitational waves",
    "annual": "Annual",
    "orbital": "Orbital",
    "dm": "DM",
}
_US = f"({MICROSECONDS})"


def _table(title: str, columns: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    content = markup.grid(columns, rows)
    return markup.folded(f"{title} ({len(rows)})", content, shown=len(rows) <= _MANY_ROWS)


def _group_row(group: Group) -> Sequence[object]:
    stem, links = f"groups/{group.name}", []
    if not group.settings.template:
        links.append(markup.link("Portrait", f"{stem}.portrait.png").html)
    if group.model:
        links.append(markup.link("Model", f"{stem}.html").html)
    where = f"{group.receiver} at {group.site}, {group.low_mhz:.0f} to {group.high_mhz:.0f} MHz"
    return (
        group.name,
        where,
        markup.stressed(group.released, when=group.is_overruled),
        group.why,
        markup.Markup(" ".join(links)),
    )


def _white_terms(noise: SystemNoise) -> Iterator[str]:
    for name, value in noise.terms.items():
        yield f"{name} {value:g}{' us' * (not name.endswith('EFAC'))} for {noise.system}"


def _scatter(pulsar: Pulsar) -> Iterator[str]:
    rows = []
    for group in pulsar.groups:
        for kind, own in zip(
            ("plain", "corrected"), plain_and_corrected(pulsar, group), strict=True
        ):
            if own:
                sizes = f"{own.rms_us:.3g}", f"{own.white_us:.3g}", f"{own.over_error:.2f}"
                more = held_out(group) * (kind == "corrected")
                rows.append(
                    (
                        group.name,
                        kind,
                        own.observations,
                        *(s.replace("nan", "") for s in sizes),
                        more,
                    )
                )
    yield markup.heading(
        "Scatter",
        "The rms is of the residuals that are drawn below, and has the same weights in both sets. "
        "Its white part allows for what the fit took out, and so may be the larger. Scatter over "
        "error is for the errors in the tim file alone. Only the held-out ratio, of corrected over "
        "plain, is for data that the model did not train on.",
    )
    columns = "Group", "TOAs", "Observations", f"Rms {_US}", f"Its white part {_US}"
    yield markup.grid([*columns, "Scatter / error", "Held-out ratio"], rows)
    fits = []
    for kind, fit in pulsar.fits.items():
        added = [term for noise in fit.white_noise for term in _white_terms(noise)]
        laws = [
            f"{'DM' if law.kind == 'dm' else 'Red'}: log A {law.log10_amplitude}, index {law.index}"
            for law in fit.red_noise
        ]
        chi2 = f"{fit.chi2:.1f}", fit.dof, f"{fit.chi2 / max(fit.dof, 1):.2f}"
        fits.append((kind, *chi2, "; ".join(added) or "none", "; ".join(laws) or "none"))
    yield markup.grid(
        ["Fit", "χ²", "Dof", "Reduced", "White noise that it needed", "Power laws"], fits
    )


def _value(parameter: Parameter | None) -> tuple[str, str]:
    """And its error. Seconds become microseconds, and digits past the error's second go."""
    if parameter is None:
        return "", ""
    scale = 10**6 if parameter.unit == "s" else 1
    error, value = scale * parameter.error, parameter.value
    if ":" not in value and error > 0:
        number = scale * Decimal(value)
        digits = max(number.adjusted() - int(np.floor(np.log10(error))) + 2, 1)
        value = f"{number:.{digits}g}"
    return value, f"{error:.2g}"


def _parameters(pulsar: Pulsar) -> Iterator[str]:
    fits = pulsar.fits
    after = (
        {each.name: each for each in fits["corrected"].parameters} if "corrected" in fits else {}
    )
    rows = []
    for before in fits["plain"].parameters:
        own = after.get(before.name)
        moved = (
            markup.stressed(f"{own.moved_sigma:+z.1f}", when=abs(own.moved_sigma) > _FAR_SIGMAS)
            if own
            else ""
        )
        unit = MICROSECONDS if before.unit == "s" else before.unit
        rows.append((before.name, unit, *_value(before), *_value(own), moved))
    yield markup.heading(
        "Parameters",
        "A move is in units of the plain fit's error. The spin and the DM's terms trade against "
        "the power laws, so they also move when those do.",
    )
    columns = (
        "Name",
        "Unit",
        "Plain",
        "Error",
        "Corrected",
        "Error",
        "Moved (\N{GREEK SMALL LETTER SIGMA})",
    )
    yield _table("Fitted", columns, rows)


def _injections(pulsar: Pulsar) -> Iterator[str]:
    rows = [
        (
            group.name,
            _SIGNALS[found.signal],
            f"{found.period_days:.5g}" if found.period_days else "",
            f"{found.rms_us:.3g}",
            f"{found.recovered:.3f} ± {found.error:.3f}",
            markup.stressed("passed" if found.passed else "failed", when=not found.passed),
        )
        for group in pulsar.groups
        for found in group.injections
    ]
    if rows:
        yield markup.heading(
            "Injections",
            "The profiles were delayed by each signal, and then trained on and timed again. Each "
            "signal is as large as one observation's error, and is the one of 16 that looks most "
            "like the correction, so most lose less.",
        )
        columns = "Group", "Signal", "Period (days)", f"Rms {_US}", "Recovered / injected", "Check"
        yield markup.grid(columns, rows)


def _in_program(parameter: InProgram | None) -> tuple[object, object]:
    if parameter is None:
        return "", ""
    ratio, moved = parameter.error_ratio, parameter.moved_sigma
    return (
        markup.stressed(f"{ratio:.2f}", when=not _RIGHT[0] < ratio < _RIGHT[1]),
        markup.stressed(f"{moved:+z.1f}", when=abs(moved) > _MOVED_SIGMAS),
    )


def _stock_programs(pulsar: Pulsar) -> Iterator[str]:
    yield markup.heading(
        "In stock PINT and tempo2",
        "What each program's par file gives with no code of ours. Errors and moves are in units of "
        "the exact error. A parameter that moves far needs JITSCALE.",
    )
    yield markup.listing("What tempo2 lacks", pulsar.tempo2_lacks, shown=True)
    tempo2 = {own.name: own for own in pulsar.tempo2}
    rows = [
        (own.name, *_in_program(own), *_in_program(tempo2.get(own.name)))
        for own in pulsar.stock_pint
    ]
    columns = "Name", "Error in PINT", "Move", "Error in tempo2", "Move"
    yield _table("Parameters", columns, rows)


def _set_aside(pulsar: Pulsar) -> Iterator[str]:
    rows: list[Sequence[object]] = []
    for archive in pulsar.archives:
        for kind, found in ("cut", archive.cut), ("flagged", archive.flagged + archive.outliers):
            rows += [
                (archive.name, each.subint, ", ".join(map(str, each.channels)), kind, each.reason)
                for each in found
            ]
        rows += [
            (archive.name, "", f"{n} profiles", "no TOA", why) for why, n in archive.skipped.items()
        ]
    caption = "A TOA that is flagged is still in the tim file." if rows else "No TOA was."
    yield markup.heading("Cut or flagged", caption)
    yield _cuts(pulsar)
    yield (
        _table("TOAs", ("Archive", "Sub-integration", "Channels", "Was", "Reason"), rows)
        if rows
        else ""
    )


def _cuts(pulsar: Pulsar) -> str:
    rows = [
        (cut.line, cut.reason, first_few(cut.archives) or markup.stressed("nothing"))
        for cut in pulsar.cuts
    ]
    return _table("Cuts", ("Line", "Reason", "Selects"), rows) if rows else ""


def _record(pulsar: Pulsar) -> Iterator[str]:
    yield markup.heading("Record")
    settings = [(group.name, *asdict(group.settings).values()) for group in pulsar.groups]
    yield markup.grid(["Group", *asdict(pulsar.groups[0].settings)], settings)
    files = [
        pulsar.par,
        *(file for group in pulsar.groups for file in (group.template, group.model)),
    ]
    rows = [(each.name, each.sha256) for each in (*files, *pulsar.archives) if each]
    yield markup.folded("Checksums", markup.grid(("File", "SHA-256"), rows))
    versions = [", ".join(map(" ".join, own.items())) for own in pulsar.software.values()]
    yield markup.listing("Software", versions)


def _warnings(pulsar: Pulsar) -> list[str]:
    """Each of the archives' is given once."""
    names: dict[str, list[str]] = {}
    for archive in pulsar.archives:
        for message in archive.warnings:
            names.setdefault(message, []).append(archive.name)
    found = [
        f"{own[0]}{f' and {len(own) - 1} more' * bool(own[1:])}: {text}"
        for text, own in names.items()
    ]
    return [*pulsar.warnings, *(text for group in pulsar.groups for text in group.warnings), *found]


def _failures(pulsar: Pulsar) -> str:
    causes = [f"{failure.file}: {failure.cause}" for failure in pulsar.failures]
    return markup.listing("Failures", causes, shown=True)


def _figures(
    pulsar: Pulsar, averages: Mapping[str, Averages], toas: CorrectedTOAs | None
) -> Iterator[str]:
    sets = {kind: own for kind, own in averages.items() if kind != "released"}
    names = [group.name for group in pulsar.groups]
    caption = "Each observation's mean after the fit, less a quadratic and the DM's variation."
    yield markup.figure("Residuals", caption, figures.residuals(sets, names))
    if count_visits(sets["plain"].mjds) > 3:
        caption = (
            "Of the upper residuals. Each set's white noise alone would follow its dashed line, or "
            "lie below it where the fit took some."
        )
        yield markup.figure("Noise spectrum", caption, figures.spectrum(sets))
    if toas:
        caption = (
            "Each observation's mean, and against frequency the mean and the rms. A trend with the "
            "year or the orbit could bias their parameters."
        )
        yield markup.figure("The correction", caption, figures.corrections(toas, names))


def pulsar_page(
    pulsar: Pulsar,
    suffixes: Sequence[str],
    averages: Mapping[str, Averages],
    toas: CorrectedTOAs | None,
) -> str:
    """The `suffixes` are those of its tim and par files, and the `averages` are by its fits."""
    kinds: dict[str, list[str]] = {}
    for group in pulsar.groups:
        kinds.setdefault(group.released, []).append(group.name)
    said = ", and ".join(f"{kind} for {', '.join(names)}" for kind, names in kinds.items())
    links = [markup.link("The release", "../index.html")]
    links += [markup.link(pulsar.name + end, pulsar.name + end) for end in suffixes]
    verdicts = [f"{group.name}: {group.verdict}" for group in pulsar.groups if group.model]
    parts = [
        f"<p>{' · '.join(link.html for link in links)}</p>",
        _failures(pulsar),
        markup.listing("Changes", pulsar.changes, shown=True),
        markup.listing("Warnings", _warnings(pulsar), shown=True),
        markup.grid(("Group", "Receiver", "Released", "Why", ""), map(_group_row, pulsar.groups)),
        markup.listing("The models' verdicts in full", verdicts, shown=True),
        *_scatter(pulsar),
        *_figures(pulsar, averages, toas),
        *_parameters(pulsar),
        *_injections(pulsar),
        *_stock_programs(pulsar),
        *_set_aside(pulsar),
        *_record(pulsar),
    ]
    return markup.document(pulsar.name, f"The released TOAs are {said}.", parts)


def unfitted_page(pulsar: Pulsar, tim: str, earlier: str) -> str:
    """It says what failed, and where the plain TOAs are. Any `earlier` page follows."""
    notice = (
        f"<p>The latest run could not fit this pulsar. Its plain TOAs are in "
        f"{markup.link(tim, tim).html}.</p>{_failures(pulsar)}"
    )
    if earlier:
        return markup.with_notice(earlier, f"{notice}<p>The rest is of its last release.</p>")
    parts = [
        f"<p>{markup.link('The release', '../index.html').html}</p>",
        notice,
        markup.listing("Warnings", _warnings(pulsar), shown=True),
        *_set_aside(pulsar),
        *_record(pulsar),
    ]
    return markup.document(pulsar.name, "It was not released.", parts)
