"""How bad a scan is: its worst feed's worst figure, as a multiple of that figure's usual limit."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from hpcsep.instruments import usual_cuts
from hpcsep.job import Job
from hpcsep.model.flags import ROUTINE_CAUSES
from hpcsep.model.records import ScanRecord, UnitRecord
from hpcsep.report.ranking import Largest
from hpcsep.report.text import shell_line
from hpcsep.store.report_page import page_path

# The telescope's usual cuts replace the limits of Tsys, the weather and the fit, where it has them.
LIMITS = {"data lost": 0.1, "Tsys": math.inf, "weather": math.inf, "fit": 2.0, "noise": 1.5}
MOST_ROWS, MOST_ALIKE = 200, 50
_CUT_OF_FIGURE = {"Tsys": "max_tsys_k", "weather": "max_weather_k", "fit": "max_fit_chi2"}
_UNCONVERGED_SCORE, _UNTRUSTED_SCORE = 3.0, 2.0
_FAILED = "failed"


def usual_limits(record: ScanRecord) -> dict[str, float]:
    """The usual limit of each figure for a scan's telescope. Tsys and the weather are in K."""
    cuts = usual_cuts(record.instrument)
    return LIMITS | {name: cuts[key] for name, key in _CUT_OF_FIGURE.items() if key in cuts}


def unit_figures(unit: UnitRecord) -> dict[str, float]:
    """The figures that `LIMITS` names, of the unit's worst sideband. Losses that the job asks for do not count."""
    if not unit.done:
        return {"data lost": 1.0}
    return {
        "data lost": sum(share for cause, share in unit.lost_share.items() if cause not in ROUTINE_CAUSES),
        "Tsys": max(unit.tsys_k, default=0.0),
        "weather": unit.weather_k,
        "fit": unit.fit_chi2,
        "noise": max(unit.noise_ratio, default=0.0),
    }


@dataclass(frozen=True)
class ScanGrade:
    """One feed's grade in one scan. A score above 1 is a fault, and `worst_in` names it."""

    record: ScanRecord
    figures: dict[str, float]
    score: float
    worst_in: str
    feed: int = 0
    other_feeds: tuple[int, ...] = ()  # These have the same fault in this scan, and no higher score.

    @classmethod
    def of(cls, record: ScanRecord) -> "ScanGrade":
        """The grade of the scan's worst feed."""
        return grade_scan(record)[0]

    @property
    def rank(self) -> float:
        """What the scans are ordered by. A feed that failed outright comes before any that gave data."""
        return math.inf if self.worst_in == _FAILED else self.score

    @property
    def unit(self) -> UnitRecord:
        """The graded feed's record."""
        return next(unit for unit in self.record.units if unit.feed == self.feed)

    @property
    def limits(self) -> dict[str, float]:
        """The usual limit of each figure, for this scan's telescope."""
        return usual_limits(self.record)

    @property
    def file_name(self) -> str:
        """The raw file's name, without its folder."""
        return Path(self.record.level1).name

    @property
    def el_deg(self) -> float | None:
        """The scan's mean elevation, or None if every feed failed."""
        return next((unit.el_deg for unit in self.record.units if unit.done), None)

    @property
    def n_failed(self) -> int:
        """How many of the scan's feeds failed."""
        return sum(not unit.done for unit in self.record.units)

    def inspect_command(self, job: Job) -> str:
        """A shell command that shows this feed's fault, from any folder.

        Level 2 holds exactly what was graded. Only the raw file can show the data of a feed that failed.
        """
        record, words = self.record, list[object](["hpcsep", "inspect"])
        plot = ["--plot", f"obsid{record.obsid}-scan{record.scan}-feed{self.feed}.png"]
        if self.unit.done or not Path(record.level1).is_file():
            level2 = job.output.directory / record.level2
            return shell_line([*words, level2, "--feed", self.feed, *plot * self.unit.done])
        words += [record.level1, "--scan", record.scan, "--feed", self.feed, *plot]
        return shell_line([*words, "--job", page_path(job.output.directory).with_name("job.toml")])


def grade_scan(record: ScanRecord) -> list[ScanGrade]:
    """A grade for each kind of fault in the scan, the worst first. A healthy scan gets that of its poorest feed."""
    limits, by_fault = usual_limits(record), defaultdict(list)
    for unit in record.units:
        figures = unit_figures(unit)
        scores = {name: value / limits[name] for name, value in figures.items()}
        scores["convergence"] = _UNCONVERGED_SCORE * (not unit.converged)
        scores["separation"] = _UNTRUSTED_SCORE * bool(unit.fallback or unit.doubt)
        name = max(scores, key=scores.__getitem__)
        fault = (name if unit.done else _FAILED) * (scores[name] > 1)
        by_fault[fault].append((scores[name], fault or name, unit.feed, figures))
    grades = []
    for fault, found in by_fault.items():
        if fault or len(by_fault) == 1:
            score, name, feed, figures = max(found, key=lambda each: each[0])
            others = tuple(each[2] for each in found if fault and each[2] != feed)
            grades.append(ScanGrade(record, figures, score, name, feed, others))
    return sorted(grades, key=lambda grade: -grade.rank)


class WorstScans:
    """The worst grades of a season. One feed's lasting fault cannot fill the list and hide the others."""

    def __init__(self) -> None:
        self.n_offered = 0
        self._alike: defaultdict[tuple[int, str], Largest[ScanGrade]] = defaultdict(lambda: Largest(MOST_ALIKE))

    def add(self, record: ScanRecord) -> None:
        """Grade one more scan."""
        self.n_offered += 1
        for grade in grade_scan(record):
            # Only the units that are shown are kept, since a season's worst scans may be thousands of records.
            def slim(grade: ScanGrade = grade) -> ScanGrade:
                return replace(grade, record=replace(record, units=[grade.unit]))

            self._alike[grade.feed, grade.worst_in].offer(grade.rank, slim)

    @property
    def items(self) -> list[ScanGrade]:
        """Up to `MOST_ROWS` grades, the worst first. Each fault of each feed gets a row before any gets two."""
        by_turn = [
            (grade.score <= 1, turn * (grade.score > 1), -grade.rank, grade)
            for alike in self._alike.values()
            for turn, grade in enumerate(alike.items)
        ]
        kept = [grade for *_, grade in sorted(by_turn, key=lambda each: each[:3])[:MOST_ROWS]]
        return sorted(kept, key=lambda grade: (-grade.rank, grade.record.mjd_start))
