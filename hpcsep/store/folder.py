"""Where a job's products lie. A name holds a digest of all that the content depends on: nothing stale is found."""

import json
import os
import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hpcsep.io.atomic import check_version, write_text
from hpcsep.io.stamps import content_stamp, identity
from hpcsep.job import Job
from hpcsep.model.observation import ScanSpan
from hpcsep.model.provenance import digest
from hpcsep.model.records import ScanRecord
from hpcsep.model.work import Work

# The tables that Level 2 depends on. Only the keys that differ from their defaults enter the digest, so a key that a
# later release adds outdates nothing. Raise the revision when a correction changes the numbers.
REDUCTION_TABLES = ("instrument", "calibration", "flagging", "separation", "bands", "pca", "injection")
_REVISION = 1
_LEDGER = ("hpcsep-ledger", 2)
_MOST_NOTES = 24


def reduction_settings(job: Job) -> dict[str, Any]:
    settings: dict[str, Any] = {"science": job.science, "revision": _REVISION}
    for name in REDUCTION_TABLES:
        for key, value in getattr(job, name).model_dump(exclude_defaults=True).items():
            settings[f"{name}.{key}"] = _file_stamp(value) if isinstance(value, Path) else value
    if job.injection.file:
        settings["injection.file"] = content_stamp(job.injection.file, "injection.file")
    for frozen in ("separation.prior_scans", "separation.prior"):  # the priors have a stamp of their own
        settings.pop(frozen, None)
    return json.loads(json.dumps(settings, default=str))


def _file_stamp(path: Path) -> list[Any]:
    return [path.name] if path.is_dir() else [path.name, *identity(path)]


@dataclass(frozen=True)
class Ledger:
    """The summary of a finished observation. Its file goes on with the full record of each scan."""

    stamp: str
    level2_bytes: dict[str, int]  # by file name
    n_done: int
    failures: list[tuple[int, int, str]]  # scan, feed, reason
    notes: list[tuple[int, int, str]]  # the first few partial losses, likewise
    n_notes: int
    lost_feed_seconds: dict[str, float]  # by cause, failures included
    n_unconverged: int
    transient: bool  # a failure may pass, so the next run tries again
    unseparated: dict[str, int] = field(default_factory=dict)  # how many units skipped the gain's fit, by reason

    @classmethod
    def of(cls, stamp: str, records: list[ScanRecord], level2_bytes: dict[str, int]) -> "Ledger":
        units = [(record, unit) for record in records for unit in record.units]
        notes = [(record.scan, unit.feed, note) for record, unit in units for note in unit.notes]
        lost: Counter[str] = Counter()
        for record, unit in units:
            shares = unit.lost_share if unit.done else {unit.cause: 1.0}
            lost.update({cause: share * record.seconds for cause, share in shares.items()})
        return cls(
            stamp=stamp,
            level2_bytes=level2_bytes,
            n_done=sum(unit.done for _, unit in units),
            failures=[(record.scan, unit.feed, unit.failure) for record, unit in units if not unit.done],
            notes=notes[:_MOST_NOTES],
            n_notes=len(notes),
            lost_feed_seconds=dict(lost),
            n_unconverged=sum(not unit.converged for _, unit in units),
            transient=any(unit.cause == "unavailable file" for _, unit in units),
            unseparated=dict(Counter(unit.separation_skipped for _, unit in units if unit.separation_skipped)),
        )


