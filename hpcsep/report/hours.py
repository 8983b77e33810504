"""The hours that came in, each entered once: as used, or under the first cause that lost it."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from hpcsep.model.flags import ChannelFlag, cause_name
from hpcsep.model.records import UnitRecord

_OFF_GRID = "off the grid"
# The map stage counts these too, but the records know their causes.
_COUNTED_IN_REDUCTION = ("failed", "flagged")
STEPS = ("Rejected files", "Not reduced yet", "Failed units", "Flagged", "Map stage")
REJECTED, PENDING, FAILED, FLAGGED, MAPPING = STEPS
_MASKED_CHANNELS = frozenset((FLAGGED, cause_name(flag)) for flag in ChannelFlag)


@dataclass(frozen=True)
class HourRow:
    step: str
    cause: str
    by_feed: dict[int, float]  # hours

    @property
    def hours(self) -> float:
        return sum(self.by_feed.values())


@dataclass(frozen=True)
class Balance:
    """`used` and `lost` add up to `came_in`, feed by feed."""

    came_in: HourRow
    used: HourRow
    lost: list[HourRow]

    @property
    def feeds(self) -> list[int]:
        return sorted(self.came_in.by_feed)


class HourBook:
    def __init__(self) -> None:
        self._came_in: defaultdict[int, float] = defaultdict(float)
        self._usable: defaultdict[int, float] = defaultdict(float)
        self._lost: defaultdict[tuple[str, str], defaultdict[int, float]] = defaultdict(lambda: defaultdict(float))

    def expect(self, feed: int, seconds: float) -> None:
        self._came_in[feed] += seconds / 3600

    def lose(self, step: str, cause: str, feed: int, seconds: float) -> None:
        self._lost[step, cause][feed] += seconds / 3600

    def add_unit(self, unit: UnitRecord, seconds: float) -> None:
        if not unit.done:
            self.lose(FAILED, unit.cause or "unknown", unit.feed, seconds)
            return
        for cause, share in unit.lost_share.items():
            self.lose(FLAGGED, cause, unit.feed, share * seconds)
        self._usable[unit.feed] += (1 - sum(unit.lost_share.values())) * seconds / 3600

    def balance(self, map_hours: dict[str, Any] | None) -> Balance:
        """`map_hours` is the map stage's own account of the same units."""
        used, lost = dict(self._usable), {key: dict(by_feed) for key, by_feed in self._lost.items()}
        for feed in used if map_hours else ():
            assert map_hours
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
            if key in account["by_feed"] and not cause.startswith(_COUNTED_IN_REDUCTION)
        }
        off_grid = cuts.pop(_OFF_GRID, 0.0)
        kept = map_hours["used"]["by_feed"].get(key, 0.0) + off_grid
        masked = sum(by_feed.get(feed, 0.0) for key, by_feed in self._lost.items() if key in _MASKED_CHANNELS)
        gross = sum(cuts.values())
        net = min(max(usable - kept * usable / (usable + masked or 1), 0.0), gross)
        lost = {cause: hours * net / gross for cause, hours in cuts.items()}
        return lost | {_OFF_GRID: (usable - net) * off_grid / kept if kept else 0.0}
