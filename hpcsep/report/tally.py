"""One pass over a season's records, keeping only what does not grow with its size."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

from hpcsep.model.records import ScanRecord, UnitRecord
from hpcsep.pipeline.cut_units import CutUnits
from hpcsep.pipeline.season import Season
from hpcsep.pipeline.selection import Omission, Work
from hpcsep.report.losses import Loss, LossList
from hpcsep.report.worst import WorstScans

_SAMPLED_PER_FEED = 600
_SAMPLED_FILES = 40
_MOST_SOURCES = 200


class Sample(NamedTuple):
    """A unit that the charts show, with the time of its scan's middle."""

    mjd: float
    unit: UnitRecord


class Tally:
    """The counts are exact. `samples` and `level2` are spread evenly over the season."""

    def __init__(self, season: Season, losses: LossList, has_cuts: bool) -> None:
        """`has_cuts` tells that the map stage's cuts dropped some data, which must then be found."""
        self._season, self.losses, self._has_cuts = season, losses, has_cuts
        self.worst = WorstScans()
        self.samples: defaultdict[int, list[Sample]] = defaultdict(list)  # by feed
        self.level2: list[str] = []
        self.iterations: Counter[int] = Counter()
        self.done_by_feed: Counter[int] = Counter()
        self.unseparated: Counter[str] = Counter()  # units whose gain was not fitted, by reason
        self.fallbacks: Counter[str] = Counter()  # units that subtracted less than the fitted gain, likewise
        self.doubts: Counter[str] = Counter()
        self.n_failed = self.n_pending = self.n_unconverged = self._n_usable_scans = 0
        self.sources: Counter[str] = Counter()
        self._expected: Counter[int] = Counter()
        for work in season.selection.work:
            self._expected.update(dict.fromkeys(work.feeds, len(work.scans)))
        self._file_stride = sum(len(work.scans) for work in season.selection.work) // _SAMPLED_FILES + 1

    def count(self, advance: Callable[[int], None]) -> None:
        """Read every record, and call `advance(1)` after each observation."""
        selection = self._season.selection
        for each in selection.rejected:
            self.losses.add(self.losses.files, _file_loss("rejected", each))
        for each in selection.left_out:
            self.losses.add(self.losses.left_out, _file_loss("left out", each))
        for work in selection.work:
            self._add_observation(work)
            advance(1)

    def _add_observation(self, work: Work) -> None:
        observation, waiting = work.observation, {scan.number: scan for scan in work.scans}
        for note in observation.notes:
            self.losses.add(self.losses.files, Loss("note", work.path, observation.obsid, None, None, 0.0, note))
        records = list(self._season.records_of(work))
        for record in records:
            record.level1 = work.path  # The file may have moved since it was reduced.
            waiting.pop(record.scan, None)
            self._add_scan(record)
        if self._has_cuts:
            self._add_cuts(records)
        self.n_pending += len(waiting) * len(work.feeds)

    def _add_scan(self, record: ScanRecord) -> None:
        self.worst.add(record)
        if record.source in self.sources or len(self.sources) < _MOST_SOURCES:
            self.sources[record.source] += 1
        for unit in record.units:
            if unit.done:
                self._add_done(record, unit)
            else:
                self.n_failed += 1
                self._add_loss("failed", record, unit, 1.0, unit.failure)
        if any(unit.done for unit in record.units):
            if self._n_usable_scans % self._file_stride == 0:
                self.level2.append(record.level2)
            self._n_usable_scans += 1

    def _add_done(self, record: ScanRecord, unit: UnitRecord) -> None:
        if self.done_by_feed[unit.feed] % (self._expected[unit.feed] // _SAMPLED_PER_FEED + 1) == 0:
            self.samples[unit.feed].append(Sample(record.mjd_middle, unit))
        self.done_by_feed[unit.feed] += 1
        self.iterations[unit.iterations] += 1
        if unit.separation_skipped:
            self.unseparated[unit.separation_skipped] += 1
        self.fallbacks.update([unit.fallback] * bool(unit.fallback))
        self.doubts.update([unit.doubt] * bool(unit.doubt))
        notes = [*unit.notes, *filter(None, (unit.fallback, unit.doubt))]
        if not unit.converged:
            self.n_unconverged += 1
            notes = [*notes, f"the gain fit did not converge ({unit.stop_reason})"]
        if notes:
            self._add_loss("partial", record, unit, sum(unit.lost_share.values()), "; ".join(notes))

    def _add_cuts(self, records: list[ScanRecord]) -> None:
        cuts = CutUnits.of(self._season.job, records)
        done = [(record, unit) for record in records for unit in record.units if unit.done]
        for record, unit in done:
            if dropped := cuts.dropped_sidebands(record.scan, unit):
                share = len(dropped) / sum(kelvin > 0 for kelvin in unit.tsys_k)
                names = [cause.removeprefix("cut: ") for cause in cuts.causes[unit.feed] if cause.startswith("cut: ")]
                where = f", in sideband{'s' * (len(dropped) > 1)} {', '.join(map(str, dropped))}" * (share < 1)
                reason = f"left out of the map by the cut on {' or '.join(names)}{where}"
                self._add_loss("cut", record, unit, share * (1 - sum(unit.lost_share.values())), reason)

    def _add_loss(self, kind: str, record: ScanRecord, unit: UnitRecord, share: float, reason: str) -> None:
        loss = Loss(kind, record.level1, record.obsid, record.scan, unit.feed, share * record.seconds, reason)
        self.losses.add(self.losses.units, loss)


def _file_loss(kind: str, omission: Omission) -> Loss:
    return Loss(kind, omission.file, omission.obsid, None, None, omission.feed_seconds or None, omission.reason)
