"""Whether the maps on disk are current, and where unfinished ones are kept."""

import shutil
from pathlib import Path
from typing import Any

from hpcsep.io.fits_checksums import stored_hdus
from hpcsep.io.map_summary import read_summary, summary_path
from hpcsep.store.lease import running_jobs

_MOST_CHECKED_BYTES = 1 << 30


def current_summary(directory: Path, digest: str) -> dict[str, Any] | None:
    """Return the summary of the maps in an output `directory` if they are current, and None otherwise.

    They are current if they were made with this `digest`, from every Level-2 file, and are undamaged.

    Every header is checked. So are the data, up to `_MOST_CHECKED_BYTES`, and beyond that those of any file that was
    written after the summary. The readers check all that they read.
    """
    summary = read_summary(directory)
    if not summary or summary.get("digest") != digest or summary["unreadable"]["count"]:
        return None
    unspent = _MOST_CHECKED_BYTES
    for entry in summary["files"]:
        path = directory / entry["path"]
        try:
            with path.open("rb") as file:
                if digest.encode() not in file.read(2880) or file.seek(0, 2) != entry["bytes"]:
                    return None
                is_touched = path.stat().st_mtime_ns > summary_path(directory).stat().st_mtime_ns
                for hdu in list(stored_hdus(file)):
                    if hdu.n_bytes <= unspent or is_touched:
                        hdu.check_data(file)
                        unspent -= hdu.n_bytes
        except (OSError, ValueError):
            return None
    return summary


def state_folder(directory: Path) -> Path:
    """Return the folder for the checkpoints of unfinished maps, within an output `directory`."""
    return directory / "state" / "map"


def clear_state(directory: Path) -> None:
    """Remove the checkpoints once the maps are finished, unless another job may be using them."""
    if len(running_jobs(directory)) <= 1:
        shutil.rmtree(state_folder(directory), ignore_errors=True)
