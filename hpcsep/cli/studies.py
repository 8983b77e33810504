"""The commands that show what the method does."""

from pathlib import Path
from typing import Annotated

import typer

from hpcsep.cli.common import Overrides, ranks

Folder = Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write.")]


def demo(directory: Folder = Path("demo")) -> None:
    """Simulate a small field, and map it with and without gain separation."""
    with ranks() as (team, progress):
        from hpcsep.studies.demo import run_demo

        run_demo(directory, team, progress)


def paper(
    directory: Folder = Path("paper"),
    database: Annotated[
        Path | None, typer.Option(help="An Oslo calibration database, for a real Tsys in place of the simulator's.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Few trials on coarse channels, as a check.")] = False,
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Run this experiment alone. May be repeated.")
    ] = None,
) -> None:
    """Reproduce the paper's experiments: its figures, and one table of its values and ours."""
    with ranks() as (team, progress):
        from hpcsep.studies.paper.bench import Bench
        from hpcsep.studies.paper.run import reproduce

        bench = Bench(directory.expanduser().absolute(), database and database.expanduser().absolute(), quick)
        reproduce(bench, team, progress, only or ())


def stability(
    source: Annotated[
        Path, typer.Argument(metavar="JOB.toml|DATABASE", help="A reduced job, or an Oslo calibration database.")
    ],
    directory: Folder = Path("stability"),
    max_hours: Annotated[
        float, typer.Option(min=0, help="Compare only calibrations this close in time.", show_default=False)
    ] = float("inf"),
    overrides: Overrides = None,
) -> None:
    """Measure how the Tsys spikes change between a season's calibrations."""
    with ranks() as (team, progress):
        from hpcsep.job import load_job
        from hpcsep.studies import seasons

        if source.suffix.lower() == ".toml":
            readers = seasons.level2_readers(team.on_root(lambda: load_job(source, overrides or ())), team, progress)
        else:
            readers = team.on_root(lambda: seasons.database_readers(source.expanduser()))
        measured = seasons.measure_stability(readers if team.is_root else [], team)
        team.on_root(lambda: seasons.report_stability(measured, source, directory.expanduser(), max_hours, progress))
