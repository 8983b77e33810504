"""Working on a caller's own communicator: when one rank fails, all raise its error, and the caller's MPI lives on."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from hpcsep.errors import HpcsepError, JobError
from hpcsep.parallel.team import Team, mpi_turn

_GRACE_SECONDS = 1.0  # for the other ranks to meet the same error
_LOOK_SECONDS = 0.05

# MPI cannot cancel a collective, and may write to its buffers at any later time. So its request is kept for good.
_abandoned: list[Any] = []


class _Alarmed(BaseException):
    """Another rank has failed. This is no Exception, so that nothing takes it for a fault of the data."""


class _WatchedTeam(Team):
    """A team whose waits end when a message arrives on `alarm`."""

    def __init__(self, comm: Any, alarm: Any) -> None:
        super().__init__(comm)
        self.comms, self._alarm, self._last_look = [comm], alarm, 0.0

    def wait_until(self, ready: Callable[[], object]) -> None:
        def ready_unless_alarmed() -> object:
            if (now := time.monotonic()) - self._last_look > _LOOK_SECONDS:
                with mpi_turn:
                    if self._alarm.iprobe():
                        raise _Alarmed
                self._last_look = now
            return ready()

        super().wait_until(ready_unless_alarmed)

    def complete(self, request: Any, sent_bytes: int = 0) -> None:
        try:
            super().complete(request, sent_bytes)
        except BaseException:
            _abandoned.append(request)
            raise

    def first(self, n_ranks: int) -> Team | None:
        self.barrier()  # Making a communicator blocks, so all must be known to have come this far.
        members = super().first(n_ranks)
        if members is None or members is self:
            return members
        watched = _WatchedTeam(members.comm, self._alarm)
        watched.traffic, watched.comms = self.traffic, self.comms
        self.comms.append(members.comm)
        return watched


def _check(comm: Any) -> None:
    if not all(hasattr(comm, name) for name in ("Idup", "rank", "size")) or not comm:
        raise JobError(f"comm should be an mpi4py communicator, such as MPI.COMM_WORLD, or None; not {comm!r}.")


def _copy(comm: Any) -> Any:
    copy, copying = comm.Idup()
    Team(comm).complete(copying)
    return copy


@contextmanager
def watched_team(comm: Any) -> Iterator[Team]:
    """Give a team on a private copy of the mpi4py communicator `comm`.

    All its ranks must enter together. Either all of them leave with an error, or none does.
    """
    _check(comm)
    if comm.size == 1:
        yield Team()
        return
    alarm = _copy(comm)
    team, own = _WatchedTeam(_copy(comm), alarm), None
    try:
        yield team
    except _Alarmed:
        pass
    except BaseException as error:
        own = error
    errors = _agree(team, alarm, own)
    if own is not None:
        raise own
    for rank, each in errors.items():
        each.add_note(f"This happened on rank {rank}.")
        raise each


def _agree(team: _WatchedTeam, alarm: Any, own: BaseException | None) -> dict[int, BaseException]:
    """Wait for all ranks, alarm those that do not come, and return the errors by rank."""
    everyone, arrival, deadline = Team(alarm), alarm.Ibarrier(), time.monotonic() + _GRACE_SECONDS

    def all_are_here() -> bool:
        while message := team.comm.improbe():  # The work queue's sender would wait for ever.
            message.recv()
        return bool(arrival.Test())

    everyone.wait_until(lambda: all_are_here() or time.monotonic() > deadline)
    alarms = own is not None and not all_are_here() and not alarm.iprobe()
    notices = [alarm.isend(None, rank) for rank in range(team.size) if alarms]
    everyone.wait_until(all_are_here)
    reports = everyone.allgather((alarms, own and _portable(own)))
    alarmers = [rank for rank, (did_alarm, _) in enumerate(reports) if did_alarm]
    for rank in alarmers:
        alarm.recv(source=rank)
    for notice in notices:
        everyone.complete(notice)
    for each in [alarm] if alarmers else [alarm, *team.comms]:
        each.Free()
    return {rank: error for rank, (_, error) in enumerate(reports) if error is not None}


def _portable(error: BaseException) -> BaseException:
    """Return the error in a form that another rank can unpickle."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return HpcsepError(f"{type(error).__name__}: {error}")
    return error
