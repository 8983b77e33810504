"""Joining the ranks that a launcher started, and ending them all when one fails."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from hpcsep.errors import JobError
from hpcsep.parallel.environment import first_number, launched_tasks
from hpcsep.parallel.team import Team

_GRACE_SECONDS = 1.5  # for the other ranks to meet the same error
_ELECTION_SECONDS = 0.5
_PATIENCE_SECONDS = 10.0


def _library() -> Any:
    """Load mpi4py's MPI without starting it, so that a wrong launch is found before the library aborts on it."""
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise JobError(
            f"No MPI library could be loaded ({str(error).splitlines()[0]}). "
            "Load your cluster's MPI module, or install hpcsep with the [mpich] extra."
        ) from error
    return MPI


def srun_plugin() -> str:
    """Return the value of `srun --mpi` that suits the MPI library that mpi4py loads."""
    description = _library().Get_library_version().lower()
    if "cray" in description:
        return "cray_shasta"
    return "pmix" if "open mpi" in description or "pmix" in description else "pmi2"


def _wrong_launch(fault: str) -> JobError:
    return JobError(
        f"{fault}, so nothing was written. mpi4py loads {_library().get_vendor()[0]}: start it with "
        f"`srun --mpi={srun_plugin()}` (see `srun --mpi=list`), or with that library's own mpiexec."
    )


def _check_launch(vendor: str, version: tuple[int, ...]) -> None:
    """Refuse the launches that would make the library abort."""
    has_pmi, has_pmix = "PMI_RANK" in os.environ, "PMIX_RANK" in os.environ
    if vendor == "MPICH" and has_pmix and not has_pmi and srun_plugin() == "pmi2":
        raise _wrong_launch("The launcher speaks PMIx, which this MPI does not")
    may_speak_pmi = has_pmi and version < (5,)
    if vendor == "Open MPI" and "SLURM_STEP_ID" in os.environ and not (has_pmix or may_speak_pmi):
        raise _wrong_launch("The launcher does not speak PMIx, which this MPI needs")


def join() -> Team:
    """Start MPI and return the team of all the ranks that were launched.

    A process that no launcher started becomes a team of one, and needs no MPI library at all.

    Raises
    ------
    JobError
        If no MPI library can be loaded, or the launcher does not match it.
    """
    tasks = launched_tasks()
    if tasks == 1 and first_number("PMIX_RANK", "PMI_RANK", "PALS_RANKID") is None:
        return Team()
    mpi = _library()
    if not mpi.Is_initialized():
        _check_launch(*mpi.get_vendor())
        if "SLURM_JOB_ID" in os.environ and "ch4:ucx,ofi" in mpi.Get_library_version():
            os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")  # with UCX, PyPI's MPICH can hang across nodes
        mpi.Init_thread(mpi.THREAD_SERIALIZED)  # Any more makes libraries lock each call, or shun their best network.
    if mpi.COMM_WORLD.size == 1 and tasks > 1:
        raise _wrong_launch(f"The launcher started {tasks} tasks, but MPI sees each as rank 0 of 1")
    return Team(mpi.COMM_WORLD)


@contextmanager
def abort_guard(
    team: Team, report: Callable[[BaseException], None], status_of: Callable[[BaseException], int]
) -> Iterator[None]:
    """End every rank when any of them raises an error, so that none is left waiting.

    All ranks must enter this together. One rank passes the error to `report`, and the job exits with the status that
    `status_of` gives for it.
    """
    alarm = None  # a communicator of its own, because the team's may be in the middle of anything
    if team.size > 1:
        alarm, copying = team.comm.Idup()
        team.complete(copying)
    try:
        yield
        team.barrier()
    except (Exception, KeyboardInterrupt) as error:
        if alarm is not None and not _all_have_failed(alarm):
            _abort(Team(alarm), error, report, status_of(error))
        if team.is_root:
            report(error)
        Team(alarm).barrier()  # a launcher kills the rest as soon as one rank exits with an error
        raise SystemExit(status_of(error)) from None


def _all_have_failed(alarm: Any) -> bool:
    if not _happens_soon(alarm.Ibarrier().Test, _GRACE_SECONDS):
        return False
    # A latecomer passes that barrier even if the first has given up on it, so a second one confirms.
    confirmation = alarm.Ibarrier()
    _happens_soon(lambda: confirmation.Test() or alarm.iprobe(), _PATIENCE_SECONDS)
    return bool(confirmation.Test())


def _abort(team: Team, error: BaseException, report: Callable[[BaseException], None], status: int) -> NoReturn:
    """Abort the job. The first ranks to fail tell the rest to keep quiet, and the lowest of them reports its error."""
    alarm = team.comm
    speaks = not alarm.iprobe()
    if speaks:
        _notices = [alarm.isend(None, rank) for rank in range(team.size) if rank != team.rank]
        speaks = not _happens_soon(lambda: any(alarm.iprobe(rank) for rank in range(team.rank)), _ELECTION_SECONDS)
    if speaks:
        report(error)
        sys.stderr.flush()
    time.sleep(0.2 if speaks else _PATIENCE_SECONDS)
    _library().COMM_WORLD.Abort(status)
    raise SystemExit(status)


def _happens_soon(happened: Callable[[], object], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if happened():
            return True
        time.sleep(2e-3)
    return False
