"""The record of one reduction of one observation: a summary on the first line, then each scan's record on its own."""

import json
import zlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from hpcsep.io.atomic import write_text
from hpcsep.model.records import ScanRecord, UnitRecord
from hpcsep.store.migrations import current_record
from hpcsep.store.recipe import Recipe

_FORMAT = ("hpcsep-ledger", 2)
_MOST_NOTES = 24
_DAMAGE = (ValueError, TypeError, KeyError, IndexError, AttributeError)


@dataclass(frozen=True)
class Ledger:
    """The summary of an observation's finished scans."""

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
    level2_times_ns: dict[str, int] = field(default_factory=dict)  # a file with another time is checked first
    recipe: Recipe | None = None  # version 1 has none
    fallbacks: dict[str, int] = field(default_factory=dict)  # how many units subtracted less gain, by reason
    doubts: dict[str, int] = field(default_factory=dict)  # how many may be wrongly separated, by reason
    trust_sums: dict[str, float] = field(default_factory=dict)  # see `_trust_sums`
    seconds_by_feed: dict[str, dict[str, float]] = field(default_factory=dict)  # see `UnitRecord.seconds_by_outcome`

    @classmethod
    def of(cls, stamp: str, records: list[ScanRecord], level2_bytes: dict[str, int]) -> "Ledger":
        """Summarise the scans' `records`. `level2_bytes` gives the size of each of their files, by name."""
        units = [(record, unit) for record in records for unit in record.units]
        notes = [(record.scan, unit.feed, note) for record, unit in units for note in unit.notes]
        lost: Counter[str] = Counter()
        by_feed: dict[str, Counter[str]] = {}
        for record, unit in units:
            by_feed.setdefault(str(unit.feed), Counter()).update(unit.seconds_by_outcome(record.seconds))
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
            fallbacks=dict(Counter(unit.fallback for _, unit in units if unit.fallback)),
            doubts=dict(Counter(unit.doubt for _, unit in units if unit.doubt)),
            seconds_by_feed={feed: dict(seconds) for feed, seconds in by_feed.items()},
            trust_sums=_trust_sums(
                [unit for _, unit in units if any(unit.unseparated_noise_k) and not unit.separation_skipped]
            ),
        )


def _trust_sums(units: list[UnitRecord]) -> dict[str, float]:
    """Return the count of the separated units, and the sums of the figures whose means `status` gives."""
    return {
        "units": len(units),
        "chi2": sum(unit.fit_chi2 for unit in units),
        "plain_chi2": sum(unit.plain_chi2 for unit in units),
        "modes": sum(len(unit.mode_rms) for unit in units),
        "shaped_share": sum(unit.shaped_share for unit in units),
        "noise_over_unseparated": sum(sum(unit.noise_k) / sum(unit.unseparated_noise_k) for unit in units),
    }


def write_ledger(path: Path, ledger: Ledger, records: list[ScanRecord]) -> None:
    """Write the summary and the scans' records as lines of JSON, under one checksum."""
    lines = "".join(json.dumps(record.to_json()) + "\n" for record in records)
    summary = json.dumps(vars(ledger) | {"recipe": ledger.recipe and vars(ledger.recipe)})
    checksum = zlib.crc32(f"{summary}]\n{lines}".encode())
    write_text(path, f'["{_FORMAT[0]}", {_FORMAT[1]}, {checksum}, {summary}]\n{lines}')


def read_ledger(path: Path) -> Ledger | None:
    """Read a ledger's summary. The result is None if the file is missing, or damaged anywhere."""
    try:
        content = path.read_bytes()
        head, _, lines = content.partition(b"\n")
        kind, version, checksum, fields = json.loads(head)
        if version == 1:  # it gives the length of the records where later ones give a checksum
            is_whole = checksum == len(lines) and bool(_records(lines))
        else:
            is_whole = checksum == zlib.crc32(memoryview(content)[head.index(b"{") :])
        recipe = fields.pop("recipe", None)
        ledger = Ledger(**fields, recipe=recipe and Recipe(**recipe))
    except (FileNotFoundError, NotADirectoryError, *_DAMAGE):
        return None
    # The version is not under the checksum, so a ledger of an unknown one is rebuilt; Level 2 itself would be refused.
    return ledger if is_whole and kind == _FORMAT[0] and version in range(1, _FORMAT[1] + 1) else None


def read_records(path: Path) -> list[ScanRecord]:
    """Read the scans' records from a ledger that `read_ledger` has found whole."""
    return _records(path.read_bytes().partition(b"\n")[2])


def _records(lines: bytes) -> list[ScanRecord]:
    return [current_record(ScanRecord.from_json(json.loads(line))) for line in lines.splitlines()]
