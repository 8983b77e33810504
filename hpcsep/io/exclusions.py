"""Lists of data to leave out, one a line: `OBSID[-OBSID] [scans=2,3] [feeds=4,10] [sidebands=0,1]  # why`.

`*` is any obsid.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from hpcsep.errors import JobError
from hpcsep.model.observation import POLARISATION_STEP

_LINE = re.compile(r"(?:\*|(\d+)(?:-(\d+))?)((?: (?:scans?|feeds?|sidebands?)=\d+(?:,\d+)*)*)", re.ASCII)


@dataclass(frozen=True)
class Exclusion:
    """One line of an exclusion list. An empty set of feeds, sidebands or scans stands for all of them."""

    first_obsid: int
    last_obsid: int
    feeds: frozenset[int]  # empty stands for all
    sidebands: frozenset[int]
    scans: frozenset[int] = frozenset()

    def covers(self, obsid: int, feed: int, scan: int | None = None) -> bool:
        """Say whether the line names this scan of this feed or, without `scan`, all the feed's scans."""
        if self.scans and scan not in self.scans:
            return False
        return self.first_obsid <= obsid <= self.last_obsid and (
            not self.feeds or bool(self.feeds & {feed, feed % POLARISATION_STEP})
        )


def parse_exclusions(text: str, path: Path) -> list[Exclusion]:
    """Parse the text of an exclusion list. A wrong line raises a `JobError` that names it and `path`."""
    exclusions = []
    for number, line in enumerate(text.split("\n"), 1):
        plain = re.sub(r" ?([-=,]) ?", r"\1", " ".join(line.partition("#")[0].lower().replace("–", "-").split()))
        if not plain:
            continue
        found = _LINE.fullmatch(plain)
        first, last = (int(found[1] or 0), int(found[2] or found[1] or 10**9)) if found else (1, 0)
        if not found or first > last:
            raise JobError(
                f"{path}, line {number}: {line.strip()!r} is not an exclusion. "
                "Write it as OBSID or FIRST-LAST, then optionally scans=2,3, feeds=4,10 and sidebands=0,1."
            )
        lists = {name: set[int]() for name in ("feed", "sideband", "scan")}
        for name, _, values in (word.partition("=") for word in found[3].split()):
            lists[name.removesuffix("s")].update(map(int, values.split(",")))
        exclusions.append(Exclusion(first, last, *map(frozenset, lists.values())))
    return exclusions
