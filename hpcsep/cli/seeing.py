"""The commands that show what a file holds and what a run did."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from hpcsep.cli.common import JobFile, Overrides, job_ranks, ranks
from hpcsep.cli.console import show
from hpcsep.parallel.progress import Progress


def report(job_file: JobFile, overrides: Overrides = None) -> None:
    """Write report/index.html: the verdict, the maps, and what was lost and why."""
    with job_ranks(job_file, overrides) as (job, team, progress):
        from hpcsep.pipeline import stages
        from hpcsep.report import write_report

        stages.report(job, team, progress, write_report)


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A Level-1, Level-2 or map file.", show_default=False)],
    plot: Annotated[
        Path | None, typer.Option(metavar="PICTURE", help="Draw one scan's data, terms and spectra: PNG, PDF or SVG.")
    ] = None,
    scan: Annotated[int | None, typer.Option(metavar="N", help="Take this scan only; they count from 1.")] = None,
    feed: Annotated[int | None, typer.Option(metavar="N", help="Take this feed only.")] = None,
    all_scans: Annotated[bool, typer.Option("--all-scans", help="Read every scan of Level 1, even over 4 GB.")] = False,
    job_file: Annotated[
        Path | None, typer.Option("--job", metavar="JOB.toml", help="Treat Level 1 with this job's settings.")
    ] = None,
) -> None:
    """Sum up one file, and tell what is wrong with it."""
    with ranks() as (team, progress):
        from hpcsep.job import load_job
        from hpcsep.report.inspection import chosen_scan, summarise_file

        path, picture = file.expanduser().absolute(), plot and plot.expanduser().absolute()
        job = team.on_root(lambda: load_job(job_file) if job_file else None)
        if picture:
            from hpcsep.report.scan_plot import picture_format, plot_scan

            team.on_root(lambda: picture_format(picture))
        progress = progress if sys.stdout.isatty() else Progress()
        lines = summarise_file(path, job, team, progress, scan=scan, feed=feed, every_scan=all_scans)
        if team.is_root:
            show("\n".join(lines))
        if picture:
            team.on_root(lambda: plot_scan(picture, *chosen_scan(path, job, scan, feed)))
            if team.is_root:
                show(f"\nPicture: {picture}")
