"""What is done, failed and pending, and why."""

from collections import Counter
from functools import partial
from typing import Any

from hpcsep.errors import HpcsepError
from hpcsep.io.map_summary import read_summary
from hpcsep.pipeline.clearing import superseded
from hpcsep.pipeline.hour_balance import MAPPING, PENDING, hour_balance, hours_in_words
from hpcsep.pipeline.season import Season
from hpcsep.store.lease import running_jobs

_MOST_LOSSES = 2000


def _item(file: str, obsid: int | None, scan: int | None, feed: int | None, reason: str) -> dict[str, Any]:
    return {"file": file, "obsid": obsid, "scan": scan, "feed": feed, "reason": reason}


def _separation(season: Season) -> dict[str, Any]:
    """The count of separated units, the means of their figures, and how many fell back or are in doubt, by reason."""
    sums: Counter[str] = Counter()
    fallbacks: Counter[str] = Counter()
    doubts: Counter[str] = Counter()
    for ledger in map(season.summary_of, season.selection.work):
        sums.update(ledger.trust_sums)
        fallbacks.update(ledger.fallbacks)
        doubts.update(ledger.doubts)
    n_units = sums.pop("units", 0)
    means = {name: total / n_units for name, total in sums.items() if n_units}
    return {"units": n_units, **means, "fallbacks": dict(fallbacks), "doubts": dict(doubts)}


def separation_warnings(fallbacks: dict[str, int], doubts: dict[str, int]) -> list[str]:
    """Sentences on the units that fell back or are in doubt, given their counts by reason."""
    kinds = {"Less than the fitted gain was subtracted": fallbacks, "The separation may be wrong": doubts}
    return [
        f"{what} in {count:,} unit{'s' * (count != 1)}: {reason}."
        for what, counts in kinds.items()
        for reason, count in counts.items()
    ]


def fit_warnings(season: Season) -> list[str]:
    """Return warnings about the units whose separation fell back, is in doubt or did not converge."""
    separation = _separation(season)
    found = separation_warnings(separation["fallbacks"], separation["doubts"])
    if n_unconverged := sum(season.summary_of(work).n_unconverged for work in season.selection.work):
        found.append(f"The gain fit did not converge in {n_unconverged} units.")
    return found


def data_warnings(season: Season) -> list[str]:
    """Return the warnings that hold for any product of this Level 2: what it lacks, and what is doubtful in it."""
    found, ledgers = [], ((season.summary_of(work), work.n_units) for work in season.pending)
    if n_unfinished := sum(each.n_done + len(each.failures) < n_units for each, n_units in ledgers):
        found.append(f"{n_unfinished} observations are not fully reduced; the map has only the finished scans.")
    return found + season.level2_warnings() + fit_warnings(season)


def map_warnings(season: Season) -> list[str]:
    """Return all warnings about the job's maps and their data, for the metadata of what is measured on them."""
    summary = read_summary(season.job.output.directory)
    return season.selection.warnings + data_warnings(season) + (summary["warnings"] if summary else [])


def current_maps(season: Season) -> dict[str, Any] | None:
    """The summary of the maps on disk if they were made from this season's data and settings, and otherwise None."""
    if not (summary := read_summary(season.job.output.directory)):
        return None
    from hpcsep.pipeline.mapping import maps_digest

    try:
        return summary if summary["digest"] == maps_digest(season.job, season.digest()) else None
    except HpcsepError:  # A file that the maps depend on is missing or wrong, which `hpcsep map` will tell.
        return None


