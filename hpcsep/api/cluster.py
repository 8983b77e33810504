"""Sizing a job and handing it to Slurm. Each function does what the command of its name does."""

from collections.abc import Sequence
from typing import Any, Unpack

from hpcsep.api.session import JobSource, Options, Ranks, Session, session
from hpcsep.cluster import scaling as scaling_test
from hpcsep.cluster.allocation import STAGES
from hpcsep.cluster.plan import make_plan, stage_allocations
from hpcsep.cluster.sbatch import Submission, hand_over, stage_scripts
from hpcsep.errors import JobError
from hpcsep.pipeline.season import survey


def plan(job: JobSource, comm: Ranks = None, *, ranks: int | None = None, **options: Unpack[Options]) -> dict[str, Any]:
    """Tell what a job selects, and forecast the time, memory and disk that it needs.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    ranks : int, optional
        The number of ranks to forecast for. By default a number is suggested.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    dict
        What `hpcsep plan --json` prints.

    Raises
    ------
    JobError
        If the job or an argument is wrong.
    """
    if ranks is not None and ranks < 1:
        raise JobError(f"ranks should be 1 or more, not {ranks}.")
    with session(job, comm, **options) as begun:
        season = survey(*begun, archived=True)
        return begun.team.on_root(lambda: make_plan(season, ranks).to_json())


def submit(
    job: JobSource,
    comm: Ranks = None,
    *,
    stages: str | Sequence[str] = STAGES,
    retry_failed: bool = False,
    queue: bool = True,
    dry_run: bool = False,
    **options: Unpack[Options],
) -> Submission:
    """Queue a job's stages on Slurm, each to start when the one before has succeeded.

    Parameters
    ----------
    job : path
        The job file. A dict will not do, since other processes must read it.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    stages : str or sequence of str
        The stages to queue, as a list or separated by commas.
    retry_failed : bool
        Try again the files, scans and feeds that failed before.
    queue : bool
        With False, the batch scripts are written but not queued.
    dry_run : bool
        Only return the batch scripts.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    Submission
        The `scripts`, their `paths` and Slurm's job `numbers`, each by stage.

    Raises
    ------
    JobError
        If the job is wrong or is not a file, or a stage is unknown.
    HpcsepError
        If the scripts cannot be queued.
    """
    wanted = stages.replace(",", " ").split() if isinstance(stages, str) else list(stages)
    with session(job, comm, **options) as begun:
        loaded, team, progress = begun
        _check_for_other_processes(begun, job, options)
        allocations = stage_allocations(loaded, wanted, team, progress, dry_run=dry_run)

        def write_and_queue() -> Submission:
            scripts = stage_scripts(loaded, allocations, retry_failed=retry_failed)
            return Submission(scripts) if dry_run else hand_over(loaded.output.directory, scripts, progress, queue)

        return team.on_root(write_and_queue)


def scaling(
    job: JobSource,
    nodes: Sequence[int] = (1, 2),
    *,
    queue: bool = False,
    dry_run: bool = False,
    **options: Unpack[Options],
) -> list[dict[str, Any]] | Submission:
    """Measure and plot strong and weak scaling. It starts its own ranks, and so takes no communicator.

    Parameters
    ----------
    job : path
        The job file. A dict will not do, since other processes must read it.
    nodes : sequence of int
        The numbers of nodes to measure on.
    queue : bool
        Hand the test to Slurm instead of running it now.
    dry_run : bool
        Only return the batch script.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    list of dict, or Submission
        The measured points, as in scaling/scaling.json. With `queue` or `dry_run`, what `submit` returns.

    Raises
    ------
    JobError
        If the job is wrong or is not a file, or `nodes` is empty or holds a number below 1.
    """
    counts = sorted(set(nodes))
    if not counts or counts[0] < 1:
        raise JobError(f"nodes should be a list of node counts, such as [1, 2, 4, 8], not {nodes!r}.")
    with session(job, None, **options) as begun:
        loaded, _, progress = begun
        _check_for_other_processes(begun, job, options)
        if queue or dry_run:
            scripts = {"scaling": scaling_test.batch_script(loaded, counts, progress, dry_run=dry_run)}
            return Submission(scripts) if dry_run else hand_over(loaded.output.directory, scripts, progress)
        from hpcsep.report.scaling_figure import draw_scaling

        points, picture = scaling_test.run_scaling(loaded, counts, progress), loaded.output.directory / "scaling"
        draw_scaling(picture / "scaling.png", points)
        progress.say(f"Wrote {picture / 'scaling.png'} and scaling.json beside it.")
        return points


def _check_for_other_processes(begun: Session, job: JobSource, options: Options) -> None:
    """The processes that do the work see nothing of this one but the job's path and its overrides."""
    if not (isinstance(job, str) or hasattr(job, "__fspath__")):
        raise JobError("The processes that will run this job must read it from a file. Give the path of a job file.")
    if options.get("instrument") is not None:
        begun.progress.warn("The processes that run the job will know your instrument only if it has an entry point.")
