"""Plain text that the summaries share."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from hpcsep.model.formatting import aligned, ranges
from hpcsep.model.records import ScanRecord, UnitRecord
from hpcsep.report.worst import unit_figures, usual_limits

_MOST_FAULTS = 60
_EXCESSES = {
    "Tsys": "Tsys reaches {:.3g} K, above the usual limit of {:g} K",
    "weather": "the weather varies by {:.2g} K rms, above the usual limit of {:g} K",
    "fit": "the fit has a chi-square of {:.2g}, above the usual limit of {:g}",
    "noise": "the white noise is {:.2g} times the radiometer equation's, above the usual limit of {:g}",
}


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    """The lines of a table after a blank one, or none if it has no rows."""
    lines = aligned([headings, *rows])
    return ["", *lines] if len(lines) > 1 else []


def by_sideband(values: Iterable[float], form: str) -> str:
    """Each sideband's value in the format `form`, with a dash for the 0 of a lost sideband."""
    return " ".join(format(value, form) if value else "-".rjust(len(format(0, form))) for value in values)


def unit_faults(record: ScanRecord, unit: UnitRecord) -> list[str]:
    """All that is wrong with one unit of a scan, in words. That includes whatever the report would rank it by."""
    if not unit.done:
        return [f"unusable: {unit.failure}"]
    figures, limits = unit_figures(unit), usual_limits(record)
    found = [
        text.format(figures[name], limits[name]) for name, text in _EXCESSES.items() if figures[name] > limits[name]
    ]
    found += [f"the gain fit did not converge ({unit.stop_reason})"] * (not unit.converged)
    found += [f"less than the fitted gain was subtracted: {unit.fallback}"] * bool(unit.fallback)
    found += [f"the separation may be wrong: {unit.doubt}"] * bool(unit.doubt)
    return found + unit.notes


def faults(of_file: list[str], records: Iterable[ScanRecord]) -> list[str]:
    """Lines on the faults `of_file` and those in the records. A feed's fault is told once for all its scans."""
    scans: defaultdict[tuple[bool, int, str], list[int]] = defaultdict(list)
    for record in records:
        for unit in record.units:
            for fault in unit_faults(record, unit):
                scans[unit.done, unit.feed, fault].append(record.scan)
    found = of_file + [f"feed {feed}, scan {ranges(at)}: {fault}" for (_, feed, fault), at in sorted(scans.items())]
    if not found:
        return ["", "Nothing wrong was found."]
    more = [f"  and {len(found) - _MOST_FAULTS} more; choose a --feed or a --scan"] * (len(found) > _MOST_FAULTS)
    return ["", f"Faults and notes ({len(found)}):", *(f"  {fault}" for fault in found[:_MOST_FAULTS]), *more]
