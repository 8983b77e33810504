"""`maps/summary.json`: what the map stage made, of which data, and how well. docs/mapmaking.md lists its keys."""

from pathlib import Path
from typing import Any

from hpcsep.io.atomic import read_json, write_json

_FORMAT = ("hpcsep-map-summary", 1)
# Release 0.1.0 wrote no checksum, so a summary that lacks any of its keys is taken for damaged.
_KEYS = {"digest", "map", "files", "unit", "grid", "solver", "hours", "planes", "splits", "unreadable", "warnings"}


def summary_path(directory: Path) -> Path:
    """Return the path of the maps' summary within an output directory."""
    return directory / "maps" / "summary.json"


def write_summary(directory: Path, summary: dict[str, Any]) -> None:
    """Write the maps' summary into an output directory, whole or not at all."""
    write_json(summary_path(directory), *_FORMAT, summary)


def read_summary(directory: Path) -> dict[str, Any] | None:
    """Read the summary of the maps in an output directory, or return None if it has no finished maps."""
    summary = read_json(summary_path(directory), *_FORMAT)
    return summary if summary and summary.keys() >= _KEYS else None
