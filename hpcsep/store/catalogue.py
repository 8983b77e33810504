"""The metadata of every input file, read in parallel and remembered after the file has changed or gone."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from hpcsep.errors import DataError, TransientError
from hpcsep.instruments import UnknownFormat, instrument_of, known_instruments
from hpcsep.io.atomic import read_json, write_json
from hpcsep.io.stamps import WHOLLY_READ_BYTES, fingerprint, identity
from hpcsep.model.observation import Observation
from hpcsep.model.provenance import digest
from hpcsep.model.work import Work, observation_key
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.queue import deal
from hpcsep.parallel.team import Team
from hpcsep.store.folder import level2_by_stamp
from hpcsep.store.migrations import current_observation
from hpcsep.store.reductions import read_headers

_FORMAT = ("hpcsep-catalogue", 2)


@dataclass(frozen=True)
class Entry:
    """What the catalogue knows of one input file: its observations, or why it could not be read."""

    path: str
    identity: list[int]  # size and modification time; while they stay the same, the file is not looked at again
    observation: Observation | None = None
    failure: str = ""
    transient: bool = False  # the failure may pass, so the next run looks again
    further: tuple[Observation, ...] = ()  # the other observations, if the file holds several sources or set-ups
    fingerprint: str = ""  # a checksum of the content and the metadata
    first_name: str = ""  # if the same content was first catalogued under another name
    is_archived: bool = False  # the file is no longer among the inputs

    @property
    def obsid(self) -> int | None:
        """The observation's number. For an unreadable file it comes from the file's name, if that holds one."""
        named = (each.obsid_in_name(Path(self.path).name) for each in known_instruments())
        return self.observation.obsid if self.observation else next(filter(None, named), None)

    @property
    def observations(self) -> list[Observation]:
        """All the observations in the file. An unreadable file has none."""
        return [self.observation, *self.further] if self.observation else []

    @property
    def keys(self) -> set[str]:
        """The names under which the products of the file's observations are stored."""
        return {observation_key(self.first_name or Path(self.path).name, each) for each in self.observations}

    def work(self, observation: Observation) -> Work:
        """Return the work of reducing every scan and feed of one of the file's observations."""
        origin = self.fingerprint, self.first_name, self.is_archived
        return Work(self.path, self.identity, observation, observation.scans, observation.feeds, {}, *origin)

    @classmethod
    def of(cls, work: Work) -> "Entry":
        """Return an entry for the file and the observation that `work` comes from."""
        return cls(work.path, work.identity, work.observation, fingerprint=work.fingerprint, first_name=work.first_name)

    def to_json(self) -> dict[str, Any]:
        """Return the entry as a dict that JSON can hold."""
        observations = [each and each.to_json() for each in (self.observation, *self.further)]
        return vars(self) | {"observation": observations[0], "further": observations[1:]}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Entry":
        """Rebuild an entry from the dict of `to_json`, in this release's form or an earlier one."""
        stored = [fields["observation"], *fields.get("further", ())]
        first, *further = (each and current_observation(Observation.from_json(each)) for each in stored)
        nested: dict[str, Any] = {"observation": first, "further": tuple(further)}
        return cls(**fields | nested)


def describe(path: Path) -> Entry:
    """Read the metadata of a raw file. If it cannot be read, the entry gives the reason and nothing is raised."""
    found = identity(path)
    try:
        with instrument_of(path).open(path) as file:
            first, *further = file.observations()
        # What the metadata say counts too, since the samples of a large file would miss a mended thermometer.
        metadata = [
            (each.mjd_start, each.source, [vars(span) for span in (*each.scans, *each.vanes)])
            for each in (first, *further)
        ]
        return Entry(
            str(path), found, first, further=tuple(further), fingerprint=digest([fingerprint(path), metadata], 16)
        )
    except DataError as error:
        return Entry(str(path), found, failure=str(error), transient=isinstance(error, TransientError | UnknownFormat))
    except OSError as error:
        failure = f"{path} cannot be read: {error.strerror}. Check its path and permissions."
        return Entry(str(path), found, failure=failure, transient=True)


