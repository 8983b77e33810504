"""From raw files to maps and a report. Each function does what the command of its name does."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

from hpcsep.api.result import Result
from hpcsep.api.session import JobSource, Options, Ranks, session
from hpcsep.io.priors import StoredPrior
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.season import Season, survey
from hpcsep.pipeline.status import season_status
from hpcsep.report import report_path, write_report


def run(
    job: JobSource, comm: Ranks = None, *, retry_failed: bool = False, verify: bool = False, **options: Unpack[Options]
) -> Result:
    """Reduce, map and report, doing only what is missing.

    `job` is the path of a job file, or a dict of the same tables with paths relative to the working folder. `comm` is
    an mpi4py communicator whose ranks all make this call and share the work; with None, this process works alone.
    `retry_failed` tries the failed files and units again. `verify` checks all of Level 2 for damage first, and not only
    1 GB of it. These keywords serve every stage function:

    - `overrides`: settings that replace the job's, as in {"map.pixel_arcmin": 1.0}.
    - `instrument`: your own `Instrument`, as a class, an instance or a list of them.
    - `progress`: False shows only the warnings. A `Progress` object gets all the news in place of the screen.

    A wrong job raises `JobError`, and other faults that end the run raise `HpcsepError`, on every rank.
    """
    with session(job, comm, **options) as (loaded, team, progress):
        season = stages.run(loaded, team, progress, retry_failed=retry_failed, verify=verify, reporter=write_report)
        return _result(season, team, comm, has_maps=True)


def reduce(
    job: JobSource,
    comm: Ranks = None,
    *,
    retry_failed: bool = False,
    verify: bool = False,
    shard: str = "0/1",
    **options: Unpack[Options],
) -> Result:
    """Calibrate and separate the raw files into Level 2. The result has no maps.

    `shard`, as "INDEX/COUNT", takes one share of the files. The other arguments are those of `run`.
    """
    with session(job, comm, **options) as (loaded, team, progress):
        season = stages.reduce(loaded, team, progress, retry_failed=retry_failed, verify=verify, shard=shard)
        return _result(season, team, comm, has_maps=False)


def map(job: JobSource, comm: Ranks = None, **options: Unpack[Options]) -> Result:
    """Destripe Level 2 into maps; the raw files may be gone. The arguments are those of `run`."""
    with session(job, comm, **options) as (loaded, team, progress):
        return _result(stages.make_maps(loaded, team, progress), team, comm, has_maps=True)


def report(job: JobSource, comm: Ranks = None, **options: Unpack[Options]) -> Path:
    """Write the HTML report, and return its path. The arguments are those of `run`."""
    with session(job, comm, **options) as (loaded, team, progress):
        stages.report(loaded, team, progress, write_report)
        return report_path(loaded)


def priors(
    job: JobSource, comm: Ranks = None, *, refit: bool = False, **options: Unpack[Options]
) -> dict[int, StoredPrior]:
    """The gain priors that the job works under, by feed. They are fitted and frozen first if it asks for that.

    `refit` fits new ones, and keeps the old with their Level 2. The other arguments are those of `run`.
    """
    with session(job, comm, **options) as (loaded, team, progress):
        return stages.priors(loaded, team, progress, refit=refit)


def status(job: JobSource, comm: Ranks = None, *, verify: bool = False, **options: Unpack[Options]) -> dict[str, Any]:
    """What is done, failed and pending, as `hpcsep status --json` prints it. Nothing is written.

    The arguments are those of `run`.
    """
    with session(job, comm, **options) as (loaded, team, _):
        season = survey(loaded, team, Progress(), save=False, archived=True)
        season.verify(team, Progress(), float("inf") if verify else stages.ROUTINE_CHECK_BYTES)
        return team.on_root(lambda: season_status(season))


def clean(
    job: JobSource, comm: Ranks = None, *, confirm: Callable[[], bool] = lambda: True, **options: Unpack[Options]
) -> int:
    """Remove the Level 2 of other settings or priors that this job's own supersedes, and return the bytes freed.

    What will go is listed first, and `confirm` is then called: nothing goes unless it returns true. The other arguments
    are those of `run`.
    """
    with session(job, comm, **options) as (loaded, team, progress):
        return stages.clean(loaded, team, progress, confirm)


def _result(season: Season, team: Team, comm: Ranks, *, has_maps: bool) -> Result:
    result = team.on_root(lambda: Result.of(season, has_maps=has_maps))
    if team.is_root and not isinstance(comm, Team):  # A command never looks at the maps, so it is spared astropy.
        result.open_maps()
    return result
