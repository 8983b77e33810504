"""The commands that show what a file holds and what a run did."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import hpcsep
from hpcsep.api.console import show
from hpcsep.cli.common import JobFile, Overrides, ranks
from hpcsep.parallel.progress import Progress


def report(job_file: JobFile, overrides: Overrides = None) -> None:
    """Write report/index.html: the verdict, the maps, and what was lost and why."""
    with ranks() as (team, progress):
        from hpcsep.api import stages

        stages.report(job_file, team, overrides=overrides, progress=progress)


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A Level-1, Level-2 or map file.", show_default=False)],
    plot: Annotated[
        Path | None, typer.Option(metavar="PICTURE", help="Draw one scan's data, terms and spectra: PNG, PDF or SVG.")
    ] = None,
    scan: Annotated[int | None, typer.Option(metavar="N", help="Take this scan only; they count from 1.")] = None,
    feed: Annotated[int | None, typer.Option(metavar="N", help="Take this feed only.")] = None,
    all_scans: Annotated[bool, typer.Option("--all-scans", help="Read every scan of Level 1, even over 4 GB.")] = False,
    job_file: Annotated[
        Path | None, typer.Option("--job", metavar="JOB.toml", help="Read a raw file with this job's settings.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Sum up one file, and tell what is wrong with it."""
    with ranks() as (team, progress):
        progress = progress if sys.stdout.isatty() else Progress()
        text = hpcsep.inspect(
            file,
            team,
            job=job_file,
            scan=scan,
            feed=feed,
            all_scans=all_scans,
            plot=plot,
            overrides=overrides,
            progress=progress,
        )
        if team.is_root:
            show(text)
