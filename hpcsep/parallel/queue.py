"""A work queue that deals tasks to whichever rank is free, rank 0 included."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

from hpcsep.errors import Stopped
from hpcsep.parallel import stop
from hpcsep.parallel.team import Team, mpi_turn

Task = TypeVar("Task")
Result = TypeVar("Result")

_ASK, _ANSWER = 101, 102
_POLL_SECONDS = 1e-3
# The serving thread gives up the GIL at each MPI call, and would wait Python's usual 5 ms to get it back.
_SWITCH_SECONDS = 1e-4


class _Board(Generic[Task, Result]):
    """Rank 0's list of what waits and what runs, shared by its worker and its serving thread."""

    def __init__(self, tasks: Iterable[Task], on_result: Callable[[Task, Result], Iterable[Task] | None]) -> None:
        self._waiting = deque(tasks)
        self._running: dict[int, Task] = {}
        self._on_result = on_result
        self._lock = threading.Lock()
        self.stopping = False
        self.error: BaseException | None = None

    def hand_in(self, rank: int, result: Result, stop_requested: bool) -> None:
        with self._lock:
            self.stopping |= stop_requested
            if rank in self._running:
                # Follow-ups go first, so that unfinished products never pile up on disk.
                self._waiting.extendleft(reversed(list(self._on_result(self._running[rank], result) or ())))
                del self._running[rank]

    def take(self, rank: int) -> list[Task] | None:
        """Return a list of one task, an empty list when all is over, or None while a running task may bring more."""
        with self._lock:
            if self.error:
                raise self.error
            if self._waiting and not self.stopping:
                self._running[rank] = self._waiting.popleft()
                return [self._running[rank]]
            return None if self._running else []

    @property
    def unfinished(self) -> int:
        return len(self._waiting)


class _Server:
    """Rank 0's side of the other ranks' requests."""

    def __init__(self, team: Team, board: _Board) -> None:
        from mpi4py import MPI

        self._comm, self._board, self._status = team.comm, board, MPI.Status()
        self._idle: deque[int] = deque()
        self.active = team.size - 1

    def answer(self) -> bool:
        """Take the results that have come, and deal what can be dealt. True if any rank was answered."""
        has_answered = False
        with mpi_turn:
            while message := self._comm.improbe(tag=_ASK, status=self._status):
                self._board.hand_in(self._status.source, *message.recv())
                self._idle.append(self._status.source)
            while self._idle and (answer := self._board.take(self._idle[0])) is not None:
                self._comm.send(answer, self._idle.popleft(), _ANSWER)
                self.active, has_answered = self.active - (not answer), True
        return has_answered


def _serve(team: Team, board: _Board, abandon: threading.Event) -> None:
    try:
        server = _Server(team, board)
        while server.active and not abandon.is_set():
            server.answer()
            time.sleep(_POLL_SECONDS)
    except BaseException as error:  # handed to the main thread, which ends the job
        board.error = error


def _only_serve(team: Team, board: _Board) -> None:
    """Where MPI allows no second thread, rank 0 takes no task, since the others would wait for it."""
    server = _Server(team, board)
    while server.active:
        board.hand_in(0, None, stop.requested())
        team.wait_until(server.answer)


def _work_on_root(team: Team, board: _Board, work: Callable[[Any], Any]) -> None:
    abandon = threading.Event()
    server = threading.Thread(target=_serve, args=(team, board, abandon), daemon=True)
    usual_switch_seconds = sys.getswitchinterval()
    if team.size > 1:
        sys.setswitchinterval(_SWITCH_SECONDS)
        server.start()
    answer: list | None = None

    def has_answer() -> bool:
        nonlocal answer
        answer = board.take(0)
        return answer is not None

    try:
        board.hand_in(0, None, stop.requested())
        team.wait_until(has_answer)
        while answer:
            board.hand_in(0, work(answer[0]), stop.requested())
            team.wait_until(has_answer)
        team.wait_until(lambda: not server.is_alive())  # Unlike a join, this can end if another rank has failed.
    except BaseException:
        abandon.set()
        raise
    finally:
        if team.size > 1:
            server.join()
            sys.setswitchinterval(usual_switch_seconds)
    if board.error:
        raise board.error


def _work_elsewhere(team: Team, work: Callable[[Any], Any]) -> None:
    result = None
    while True:
        team.complete(team.comm.isend((result, stop.requested()), 0, _ASK))
        team.wait_until(lambda: team.comm.iprobe(0, _ANSWER))
        answer = team.comm.recv(source=0, tag=_ANSWER)
        if not answer:
            return
        result = work(answer[0])


def deal(
    team: Team,
    tasks: Iterable[Task],
    work: Callable[[Task], Result],
    on_result: Callable[[Task, Result], Iterable[Task] | None] = lambda _task, _result: None,
) -> None:
    """Run `work` on every task, in order, each on the first rank that is free.

    All ranks must call this together.

    Parameters
    ----------
    team
        The ranks that do the work.
    tasks
        The tasks, which must be picklable. Only those of rank 0 count.
    work
        It does one task, and returns a picklable result.
    on_result
        It is called on rank 0 with each task and its result. It may return further tasks, which go to the front of the
        queue.

    Raises
    ------
    Stopped
        On every rank, if the stop signal came while tasks were waiting. The running tasks are finished first.
    """
    board = _Board(tasks if team.is_root else (), on_result)
    if team.is_root and not team.allows_threads:
        _only_serve(team, board)
    elif team.is_root:
        _work_on_root(team, board, work)
    else:
        _work_elsewhere(team, work)
    if unfinished := team.broadcast(board.unfinished):
        raise Stopped(f"Stopped on request with {unfinished} tasks waiting. Run the same command to go on.")


def deal_and_collect(team: Team, tasks: Iterable[Task], work: Callable[[Task], Result]) -> list[Result]:
    """Run the tasks as `deal` does, and return their results in the tasks' order.

    Only rank 0 gets the results. The other ranks get an empty list.
    """
    results: dict[int, Result] = {}

    def keep(numbered: tuple[int, Task], result: Result) -> None:
        results[numbered[0]] = result

    deal(team, enumerate(tasks), lambda numbered: work(numbered[1]), keep)
    return [results[index] for index in sorted(results)]
