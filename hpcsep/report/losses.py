"""Every file and unit that lost something: all of them in a CSV file, and the costliest for the page."""

import csv
from pathlib import Path
from typing import NamedTuple, TextIO

from hpcsep.report.ranking import Largest

MOST_FILES, MOST_UNITS = 500, 1000


class Loss(NamedTuple):
    kind: str
    file: str
    obsid: int | None
    scan: int | None
    feed: int | None
    feed_seconds: float | None  # None where that is not known
    reason: str

    @property
    def name(self) -> str:
        return Path(self.file).name

    @property
    def short_reason(self) -> str:
        return self.reason.replace(self.file, self.name)


class LossList:
    def __init__(self, stream: TextIO) -> None:
        self._csv = csv.writer(stream)
        self._csv.writerow(Loss._fields)
        self.files: Largest[Loss] = Largest(MOST_FILES)
        self.units: Largest[Loss] = Largest(MOST_UNITS)
        self.left_out: Largest[Loss] = Largest(MOST_FILES // 2)

    def add(self, ranking: Largest[Loss], loss: Loss) -> None:
        seconds = loss.feed_seconds
        self._csv.writerow(loss._replace(feed_seconds=seconds and round(seconds, 3)))
        ranking.offer(float("inf") if seconds is None else seconds, lambda: loss)
