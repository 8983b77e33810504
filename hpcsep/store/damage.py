"""Notes of the Level-2 files that were found damaged. A note lapses when its file is replaced."""

from contextlib import suppress
from pathlib import Path

from hpcsep.errors import DataError, HpcsepError
from hpcsep.io.atomic import read_json, write_json
from hpcsep.io.stamps import identity

_FORMAT = ("hpcsep-damage", 1)


def note_damage(directory: Path, level2: str | Path, reason: str) -> None:
    """Have the next run make this file again. `level2` is absolute, or relative to the output `directory`."""
    path = directory / level2
    home = path.parents[2]  # an export maps the Level 2 of another output directory
    content = {"level2": path.relative_to(home).as_posix(), "identity": identity(path), "reason": reason}
    with suppress(HpcsepError):  # a folder that cannot be written can still be mapped
        write_json(home / "state" / "damaged" / f"{path.parent.name}-{path.stem}.json", *_FORMAT, content)


def noted_damage(directory: Path) -> dict[str, str]:
    """Return the reason why each damaged Level-2 file is unusable, by its path within the output `directory`."""
    notes = filter(None, (read_json(path, *_FORMAT) for path in (directory / "state" / "damaged").glob("*.json")))
    return {
        note["level2"]: note["reason"] for note in notes if note["identity"] == identity(directory / note["level2"])
    }


def find_damage(path: Path) -> str:
    """Read all of a Level-2 file, and return what is wrong with it, or an empty string."""
    from hpcsep.io.level2 import read_scan

    try:
        read_scan(path)
    except DataError as error:
        return str(error)
    return ""