class Catalogue:
    """The metadata of all the input files, cached in `state/catalogue/` of an output folder."""

    def __init__(self, output_directory: Path) -> None:
        self._directory, self._folder = output_directory, output_directory / "state" / "catalogue"

    def _file(self, path: Path | str, failed: bool = False) -> Path:
        """A failure is kept apart, so that a file that has gone offline does not erase what is known of it."""
        return self._folder / f"{digest(str(path), 20)}{'-failed' * failed}.json"

    def _load(self, file: Path) -> Entry | None:
        try:
            fields = read_json(file, *_FORMAT)
            return Entry.from_json(fields) if fields else None
        except (KeyError, TypeError, AttributeError):  # version 1 has no checksum to show its damage
            return None

    def _cached(self, path: Path, retry_failed: bool, save: bool) -> Entry | None:
        for entry in filter(None, (self._load(self._file(path, failed)) for failed in (False, True))):
            again = entry.failure and save and (entry.transient or retry_failed)
            if entry.identity == identity(path) and (entry.fingerprint or entry.failure) and not again:
                return entry
        return None

    def entries(
        self, paths: list[Path], team: Team, progress: Progress, *, save: bool, retry_failed: bool
    ) -> list[Entry]:
        """Return the entry of each path, reading in parallel the files that are new or have changed.

        All ranks must call this together.

        Parameters
        ----------
        paths
            The raw files, on rank 0. The other ranks pass an empty list.
        save
            Whether to store what is read. Without it nothing is written, and files that failed before are not tried
            again.
        retry_failed
            Whether to try again every file that failed before, and not only those whose failure may pass.
        """
        found = {path: entry for path in paths if (entry := self._cached(path, retry_failed, save))}
        missing = [path for path in paths if path not in found]
        if not team.broadcast(bool(missing)):
            return [found[path] for path in paths]
        known = {entry.fingerprint: entry for entry in self.remembered if entry.fingerprint} if missing else {}
        touched = []
        with progress.counting("Reading the files' metadata", len(missing)) as advance:

            def keep(path: Path, entry: Entry) -> None:
                if twin := known.get(entry.fingerprint):
                    name = twin.first_name or Path(twin.path).name
                    entry = replace(entry, first_name=name * (name != path.name))
                    touched.extend([path] * (twin.path == entry.path and entry.identity[0] > WHOLLY_READ_BYTES))
                found[path] = entry
                if save:
                    write_json(self._file(path, bool(entry.failure)), *_FORMAT, entry.to_json())
                advance(1)

            deal(team, missing, describe, keep)
        if touched:
            progress.warn(
                f"{len(touched)} files, such as {touched[0]}, have a new modification time. Their metadata and a "
                "sample of their data are unchanged, so their Level 2 stands. If you changed a few values in place, "
                "remove the observation's folder in level2/ to have it reduced again."
            )
        return [found[path] for path in paths]

    @cached_property
    def remembered(self) -> list[Entry]:
        """Every file that was ever read here, the newest first. Level 2 supplies an entry that is lost or damaged."""
        files = sorted(self._folder.glob("*.json"), key=lambda file: [-number for number in identity(file)[1:]])
        entries = [entry for entry in map(self._load, files) if entry and entry.observation]
        keys = {key for entry in entries for key in entry.keys}
        for folder in sorted((self._directory / "level2").glob("*")):
            names = {} if folder.name in keys else {n: 0 for each in level2_by_stamp(folder).values() for n in each}
            origins = (made_with["level1"] for _, made_with in read_headers(folder, names) if "level1" in made_with)
            entries += [Entry.from_json(origin)] if (origin := next(origins, None)) else []
        return entries

    def archived(self, present: list[Entry]) -> list[Entry]:
        """Return the remembered files that hold an observation which none of the `present` files holds."""
        keys, gone = {key for entry in present for key in entry.keys}, []
        for entry in self.remembered:
            if not entry.keys <= keys:
                keys |= entry.keys
                gone.append(replace(entry, is_archived=True))
        return sorted(gone, key=lambda entry: entry.path)
