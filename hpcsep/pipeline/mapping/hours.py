"""Where the observing time went, in feed-hours."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

USED = "used"
OUTLIERS = "outliers"


class Hours:
    """An account in which every second of every unit is entered once: as used, or under the first cause of its loss."""

    def __init__(self) -> None:
        self._seconds: defaultdict[str, Counter[int]] = defaultdict(Counter)

    def add(self, cause: str, feed: int, seconds: float) -> None:
        """Enter `seconds` of one feed under `cause`."""
        if seconds > 1e-9:
            self._seconds[cause][int(feed)] += float(seconds)  # type: ignore[assignment]

    def add_many(self, cause: str, feeds: np.ndarray, seconds: np.ndarray) -> None:
        """Enter under `cause` the `seconds` of many units, each of which belongs to the matching entry of `feeds`."""
        for feed, total in enumerate(np.bincount(feeds, seconds)):
            self.add(cause, feed, total)

    def move(self, cause: str, new_cause: str, feed: int, seconds: float) -> None:
        """Enter under `new_cause` time that was entered under `cause`."""
        seconds = min(seconds, self._seconds[cause][feed])
        self._seconds[cause][feed] -= seconds  # type: ignore[assignment]
        self.add(new_cause, feed, seconds)

    def merge(self, other: "Hours") -> None:
        """Add all the entries of another account to this one."""
        for cause, by_feed in other._seconds.items():
            self._seconds[cause].update(by_feed)

    def of(self, cause: str) -> float:
        """Return the feed-hours that are entered under `cause`."""
        return sum(self._seconds.get(cause, {}).values()) / 3600

    @property
    def losses(self) -> list[str]:
        """The causes, the costliest first."""
        return sorted(set(self._seconds) - {USED}, key=lambda cause: (-round(self.of(cause), 9), cause))

    def in_words(self) -> str:
        """List the losses on one line, the costliest first."""
        return "; ".join(f"{cause}: {self.of(cause):.3g} h" for cause in self.losses)

    def to_json(self) -> dict[str, Any]:
        """Return the summary's entry `hours`: the total, and the hours used and lost to each cause, also by feed."""
        lost = {cause: self._account(cause) for cause in self.losses}
        return {"total": sum(map(self.of, self._seconds)), "used": self._account(USED), "lost": lost}

    def _account(self, cause: str) -> dict[str, Any]:
        by_feed = sorted(self._seconds.get(cause, {}).items())
        return {"hours": self.of(cause), "by_feed": {str(feed): seconds / 3600 for feed, seconds in by_feed}}
