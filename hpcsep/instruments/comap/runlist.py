"""Oslo's runlists: fields, their observations, and those observations' scans."""

import re
from pathlib import Path

from hpcsep.errors import JobError
from hpcsep.instruments.comap.telescope import VANE_BIT

_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|nan)", re.IGNORECASE)
_SHAPES = {
    "the number of fields": "n",
    "a field": "[ntx]+n",
    "an observation": "n[nx]{2}n(t.*)?",
    "a scan": "n[nx]{2}n[nx]*",
}


def _shape(words: list[str]) -> str:
    """A letter for each column: n for a whole number, x for another number and t for text."""
    return "".join("n" if re.fullmatch("[0-9]+", word) else "x" if _NUMBER.fullmatch(word) else "t" for word in words)


def parse_runlist(text: str, path: Path) -> dict[int, list[tuple[float, float]]]:
    """Return the start and end (MJD) of each science scan in a runlist, by obsid.

    `path` names the file in errors. A `JobError` is raised unless every line is one that the list's counts call for.
    """
    rows = [(number, line.partition("#")[0].split()) for number, line in enumerate(text.split("\n"), 1)]
    lines, number = iter([row for row in rows if row[1]]), 1
    scans: dict[int, list[tuple[float, float]]] = {}

    def fault(cause: str, remedy: str = "Check its counts and columns.") -> JobError:
        return JobError(f"{path} is not an Oslo runlist: at line {number}, {cause}. {remedy}")

    def expect(kind: str) -> list[str]:
        nonlocal number
        number, words = next(lines, (number, []))
        if not words:
            raise fault(f"it ends early, where its counts call for {kind}")
        if not re.fullmatch(_SHAPES[kind], _shape(words)) or (kind == "a field" and _shape(words[:4]) == "nxxn"):
            raise fault(f"its counts call for {kind}, but the line is {' '.join(words)[:60]!r}")
        return words

    for _ in range(int(expect("the number of fields")[0])):
        for _ in range(int(expect("a field")[-1])):
            obsid, _start, _end, n_scans, *_ = expect("an observation")
            listed = scans.setdefault(int(obsid), [])
            for _ in range(int(n_scans)):
                _scan_id, start, end, feature, *_ = expect("a scan")
                if not float(start) <= float(end):
                    raise fault("a scan does not end after it starts", "Give its start and then its end, as MJD.")
                listed += [] if int(feature) & VANE_BIT else [(float(start), float(end))]
    if surplus := list(lines):
        number = surplus[0][0]
        raise fault(f"it goes on for {len(surplus)} more lines than its counts call for", "Raise the counts.")
    return scans
