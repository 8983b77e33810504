"""Running one MPI rank as several virtual ranks, called lanes, so that only a share of its data is in memory at once.

Code that is written for a `Team` needs no change: each lane runs until it needs the others, and then the next one runs.
Between turns, the arrays of the waiting lanes can be moved to disk.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, TypeVar

import numpy as np
from greenlet import getcurrent, greenlet

from hpcsep.parallel.team import Team

Value = TypeVar("Value")
_OPERATIONS = {"sum": np.add, "max": np.maximum, "min": np.minimum}


class Lane(Team):
    """One virtual rank, in the team of all lanes on all ranks.

    It has the collective operations of `Team`, but no MPI communicator. `ranks` is the team of the real ranks.
    """

    def __init__(self, ranks: Team, index: int, n_lanes: int) -> None:
        super().__init__()
        self.ranks, self.n_lanes, self.traffic = ranks, n_lanes, ranks.traffic
        self.rank, self.size = ranks.rank * n_lanes + index, ranks.size * n_lanes

    def meet(self, add: Callable[[Any], Any], finish: Callable[[Any], Value]) -> Value:
        """Wait for this rank's other lanes.

        Each lane's `add` gets what the one before returned, or None. `finish` gets what the last returned, once on each
        rank, and may use `ranks`. All the lanes get its result, which they share and so must not change.
        """
        scheduler = getcurrent().parent
        assert scheduler
        return scheduler.switch(add, finish)

    def barrier(self) -> None:
        """Wait until every lane of every rank has come this far."""
        self.meet(lambda _: None, lambda _: self.ranks.barrier())

    def reduce(self, array: np.ndarray, operation: Literal["sum", "max", "min"] = "sum") -> np.ndarray:
        """Combine an array over all lanes of all ranks, in place, and return it."""

        def add(total: np.ndarray | None) -> np.ndarray:
            return array.copy() if total is None else _OPERATIONS[operation](total, array, out=total)

        array[...] = self.meet(add, lambda total: self.ranks.reduce(total, operation))
        return array

    def broadcast(self, value: Value | None, root: int = 0) -> Value:
        """Give every lane the value of lane number `root`. The lanes of one rank share the same object."""
        return self.meet(
            lambda found: value if self.rank == root else found,
            lambda found: self.ranks.broadcast(found, root // self.n_lanes),
        )

    def allgather(self, value: Value) -> list[Value]:
        """Return a list of every lane's value, in the order of the lanes' numbers."""
        by_rank = self.meet(lambda values: [*(values or ()), value], self.ranks.allgather)
        return [each for values in by_rank for each in values]


def run_in_lanes(
    ranks: Team, n_lanes: int, work: Callable[[Team], Value], before_turn: Callable[[int], None] = lambda _: None
) -> Value:
    """Call `work` once for each lane of this rank, and return the first lane's result.

    All ranks must call this together. An error in one lane ends all the lanes of its rank, and is raised here.

    Parameters
    ----------
    ranks
        The team of the real MPI ranks.
    n_lanes
        The number of lanes in each rank. It must be the same on all of them.
    work
        The function to run. It gets its `Lane`, which it can use like any `Team`.
    before_turn
        It is called with a lane's number in the rank before its turn, and may free the memory of those that wait.
    """
    lanes = [greenlet(lambda _, index=index: work(Lane(ranks, index, n_lanes))) for index in range(n_lanes)]
    result = None
    try:
        while True:
            total, answers = None, []
            for index, lane in enumerate(lanes):
                before_turn(index)
                answers.append(lane.switch(result))
                total = total if lane.dead else answers[-1][0](total)
            if all(lane.dead for lane in lanes):
                return answers[0]
            assert not any(lane.dead for lane in lanes), "every lane must make the same collective calls"
            result = answers[0][1](total)
    finally:
        for lane in filter(None, lanes):
            lane.throw()
