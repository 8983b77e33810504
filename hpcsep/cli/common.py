"""What the commands share: their arguments, and a guarded team of ranks to run in."""

from __future__ import annotations

import errno
import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpcsep.api.console import ConsoleProgress, printable
from hpcsep.errors import HpcsepError
from hpcsep.parallel.progress import Progress

if TYPE_CHECKING:
    from hpcsep.job import Job
    from hpcsep.parallel.team import Team

JobFile = Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job file.", show_default=False)]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a setting, as TOML or text. May be repeated."),
]


def _status_of(error: BaseException) -> int:
    return error.exit_status if isinstance(error, HpcsepError) else 1


def _report(error: BaseException) -> None:
    if isinstance(error, BrokenPipeError):  # as in `hpcsep status | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return
    if isinstance(error, HpcsepError):
        text = str(error)
    elif isinstance(error, KeyboardInterrupt):
        text = "Interrupted. Run the same command to go on."
    elif isinstance(error, MemoryError):
        text = f"Out of memory ({error}). Give each rank more; `hpcsep plan` forecasts how much."
    elif isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}. Check the path, its permissions and the free space."
    elif isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        text = f"{error.strerror}. Make room, then run again: finished work is kept."
    else:
        text = "This is a fault in hpcsep; please report it.\n" + "".join(traceback.format_exception(error))
    sys.stderr.write(f"hpcsep: {printable(text)}\n")


@contextmanager
def ranks() -> Iterator[tuple[Team, Progress]]:
    """Run a command on all launched ranks, and give their team and a display of progress.

    An error on any rank ends them all. It is printed once, and sets the exit status.
    """
    from hpcsep.parallel import environment, launch

    try:
        team = launch.join()
    except HpcsepError as error:
        if environment.launcher_rank() == 0:
            _report(error)
        else:
            time.sleep(2)  # the launcher kills task 0 when another exits, so let it speak first
        raise SystemExit(error.exit_status) from None
    with launch.abort_guard(team, _report, _status_of):
        yield team, ConsoleProgress() if team.is_root else Progress()


@contextmanager
def job_ranks(path: Path, overrides: list[str] | None) -> Iterator[tuple[Job, Team, Progress]]:
    """Do as `ranks` does, and also give the job, which rank 0 has read and checked."""
    from hpcsep.api.session import session

    with ranks() as (team, progress), session(path, team, overrides=overrides, progress=progress) as begun:
        yield begun
