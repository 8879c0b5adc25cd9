"""What a run has to do for each pulsar and each of its groups."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from pint_jitter.archives.archive import Source
from pint_jitter.archives.jobs import parse_jobs
from pint_jitter.common.arrays import Array
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.output.tim.style import extra_flags
from pint_jitter.pipeline.reading import Reading
from pint_jitter.release.file import Entry, FlagRule, added_up
from pint_jitter.release.older_toas import OlderToas
from pint_jitter.release.summary import Failure, Group, Pulsar


@dataclass(frozen=True)
class Places:
    """A pulsar's `entry`, the folder that is `released`, and that for this run's `steps`.

    The JUMPs that select by the words `of_older` are not for our TOAs.
    """

    entry: Entry
    released: Path
    steps: Path
    reader: str
    of_older: frozenset[str] = frozenset()

    @property
    def staged(self) -> Path:
        """What will take the place of the released folder."""
        return self.steps / "staged"

    def open_par(self) -> TimingModel:
        return TimingModel(self.entry.path(self.entry.par), name=self.entry.par)

    def par_for_ours(self) -> TimingModel:
        (par := self.open_par()).silence(self.of_older)
        return par

    def reading(self, group: Group) -> Reading:
        npol = 4 if group.settings.polarised else 1
        return Reading(parse_jobs(group.settings.jobs), self.reader, npol=npol, dispersed=True)

    def portable(self, message: str) -> str:
        """Without the paths that depend on where the release is made."""
        for folder in (self.staged, self.released, self.entry.base):
            message = message.replace(f"{folder}/", "")
        return message

    def failed(self, previous: Pulsar | None, failures: list[Failure]) -> Pulsar:
        """The pulsar's record. Its last release stays, if it has one."""
        failures = [Failure(self.portable(f.file), self.portable(f.cause)) for f in failures]
        record = previous or Pulsar(self.entry.name)
        return replace(record, status="failed", failures=failures, changes=[], additions=[])


@dataclass(frozen=True)
class GroupJob:
    """A `group` as far as it is known. It is `trained` in this run, or else kept as released.

    Of its `sources`, the `old` ones gave the TOAs of the `previous` release. `less_fd` is the
    signal with which they are read for a portrait. The `rules` for their flags are by name.
    """

    places: Places
    group: Group
    sources: list[Source]
    previous: Group | None
    trained: bool = False
    old: list[Source] = field(default_factory=list)
    less_fd: Callable[[Array, Array], Array] | None = None
    rules: dict[str, list[FlagRule]] = field(default_factory=dict)

    def ruled(self, source: Source) -> str:
        return added_up(*(rule.flags for rule in self.rules[source.name]))

    def flags(self, source: Source) -> str:
        return added_up(self.group.settings.flags, self.ruled(source))

    @property
    def name(self) -> str:
        return f"{self.places.entry.name} {self.group.name}"


@dataclass(frozen=True)
class PulsarJob:
    """The `record` so far. Archives that are `kept` have their lines in the `previous` release.

    With a `fault` of its par file, it is neither trained nor fitted.
    """

    places: Places
    record: Pulsar
    sources: list[Source]
    groups: list[GroupJob]
    previous: Pulsar | None
    older: OlderToas
    kept: frozenset[str] = frozenset()
    fault: Failure | None = None

    @property
    def name(self) -> str:
        return self.record.name


def asked_flags(groups: Iterable[GroupJob]) -> set[str]:
    """Those that the release file gives any archive, as a par file would select by them."""
    texts = {job.flags(source) for job in groups for source in job.sources}
    return {f"-{name.lower()} {value}" for text in texts for name, value in extra_flags(text)}
