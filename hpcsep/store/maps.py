"""Whether the maps on disk are current, and where unfinished ones are kept."""

import shutil
from pathlib import Path
from typing import Any

from hpcsep.io.map_summary import read_summary
from hpcsep.store.lease import running_jobs


def current_summary(directory: Path, digest: str) -> dict[str, Any] | None:
    """The summary, if it and all its files were made with this digest from every Level-2 file."""
    summary = read_summary(directory)
    if not summary or summary.get("digest") != digest or summary["unreadable"]["count"]:
        return None
    for entry in summary["files"]:
        try:
            with (directory / entry["path"]).open("rb") as file:
                if digest.encode() not in file.read(2880) or file.seek(0, 2) != entry["bytes"]:
                    return None
        except OSError:
            return None
    return summary


def state_folder(directory: Path) -> Path:
    return directory / "state" / "map"


def clear_state(directory: Path) -> None:
    """For when the maps are finished. The state stays while another job may be using it."""
    if len(running_jobs(directory)) <= 1:
        shutil.rmtree(state_folder(directory), ignore_errors=True)
