"""`hpcsep simulate`."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

import hpcsep
from hpcsep.api.console import show
from hpcsep.cli.common import ranks
from hpcsep.errors import JobError


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


def _list_settings(asked: bool) -> None:
    if asked:
        from hpcsep.simulation.settings import Settings

        defaults = Settings().model_dump(mode="json")
        for name, field in Settings.model_fields.items():
            default = "" if defaults[name] is None else f" = {defaults[name]}"
            show(f"{name + default:<34} {field.description}")
        raise typer.Exit


def _toml_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _feeds(text: str) -> list[int]:
    """The numbers in a list such as 1,4,7-9."""
    ends = [part.partition("-")[::2] for part in text.split(",")]
    try:
        return [feed for first, last in ends for feed in range(int(first), min(int(last or first), 99) + 1)]
    except ValueError:
        raise JobError(f"--feeds {text!r} should be numbers and ranges, such as 1,4,7-9.") from None


def _values(options: dict[str, Any], overrides: list[str]) -> dict[str, Any]:
    values = {name: value for name, value in options.items() if value is not None}
    for override in overrides:
        name, equals, text = override.partition("=")
        if not equals:
            raise JobError(f"--set {override!r} should have the form key=value. `--settings` lists the keys.")
        values[name.strip().replace("-", "_")] = _toml_value(text)
    return values


def simulate(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write.", show_default=False)],
    sky: Annotated[str | None, _option("The sky: galactic (the default), lim, lines or empty.", "KIND")] = None,
    source: Annotated[str | None, _option("The field's name, or TauA, CasA, CygA or jupiter.", "NAME")] = None,
    pattern: Annotated[str | None, _option("lissajous (the default), raster or constant-elevation.", "KIND")] = None,
    observations: Annotated[int | None, _option("The number of files (2).")] = None,
    scans: Annotated[int | None, _option("Scans in each file (2).")] = None,
    scan_seconds: Annotated[float | None, _option("The length of a scan in seconds (100).")] = None,
    feeds: Annotated[str | None, _option("The feeds, such as 1,2,5 (the default) or 1-19.", "LIST")] = None,
    channels: Annotated[int | None, _option("Channels in each sideband (1024).")] = None,
    database: Annotated[Path | None, _option("An Oslo calibration database, for a real Tsys.")] = None,
    compress: Annotated[bool, typer.Option("--compress", help="Compress the data as the archive does.")] = False,
    seed: Annotated[int | None, _option("The same seed gives the same data on any number of ranks (1).")] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Any setting, as TOML. May be repeated.")
    ] = None,
    _listing: Annotated[
        bool, typer.Option("--settings", callback=_list_settings, is_eager=True, help="List the settings and exit.")
    ] = False,
) -> None:
    """Write Level-1 files of a known sky, with a job that reduces them."""
    with ranks() as (team, progress):
        options = {
            "sky": sky,
            "source": source,
            "pattern": pattern,
            "observations": observations,
            "scans": scans,
            "scan_seconds": scan_seconds,
            "feeds": None if feeds is None else _feeds(feeds),
            "channels": channels,
            "database": database,
            "compress": compress,
            "seed": seed,
        }
        simulated = hpcsep.simulate(directory, team, overrides=_values(options, overrides or []), progress=progress)
        progress.say(f"Done. Next: hpcsep run {simulated.job}")