def season_status(season: Season) -> dict[str, Any]:
    """Return what `hpcsep status --json` prints, as plain JSON values. Hours are summed over the feeds."""
    selection, n_done, n_failed, n_losses, n_unconverged = season.selection, 0, 0, 0, 0
    failures = [_item(each.file, each.obsid, None, None, each.reason) for each in selection.rejected]
    losses: list[dict[str, Any]] = []
    lost_hours: Counter[str] = Counter()
    unseparated: Counter[str] = Counter()
    balance = hour_balance(season, current_maps(season))
    for row in balance.lost:
        lost_hours.update({} if row.step in (PENDING, MAPPING) else {row.cause: row.hours})
    for work in selection.work:
        ledger = season.summary_of(work)
        item = partial(_item, work.path, work.observation.obsid)
        n_done, n_failed = n_done + ledger.n_done, n_failed + len(ledger.failures)
        n_losses += ledger.n_notes + len(work.observation.notes)
        n_unconverged += ledger.n_unconverged
        unseparated.update(ledger.unseparated)
        failures += [item(*failure) for failure in ledger.failures]
        if len(losses) < _MOST_LOSSES:
            losses += [item(None, None, note) for note in work.observation.notes]
            losses += [item(*note) for note in ledger.notes]
    return {
        "units": {
            "done": n_done,
            "failed": n_failed + sum(each.n_units for each in selection.rejected),
            "pending": sum(work.n_units for work in selection.work) - n_done - n_failed,
        },
        "files": {
            "selected": len(selection.work),
            "finished": len(season.ledgers),
            "rejected": len(selection.rejected),
        },
        "failures": failures,
        "losses": losses,
        "n_losses": n_losses,
        "left_out": [_item(each.file, each.obsid, None, None, each.reason) for each in selection.left_out],
        "hours": balance.to_json(),
        "feed_hours": balance.came_in.hours,
        "lost_feed_hours": dict(lost_hours.most_common()),
        "unconverged_units": n_unconverged,
        "unseparated_units": dict(unseparated),
        "separation": _separation(season),
        "damaged": [
            {"level2": f"level2/{key}/{name}", "reason": reason}
            for key, each in season.reductions.items()
            for name, reason in each.damaged.items()
        ][:_MOST_LOSSES],
        "warnings": selection.warnings + season.level2_warnings(),
        "reclaimable_bytes": sum(each.files.n_bytes for each in superseded(season)),
        "running": [
            {name: lease[name] for name in ("stage", "host", "pid")}
            for lease in running_jobs(season.job.output.directory).values()
        ],
    }


def _listed(title: str, items: list[dict[str, Any]], total: int, most: int) -> list[str]:
    lines = [f"{title} ({total}):"] if items else []
    for item in items[:most]:
        place = "".join(f", {name} {item[name]}" for name in ("scan", "feed") if item[name] is not None)
        named = item["file"] in item["reason"] and not place
        lines.append(f"  {item['reason']}" if named else f"  {item['file']}{place}: {item['reason']}")
    return lines + [f"  and {total - most} more; see `hpcsep status --json` and the report"] * (total > most)


def status_lines(status: dict[str, Any], most: int) -> list[str]:
    """Put the result of `season_status` into lines of text, with at most `most` examples of each kind."""
    units, hours, lost = status["units"], status["feed_hours"], status["lost_feed_hours"]
    lines = _listed("Left out", status["left_out"], len(status["left_out"]), most)
    lines += _listed("Partial losses and notes", status["losses"], status["n_losses"], most)
    lines += _listed("Rejected", status["failures"], len(status["failures"]), most)
    if lost:
        shares = ", ".join(f"{cause} {float(f'{100 * each / hours:.2g}'):g}%" for cause, each in lost.items())
        lines.append(f"Lost in reduction, of {hours:.3g} feed-hours: {shares}")
    for reason, count in status["unseparated_units"].items():
        lines.append(f"Gain separation was skipped in {count} units: {reason}.")
    if (separation := status["separation"])["units"]:
        lines.append(
            "Separation, on average: chi-square {chi2:.2f} ({plain_chi2:.2f} for flat gain), {modes:.1f} gain modes "
            "with {shaped_share:.0%} of the gain, {noise_over_unseparated:.2f} times the noise without it.".format(
                **separation
            )
        )
    lines += separation_warnings(separation["fallbacks"], separation["doubts"])
    if n_bytes := status["reclaimable_bytes"]:
        lines.append(f"`hpcsep clean` would free {n_bytes / 1e6:,.1f} MB of Level 2 that this job's own supersedes.")
    if status["unconverged_units"]:
        lines.append(f"The gain fit did not converge in {status['unconverged_units']} units.")
    lines += [f"Hours: {hours_in_words(status['hours'])}."] * bool(hours)
    return [*lines, f"Units: {units['done']} done, {units['failed']} failed, {units['pending']} pending"]
