"""The ranks of one job, and their collective operations, which limit the size of messages and sleep while they wait."""

from __future__ import annotations

import os
import pickle
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeVar

import numpy as np

from hpcsep.errors import HpcsepError

if TYPE_CHECKING:
    from mpi4py import MPI

Value = TypeVar("Value")

PIECE_BYTES = 1 << 26
_SPIN_SECONDS = 2e-3
_LONGEST_SLEEP_SECONDS = 5e-3

# While the work queue's thread runs, every MPI call is made under this lock, so MPI_THREAD_SERIALIZED is enough.
mpi_turn = threading.Lock()


@dataclass
class Traffic:
    """What one rank has sent, and how long it has waited for the others."""

    wait_seconds: float = 0.0
    sent_bytes: int = 0
    messages: int = 0


class Team:
    """The ranks that work together on a job, or one process alone.

    All ranks must call the methods together, except `wait_until` and `complete`.

    Parameters
    ----------
    comm
        The MPI communicator. With None the process works alone, and needs no MPI.
    piece_bytes
        Large arrays are sent in pieces of at most this size.
    """

    def __init__(self, comm: MPI.Intracomm | None = None, piece_bytes: int = PIECE_BYTES) -> None:
        self._comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.piece_bytes = piece_bytes
        self.traffic = Traffic()

    @property
    def comm(self) -> MPI.Intracomm:
        """The MPI communicator. A team that was made without one must not ask for it."""
        assert self._comm is not None, "a lone process sends no messages"
        return self._comm

    @property
    def is_root(self) -> bool:
        """Whether this is rank 0."""
        return self.rank == 0

    @property
    def allows_threads(self) -> bool:
        """Whether MPI was started so that a second thread may call it, in turn with the first."""
        if self.size == 1:
            return True
        from mpi4py import MPI

        return MPI.Query_thread() >= MPI.THREAD_SERIALIZED

    def wait_until(self, ready: Callable[[], object]) -> None:
        """Wait until `ready()` is true, sleeping ever longer between the checks.

        MPI's own waits spin, which starves ranks that share a core.
        """
        started = time.perf_counter()
        while not ready():
            waited = time.perf_counter() - started
            if waited < _SPIN_SECONDS:
                os.sched_yield()
            else:
                time.sleep(min(waited / 20, _LONGEST_SLEEP_SECONDS))
        self.traffic.wait_seconds += time.perf_counter() - started

    def complete(self, request: MPI.Request, sent_bytes: int = 0) -> None:
        """Wait for a non-blocking MPI request to finish, and add it to `traffic`."""
        self.wait_until(request.Test)
        self.traffic.sent_bytes += sent_bytes
        self.traffic.messages += 1

    def first(self, n_ranks: int) -> Team | None:
        """Return the team of the first `n_ranks` ranks, or None on the others. Its traffic counts as this team's."""
        if n_ranks >= self.size:
            return self
        if self.rank >= n_ranks:
            return None
        members = Team(self.comm.Create_group(self.comm.group.Incl(list(range(n_ranks)))), self.piece_bytes)
        members.traffic = self.traffic
        return members

    def barrier(self) -> None:
        """Wait until every rank has come this far."""
        if self.size > 1:
            self.complete(self.comm.Ibarrier())

    def reduce(self, array: np.ndarray, operation: Literal["sum", "max", "min"] = "sum") -> np.ndarray:
        """Combine a C-contiguous array over the ranks, in place and on every rank, and return it."""
        if self.size > 1:
            from mpi4py import MPI

            for piece in self._pieces(array):
                self.complete(self.comm.Iallreduce(MPI.IN_PLACE, piece, getattr(MPI, operation.upper())), piece.nbytes)
        return array

    def total(self, value: float) -> float:
        """Return the sum of a number over the ranks, on every rank."""
        return float(self.reduce(np.array([value], float))[0]) if self.size > 1 else float(value)

    def broadcast(self, value: Value | None, root: int = 0) -> Value:
        """Return the value of rank `root` on every rank. It must be picklable."""
        if self.size == 1:
            return value  # type: ignore[return-value]
        sending = self.rank == root
        packed = np.frombuffer(bytearray(pickle.dumps(value) if sending else b""), np.uint8)
        n_bytes = np.array([packed.size])
        self.complete(self.comm.Ibcast(n_bytes, root))
        packed = packed if sending else np.empty(n_bytes[0], np.uint8)
        for piece in self._pieces(packed):
            self.complete(self.comm.Ibcast(piece, root), piece.nbytes * sending)
        return value if sending else pickle.loads(packed.data)  # type: ignore[return-value]

    def allgather(self, value: Value) -> list[Value]:
        """Return every rank's value, in order of rank. The values must be small and picklable."""
        if self.size == 1:
            return [value]
        packed = np.frombuffer(pickle.dumps(value), np.uint8)
        sizes = np.zeros(self.size, np.int64)
        sizes[self.rank] = packed.size
        gathered = np.empty(self.reduce(sizes).sum(), np.uint8)
        self.complete(self.comm.Iallgatherv(packed, (gathered, sizes)), packed.nbytes)
        return [pickle.loads(part.data) for part in np.split(gathered, np.cumsum(sizes)[:-1])]

    def on_root(self, function: Callable[[], Value]) -> Value:
        """Call `function` on rank 0, and give every rank its result, or its `HpcsepError` or `OSError`."""
        outcome: tuple[Value | None, Exception | None] = (None, None)
        if self.is_root:
            try:
                outcome = (function(), None)
            except (HpcsepError, OSError) as error:
                outcome = (None, error)
        result, failure = self.broadcast(outcome)
        if failure:
            raise failure
        return result  # type: ignore[return-value]

    def _pieces(self, array: np.ndarray) -> list[np.ndarray]:
        if not array.flags.c_contiguous:
            raise ValueError("collectives work in place and need a C-contiguous array")
        flat, step = array.reshape(-1), max(self.piece_bytes // array.itemsize, 1)
        return [flat[start : start + step] for start in range(0, flat.size, step)]
