"""The list of commands."""

from typing import Annotated

import typer

import hpcsep
from hpcsep.api.console import show
from hpcsep.cli import cluster, products, seeing, signal, simulate, stages, studies, systematics

app = typer.Typer(
    help="From the raw data of a total-power spectrometer to maps. New here? Try `hpcsep demo`.\n\n"
    "Every command works alone, under mpiexec and under srun. Exit status: 0 when the products were written, "
    "2 for a wrong job or call, 1 for anything else.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        show(f"hpcsep {hpcsep.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    pass


app.command("run")(stages.run)
app.command("reduce")(stages.reduce)
app.command("map")(stages.make_maps)
app.command("report")(seeing.report)
app.command("priors")(stages.priors)
app.command("status")(stages.status)
app.command("clean")(stages.clean)
app.command("keys")(stages.keys)
app.command("transfer")(signal.transfer)
app.command("spectrum")(signal.spectrum)
app.command("statistics")(systematics.statistics)
app.command("nulls")(systematics.nulls)
app.command("limit")(signal.limit)
app.command("stack")(signal.stack)
app.command("plan")(cluster.plan)
app.command("submit")(cluster.submit)
app.command("scaling")(cluster.scaling)
app.command("mpi-plugin")(cluster.mpi_plugin)
app.command("calibrate")(products.calibrate)
app.command("photometry")(products.photometry)
app.command("export")(products.export)
app.command("inspect")(seeing.inspect)
app.command("simulate")(simulate.simulate)
app.command("demo")(studies.demo)
app.command("paper")(studies.paper)
app.command("stability")(studies.stability)
