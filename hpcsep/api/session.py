"""What every stage function does first: it finds its ranks, its instruments, its progress display and its job."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypedDict

from hpcsep.api.console import ConsoleProgress, WarningsOnly
from hpcsep.instruments import InstrumentChoice, registered
from hpcsep.job import Job
from hpcsep.job.loading import Overrides, load_job
from hpcsep.parallel.environment import launched_tasks
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.parallel.watch import watched_team

if TYPE_CHECKING:
    from mpi4py import MPI

JobSource: TypeAlias = str | PathLike[str] | Mapping[str, Any] | Job
Ranks: TypeAlias = "MPI.Intracomm | Team | None"


class Options(TypedDict, total=False):
    """The keywords that all stage functions take. `hpcsep.run` describes them."""

    overrides: Overrides | None
    instrument: InstrumentChoice
    progress: bool | Progress


class Session(NamedTuple):
    """What a stage function works with: the job, the ranks and the progress display."""

    job: Job  # as it was given; `survey` fills in the defaults that follow the data
    team: Team
    progress: Progress


@contextmanager
def on_ranks(
    comm: Ranks, instrument: InstrumentChoice = None, progress: bool | Progress = True
) -> Iterator[tuple[Team, Progress]]:
    """Yield the team of the ranks of `comm` and its progress display, with `instrument` registered meanwhile.

    A communicator is watched, so that an error on one rank reaches the others. A `Team` is taken as it is, because the
    command line watches its own.
    """
    with ExitStack() as stack:
        team = Team() if comm is None else comm if isinstance(comm, Team) else stack.enter_context(watched_team(comm))
        if not isinstance(progress, Progress):
            progress = Progress() if not team.is_root else ConsoleProgress() if progress else WarningsOnly()
        if comm is None and launched_tasks() > 1:
            progress.warn("Without `comm`, each process works alone. Pass MPI.COMM_WORLD to share the work.")
        if team.is_root and not team.allows_threads:
            progress.warn("MPI was started below MPI_THREAD_SERIALIZED, so rank 0 only deals tasks to the others.")
        stack.enter_context(registered(instrument))
        yield team, progress


@contextmanager
def session(
    job: JobSource,
    comm: Ranks,
    *,
    overrides: Overrides | None = None,
    instrument: InstrumentChoice = None,
    progress: bool | Progress = True,
) -> Iterator[Session]:
    """Do what `on_ranks` does, and also give every rank the job, which rank 0 reads and checks."""
    with on_ranks(comm, instrument, progress) as (team, shown):
        yield Session(team.on_root(lambda: load_job(job, overrides or ())), team, shown)
