"""Finding the files that a job's `input.level1` names."""

import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from hpcsep.instruments import known_instruments


def _under(folder: Path, skipped: set[str]) -> Iterator[Path]:
    """Yield the raw files under a folder. Links are followed, but no folder is entered twice."""
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in skipped:
            folders.clear()
            continue
        skipped.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield from filter(_is_raw, (Path(parent, name) for name in sorted(names)))


def _is_raw(path: Path) -> bool:
    return path.name[0] != "." and any(each.found_in_folder(path) for each in known_instruments())


def _matches(pattern: Path) -> list[Path]:
    # The folders that exist are taken as they stand, so that a bracket in one of their names is no wildcard.
    root = next(path for path in (pattern, *pattern.parents) if os.path.lexists(path))
    if root == pattern:
        return [pattern]
    return sorted(root / name for name in glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True))  # noqa: PTH207


def find_files(patterns: Sequence[Path], output_directory: Path) -> tuple[list[Path], list[Path]]:
    """Return the files that the paths, folders and wildcards name, and the patterns that match nothing.

    Each file is listed once, however often it is named or linked. The products in `output_directory` are not searched.
    """
    files: dict[str, Path] = {}
    unmatched = []
    for pattern in patterns:
        products = {os.path.realpath(output_directory / name) for name in ("level2", "state", "maps")}
        found = [file for path in _matches(pattern) for file in (_under(path, products) if path.is_dir() else [path])]
        if not found:
            unmatched.append(pattern)
        for file in found:
            files.setdefault(os.path.realpath(file), file)
    return sorted(files.values()), unmatched
