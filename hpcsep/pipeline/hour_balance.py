"""The feed-hours that came in, each entered once: as used, or under the first cause that lost it.

The terminal, `status` and the report all take their share of hours from `hour_balance`.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from hpcsep.model.flags import ChannelFlag, cause_name
from hpcsep.model.formatting import number, percent
from hpcsep.model.records import UnitRecord
from hpcsep.pipeline.season import Season
from hpcsep.pipeline.selection import UNREADABLE, Work
from hpcsep.store.ledger import Ledger

STEPS = ("Rejected files", "Not reduced yet", "Failed units", "Flagged", "Map stage")
REJECTED, PENDING, FAILED, FLAGGED, MAPPING = STEPS
_OFF_GRID = "off the grid"
# The map stage counts these too, but the reduction's records know their causes.
_COUNTED_IN_REDUCTION = ("failed", "flagged")
_MASKED_CHANNELS = frozenset((FLAGGED, cause_name(flag)) for flag in ChannelFlag)


@dataclass(frozen=True)
class HourRow:
    """The hours that went one way, by feed. `step` is one of `STEPS` for a loss, and is otherwise empty."""

    step: str
    cause: str
    by_feed: dict[int, float]

    @property
    def hours(self) -> float:
        """The sum over the feeds."""
        return sum(self.by_feed.values())


@dataclass(frozen=True)
class Balance:
    """`used` and `lost` add up to `came_in`, feed by feed. Until there are maps, `used` holds the usable hours."""

    came_in: HourRow
    used: HourRow
    lost: list[HourRow]

    @property
    def feeds(self) -> list[int]:
        """The feeds that have any hours, in order."""
        return sorted(self.came_in.by_feed)

    def to_json(self) -> dict[str, Any]:
        """The totals in feed-hours, as the `hours` of `status`."""
        came_in = self.came_in.hours
        return {
            "came_in": came_in,
            "estimated": sum(row.hours for row in self.lost if (row.step, row.cause) == (REJECTED, UNREADABLE)),
            "used": self.used.hours,
            "share": self.used.hours / came_in if came_in else 0.0,
            "is_mapped": self.used.cause == "Used",
        }


def hours_in_words(hours: dict[str, Any]) -> str:
    """The share of the hours that was used, from `Balance.to_json`."""
    words = f"{number(hours['used'])} of {number(hours['came_in'])} feed-hours ({percent(hours['share'])})"
    words += " are in the map" if hours["is_mapped"] else " are usable"
    return words + f"; unreadable files are taken to hold {number(hours['estimated'])}" * bool(hours["estimated"])


class HourBook:
    """Adds up hours by feed and cause. Its methods take seconds."""

    def __init__(self) -> None:
        self._came_in: defaultdict[int, float] = defaultdict(float)
        self._usable: defaultdict[int, float] = defaultdict(float)
        self._lost: defaultdict[tuple[str, str], defaultdict[int, float]] = defaultdict(lambda: defaultdict(float))

    def expect(self, feed: int, seconds: float) -> None:
        """Enter time that came in."""
        self._came_in[feed] += seconds / 3600

    def lose(self, step: str, cause: str, feed: int, seconds: float) -> None:
        """Enter time that one of `STEPS` lost."""
        self._lost[step, cause][feed] += seconds / 3600

    def add_unit(self, unit: UnitRecord, seconds: float) -> None:
        """Enter what became of one unit of this length."""
        self.add_outcomes(unit.feed, unit.seconds_by_outcome(seconds))

    def add_outcomes(self, feed: int, seconds: dict[str, float]) -> None:
        """Enter what became of a feed's reduced time, in the terms of `UnitRecord.seconds_by_outcome`."""
        for outcome, length in seconds.items():
            kind, _, cause = outcome.partition(": ")
            if kind == "usable":
                self._usable[feed] += length / 3600
            else:
                self.lose(FAILED if kind == "failed" else FLAGGED, cause, feed, length)

    def balance(self, map_hours: dict[str, Any] | None) -> Balance:
        """Close the book. `map_hours` is the `hours` of the summary of current maps, or None if there are none."""
        used, lost = dict(self._usable), {key: dict(by_feed) for key, by_feed in self._lost.items()}
        if map_hours:
            for feed in used:
                for cause, hours in self._lost_in_mapping(feed, map_hours).items():
                    lost.setdefault((MAPPING, cause), {})[feed] = hours
                    used[feed] -= hours
        rows = [HourRow(step, cause, by_feed) for (step, cause), by_feed in lost.items()]
        rows = sorted((row for row in rows if row.hours > 0), key=lambda row: (STEPS.index(row.step), -row.hours))
        return Balance(
            HourRow("", "Came in", dict(self._came_in)), HourRow("", "Used" if map_hours else "Usable", used), rows
        )

    def _lost_in_mapping(self, feed: int, map_hours: dict[str, Any]) -> dict[str, float]:
        """The map stage charges a cut with whole units, flags and all, and does not count masked channels."""
        usable, key = self._usable[feed], str(feed)
        cuts = {
            cause: account["by_feed"][key]
            for cause, account in map_hours["lost"].items()
            if account["by_feed"].get(key) and not cause.startswith(_COUNTED_IN_REDUCTION)
        }
        off_grid = cuts.pop(_OFF_GRID, 0.0)
        kept = map_hours["used"]["by_feed"].get(key, 0.0) + off_grid
        masked = sum(by_feed.get(feed, 0.0) for key, by_feed in self._lost.items() if key in _MASKED_CHANNELS)
        gross = sum(cuts.values())
        net = min(max(usable - kept * usable / (usable + masked or 1), 0.0), gross)
        lost = {cause: hours * net / gross for cause, hours in cuts.items()}
        return lost | {_OFF_GRID: (usable - net) * off_grid / kept if kept else 0.0}


def hour_balance(season: Season, summary: dict[str, Any] | None) -> Balance:
    """Where a job's feed-hours went, given rank 0's `season` and the `summary` of its current maps, or None.

    A file that cannot be read does not tell its length, so it is taken to be like the mean of those that do.
    """
    book, selection = HourBook(), season.selection
    known: Counter[int] = Counter()
    for work in selection.work:
        known.update(dict.fromkeys(work.feeds, work.feed_seconds / len(work.feeds)))
        _add_observation(book, season, work)
    measured = [each for each in selection.rejected if each.feeds]
    for each in measured:
        for feed in each.feeds:
            known.update({feed: each.feed_seconds / len(each.feeds)})
            book.lose(REJECTED, each.cause, feed, each.feed_seconds / len(each.feeds))
    n_files = len({work.path for work in selection.work} | {each.file for each in measured})
    n_unreadable = sum(each.cause == UNREADABLE for each in selection.rejected)
    for feed, seconds in known.items():
        book.expect(feed, seconds * (1 + n_unreadable / n_files))
        book.lose(REJECTED, UNREADABLE, feed, seconds * n_unreadable / n_files)
    return book.balance(summary and summary["hours"])


def _add_observation(book: HourBook, season: Season, work: Work) -> None:
    ledger = season.summary_of(work)
    if not ledger.seconds_by_feed:  # A ledger of version 1 keeps them only in its records.
        ledger = Ledger.of(ledger.stamp, list(season.records_of(work)), {})
    expected = work.feed_seconds / len(work.feeds)
    for feed in work.feeds:
        outcomes = ledger.seconds_by_feed.get(str(feed), {})
        book.add_outcomes(feed, outcomes)
        if (waiting := expected - sum(outcomes.values())) > 1e-6 * expected:
            book.lose(PENDING, "pending", feed, waiting)
