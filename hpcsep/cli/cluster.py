"""The commands that size a job and hand it to Slurm."""

from __future__ import annotations

import json
import re
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from hpcsep.cli.common import JobFile, Overrides, job_ranks, ranks
from hpcsep.cli.console import WarningsOnly, show
from hpcsep.errors import JobError

if TYPE_CHECKING:
    from hpcsep.job import Job
    from hpcsep.parallel.progress import Progress

DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the batch scripts; write and queue nothing.")]


def plan(
    job_file: JobFile,
    overrides: Overrides = None,
    n_ranks: Annotated[
        int | None, typer.Option("--ranks", min=1, help="Forecast for this many ranks, not the suggested number.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print all of it as JSON.")] = False,
) -> None:
    """Show what is selected, and forecast its time, memory and disk."""
    with job_ranks(job_file, overrides) as (job, team, progress):
        from hpcsep.cluster.plan import make_plan
        from hpcsep.cluster.wording import plan_lines
        from hpcsep.pipeline.season import survey

        season = survey(job, team, WarningsOnly() if as_json else progress, archived=True)
        found = team.on_root(lambda: make_plan(season, n_ranks).to_json())
        if team.is_root:
            show(json.dumps(found, indent=1) if as_json else "\n".join(plan_lines(found)))


def _print_template(asked: bool) -> None:
    if asked:
        from hpcsep.cluster.scripts import plain_template

        show(plain_template().rstrip())
        raise typer.Exit


def _hand_over(job: Job, scripts: dict[str, str], progress: Progress, *, dry_run: bool, queue: bool = True) -> None:
    from hpcsep.cluster.sbatch import queue_in_turn, write_scripts

    if dry_run:
        sys.stdout.buffer.write("\n".join(scripts.values()).encode())  # as it would be written, so that it can be run
        return
    paths = write_scripts(job.output.directory, scripts)
    numbers = queue_in_turn(paths) if queue else {}
    for stage, path in paths.items():
        progress.say(f"Queued {stage} as job {numbers[stage]}: {path}" if queue else f"Wrote {path}")
    if queue:
        progress.say("Each job starts when the one before has succeeded. The logs will lie beside the scripts.")


def submit(
    job_file: JobFile,
    overrides: Overrides = None,
    dry_run: DryRun = False,
    no_queue: Annotated[bool, typer.Option("--no-queue", help="Write the scripts, for queueing by hand.")] = False,
    stages: Annotated[str, typer.Option(metavar="LIST", help="Which stages to queue.")] = "priors,reduce,map,report",
    retry_failed: Annotated[bool, typer.Option("--retry-failed", help="Try the failed units again.")] = False,
    _template: Annotated[
        bool,
        typer.Option("--template", callback=_print_template, is_eager=True, help="Print a plain script to edit."),
    ] = False,
) -> None:
    """Queue the priors, reduce, map and report on Slurm, each after the last."""
    with job_ranks(job_file, overrides) as (job, team, progress):
        from hpcsep.cluster.scripts import stage_scripts
        from hpcsep.cluster.sizing import stage_allocations

        progress = WarningsOnly() if dry_run else progress
        allocations = stage_allocations(job, stages.replace(",", " ").split(), team, progress, dry_run=dry_run)

        def hand_over() -> None:
            scripts = stage_scripts(job, allocations, retry_failed=retry_failed)
            _hand_over(job, scripts, progress, dry_run=dry_run, queue=not no_queue)

        team.on_root(hand_over)


def _node_counts(text: str) -> list[int]:
    if not re.fullmatch(r"[1-9][0-9]{0,5}([, ]+[1-9][0-9]{0,5})*", text.strip()):
        raise JobError(f"--nodes {text!r} should be a list of node counts, such as 1,2,4,8.")
    return sorted({int(count) for count in re.findall("[0-9]+", text)})


def scaling(
    job_file: JobFile,
    nodes: Annotated[str, typer.Option(metavar="LIST", help="The node counts to try.")] = "1,2",
    overrides: Overrides = None,
    queue: Annotated[bool, typer.Option("--submit", help="Queue the test on Slurm, in place of running it.")] = False,
    dry_run: DryRun = False,
) -> None:
    """Measure and plot strong and weak scaling.

    It starts its own ranks, slurm.ranks_per_node for each node: with srun inside an allocation, else with mpiexec.
    """
    with job_ranks(job_file, overrides) as (job, team, progress):
        from hpcsep.cluster import scaling as study

        counts = _node_counts(nodes)
        if team.size > 1:
            raise JobError("`hpcsep scaling` starts its own ranks. Run it without mpiexec or srun.")
        if queue or dry_run:
            script = study.batch_script(job, counts, WarningsOnly() if dry_run else progress, dry_run=dry_run)
            _hand_over(job, {"scaling": script}, progress, dry_run=dry_run)
        else:
            study.run_scaling(job, counts, progress)


def mpi_plugin() -> None:
    """Print the value of `srun --mpi` that suits the MPI library in use."""
    with ranks() as (team, _):
        from hpcsep.parallel.launch import srun_plugin

        if team.is_root:
            show(srun_plugin())
