"""Small MPI programs that the tests start: `programs.py NAME [ARGUMENT...]`. Each prints JSON on rank 0."""

import json
import os
import signal
import sys
import time

from hpcsep.parallel import stop, threads

stop.listen()
threads.limit_threads()

from hpcsep.cli.common import ranks  # noqa: E402
from hpcsep.errors import JobError, Stopped  # noqa: E402
from hpcsep.parallel.queue import deal, deal_and_collect  # noqa: E402


def _compute(seconds):
    """Holds the GIL, as the Python between kernels does."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        pass


def queues(team):
    def slow_on_root(task):
        _compute(1.0) if team.is_root else time.sleep(0.002)
        return task, team.rank

    def sleep(task):
        time.sleep(0.05)
        return team.rank

    found = {"busy_root": deal_and_collect(team, range(20), slow_on_root), "tree": [], "stopped": []}

    def branch(task, rank):
        found["tree"].append([task, rank])
        return [task + str(index) for index in range(6)] if len(task) == 1 else []

    deal(team, ["a"], sleep, branch)
    found["nothing"] = deal_and_collect(team, [], sleep)
    found["large"] = [len(each) for each in deal_and_collect(team, [bytes(3_000_000)] * 4, lambda task: task * 2)]

    def signal_last_rank(task):
        if team.rank == team.size - 1:
            os.kill(os.getpid(), signal.SIGUSR1)
        return sleep(task)

    message = ""
    try:
        deal(team, range(100), signal_last_rank, lambda task, _: found["stopped"].append(task))
    except Stopped as error:
        message = str(error)
    return found | {"messages": team.allgather(message)}


def threads_asked_for(team):
    from mpi4py import MPI

    return MPI.Query_thread() == MPI.THREAD_SERIALIZED


def fail(team, delays):
    """`delays` gives the seconds after which each rank raises, or - for a rank that waits for the others."""
    delay = delays.split(",")[team.rank]
    team.barrier()
    if team.is_root:
        print(time.time(), flush=True)
    if delay == "-":
        team.total(1.0)
        time.sleep(100)
    time.sleep(float(delay))
    raise JobError("the cause")


def fail_in_queue(team, where):
    def work(_task):
        time.sleep(0.02)
        if where == "task" and team.rank == 1:
            raise ZeroDivisionError("the cause")

    def on_result(task, _result):
        if where == "follow-up" and task == 5:
            raise JobError("the cause")

    if team.is_root:
        print(time.time(), flush=True)
    deal(team, range(10_000), work, on_result)


def describe(team):
    import numpy as np
    from mpi4py import MPI
    from threadpoolctl import threadpool_info

    total = team.reduce(np.ones(1 << 20))  # large enough to leave the eager protocol
    pools = {pool["num_threads"] for pool in threadpool_info()}
    mine = {"node": os.environ.get("SLURMD_NODENAME"), "pools": sorted(pools), "numba": os.environ["NUMBA_NUM_THREADS"]}
    return {"vendor": MPI.get_vendor()[0], "total": total.min(), "ranks": team.allgather(mine)}


if __name__ == "__main__":
    with ranks() as (everyone, _):
        result = globals()[sys.argv[1]](everyone, *sys.argv[2:])
        if everyone.is_root:
            print(json.dumps(result))
