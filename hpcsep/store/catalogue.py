"""The metadata of every input file, read in parallel and kept until the file changes."""

from dataclasses import dataclass
from pathlib import Path

from hpcsep.errors import DataError, TransientError
from hpcsep.instruments import UnknownFormat, instrument_of, known_instruments
from hpcsep.io.atomic import read_json, write_json
from hpcsep.io.stamps import identity
from hpcsep.model.observation import Observation
from hpcsep.model.provenance import digest
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.queue import deal
from hpcsep.parallel.team import Team
from hpcsep.store.migrations import current_observation

_FORMAT = ("hpcsep-catalogue", 2)


@dataclass(frozen=True)
class Entry:
    """One input file: its observation, or why it has none."""

    path: str
    identity: list[int]  # size and modification time
    observation: Observation | None = None
    failure: str = ""
    transient: bool = False  # the failure may pass, so the next run looks again
    further: tuple[Observation, ...] = ()  # of a file that holds several sources or set-ups

    @property
    def obsid(self) -> int | None:
        named = (each.obsid_in_name(Path(self.path).name) for each in known_instruments())
        return self.observation.obsid if self.observation else next(filter(None, named), None)

    @property
    def observations(self) -> list[Observation]:
        return [self.observation, *self.further] if self.observation else []


def describe(path: Path) -> Entry:
    """Read a file's metadata. Its faults go into the entry."""
    found = identity(path)
    try:
        with instrument_of(path).open(path) as file:
            first, *further = file.observations()
        return Entry(str(path), found, first, further=tuple(further))
    except DataError as error:
        return Entry(str(path), found, failure=str(error), transient=isinstance(error, TransientError | UnknownFormat))


class Catalogue:
    def __init__(self, output_directory: Path) -> None:
        self._folder = output_directory / "state" / "catalogue"

    def _file(self, path: Path) -> Path:
        return self._folder / f"{digest(str(path), 20)}.json"

    def _load(self, file: Path) -> Entry | None:
        if (fields := read_json(file, *_FORMAT)) is None:
            return None
        stored = [fields.pop("observation"), *fields.pop("further", ())]
        first, *further = (each and current_observation(Observation.from_json(each)) for each in stored)
        return Entry(**fields, observation=first, further=tuple(further))

    def _describe(self, path: Path, save: bool) -> Entry:
        entry = describe(path)
        if save:
            fields = vars(entry) | {"observation": entry.observation and entry.observation.to_json()}
            fields["further"] = [each.to_json() for each in entry.further]
            write_json(self._file(path), *_FORMAT, fields)
        return entry

    def entries(
        self, paths: list[Path], team: Team, progress: Progress, *, save: bool, retry_failed: bool
    ) -> list[Entry]:
        """Collective: rank 0's `paths` count, and rank 0 gets the entries. Without `save` nothing is written."""
        found: dict[Path, Entry] = {}
        for path in paths:
            entry = self._load(self._file(path))
            again = entry and entry.failure and save and (entry.transient or retry_failed)
            if entry and entry.identity == identity(path) and not again:
                found[path] = entry
        missing = [path for path in paths if path not in found]
        if team.broadcast(bool(missing)):
            with progress.counting("Reading the files' metadata", len(missing)) as advance:

                def keep(path: Path, entry: Entry) -> None:
                    found[path] = entry
                    advance(1)

                deal(team, missing, lambda path: self._describe(path, save), keep)
        return [found[path] for path in paths]

    def remembered(self) -> list[Entry]:
        """Every file that was ever catalogued here, for mapping once Level 1 has gone back to the archive."""
        entries = filter(None, map(self._load, self._folder.glob("*.json")))
        return sorted(entries, key=lambda entry: entry.path)
