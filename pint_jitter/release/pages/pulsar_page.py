"""A pulsar's page in a release, for a reviewer."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass

from pint_jitter.common.arrays import take_rows
from pint_jitter.common.words import first_few
from pint_jitter.core.gaussian.noise import count_visits
from pint_jitter.output.plots import MICROSECONDS
from pint_jitter.output.report import markup
from pint_jitter.release.pages import figures, released_figures
from pint_jitter.release.pages.decisions import decisions
from pint_jitter.release.pages.figures import Averages, CorrectedTOAs
from pint_jitter.release.pages.index_page import held_out, made_with, plain_and_corrected
from pint_jitter.release.pages.parameters import parameters, stock_programs
from pint_jitter.release.pages.released_figures import Points
from pint_jitter.release.shapes import Series, sentence
from pint_jitter.release.summary import (
    OLDER,
    CutRecord,
    Group,
    Legacy,
    Pulsar,
    SystemNoise,
)

_SIGNALS = {
    "background": "Gravitational waves",
    "annual": "Annual",
    "orbital": "Orbital",
    "dm": "DM",
}
_US = f"({MICROSECONDS})"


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
        "Plain and corrected",
        "The rms is of the observations' mean residuals, and has the same weights in both sets. "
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
        ["Fit", "χ²", "Dof", "Reduced", "White noise that it needed", "Power laws that it needed"],
        fits,
    )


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
        yield markup.table(
            "Signals", columns, rows, shown=any(markup.is_stressed(row[-1]) for row in rows)
        )


def _set_aside(pulsar: Pulsar) -> Iterator[str]:
    rows: dict[str, list[Sequence[object]]] = defaultdict(list)
    for archive in pulsar.archives:
        for kind, own in {
            "Outliers": archive.outliers,
            "Cut": archive.cut,
            "Flagged": archive.flagged,
        }.items():
            for each in own:
                rows[kind].append(
                    (archive.name, each.subint, ", ".join(map(str, each.channels)), each.reason)
                )
        for why, count in archive.skipped.items():
            rows["Profiles with no TOA"].append((archive.name, "", f"{count} profiles", why))
    caption = (
        "An outlier is commented out in the tim files. A TOA that is flagged is still in them."
    )
    yield markup.heading("Cuts and outliers", caption if rows or pulsar.cuts else "There are none.")
    yield markup.table(
        "The file of cuts", ("Line", "Reason", "Selects"), list(map(_cut_row, pulsar.cuts))
    )
    columns = "Archive", "Sub-integration", "Channels", "Reason"
    for kind in rows:
        yield markup.table(kind, columns, rows[kind], shown=kind == "Outliers")


def _cut_row(cut: CutRecord) -> Sequence[object]:
    selected = [first_few(cut.archives), f"{cut.older_toas} older TOAs" * bool(cut.older_toas)]
    return cut.line, cut.reason, "; ".join(filter(None, selected)) or markup.stressed("nothing")


def _older(legacy: Legacy) -> Iterator[str]:
    yield markup.heading(
        "Older TOAs",
        f"{legacy.toas} are in the fits, read as {legacy.read_as} reads them. Their rms is "
        "weighted, and has any red noise.",
    )
    fits = {"The par file that was given": legacy.given, "The released one": legacy.released}
    rows = [(name, f"{fit.rms_us:.4g}", f"{fit.chi2:.1f}") for name, fit in fits.items() if fit]
    yield markup.grid(("With", f"Rms {_US}", "χ²"), rows)
    yield markup.table("Commented out", ("Flag -cut", "TOAs"), [*legacy.left_out.items()])
    columns = "Our archive", "Older TOAs that it replaces"
    yield markup.table("Replaced by ours", columns, [*legacy.replaced.items()])


def _record(pulsar: Pulsar) -> Iterator[str]:
    yield markup.heading("Record")
    settings = [(group.name, *asdict(group.settings).values()) for group in pulsar.groups]
    yield markup.grid(["Group", *asdict(pulsar.groups[0].settings)], settings)
    files = [
        pulsar.par,
        *(pulsar.legacy.files if pulsar.legacy else ()),
        *(file for group in pulsar.groups for file in (group.template, group.model)),
    ]
    rows = [(each.name, each.sha256) for each in (*files, *pulsar.archives) if each]
    yield markup.folded("Checksums", markup.grid(("File", "SHA-256"), rows))


def _failures(pulsar: Pulsar) -> str:
    causes = [f"{failure.file}: {failure.cause}" for failure in pulsar.failures]
    return markup.listing("Failures", causes, shown=True)


@dataclass(frozen=True)
class Drawn:
    """What the figures show. The `averages` are by set, and the `series` by group."""

    averages: Mapping[str, Averages]
    dms: Points
    by_frequency: Points
    corrections: CorrectedTOAs | None
    series: Mapping[str, Series]


def _released(pulsar: Pulsar, drawn: Drawn) -> Iterator[str]:
    names = [group.name for group in pulsar.groups]
    yield markup.heading("The released fit")
    caption = (
        "Each observation's mean, less a quadratic and the DM's variation, and the DM that was "
        "fitted, whose errors leave out its zero. Points with large errors may lie off the scale."
    )
    figure = released_figures.against_time(drawn.averages["released"], drawn.dms, names)
    yield markup.figure("Residuals and the DM against time", caption, figure)
    if len(drawn.by_frequency.places):
        caption = "Less all red noise. The error bars leave out what TOAs share."
        figure = released_figures.against_frequency(drawn.by_frequency, names)
        yield markup.figure("Residuals against frequency", caption, figure)


def _profiles(pulsar: Pulsar, drawn: Drawn) -> Iterator[str]:
    yield markup.heading(
        "The profile",
        "Each shape's amplitude at each visit. The misfit shows what the model has no shape for.",
    )
    for group in (group for group in pulsar.groups if len(drawn.series[group.name].mjds)):
        changes = group.profile_changes
        caption = (
            " ".join(f"T{sentence(group, own)[1:]}." for own in changes)
            or "No step or event was found."
        )
        figure = released_figures.shapes(
            drawn.series[group.name], changes, has_model=bool(group.model)
        )
        yield markup.folded(
            f"{group.name}: {len(changes) or 'no'} change{'s' * (len(changes) != 1)}",
            markup.figure(f"Shapes of {group.name}", caption, figure),
            shown=bool(changes),
        )


def _comparisons(pulsar: Pulsar, drawn: Drawn) -> Iterator[str]:
    sets = {
        kind: take_rows(own, own.groups != OLDER)
        for kind, own in drawn.averages.items()
        if kind != "released"
    }
    toas = drawn.corrections
    names = [group.name for group in pulsar.groups]
    caption = "Of our observations alone, in each set's own fit."
    yield markup.figure("Residuals of both sets", caption, figures.residuals(sets, names))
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


def pulsar_page(pulsar: Pulsar, suffixes: Sequence[str], drawn: Drawn) -> str:
    """The `suffixes` are those of its tim and par files."""
    kinds: dict[str, list[str]] = {}
    for group in pulsar.groups:
        kinds.setdefault(group.released, []).append(group.name)
    said = ", and ".join(f"{kind} for {', '.join(names)}" for kind, names in kinds.items())
    links = [markup.link("The release", "../index.html")]
    links += [markup.link(pulsar.name + end, pulsar.name + end) for end in suffixes]
    verdicts = [f"{group.name}: {group.verdict}" for group in pulsar.groups if group.model]
    parts = [
        f"<p>{' · '.join(link.html for link in links)}</p>",
        markup.urgent("Needs a decision", decisions(pulsar)),
        markup.listing("New since the last release", pulsar.additions, shown=True),
        markup.facts(made_with([pulsar])),
        markup.grid(("Group", "Receiver", "Released", "Why", ""), map(_group_row, pulsar.groups)),
        markup.listing("The models' verdicts in full", verdicts),
        *_released(pulsar, drawn),
        *(_older(pulsar.legacy) if pulsar.legacy else ()),
        *parameters(pulsar),
        *_profiles(pulsar, drawn),
        *_set_aside(pulsar),
        *_scatter(pulsar),
        markup.folded("Figures", "".join(_comparisons(pulsar, drawn))),
        *_injections(pulsar),
        *stock_programs(pulsar),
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
        markup.listing("Warnings", decisions(pulsar)[len(pulsar.failures) :], shown=True),
        *_set_aside(pulsar),
        *_record(pulsar),
    ]
    return markup.document(pulsar.name, "It was not released.", parts)
