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
    """What is selected, and a forecast of its time, memory and disk, as `hpcsep plan --json` prints it.

    The forecast is for `ranks` ranks, or else for a suggested number. The other arguments are those of `run`.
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
    """Queue `stages` on Slurm, each to start when the one before has succeeded. `job` must be a file.

    Without `queue` the scripts are only written, and with `dry_run` only returned. The other arguments are those of
    `run`.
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
    """Measure and plot strong and weak scaling on these numbers of nodes, and return the points of scaling.json.

    It starts its own ranks, so `job` must be a file. With `queue` the test goes to Slurm, and with `dry_run` its script
    is only returned; the result is then a `Submission`. The other arguments are those of `run`.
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
