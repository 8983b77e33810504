"""`maps/summary.json`: what the map stage made, of which data, and how well. docs/mapmaking.md lists its keys."""

from pathlib import Path
from typing import Any

from hpcsep.io.atomic import read_json, write_json

_FORMAT = ("hpcsep-map-summary", 1)


def summary_path(directory: Path) -> Path:
    return directory / "maps" / "summary.json"


def write_summary(directory: Path, summary: dict[str, Any]) -> None:
    write_json(summary_path(directory), *_FORMAT, summary)


def read_summary(directory: Path) -> dict[str, Any] | None:
    """The summary of the maps in an output directory, or None if it has no finished maps."""
    return read_json(summary_path(directory), *_FORMAT)
