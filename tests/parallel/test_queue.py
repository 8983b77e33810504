import json
from pathlib import Path

import pytest

from hpcsep.parallel.queue import deal
from hpcsep.parallel.team import Team
from tests.support import run_python

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def on_three_ranks():
    return json.loads(run_python(Path(__file__).with_name("programs.py"), "queues", ranks=3).stdout)


def test_the_others_are_served_while_rank_0_computes(on_three_ranks):
    tasks, ranks = zip(*on_three_ranks["busy_root"], strict=True)
    assert tasks == tuple(range(20))
    assert ranks.count(0) == 1
    assert set(ranks) == {0, 1, 2}


def test_idle_ranks_stay_for_the_follow_ups(on_three_ranks):
    tasks, ranks = zip(*on_three_ranks["tree"], strict=True)
    assert sorted(tasks) == ["a", *(f"a{index}" for index in range(6))]
    assert len(set(ranks)) > 1


def test_no_tasks_and_large_ones(on_three_ranks):
    assert on_three_ranks["nothing"] == []
    assert on_three_ranks["large"] == [6_000_000] * 4


def test_a_signal_to_one_rank_stops_all_and_loses_no_result(on_three_ranks):
    done = on_three_ranks["stopped"]
    assert sorted(done) == list(range(len(done)))
    assert len(done) < 50
    assert all(f"with {100 - len(done)} tasks waiting" in message for message in on_three_ranks["messages"])


def test_follow_ups_go_before_what_waits():
    order = []
    deal(Team(), "ab", order.append, lambda task, _: [task + "1", task + "2"] if len(task) == 1 else None)
    assert order == ["a", "a1", "a2", "b", "b1", "b2"]


LENT_RANKS = """
import sys, threading, time
import mpi4py
mpi4py.rc.thread_level = sys.argv[1]
from mpi4py import MPI
from hpcsep.parallel import queue, watch

inside, callers, clashes = [], set(), []

class Watched(MPI.Intracomm):
    def iprobe(self, *args, **options):
        return self._slowly(super().iprobe, args, options)

    def improbe(self, *args, **options):
        return self._slowly(super().improbe, args, options)

    def _slowly(self, call, args, options):
        clashes.extend(inside)
        inside.append(1)
        callers.add(threading.get_ident())
        time.sleep(2e-3)
        inside.pop()
        return call(*args, **options)

copy = watch._copy
watch._copy = lambda comm: Watched(copy(comm))
with watch.watched_team(MPI.COMM_WORLD) as team:
    done = queue.deal_and_collect(team, range(4), lambda task: time.sleep(0.3 if team.rank else 0.05) or task)
try:
    with watch.watched_team(MPI.COMM_WORLD) as team:
        queue.deal(team, range(999), lambda task: time.sleep(0.01) or 1 / (team.rank - 1))
except ZeroDivisionError:
    if team.is_root:
        print([done, len(callers) > 1, len(clashes)])
"""


@pytest.mark.parametrize("level", ["single", "serialized"])
def test_a_callers_mpi_is_used_within_its_level_of_threads(level):
    assert run_python("-c", LENT_RANKS, level, ranks=2).stdout == f"[[0, 1, 2, 3], {level == 'serialized'}, 0]\n"


def test_the_commands_ask_for_no_more_threads_than_they_need():
    assert json.loads(run_python(Path(__file__).with_name("programs.py"), "threads_asked_for", ranks=2).stdout)
