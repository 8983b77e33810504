"""Plain text that the summaries share."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from hpcsep.model.records import ScanRecord

_MOST_FAULTS = 60


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    """After a blank line, with every column set to the right."""
    cells = [list(headings), *([str(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["", *("  ".join(map(str.rjust, row, widths)) for row in cells)] if len(cells) > 1 else []


def utc_text(mjd: float) -> str:
    return f"{datetime(1858, 11, 17) + timedelta(days=min(max(mjd, 0), 1e6)):%Y-%m-%d %H:%M:%S}"


def ranges(numbers: Iterable[int]) -> str:
    """As in "1-3, 7"."""
    runs: list[list[int]] = []
    for number in sorted(set(numbers)):
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)


def by_sideband(values: Iterable[float], form: str) -> str:
    return " ".join(format(value, form) if value else "-".rjust(len(format(0, form))) for value in values)


def faults(of_file: list[str], records: Iterable[ScanRecord]) -> list[str]:
    """What is wrong, with each fault told once for all the scans of a feed that have it."""
    scans: defaultdict[tuple[int, str], list[int]] = defaultdict(list)
    for record in records:
        for unit in record.units:
            for fault in unit.notes if unit.done else [f"unusable: {unit.failure}"]:
                scans[unit.feed, fault].append(record.scan)
    found = of_file + [f"feed {feed}, scan {ranges(at)}: {fault}" for (feed, fault), at in sorted(scans.items())]
    if not found:
        return ["", "Nothing wrong was found."]
    more = [f"  and {len(found) - _MOST_FAULTS} more; choose a --feed or a --scan"] * (len(found) > _MOST_FAULTS)
    return ["", f"Faults and notes ({len(found)}):", *(f"  {fault}" for fault in found[:_MOST_FAULTS]), *more]
