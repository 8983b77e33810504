"""Every file and unit that lost something: all of them in a CSV file, and the costliest for the page."""

import csv
from pathlib import Path
from typing import NamedTuple, TextIO

from hpcsep.report.ranking import Largest

MOST_FILES, MOST_UNITS = 500, 1000


class Loss(NamedTuple):
    """One row of losses.csv. The scan and the feed are None for the loss of a whole file."""

    kind: str
    file: str
    obsid: int | None
    scan: int | None
    feed: int | None
    feed_seconds: float | None  # None where that is not known
    reason: str

    @property
    def name(self) -> str:
        """The file's name, without its folder."""
        return Path(self.file).name

    @property
    def short_reason(self) -> str:
        """The reason, with the file's name in place of its path."""
        return self.reason.replace(self.file, self.name)


class LossList:
    """Writes every loss to a CSV stream, and keeps the costliest files, units and omissions for the page."""

    def __init__(self, stream: TextIO) -> None:
        self._csv = csv.writer(stream)
        self._csv.writerow(Loss._fields)
        self.files: Largest[Loss] = Largest(MOST_FILES)
        self.units: Largest[Loss] = Largest(MOST_UNITS)
        self.left_out: Largest[Loss] = Largest(MOST_FILES // 2)

    def add(self, ranking: Largest[Loss], loss: Loss) -> None:
        """Write a loss, and offer it to one of this list's rankings. A loss of unknown length ranks first."""
        seconds = loss.feed_seconds
        self._csv.writerow(loss._replace(feed_seconds=seconds and round(seconds, 3)))
        ranking.offer(float("inf") if seconds is None else seconds, lambda: loss)
