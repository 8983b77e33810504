"""Lists of data to leave out: `OBSID[-OBSID] [feeds=4,10] [sidebands=0,1]  # why`, one a line. `*` is any obsid."""

import re
from dataclasses import dataclass
from pathlib import Path

from hpcsep.errors import JobError
from hpcsep.model.observation import POLARISATION_STEP

_LINE = re.compile(r"(?:\*|(\d+)(?:-(\d+))?)((?: (?:feeds?|sidebands?)=\d+(?:,\d+)*)*)", re.ASCII)


@dataclass(frozen=True)
class Exclusion:
    first_obsid: int
    last_obsid: int
    feeds: frozenset[int]  # empty stands for all
    sidebands: frozenset[int]

    def covers(self, obsid: int, feed: int) -> bool:
        return self.first_obsid <= obsid <= self.last_obsid and (
            not self.feeds or bool(self.feeds & {feed, feed % POLARISATION_STEP})
        )


def parse_exclusions(text: str, path: Path) -> list[Exclusion]:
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
                "Write it as OBSID or FIRST-LAST, then optionally feeds=4,10 and sidebands=0,1."
            )
        lists = {"feed": set[int](), "sideband": set[int]()}
        for name, _, values in (word.partition("=") for word in found[3].split()):
            lists[name.removesuffix("s")].update(map(int, values.split(",")))
        exclusions.append(Exclusion(first, last, frozenset(lists["feed"]), frozenset(lists["sideband"])))
    return exclusions
