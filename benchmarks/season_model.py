"""A cost model of a season on 1,000 ranks: bytes and messages measured on a few ranks, priced on an assumed cluster."""

import json
import pickle
import time
from collections.abc import Iterator
from pathlib import Path

from hpcsep.parallel.queue import deal

RANKS, FILES = 1000, 5000
FILE_SYSTEM_BYTES_PER_SECOND = 50e9
COLLECTIVE_SECONDS = 200e-6  # of a small reduction over all ranks, polling included
NETWORK_BYTES_PER_SECOND = 1e9  # for one rank
_SAMPLE_FILES = 10
_TIMED_TASKS = 3000


def _dealing_rate() -> None:
    """Run on several ranks: the tasks that rank 0 hands out in a second of its CPU, while it is busy in Python."""
    from hpcsep.parallel.launch import join

    team, served = join(), []

    def work(_task: bytes) -> None:
        started = time.process_time()
        while team.is_root and len(served) < _TIMED_TASKS:
            pass
        if team.is_root and not rates:
            rates.append(_TIMED_TASKS / (time.process_time() - started))

    rates: list[float] = []
    deal(team, [bytes(8000)] * (_TIMED_TASKS + team.size), work, lambda _task, _result: served.append(None))
    if team.is_root:
        print(json.dumps(rates[0]))


def _queue_traffic(season) -> tuple[float, float]:
    """The tasks of a season and their pickled bytes, from the real schedule of a few files."""
    from hpcsep.pipeline.reduction.schedule import Schedule
    from hpcsep.pipeline.reduction.worker import Finish

    work = season.selection.work
    record, schedule = next(season.records()), Schedule(season.store.with_priors("unused"), lambda _count: None)
    waiting, n_tasks, n_bytes = list(schedule.first_tasks(work, 1)), 0, 0
    while waiting:
        task = waiting.pop()
        result = pickle.loads(pickle.dumps(record)) if isinstance(task, Finish) else None
        n_tasks, n_bytes = n_tasks + 1, n_bytes + len(pickle.dumps(task)) + len(pickle.dumps(result))
        waiting += schedule.follow_ups(task, result)
    return n_tasks * FILES / len(work), n_bytes * FILES / len(work)


def _selection_seconds(season) -> float:
    """Rank 0 alone reads every record before the map stage starts."""
    from hpcsep.pipeline.mapping.hours import Hours
    from hpcsep.pipeline.mapping.unit_table import UnitTable

    started = time.process_time()
    UnitTable.collect(season.records(), Hours())
    return (time.process_time() - started) * FILES / len(season.selection.work)


def model(scratch: Path) -> Iterator[str]:
    """A MODEL, not a measurement, of 5,000 compressed files and one 2° × 2° field on 1,000 ranks."""
    from hpcsep.cluster.costs import READ_SECONDS_PER_BYTE, Costs
    from hpcsep.job import load_job
    from hpcsep.store.usage import read_usage
    from tests.pipeline import reducing, synthetic_season
    from tests.simulated import simulate
    from tests.support import ROOT, hpcsep, run_python

    small = simulate(scratch / "small", observations=2, scan_seconds=100, throw_deg=0.8).job
    season = synthetic_season.catalogued_season(scratch / "season", _SAMPLE_FILES)
    synthetic_season.finish(season, season.selection.work, reducing.reduce(small).unit())
    n_tasks, task_bytes = _queue_traffic(season)
    rate = json.loads(run_python("-m", __name__, ranks=8, cwd=ROOT).stdout)
    select_seconds = _selection_seconds(season)
    yield (
        f"assumed: file system {FILE_SYSTEM_BYTES_PER_SECOND / 1e9:g} GB/s, {COLLECTIVE_SECONDS * 1e6:g} µs a "
        f"collective, network {NETWORK_BYTES_PER_SECOND / 1e9:g} GB/s a rank"
    )
    yield f"queue: {n_tasks:,.0f} tasks and {task_bytes / 1e9:.1f} GB, at {rate:.0f} tasks/s: {n_tasks / rate:.0f} s"
    yield f"reading the records on rank 0 before a map: {select_seconds:.0f} s"

    work = season.selection.work * (FILES // _SAMPLE_FILES)
    for science in ("galactic", "lim"):
        settings = f"science={science}", f"output.directory={science}", "destriper.share=streams"
        reducing.reduce(small, *settings)
        hpcsep("map", small, *(f"--set={each}" for each in settings), ranks=2)
        measured = read_usage(small.with_name(science))["map"]
        messages, sent = measured["messages"] / 2, measured["sent_bytes"] / 2
        costs = Costs(load_job(season.job.path, [f"science={science}"]), work, work, READ_SECONDS_PER_BYTE)
        reduce, mapping = costs.reduce(RANKS), costs.map(RANKS)
        read, reread = (each / FILE_SYSTEM_BYTES_PER_SECOND for each in (costs.read_bytes, costs.level2_bytes))
        # Every rank sees the whole field, so a rank's traffic does not depend on how many there are.
        talk = messages * COLLECTIVE_SECONDS + 2 * sent / NETWORK_BYTES_PER_SECOND
        yield (
            f"{science} reduce: compute {reduce.wall_seconds:.0f} s; read {costs.read_bytes / 1e12:.0f} TB in "
            f"{read:.0f} s; write {costs.level2_bytes / 1e12:.1f} TB in {reread:.0f} s; "
            f"{reduce.memory_bytes / 1e9:.2f} GB a rank"
        )
        yield (
            f"{science} map: {mapping.wall_seconds:.0f} s of compute, records included; at most {reread:.0f} s of "
            f"reading; {messages:,.0f} collectives and {sent / 1e6:.0f} MB a rank in {talk:.1f} s; "
            f"{mapping.memory_bytes / 1e9:.2f} GB a rank"
        )


if __name__ == "__main__":
    _dealing_rate()
