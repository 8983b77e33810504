"""Oslo's runlists: fields, their observations, and those observations' scans."""

from pathlib import Path

from hpcsep.errors import JobError
from hpcsep.instruments.comap.telescope import VANE_BIT


def parse_runlist(text: str, path: Path) -> dict[int, list[tuple[float, float]]]:
    """The start and end (MJD) of the science scans, by obsid."""
    lines = ((number, line.split()) for number, line in enumerate(text.split("\n"), 1) if line.strip())
    scans: dict[int, list[tuple[float, float]]] = {}
    number = 0

    def words() -> list[str]:
        nonlocal number
        number, found = next(lines)
        return found

    try:
        for _ in range(int(words()[0])):
            for _ in range(int(words()[1])):
                obsid, _start, _end, n_scans, *_ = words()
                rows = [(float(row[1]), float(row[2]), int(row[3])) for row in (words() for _ in range(int(n_scans)))]
                scans[int(obsid)] = [(start, end) for start, end, feature in rows if not feature & VANE_BIT]
    except (ValueError, IndexError, StopIteration, RuntimeError) as error:
        cause = "a column is missing or not a number" if isinstance(error, ValueError | IndexError) else "it ends early"
        raise JobError(f"{path} is not an Oslo runlist: at line {number}, {cause}. Check its counts.") from None
    return scans
