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
