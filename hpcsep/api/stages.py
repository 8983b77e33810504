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
    """Take a job from raw files to Level 2, maps and a report, doing only what is missing.

    Data that cannot be used raise nothing while some are usable: they are listed in `result.status["failures"]`. Errors
    are raised on every rank.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables, whose paths are relative to the working folder.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    retry_failed : bool
        Try again the files, scans and feeds that failed before.
    verify : bool
        First check all of Level 2 for damage, and not only 1 GB of it.
    **options
        These keywords serve every stage. `overrides` holds settings that replace the job's, as in `{"map.pixel_arcmin":
        1.0}`. `instrument` is your own `Instrument`, as a class, an instance or a list of them. `progress=False` shows
        only the warnings, and a `Progress` object gets all the messages in place of the screen.

    Returns
    -------
    Result
        The maps, the Level-2 scans, the status and the summary.

    Raises
    ------
    JobError
        If the job is wrong, or selects no data.
    HpcsepError
        If another fault ends the run, such as when no data are usable.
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
    """Calibrate the raw files, separate gain from continuum, and write Level 2, doing only what is missing.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    retry_failed, verify : bool
        As for `run`.
    shard : str
        "INDEX/COUNT" takes one of COUNT shares of the observations, numbered from 0.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    Result
        The Level-2 scans and the status. It has no maps.

    Raises
    ------
    JobError
        If the job or an argument is wrong.
    HpcsepError
        If no data are usable.
    """
    with session(job, comm, **options) as (loaded, team, progress):
        season = stages.reduce(loaded, team, progress, retry_failed=retry_failed, verify=verify, shard=shard)
        return _result(season, team, comm, has_maps=False)


def map(job: JobSource, comm: Ranks = None, **options: Unpack[Options]) -> Result:
    """Destripe the job's Level 2 into maps. The raw files may be gone.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    Result
        The maps, the Level-2 scans, the status and the summary.

    Raises
    ------
    JobError
        If the job or an argument is wrong.
    HpcsepError
        If the job has no usable Level 2.
    """
    with session(job, comm, **options) as (loaded, team, progress):
        return _result(stages.make_maps(loaded, team, progress), team, comm, has_maps=True)


def report(job: JobSource, comm: Ranks = None, **options: Unpack[Options]) -> Path:
    """Write the HTML report on what the job has reduced and mapped so far.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    Path
        The report's page.

    Raises
    ------
    JobError
        If the job or an argument is wrong.
    HpcsepError
        If the job has no Level 2 yet.
    """
    with session(job, comm, **options) as (loaded, team, progress):
        stages.report(loaded, team, progress, write_report)
        return report_path(loaded)


def priors(
    job: JobSource, comm: Ranks = None, *, refit: bool = False, **options: Unpack[Options]
) -> dict[int, StoredPrior]:
    """Return the job's priors on the gain fluctuations, after fitting and freezing them if the job asks for that.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    refit : bool
        Fit new priors even if there are frozen ones. The old ones are kept, with their Level 2.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    dict
        The prior of each feed, by its number. It is empty if the job uses no priors, or none could be fitted.

    Raises
    ------
    JobError
        If the job or an argument is wrong.
    """
    with session(job, comm, **options) as (loaded, team, progress):
        return stages.priors(loaded, team, progress, refit=refit)


def status(job: JobSource, comm: Ranks = None, *, verify: bool = False, **options: Unpack[Options]) -> dict[str, Any]:
    """Tell what is done, failed and pending, and why. Nothing is written.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    verify : bool
        Check all of Level 2 for damage, and not only 1 GB of it.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    dict
        What `hpcsep status --json` prints.

    Raises
    ------
    JobError
        If the job or an argument is wrong.
    """
    with session(job, comm, **options) as (loaded, team, _):
        season = survey(loaded, team, Progress(), save=False, archived=True)
        season.verify(team, Progress(), float("inf") if verify else stages.ROUTINE_CHECK_BYTES)
        return team.on_root(lambda: season_status(season))


def clean(
    job: JobSource, comm: Ranks = None, *, confirm: Callable[[], bool] = lambda: True, **options: Unpack[Options]
) -> int:
    """Remove the Level 2 of other settings or priors that this job's own supersedes.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    confirm : callable, optional
        Called on rank 0 after the files have been listed. Nothing is removed unless it returns true. By default it
        does.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    int
        The number of bytes freed.

    Raises
    ------
    JobError
        If the job or an argument is wrong.
    """
    with session(job, comm, **options) as (loaded, team, progress):
        return stages.clean(loaded, team, progress, confirm)


def _result(season: Season, team: Team, comm: Ranks, *, has_maps: bool) -> Result:
    result = team.on_root(lambda: Result.of(season, has_maps=has_maps))
    if team.is_root and not isinstance(comm, Team):  # A command never looks at the maps, so it is spared astropy.
        result.open_maps()
    return result
