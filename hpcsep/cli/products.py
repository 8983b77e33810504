"""The commands that make products for other jobs and other pipelines."""

from typing import Annotated

import typer

from hpcsep.cli.common import JobFile, Overrides, job_ranks


def calibrate(
    job_file: JobFile,
    overrides: Overrides = None,
    no_pointing: Annotated[
        bool, typer.Option("--no-pointing", help="Store flux factors only; the offsets are still fitted and listed.")
    ] = False,
) -> None:
    """Fit Tau A, Cas A, Cyg A or Jupiter, and store dated flux factors and pointing offsets."""
    with job_ranks(job_file, overrides) as (job, team, progress):
        from hpcsep.pipeline import flux_calibration

        flux_calibration.calibrate(job, team, progress, pointing=not no_pointing)


def export(
    job_file: JobFile,
    layout: Annotated[
        str, typer.Option("--format", metavar="oslo|manchester", help="Oslo's HDF5 cube, or Manchester's FITS maps.")
    ],
    overrides: Overrides = None,
    name: Annotated[str | None, typer.Option("--name", metavar="NAME", help="The <name> in the files' names.")] = None,
) -> None:
    """Write the maps in the layout of another COMAP pipeline."""
    with job_ranks(job_file, overrides) as (job, team, progress):
        from hpcsep.pipeline import exports

        exports.export(job, layout.strip().lower(), team, progress, name)
