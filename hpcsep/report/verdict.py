"""What the reader must know first."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hpcsep.model.formatting import counted
from hpcsep.pipeline.hour_balance import FLAGGED, Balance
from hpcsep.pipeline.season import Season
from hpcsep.pipeline.status import separation_warnings
from hpcsep.report.tally import Tally

_NOTABLE_LOSS = 0.1
_MOST_WARNINGS = 100


@dataclass(frozen=True)
class Verdict:
    """The page's headline and warnings. `tone` is "good", "warning" or "bad", and is never good with a warning."""

    tone: str
    headline: str
    warnings: list[str]


def judge(
    season: Season,
    tally: Tally,
    balance: Balance,
    summary: dict[str, Any] | None,
    troubles: list[str],
    other_failures: Sequence[str] = (),
) -> Verdict:
    """The verdict on a season whose current maps have this `summary`, or None if there are none.

    `troubles` are the report's own warnings, and `other_failures` names failed null tests beside the maps' splits.
    """
    found = [*troubles, *(summary["warnings"] if summary else []), *_reduction_warnings(season, tally, balance)]
    found = list(dict.fromkeys(found))
    n_unlisted = len(found) - _MOST_WARNINGS
    warnings = found[:_MOST_WARNINGS] + [f"`hpcsep status` tells of {n_unlisted:,} more."] * (n_unlisted > 0)
    if not tally.done_by_feed:
        return Verdict("bad", "No usable data", warnings)
    if not summary:
        return Verdict(
            "warning", "Partly reduced; no maps yet" if tally.n_pending else "Reduced; no maps yet", warnings
        )
    if not summary["solver"]["converged"]:
        return Verdict("bad", "Not converged", warnings)
    if n_failed := len(other_failures) + sum(test.get("passed") is False for test in summary["splits"].values()):
        return Verdict("bad", f"{counted(n_failed, 'null test')} failed", warnings)
    if warnings:
        return Verdict("warning", f"Converged, with {counted(len(found), 'warning')}", warnings)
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
    for reason, count in tally.unseparated.most_common():
        warnings.append(f"The gain was not separated in {counted(count, 'unit')}: {reason}.")
    if unmatched := [each.file for each in season.selection.left_out if each.cause == "no match"]:
        warnings.append(f"input.level1 names {unmatched[0]}, which matches no file.")
    flagged = sum(row.hours for row in balance.lost if row.step == FLAGGED)
    if flagged > _NOTABLE_LOSS * balance.came_in.hours:
        warnings.append(f"Flags took {flagged / balance.came_in.hours:.0%} of the data. See Hours and Losses.")
    return warnings + season.selection.warnings + season.level2_warnings()
