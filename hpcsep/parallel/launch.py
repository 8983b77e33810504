"""Joining the ranks that a launcher started, and ending them all when one fails."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hpcsep.errors import JobError
from hpcsep.parallel.team import Team

_TASK_COUNTS = ("SLURM_STEP_NUM_TASKS", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
_TASK_RANKS = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")
_GRACE_SECONDS = 1.5


def launched_tasks() -> int:
    """How many copies of this program the launcher says that it started."""
    counts = (os.environ.get(name, "") for name in _TASK_COUNTS)
    return max((int(count) for count in counts if count.isdigit()), default=1)


def launcher_rank() -> int:
    """This process's number according to its launcher, known without starting MPI."""
    ranks = (os.environ.get(name, "") for name in _TASK_RANKS)
    return next((int(rank) for rank in ranks if rank.isdigit()), 0)


def join() -> Team:
    """The team of all launched ranks. A plain start needs no MPI library at all."""
    tasks = launched_tasks()
    if tasks == 1 and not any(name in os.environ for name in ("PMIX_RANK", "PMI_RANK", "PALS_RANKID")):
        return Team()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise JobError(
            f"No MPI library could be loaded ({str(error).splitlines()[0]}). "
            "Load your cluster's MPI module, or install hpcsep with the [mpich] extra."
        ) from error
    if MPI.COMM_WORLD.size == 1 and tasks > 1:
        raise JobError(
            f"The launcher started {tasks} tasks, but MPI sees each as rank 0 of 1, so nothing was written. "
            "Give srun the plugin of your MPI (--mpi=pmi2 for MPICH, --mpi=pmix for Open MPI; see `srun --mpi=list`), "
            "or use the mpiexec that belongs to the library which mpi4py loads."
        )
    if MPI.COMM_WORLD.size > 1 and MPI.Query_thread() < MPI.THREAD_SERIALIZED:
        raise JobError("This MPI library has no thread support, which the work queue needs. Load a build that has.")
    return Team(MPI.COMM_WORLD)


@contextmanager
def abort_guard(
    team: Team, report: Callable[[BaseException], None], status_of: Callable[[BaseException], int]
) -> Iterator[None]:
    """End every rank when any of them raises. One rank calls `report`; all exit with `status_of` the error."""
    alarm = team.comm.Dup() if team.size > 1 else None
    try:
        yield
        team.barrier()
    except (Exception, KeyboardInterrupt) as error:
        if alarm is None:
            report(error)
            raise SystemExit(status_of(error)) from None
        if _happens_soon(alarm.Ibarrier().Test, _GRACE_SECONDS):  # every rank failed, so all can leave in good order
            if team.is_root:
                report(error)
            team.barrier()
            raise SystemExit(status_of(error)) from None

        # The first ranks to fail tell the rest to keep quiet, and the lowest of them speaks.
        speaks = not alarm.iprobe()
        if speaks:
            notices = [alarm.isend(None, rank) for rank in range(team.size) if rank != team.rank]
            speaks = not _happens_soon(lambda: any(alarm.iprobe(rank) for rank in range(team.rank)), 0.5)
            del notices
        if speaks:
            report(error)
            sys.stderr.flush()
        time.sleep(0.2 if speaks else 10)
        team.comm.Abort(status_of(error))


def _happens_soon(happened: Callable[[], object], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if happened():
            return True
        time.sleep(2e-3)
    return False
