"""The commands that make products for other jobs and other pipelines."""

from pathlib import Path
from typing import Annotated

import typer

import hpcsep
from hpcsep.cli.common import JobFile, Overrides, ranks


def calibrate(
    job_file: JobFile,
    overrides: Overrides = None,
    no_pointing: Annotated[
        bool, typer.Option("--no-pointing", help="Store flux factors only; the offsets are still fitted and listed.")
    ] = False,
) -> None:
    """Fit Tau A, Cas A, Cyg A or Jupiter, and store dated flux factors and pointing offsets."""
    with ranks() as (team, progress):
        hpcsep.calibrate(job_file, team, overrides=overrides, progress=progress, pointing=not no_pointing)


def photometry(
    job_file: JobFile,
    catalogue: Annotated[
        Path, typer.Argument(metavar="CATALOGUE", help="A table or CSV file with positions.", show_default=False)
    ],
    overrides: Overrides = None,
) -> None:
    """Measure the listed sources' fluxes in each band, with their errors and spectral indices."""
    with ranks() as (team, progress):
        hpcsep.photometry(job_file, catalogue, team, overrides=overrides, progress=progress)


def export(
    job_file: JobFile,
    layout: Annotated[
        str, typer.Option("--format", metavar="oslo|manchester", help="Oslo's HDF5 cube, or Manchester's FITS maps.")
    ],
    overrides: Overrides = None,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="The name to put in the files' names.")
    ] = None,
) -> None:
    """Write the maps in the layout of another COMAP pipeline."""
    with ranks() as (team, progress):
        hpcsep.export(job_file, team, overrides=overrides, progress=progress, format=layout, name=name)