@dataclass(frozen=True)
class Store:
    directory: Path
    settings: str
    database: Path | None = None
    priors: str = ""  # a stamp of the priors, once they are known

    @classmethod
    def of(cls, job: Job) -> "Store":
        return cls(job.output.directory, digest(reduction_settings(job)), job.calibration.database)

    def with_priors(self, stamp: str) -> "Store":
        return replace(self, priors=stamp)

    def _input_stamp(self, work: Work) -> str:
        calibration = self.database and identity(self.database / f"{work.observation.obsid:07d}.h5")  # in a folder
        return digest([self.settings, work.identity, calibration, sorted(work.excluded_sidebands.items())])

    def stamp(self, work: Work) -> str:
        # Self-calibration pools the scans and PCA the feeds, so each scan depends on the whole selection.
        return digest([self._input_stamp(work), self.priors, work.feeds, [scan.number for scan in work.scans]])

    def parts_folder(self, work: Work) -> Path:
        return self.directory / "state" / "parts" / work.key

    def part(self, work: Work, scan: ScanSpan, feed: int) -> Path:
        return self.parts_folder(work) / f"scan{scan.number:03d}-feed{feed:02d}-{self._input_stamp(work)}.part"

    def solution(self, work: Work) -> Path:
        return self.parts_folder(work) / f"solution-{self.stamp(work)}.json"

    def level2_folder(self, work: Work) -> Path:
        return self.directory / "level2" / work.key

    def obsids(self) -> set[int]:
        """Of all the Level 2 in the folder, current or not."""
        prefixes = (folder.name.partition("-")[0] for folder in (self.directory / "level2").glob("*"))
        return {int(prefix) for prefix in prefixes if prefix.isdecimal()}

    def level2(self, work: Work, scan: ScanSpan) -> Path:
        return self.level2_folder(work) / f"scan{scan.number:03d}-{self.stamp(work)}.h5"

    def level2_bytes(self, work: Work) -> dict[str, int]:
        """The size of each current Level-2 file that exists, by name."""
        ending = f"-{self.stamp(work)}.h5"
        try:
            with os.scandir(self.level2_folder(work)) as found:
                return {entry.name: entry.stat().st_size for entry in found if entry.name.endswith(ending)}
        except (FileNotFoundError, NotADirectoryError):
            return {}

    def _ledger(self, work: Work) -> Path:
        return self.directory / "state" / "ledgers" / f"{work.key}.jsonl"

    def ledger(self, work: Work) -> Ledger | None:
        """The observation's summary, if it is finished, current, and all of its Level 2 is there."""
        try:
            with self._ledger(work).open("rb") as stream:
                kind, version, n_bytes, fields = json.loads(stream.readline())
                whole = os.fstat(stream.fileno()).st_size == stream.tell() + n_bytes
        except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            return None
        check_version(self._ledger(work), kind, version, _LEDGER[1])
        ledger = Ledger(**fields)
        current = whole and ledger.stamp == self.stamp(work) and ledger.level2_bytes == self.level2_bytes(work)
        return ledger if current else None

    def records(self, work: Work) -> Iterator[ScanRecord]:
        """The records of a finished observation."""
        with self._ledger(work).open("rb") as stream:
            stream.readline()
            yield from (ScanRecord.from_json(json.loads(line)) for line in stream)

    def close(self, work: Work, records: list[ScanRecord]) -> None:
        """Record an observation as finished, and remove its working files and the products that it supersedes."""
        ledger = Ledger.of(self.stamp(work), records, self.level2_bytes(work))
        lines = "".join(json.dumps(record.to_json()) + "\n" for record in records)
        write_text(self._ledger(work), json.dumps([*_LEDGER, len(lines), vars(ledger)]) + "\n" + lines)
        # A reduction that gave nothing, as with a wrong setting, supersedes nothing.
        for path in self.level2_folder(work).glob("scan*.h5") if ledger.n_done else ():
            if path.name not in ledger.level2_bytes:
                path.unlink(missing_ok=True)

    def reopen(self, work: Work, ledger: Ledger) -> None:
        """Forget the scans that have a failed unit, so that they are tried again."""
        failed = {scan for scan, _, _ in ledger.failures}
        self._ledger(work).unlink(missing_ok=True)
        shutil.rmtree(self.parts_folder(work), ignore_errors=True)
        for scan in work.scans:
            if scan.number in failed:
                self.level2(work, scan).unlink(missing_ok=True)
