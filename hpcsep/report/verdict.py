"""What the reader must know first."""

from dataclasses import dataclass
from typing import Any

from hpcsep.pipeline.season import Season
from hpcsep.pipeline.status import separation_warnings
from hpcsep.report.hours import FLAGGED, Balance
from hpcsep.report.tally import Tally

_NOTABLE_LOSS = 0.1


@dataclass(frozen=True)
class Verdict:
    tone: str  # good, warning or bad
    headline: str
    warnings: list[str]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def judge(
    season: Season, tally: Tally, balance: Balance, summary: dict[str, Any] | None, troubles: list[str]
) -> Verdict:
    """`summary` is that of the current maps, and `troubles` what kept the report from showing them."""
    warnings = [*troubles, *(summary["warnings"] if summary else []), *_reduction_warnings(season, tally, balance)]
    if not tally.done_by_feed:
        return Verdict("bad", "No usable data", warnings)
    if not summary:
        return Verdict(
            "warning", "Partly reduced; no maps yet" if tally.n_pending else "Reduced; no maps yet", warnings
        )
    if not summary["solver"]["converged"]:
        return Verdict("bad", "Not converged", warnings)
    if warnings:
        return Verdict("warning", f"Converged, with {counted(len(warnings), 'warning')}", warnings)
    return Verdict("good", "Converged", warnings)


def _reduction_warnings(season: Season, tally: Tally, balance: Balance) -> list[str]:
    warnings = []
    if rejected := season.selection.rejected:
        warnings.append(f"{counted(len(rejected), 'file')} rejected. The first: {rejected[0].reason}")
    if tally.n_failed:
        warnings.append(f"{counted(tally.n_failed, 'unit')} failed. Each is named under Losses.")
    if tally.n_pending:
        warnings.append(f"{counted(tally.n_pending, 'unit')} not reduced yet. `hpcsep run` goes on with them.")
    if tally.n_unconverged:
        warnings.append(f"The gain fit did not converge in {counted(tally.n_unconverged, 'unit')}.")
    warnings += separation_warnings(tally.fallbacks, tally.doubts)
    if unmatched := [each.file for each in season.selection.left_out if each.cause == "no match"]:
        warnings.append(f"input.level1 names {unmatched[0]}, which matches no file.")
    flagged = sum(row.hours for row in balance.lost if row.step == FLAGGED)
    if flagged > _NOTABLE_LOSS * balance.came_in.hours:
        warnings.append(f"Flags took {flagged / balance.came_in.hours:.0%} of the data. See Hours and Losses.")
    return warnings
