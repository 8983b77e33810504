"""The commands that show what the method does."""

from pathlib import Path
from typing import Annotated

import typer

from hpcsep.cli.common import ranks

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
