import json
from pathlib import Path

import pytest

from hpcsep.parallel.queue import deal
from hpcsep.parallel.team import Team
from tests.support import run_python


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
