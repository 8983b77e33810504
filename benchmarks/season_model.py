"""A cost model of a season: bytes and messages measured on a few ranks, and priced on assumed machines."""

import json
import pickle
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcsep.parallel.queue import deal

FILES = 5000
# Each has a name, a number of ranks, a rank's memory budget in GB, and its file system's bytes per second.
MACHINES = (("1,000 ranks", 1000, 4, 50e9), ("one node of 64 cores and 256 GB", 64, 3.8, 5e9))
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


def _record_seconds(folder: Path, n_files: int, unit) -> np.ndarray:
    """The CPU seconds that rank 0 spends alone on the records in a `map`, and those of the reading that all share."""
    from hpcsep.parallel.progress import Progress
    from hpcsep.parallel.team import Team
    from hpcsep.pipeline.mapping.gathering import gather
    from hpcsep.pipeline.mapping.selection import select_from
    from hpcsep.pipeline.season import survey
    from hpcsep.pipeline.status import season_status
    from tests.pipeline import synthetic_season

    made = synthetic_season.catalogued_season(folder, n_files)
    synthetic_season.finish(made, made.selection.work, unit)
    started = time.process_time()
    season = survey(made.job, Team(), Progress())
    season.digest(), season.level2_warnings(), season_status(season)
    sources = pickle.loads(pickle.dumps(season.record_sources()))
    shared = time.process_time()
    gathered = gather(sources, set(), Team())
    shared = time.process_time() - shared
    pickle.dumps(select_from(season.job, gathered.table.for_job(season.job), gathered.hours))
    return np.array([time.process_time() - started - shared, shared])


def model(scratch: Path) -> Iterator[str]:
    """A MODEL, not a measurement, of 5,000 compressed files and one 2° × 2° field."""
    from hpcsep.cluster.costs import READ_SECONDS_PER_BYTE, Costs
    from hpcsep.job import load_job
    from hpcsep.store.usage import read_usage
    from tests.pipeline import reducing, synthetic_season
    from tests.simulated import simulate
    from tests.support import ROOT, hpcsep, run_python

    small = simulate(scratch / "small", observations=2, scan_seconds=100, throw_deg=0.8).job
    unit = reducing.reduce(small).unit()
    season = synthetic_season.catalogued_season(scratch / "season", _SAMPLE_FILES)
    synthetic_season.finish(season, season.selection.work, unit)
    n_tasks, task_bytes = _queue_traffic(season)
    rate = json.loads(run_python("-m", __name__, ranks=8, cwd=ROOT).stdout)
    # The first call only loads the libraries. The other two give a line, which is followed to the season's size.
    _, few, many = (_record_seconds(scratch / f"records{n}", n, unit) for n in (1, _SAMPLE_FILES, 10 * _SAMPLE_FILES))
    alone_seconds, shared_seconds = few + (many - few) * (FILES - _SAMPLE_FILES) / (9 * _SAMPLE_FILES)
    yield f"assumed: {COLLECTIVE_SECONDS * 1e6:g} µs a collective, {NETWORK_BYTES_PER_SECOND / 1e9:g} GB/s a rank"
    yield f"queue: {n_tasks:,.0f} tasks and {task_bytes / 1e9:.1f} GB, at {rate:.0f} tasks/s: {n_tasks / rate:.0f} s"
    yield f"records in a map: {alone_seconds:.0f} s on rank 0 alone, and {shared_seconds:.0f} s shared by all"

    work = season.selection.work * (FILES // _SAMPLE_FILES)
    for science in ("galactic", "lim"):
        settings = f"science={science}", f"output.directory={science}", "destriper.share=streams", "map.size_deg=2"
        reducing.reduce(small, *settings)
        hpcsep("map", small, *(f"--set={each}" for each in settings), ranks=2)
        measured = read_usage(small.with_name(science))["map"]
        messages, sent = measured["messages"] / 2, measured["sent_bytes"] / 2
        # Every rank sees the whole field, so a rank's traffic does not depend on how many there are.
        talk = messages * COLLECTIVE_SECONDS + 2 * sent / NETWORK_BYTES_PER_SECOND
        # Rank 0 goes through the records once in each stage, and writes maps of the same size as these.
        serial = 2 * alone_seconds + measured["step_seconds"]["write"]
        yield f"{science}: {messages:,.0f} collectives and {sent / 1e6:.0f} MB a rank in {talk:.1f} s"
        for name, ranks, memory_gb, bytes_per_second in MACHINES:
            job = load_job(season.job.path, [f"science={science}", f"map.memory_gb={memory_gb}"])
            costs = Costs(job, work, work, READ_SECONDS_PER_BYTE)
            reduce, mapping = costs.reduce(ranks), costs.map(ranks)
            read, level2 = costs.read_bytes / bytes_per_second, costs.level2_bytes / bytes_per_second
            moved_bytes = 2 * mapping.scratch_bytes + mapping.paged_bytes
            spool = moved_bytes / bytes_per_second
            reducing_seconds = max(reduce.wall_seconds, read + level2)
            mapping_seconds = mapping.wall_seconds + level2 + spool + talk
            yield f"{science} on {name}, with {bytes_per_second / 1e9:g} GB/s from the file system:"
            yield (
                f"  reduce {reducing_seconds:,.0f} s: compute {reduce.wall_seconds:,.0f} s, beside reading "
                f"{costs.read_bytes / 1e12:.0f} TB in {read:,.0f} s and writing {costs.level2_bytes / 1e12:.2f} TB in "
                f"{level2:,.0f} s; {reduce.memory_bytes / 1e9:.2f} GB a rank"
            )
            yield (
                f"  map {mapping_seconds:,.0f} s: compute {mapping.wall_seconds:,.0f} s, Level 2 {level2:,.0f} s, "
                f"{mapping.scratch_bytes / 1e12:.2f} TB of scratch with {moved_bytes / 1e12:.1f} TB of traffic "
                f"{spool:,.0f} s; {mapping.memory_bytes / 1e9:.2f} GB a rank"
            )
            share, of_map = serial / (reducing_seconds + mapping_seconds), (serial - alone_seconds) / mapping_seconds
            verdict = "met" if share < 0.05 else "MISSED"
            yield f"  rank 0 alone: {serial:.0f} s, {share:.1%} of the run; {of_map:.1%} of a map alone  [{verdict}]"


if __name__ == "__main__":
    _dealing_rate()
