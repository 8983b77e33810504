"""`hpcsep paper`: every experiment's trials, dealt to the ranks, and then the figures and the table."""

import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import hpcsep
from hpcsep.errors import JobError
from hpcsep.instruments.comap.database import list_obsids
from hpcsep.instruments.comap.telescope import SKY_FEEDS
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.queue import deal
from hpcsep.parallel.team import Team
from hpcsep.separation.trust import SeparationWarning
from hpcsep.studies.paper import (
    atmosphere,
    cmb,
    galactic,
    jupiter,
    noise,
    self_calibration,
    shaped_gain,
    shared_gain,
    table_one,
    tsys,
    weather,
)
from hpcsep.studies.paper.bench import Bench
from hpcsep.studies.table import Findings, write_results

# Each has `trials(bench)`, their number; `measure(bench, trial)`; and `conclude(bench, results)`, which draws.
EXPERIMENTS: dict[str, ModuleType] = {
    "noise": noise,
    "table-1": table_one,
    "jupiter": jupiter,
    "weather": weather,
    "cmb": cmb,
    "galactic": galactic,
    "tsys": tsys,
    "shared-gain": shared_gain,
    "self-calibration": self_calibration,
    "atmosphere": atmosphere,
    "shaped-gain": shaped_gain,
}


def reproduce(bench: Bench, team: Team, progress: Progress, only: Sequence[str] = ()) -> None:
    """Run the experiments, or `only` those named, and write their figures and table into the bench's folder.

    All ranks must call this together. A trial's result depends on its number alone, so any number of ranks gives the
    same table.
    """
    if unknown := set(only) - set(EXPERIMENTS):
        raise JobError(f"There is no experiment {min(unknown)!r}. Choose from {', '.join(EXPERIMENTS)}.")
    preface = team.on_root(lambda: _prepare(bench))
    results: dict[str, dict[int, Any]] = {name: {} for name in EXPERIMENTS if name in only or not only}
    tasks = [(name, trial) for name in results for trial in range(EXPERIMENTS[name].trials(bench))]

    with progress.counting("Running trials", len(tasks)) as advance:

        def keep(task: tuple[str, int], result: Any) -> None:
            results[task[0]][task[1]] = result
            advance(1)

        # Every experiment's first trials come first: the long ones have few, and so do not keep the others waiting.
        by_trial = sorted(tasks, key=lambda task: task[1])
        deal(team, by_trial, lambda task: _measure(bench, *task), keep)
    team.on_root(lambda: _conclude(bench, preface, results, progress))


def _measure(bench: Bench, name: str, trial: int) -> Any:
    # Several experiments break the model on purpose.
    with warnings.catch_warnings(action="ignore", category=SeparationWarning):
        return EXPERIMENTS[name].measure(bench, trial)


def _prepare(bench: Bench) -> str:
    """Check the database and make the folder, and say what the results rest on."""
    for feed in SKY_FEEDS:
        bench.tsys_k(feed)
    bench.directory.mkdir(parents=True, exist_ok=True)
    tsys = f"the real one of observation {list_obsids(bench.database)[0]}" if bench.database else "the simulator's own"
    return (
        f"Made by hpcsep {hpcsep.__version__}. All scans are simulated, also where the paper used real ones. "
        f"Tsys is {tsys}. Uncertainties are standard errors of the mean."
        + " This is a quick run, with few trials and coarse channels: it shows that the experiments work."
        * bench.quick
    )


def _conclude(bench: Bench, preface: str, results: dict[str, dict[int, Any]], progress: Progress) -> None:
    findings: dict[str, Findings] = {
        name: EXPERIMENTS[name].conclude(bench, [trials[index] for index in sorted(trials)])
        for name, trials in results.items()
    }
    write_results(bench.directory, preface, findings)
    for each in findings.values():
        progress.say(f"{each.title:<76}{'Paper':<16}hpcsep")
        for row in each.rows:
            progress.say(f"  {row.quantity:<74}{row.paper:<16}{row.ours}")
    progress.say(f"The table, with each set-up and the figures: {bench.directory / 'results.md'}")
