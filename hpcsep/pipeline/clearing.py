"""`hpcsep clean`: the only way in which finished Level 2 is ever removed."""

from dataclasses import dataclass

from hpcsep.io.atomic import writing
from hpcsep.pipeline.season import Season
from hpcsep.store.reductions import Level2Set, level2_sets


@dataclass(frozen=True)
class Superseded:
    """A set of Level-2 files that can go, because the job's own Level 2 holds each of its scans and feeds."""

    files: Level2Set
    reason: str
    is_archived: bool  # its raw file is gone, so it could not be made again

    def remove(self) -> None:
        """Delete the ledger and then the files, so that an interrupted removal never looks like a finished set."""
        with writing(self.files.folder):
            if self.files.ledger_path:
                self.files.ledger_path.unlink(missing_ok=True)
            for name in self.files.listing:
                (self.files.folder / name).unlink(missing_ok=True)


def superseded(season: Season) -> list[Superseded]:
    """Find the other sets of Level 2 of each observation that this job has finished.

    A set counts only if the job's own holds every unit (one feed in one scan) that it does.
    """
    found = []
    for work in season.selection.work:
        used = season.reductions[work.key]
        if work.key not in season.ledgers or used.shortfalls or not season.store.has_several_sets(work):
            continue
        ours = _done_units(used.files)
        for files in level2_sets(season.store, work):
            if files.listing and files.stamp != used.files.stamp and _done_units(files) <= ours:
                keys = files.recipe.other_settings(used.files.recipe)
                reasons = [f"was made with another {', '.join(keys)}"] if keys else []
                reasons = reasons or files.recipe.shortfalls(used.files.recipe, True) or ["repeats the job's own"]
                found.append(Superseded(files, " and ".join(reasons), work.is_archived))
    return found


def _done_units(files: Level2Set) -> set[tuple[int, int]]:
    return {(record.scan, unit.feed) for record in files.records() for unit in record.units if unit.done}


def clearing_lines(sets: list[Superseded]) -> list[str]:
    """Return lines that tell the user which files would be removed, grouped by the reason."""
    lines = []
    for reason in dict.fromkeys(each.reason for each in sets):
        alike = [each for each in sets if each.reason == reason]
        n_files, n_bytes = sum(len(each.files.listing) for each in alike), sum(each.files.n_bytes for each in alike)
        example = alike[0].files.folder / min(alike[0].files.listing)
        lines.append(f"{n_files} files ({n_bytes / 1e6:,.1f} MB) of Level 2 that {reason}, such as {example}")
    if n_archived := sum(each.is_archived for each in sets):
        lines.append(f"The raw files of {n_archived} of these observations are gone, so this cannot be undone.")
    return lines
