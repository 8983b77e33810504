"""Choosing which of an observation's sets of Level 2 a job uses.

It may be the job's own, or one with more scans or feeds that is as good. Failing those, an outdated set may stand in.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hpcsep.errors import DataError
from hpcsep.model.records import ScanRecord
from hpcsep.model.work import Work
from hpcsep.store.folder import Listing, Store, level2_by_stamp
from hpcsep.store.ledger import Ledger, read_ledger, read_records
from hpcsep.store.migrations import current_record
from hpcsep.store.recipe import Recipe, settings_of_version1

_UNREADABLE = (DataError, KeyError, OSError, ValueError, TypeError)


@dataclass(frozen=True)
class Level2Set:
    """The files that one recipe made of one observation."""

    folder: Path
    stamp: str
    recipe: Recipe
    listing: Listing
    ledger: Ledger | None = None  # None while it is unfinished, or if the ledger is damaged
    ledger_path: Path | None = None

    @property
    def n_bytes(self) -> int:
        """The size of all the set's files together."""
        return sum(status.st_size for status in self.listing.values())

    def records(self) -> list[ScanRecord]:
        """Read the record of every scan, from the ledger or else from the files themselves."""
        if self.ledger_path:
            return read_records(self.ledger_path)
        return [record for record, _ in read_headers(self.folder, self.listing)]

    def lost_files(self) -> dict[str, str]:
        """Say what has become of each file that the ledger lists but that is missing or resized, by name."""
        expected = self.ledger.level2_bytes if self.ledger else {}
        return {
            name: f"{self.folder / name} " + ("has changed its size." if name in self.listing else "is missing.")
            for name, n_bytes in expected.items()
            if name not in self.listing or self.listing[name].st_size != n_bytes
        }


def read_headers(folder: Path, names: Mapping[str, Any]) -> Iterator[tuple[ScanRecord, dict[str, Any]]]:
    """Yield the record and the provenance of each named Level-2 file in `folder` that can be read."""
    from hpcsep.io.level2 import open_scan

    for name in sorted(names):
        with suppress(*_UNREADABLE), open_scan(folder / name) as file:
            header = current_record(file.record), file.provenance
            yield header


def _load_set(store: Store, work: Work, stamp: str, listing: Listing) -> Level2Set | None:
    folder, wanted = store.level2_folder(work), store.recipe(work)
    ledgers = ((read_ledger(path), path) for path in (store.ledger_path(work, stamp), store.ledger_path(work)))
    ledger, path = next(((each, path) for each, path in ledgers if each and each.stamp == stamp), (None, None))
    if ledger and not ledger.recipe and ledger.level2_bytes != {name: each.st_size for name, each in listing.items()}:
        ledger, path = None, None  # version 1 has no checksum, so where it disagrees with the files it may be at fault
    found = Level2Set(folder, stamp, wanted, listing, ledger, path)
    if stamp == wanted.stamp:
        return found
    if ledger and ledger.recipe:
        return replace(found, recipe=ledger.recipe)
    for _, provenance in read_headers(folder, listing):
        if "recipe" in provenance:
            return replace(found, recipe=Recipe(**provenance["recipe"]))
        records = found.records()
        selection = sorted({unit.feed for each in records for unit in each.units}), [each.scan for each in records]
        return replace(
            found, recipe=Recipe(settings_of_version1(provenance["settings"]), [], provenance["priors"], *selection, {})
        )
    return None


def level2_sets(store: Store, work: Work) -> list[Level2Set]:
    """Return every set of Level 2 that the observation has, the job's own first and then the newest.

    The job's own set is always there, but may hold no file.
    """
    listings, own = level2_by_stamp(store.level2_folder(work)), store.stamp(work)
    stamps = sorted(listings.keys() - {own}, key=lambda stamp: -max(s.st_mtime_ns for s in listings[stamp].values()))
    return list(filter(None, (_load_set(store, work, stamp, listings.get(stamp, {})) for stamp in (own, *stamps))))


@dataclass(frozen=True)
class Reduction:
    """The Level 2 that a job uses of one observation."""

    work: Work
    files: Level2Set
    shortfalls: list[str] = field(default_factory=list)  # how it differs from what the job would make now
    damaged: dict[str, str] = field(default_factory=dict)  # why files are unusable, by name

    @property
    def is_whole_set(self) -> bool:
        """Whether the job takes the set just as its ledger describes it."""
        recipe, work = self.files.recipe, self.work
        return not self.damaged and recipe.feeds == work.feeds and len(recipe.scans) == len(work.scans)

    def records(self) -> Iterator[ScanRecord]:
        """Yield the records of the selected, undamaged scans, with only the selected feeds in each."""
        scans, excluded = {scan.number for scan in self.work.scans}, self.work.excluded_sidebands
        for record in self.files.records():
            if record.scan in scans and Path(record.level2).name not in self.damaged:
                units = [unit for unit in record.units if unit.feed in self.work.feeds]
                if excluded and self.shortfalls:
                    units = [replace(unit, excluded_sidebands=excluded.get(unit.feed, [])) for unit in units]
                yield replace(record, units=units)

    def summary(self) -> Ledger:
        """Return a ledger that summarises only the selected scans and feeds."""
        if self.files.ledger and self.is_whole_set and not self.shortfalls:
            return self.files.ledger
        records = list(self.records())
        names = {Path(record.level2).name for record in records}
        sizes = {name: status.st_size for name, status in self.files.listing.items() if name in names}
        return Ledger.of(self.files.stamp, records, sizes)


def choose_reduction(store: Store, work: Work, mixes_feeds: bool, damaged: Mapping[str, str]) -> Reduction:
    """Choose the best Level 2 that exists for an observation.

    Level 2 that falls short of the job's recipe is used if the raw file is gone. It is also used if an earlier release
    made it, until `reduce` has made it anew.

    Parameters
    ----------
    store, work
        The job's output folder, and the scans and feeds that it takes of the observation.
    mixes_feeds
        Whether a filter works across the feeds, so that a set with other feeds would hold other numbers.
    damaged
        The reason why each damaged file is unusable, by its path in the output folder.

    Returns
    -------
    Reduction
        The chosen set, which holds no file if nothing usable has been reduced yet.
    """
    wanted, choices = store.recipe(work), []
    for files in level2_sets(store, work):
        if files.recipe.other_settings(wanted):
            continue
        shortfalls = files.recipe.shortfalls(wanted, mixes_feeds)
        is_older = files.recipe.settings["revision"] < wanted.settings["revision"]
        if work.is_archived or not shortfalls or (is_older and files.recipe.priors == wanted.priors):
            paths = {name: f"level2/{work.key}/{name}" for name in files.listing}
            faults = files.lost_files() | {name: damaged[path] for name, path in paths.items() if path in damaged}
            scans = {scan.number for scan in work.scans}
            faults = {name: why for name, why in faults.items() if scan_number(name) in scans}
            choices.append(Reduction(work, files, shortfalls, faults))
            if files.ledger and not shortfalls and not faults:
                return choices[-1]

    def merit(choice: Reduction) -> tuple[int, int]:
        ledger = choice.summary()
        return ledger.n_done + len(ledger.failures) * (not choice.shortfalls), -len(choice.shortfalls)

    return max(choices, key=merit)


def scan_number(level2_name: str) -> int:
    """Return the scan's number from the name of a Level-2 file."""
    return int(level2_name.removeprefix("scan").partition("-")[0])
