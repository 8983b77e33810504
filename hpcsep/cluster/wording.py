"""A plan in words and tables."""

from collections import defaultdict
from typing import Any

from hpcsep.job.slurm import slurm_time
from hpcsep.model.formatting import aligned, counted, duration, number, size

_EXAMPLES = 3


def _table(rows: list[list[str]]) -> list[str]:
    return [f"  {line}" for line in aligned(rows, n_left=1)]


def _selected(plan: dict[str, Any]) -> list[str]:
    rows = [["field", "files", "scans", "units", "hours", "feed-hours", "raw data"]]
    for name, each in [*plan["fields"].items(), *[("all", plan["selected"])] * (len(plan["fields"]) > 1)]:
        counts = (number(each[key]) for key in ("files", "scans", "units", "hours", "feed_hours"))
        rows.append([name or "(unnamed)", *counts, size(each["raw_bytes"])])
    pending = f"{plan['pending']['units']:,} of {plan['selected']['units']:,} units are still to be reduced."
    return ["Selected:", *_table(rows), f"  {pending}"]


def _omitted(title: str, omissions: list[dict[str, Any]]) -> list[str]:
    by_cause = defaultdict(list)
    for each in omissions:
        by_cause[each["cause"]].append(each)
    lines = [f"{title}:" if omissions else f"{title}: nothing"]
    for cause, found in by_cause.items():
        hours = sum(each["feed_hours"] for each in found)
        lines.append(f"  {cause}: {number(hours)} feed-hours in {counted(len(found), 'file')}")
        for each in found[:_EXAMPLES]:
            lines.append(f"    {each['reason']}" if each["file"] in each["reason"] else _with_file(each))
        lines += [f"    and {len(found) - _EXAMPLES:,} more; --json lists them"] * (len(found) > _EXAMPLES)
    return lines


def _with_file(omission: dict[str, Any]) -> str:
    return f"    {omission['file']}: {omission['reason']}"


def _forecast(forecast: dict[str, Any]) -> list[str]:
    rows = [["stage", "ranks", "wall time", "core-hours", "peak memory per rank", "disk"]]
    for name, each in [*forecast["stages"].items(), ("all", forecast)]:
        pace = [str(each["ranks"]), duration(each["wall_seconds"])] if "ranks" in each else ["", ""]
        sizes = size(each["peak_memory_bytes"]), size(each["disk_bytes"])
        rows.append([name, *pace, number(each["core_hours"]), *sizes])
    notes = [
        f"Working files take up to {size(forecast['scratch_bytes'])} more while it runs.",
        f"Each rank is taken to read {size(forecast['read_bytes_per_second'])}/s; "
        "slurm.read_gb_per_s limits all of them together.",
        *["map.size_deg is not set, so the map is taken as 2° × 2°."] * forecast["map_size_assumed"],
    ]
    return ["Forecast:", *_table(rows), *(f"  {note}" for note in notes)]


def _allocation(plan: dict[str, Any]) -> list[str]:
    rows = [["stage", "ranks", "nodes", "memory per rank", "time limit"]]
    for name, each in plan["allocation"].items():
        tasks = f" (each of {plan['array']} tasks)" * (name == "reduce" and plan["array"] > 1)
        share = str(each["ranks"]), str(each["nodes"] or "any")
        rows.append([name + tasks, *share, f"{each['memory_gb']:g} GB", slurm_time(each["minutes"])])
    return ["Suggested allocation, which `hpcsep submit` asks for ([slurm] overrides it):", *_table(rows)]


def plan_lines(plan: dict[str, Any]) -> list[str]:
    """Return the lines that `hpcsep plan` prints, from the dict of `Plan.to_json`."""
    lines = _selected(plan) + _omitted("Left out", plan["left_out"])
    lines += _omitted("Unusable", plan["rejected"]) if plan["rejected"] else []
    return lines + _forecast(plan["forecast"]) + _allocation(plan) + [f"Warning: {each}" for each in plan["warnings"]]
