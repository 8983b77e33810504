"""The commands that size a job and hand it to Slurm."""

import json
import re
import sys
from typing import Annotated

import typer

import hpcsep
from hpcsep.api.console import show
from hpcsep.cli.common import JobFile, Overrides, ranks
from hpcsep.errors import JobError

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
    with ranks() as (team, _):
        from hpcsep.cluster.wording import plan_lines

        found = hpcsep.plan(job_file, team, overrides=overrides, progress=not as_json, ranks=n_ranks)
        if team.is_root:
            show(json.dumps(found, indent=1) if as_json else "\n".join(plan_lines(found)))


def _print_template(asked: bool) -> None:
    if asked:
        from hpcsep.cluster.sbatch import plain_template

        show(plain_template().rstrip())
        raise typer.Exit


def _print_scripts(scripts: dict[str, str]) -> None:
    sys.stdout.buffer.write("\n".join(scripts.values()).encode())  # as they would be written, so that they can be run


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
    with ranks() as (team, _):
        submission = hpcsep.submit(
            job_file,
            team,
            overrides=overrides,
            progress=not dry_run,
            stages=stages,
            retry_failed=retry_failed,
            queue=not no_queue,
            dry_run=dry_run,
        )
        if dry_run and team.is_root:
            _print_scripts(submission.scripts)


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
    with ranks() as (team, _):
        counts = _node_counts(nodes)
        if team.size > 1:
            raise JobError("`hpcsep scaling` starts its own ranks. Run it without mpiexec or srun.")
        outcome = hpcsep.scaling(
            job_file, counts, overrides=overrides, progress=not dry_run, queue=queue, dry_run=dry_run
        )
        if dry_run and not isinstance(outcome, list):
            _print_scripts(outcome.scripts)


def mpi_plugin() -> None:
    """Print the value of `srun --mpi` that suits the MPI library in use."""
    with ranks() as (team, _):
        from hpcsep.parallel.launch import srun_plugin

        if team.is_root:
            show(srun_plugin())
