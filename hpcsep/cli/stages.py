"""The commands that run the pipeline's stages."""

import json
import sys
from typing import Annotated

import typer

import hpcsep
from hpcsep.api.console import show
from hpcsep.cli.common import JobFile, Overrides, ranks

RetryFailed = Annotated[bool, typer.Option("--retry-failed", help="Try the failed files and units again.")]
Verify = Annotated[bool, typer.Option("--verify", help="Check all of Level 2 for damage, and not only 1 GB of it.")]


def run(
    job_file: JobFile, overrides: Overrides = None, retry_failed: RetryFailed = False, verify: Verify = False
) -> None:
    """Reduce, map and report, doing only what is missing."""
    with ranks() as (team, progress):
        hpcsep.run(job_file, team, overrides=overrides, progress=progress, retry_failed=retry_failed, verify=verify)


def reduce(
    job_file: JobFile,
    overrides: Overrides = None,
    retry_failed: RetryFailed = False,
    shard: Annotated[
        str, typer.Option(metavar="INDEX/COUNT", help="Take one share of the files, as a job array's task does.")
    ] = "0/1",
    verify: Verify = False,
) -> None:
    """Calibrate and separate Level-1 files into Level 2."""
    with ranks() as (team, progress):
        hpcsep.reduce(
            job_file,
            team,
            overrides=overrides,
            progress=progress,
            retry_failed=retry_failed,
            shard=shard,
            verify=verify,
        )


def make_maps(job_file: JobFile, overrides: Overrides = None) -> None:
    """Destripe Level 2 into FITS maps or a cube."""
    with ranks() as (team, progress):
        hpcsep.map(job_file, team, overrides=overrides, progress=progress)


def priors(
    job_file: JobFile,
    overrides: Overrides = None,
    refit: Annotated[
        bool, typer.Option("--refit", help="Fit new priors. The old ones and their Level 2 are kept.")
    ] = False,
) -> None:
    """Fit each feed's gain prior, freeze it and print it."""
    with ranks() as (team, progress):
        hpcsep.priors(job_file, team, overrides=overrides, progress=progress, refit=refit)


def status(
    job_file: JobFile,
    overrides: Overrides = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print all of it as JSON.")] = False,
    verify: Verify = False,
) -> None:
    """Show what is done, failed and pending, and why."""
    with ranks() as (team, _):
        from hpcsep.pipeline.status import status_lines

        found = hpcsep.status(job_file, team, overrides=overrides, verify=verify)
        if not team.is_root:
            return
        if as_json:
            sys.stdout.write(json.dumps(found, indent=1) + "\n")
            return
        lines = [f"Warning: {text}" for text in found["warnings"]] + status_lines(found, most=20)
        lines += [f"Running: {each['stage']}, process {each['pid']} on {each['host']}" for each in found["running"]]
        lines += ["`hpcsep run --retry-failed` tries the failures again."] * bool(found["failures"])
        show("\n".join(lines))


def clean(
    job_file: JobFile,
    overrides: Overrides = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be removed.")] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask, even in a terminal.")] = False,
) -> None:
    """Remove Level 2 of other settings that this job's own replaces, after listing it."""

    def confirm() -> bool:
        return not dry_run and (yes or not sys.stdin.isatty() or input("Remove them? [y/N] ").lower().startswith("y"))

    with ranks() as (team, progress):
        hpcsep.clean(job_file, team, overrides=overrides, progress=progress, confirm=confirm)


def keys() -> None:
    """List every key of a job file, with its default."""
    from hpcsep.job.reference import key_reference

    show(key_reference())
