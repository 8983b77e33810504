"""Removing what killed runs left behind."""

import shutil
from pathlib import Path

from hpcsep.io.atomic import TEMPORARY_SUFFIX


def sweep(directory: Path) -> None:
    """Only for a job that is alone in its output directory and has nothing pending."""
    shutil.rmtree(directory / "state" / "parts", ignore_errors=True)
    for folder in ("", "level2/*/", "state/ledgers/", "maps/", "maps/*/", "report/"):
        for path in directory.glob(f"{folder}.*.{'[0-9a-f]' * 12}{TEMPORARY_SUFFIX}"):
            path.unlink(missing_ok=True)
