"""Where a job's Level 2 and its working files lie. Nothing here deletes or replaces finished work."""

import os
import re
import shutil
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpcsep.io.atomic import TEMPORARY_SUFFIX
from hpcsep.job import Job
from hpcsep.model.observation import ScanSpan
from hpcsep.model.records import ScanRecord
from hpcsep.model.work import Work
from hpcsep.store.ledger import Ledger, write_ledger
from hpcsep.store.recipe import Recipe, reduction_settings

_LEVEL2_NAME = re.compile(r"scan\d+-([0-9a-f]{12})\.h5")

Listing = dict[str, os.stat_result]  # of Level-2 files, by name


def level2_by_stamp(folder: Path) -> dict[str, Listing]:
    """List the Level-2 files in one observation's folder, grouped by the stamp of the recipe that made them."""
    found: defaultdict[str, Listing] = defaultdict(dict)
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if named := _LEVEL2_NAME.fullmatch(entry.name):
                    found[named[1]][entry.name] = entry.stat()
    except (FileNotFoundError, NotADirectoryError):
        pass
    return dict(found)


@dataclass(frozen=True)
class Store:
    """The paths of one job's Level 2, ledgers and working files within its output `directory`.

    `settings` are those of `reduction_settings`, and `database` is the job's `calibration.database`.
    """

    directory: Path
    settings: dict[str, Any]
    database: Path | None = None
    priors: str = ""  # a stamp of the priors, once they are known

    @classmethod
    def of(cls, job: Job) -> "Store":
        """Return the store of a job. It does not know the gain priors until `with_priors` is called."""
        return cls(job.output.directory, reduction_settings(job), job.calibration.database)

    def with_priors(self, stamp: str) -> "Store":
        """Return a copy for Level 2 that is made under the gain priors with this stamp (see `priors_stamp`)."""
        return replace(self, priors=stamp)

    def recipe(self, work: Work) -> Recipe:
        """Return everything that this job's Level 2 of an observation depends on."""
        return Recipe.of(work, self.settings, self.priors, self.database)

    def stamp(self, work: Work) -> str:
        """Return the digest of the recipe, which ends the names of the observation's Level-2 files."""
        return self.recipe(work).stamp

    def parts_folder(self, work: Work) -> Path:
        """Return the folder of an observation's intermediate files, which go once its scans are finished."""
        return self.directory / "state" / "parts" / work.key

    def part(self, work: Work, scan: ScanSpan, feed: int) -> Path:
        """Return the path of the intermediate file that holds one feed's scan, condensed but not yet separated."""
        return self.parts_folder(work) / f"scan{scan.number:03d}-feed{feed:02d}-{self.recipe(work).input_stamp}.part"

    def solution(self, work: Work) -> Path:
        """Return the path of the file that holds what was fitted over all the scans of an observation."""
        return self.parts_folder(work) / f"solution-{self.stamp(work)}.json"

    def level2_folder(self, work: Work) -> Path:
        """Return the folder of all of an observation's Level 2, whatever recipe made it."""
        return self.directory / "level2" / work.key

    def keys(self) -> set[str]:
        """Return the key of every observation that has Level 2 in the folder, whether it is current or not."""
        return {folder.name for folder in (self.directory / "level2").glob("[0-9]*-*") if any(folder.glob("scan*.h5"))}

    def level2(self, work: Work, scan: ScanSpan) -> Path:
        """Return the path of a scan's Level-2 file under this job's recipe. The file may not exist yet."""
        return self.level2_folder(work) / f"scan{scan.number:03d}-{self.stamp(work)}.h5"

    def level2_bytes(self, work: Work) -> dict[str, int]:
        """Return the size of each existing Level-2 file of this job's recipe, by name."""
        listing = level2_by_stamp(self.level2_folder(work)).get(self.stamp(work), {})
        return {name: status.st_size for name, status in listing.items()}

    def has_several_sets(self, work: Work) -> bool:
        """Say whether the observation has Level 2 from more than one recipe."""
        return len(level2_by_stamp(self.level2_folder(work))) > 1

    def ledger_path(self, work: Work, stamp: str = "") -> Path:
        """Return the path of the observation's ledger for one recipe.

        Without a stamp it is the path of the single ledger that version 1 kept.
        """
        return self.directory / "state" / "ledgers" / f"{work.key}{'-' * bool(stamp)}{stamp}.jsonl"

    def close(self, work: Work, records: list[ScanRecord]) -> None:
        """Mark an observation as finished, by writing the ledger of its scans' `records`."""
        recipe = self.recipe(work)
        listing = level2_by_stamp(self.level2_folder(work)).get(recipe.stamp, {})
        ledger = Ledger.of(recipe.stamp, records, {name: status.st_size for name, status in listing.items()})
        times_ns = {name: status.st_mtime_ns for name, status in listing.items()}
        write_ledger(
            self.ledger_path(work, recipe.stamp), replace(ledger, level2_times_ns=times_ns, recipe=recipe), records
        )


def sweep(directory: Path) -> None:
    """Remove the temporary files that killed runs left behind.

    Call this only for a job that is alone in its folder and has nothing pending.
    """
    shutil.rmtree(directory / "state" / "parts", ignore_errors=True)
    for folder in ("", "level2/*/", "state/ledgers/", "maps/", "maps/*/", "report/"):
        for path in directory.glob(f"{folder}.*.{'[0-9a-f]' * 12}{TEMPORARY_SUFFIX}"):
            path.unlink(missing_ok=True)
