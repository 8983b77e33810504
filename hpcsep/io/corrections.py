"""A file of dated corrections to each feed's flux scale, pointing and timing."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.errors import JobError
from hpcsep.io.atomic import read_editable_json, write_json

_FORMAT = ("hpcsep-corrections", 2)
_REMEDY = "Give a file that `hpcsep calibrate` wrote, or unset map.corrections."
LIKELY_FACTORS = (1 / 3, 3.0)
LONGEST_SECONDS = 10.0  # of a lag or a time constant; more is milliseconds taken for seconds
_LIKELY_OFFSET_ARCMIN = 20.0
_LIKELY_MJD = (30_000, 100_000)
_MOST_DOUBTS = 5


@dataclass(frozen=True)
class Correction:
    """The corrections for one feed on one date. Any of them may be left out."""

    mjd: float
    feed: int
    frequency_ghz: list[float] = field(default_factory=list)  # rising
    flux_factor: list[float] = field(default_factory=list)  # at those frequencies: true = measured × factor
    offset_arcmin: list[float] | None = None  # (az × cos el, el): true pointing = recorded + offset
    details: dict[str, Any] = field(default_factory=dict)  # for the reader: calibrator, errors, beam

    lag_seconds: float | None = None  # by which the power trails the recorded pointing
    time_constant_seconds: float | None = None

    def __post_init__(self) -> None:
        optional = {"lag_seconds": self.lag_seconds, "time_constant_seconds": self.time_constant_seconds}
        for name, value in {"mjd": self.mjd, "feed": self.feed, **optional}.items():
            if not (_is_finite(value) or (value is None and name in optional)):
                raise ValueError(f"{name} should be a finite number, not {value!r}")
        offset = [0.0, 0.0] if self.offset_arcmin is None else self.offset_arcmin
        lists = {"frequency_ghz": self.frequency_ghz, "flux_factor": self.flux_factor, "offset_arcmin": offset}
        for name, values in lists.items():
            if not isinstance(values, list | tuple | np.ndarray) or not all(map(_is_finite, values)):
                raise ValueError(f"{name} should be a list of numbers, and has one that is not finite: {values!r}")
        if self.feed != int(self.feed):
            raise ValueError(f"feed should be a whole number, not {self.feed}")
        if len(self.frequency_ghz) != len(self.flux_factor) or np.any(np.diff(self.frequency_ghz) <= 0):
            raise ValueError(f"feed {self.feed} should have one flux factor for each of its rising frequencies")
        if min(self.flux_factor, default=1) <= 0 or len(offset) != 2:
            raise ValueError(f"feed {self.feed} should have positive flux factors, and two numbers as its offset")
        if (
            abs(self.lag_seconds or 0) > LONGEST_SECONDS
            or not 0 <= (self.time_constant_seconds or 0) <= LONGEST_SECONDS
        ):
            raise ValueError(
                f"lag_seconds should be within ±{LONGEST_SECONDS:g}, and time_constant_seconds from 0 to that"
            )

    def doubts(self) -> list[str]:
        """Describe each value that is allowed, but is more likely a mistake of units or of typing."""
        doubts = []
        if odd := [each for each in self.flux_factor if not LIKELY_FACTORS[0] <= each <= LIKELY_FACTORS[1]]:
            doubts.append(f"has a flux factor of {odd[0]:g}, and is applied so; 1.1 would raise the map by 10%")
        if self.offset_arcmin is not None and np.linalg.norm(self.offset_arcmin) > _LIKELY_OFFSET_ARCMIN:
            doubts.append(f"has an offset of {list(self.offset_arcmin)}, which is applied as arcminutes")
        if not _LIKELY_MJD[0] < self.mjd < _LIKELY_MJD[1]:
            doubts.append(f"has the date {self.mjd:g}, which is taken as an MJD")
        return doubts


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(-1e300 < value < 1e300)  # type: ignore[operator]


def write_corrections(path: Path, corrections: Iterable[Correction]) -> None:
    """Write corrections as a JSON file that `map.corrections` can name."""
    write_json(path, *_FORMAT, {"corrections": [vars(each) for each in corrections]})


def read_corrections(path: Path) -> list[Correction]:
    """Read a file of corrections of any version. A fault raises a `JobError` that names its entry or line."""
    return read_with_doubts(path)[0]


def read_with_doubts(path: Path) -> tuple[list[Correction], list[str]]:
    """Read a file of corrections, and return its entries and a warning for each thing that looks wrong."""
    try:
        content, is_altered = read_editable_json(path, *_FORMAT)
        if content is None:
            raise JobError(f"{path} {_why_unreadable(path)}. {_REMEDY}")
    except OSError as error:
        raise JobError(f"The corrections in {path} cannot be read: {error}. {_REMEDY}") from error
    if not isinstance(listed := content.get("corrections"), list):
        raise JobError(f'The corrections in {path} cannot be used: it has no list "corrections". {_REMEDY}')
    entries = [_entry(path, number, given) for number, given in enumerate(listed, 1)]
    doubts = [
        f"Entry {number} of {path} (feed {entry.feed}) {doubt}."
        for number, entry in enumerate(entries, 1)
        for doubt in entry.doubts()
    ]
    if len(doubts) > _MOST_DOUBTS:
        doubts[_MOST_DOUBTS:] = [f"{path} has {len(doubts) - _MOST_DOUBTS} more doubtful values."]
    if is_altered:
        doubts.append(f"{path} differs from its checksum: it was edited or is damaged. It is used as it is.")
    return entries, doubts


def _why_unreadable(path: Path) -> str:
    if not path.exists():
        return "is missing"
    try:
        json.loads(path.read_bytes())
    except json.JSONDecodeError as error:
        return f"is not a file of corrections: at line {error.lineno}, column {error.colno}, JSON says “{error.msg}”"
    except ValueError:
        return "is not a file of corrections: it is not text"
    return f'is not a file of corrections: it should have "format": "{_FORMAT[0]}" and a whole "format_version"'


def _entry(path: Path, number: int, given: object) -> Correction:
    known = [each.name for each in fields(Correction)]
    try:
        if not isinstance(given, dict):
            raise ValueError("it should be a table with mjd and feed")
        if unknown := [key for key in given if key not in known]:
            raise ValueError(f"{unknown[0]!r} is not one of {', '.join(known)}")
        if missing := [key for key in ("mjd", "feed") if key not in given]:
            raise ValueError(f"it has no {missing[0]}")
        return Correction(**given)
    except ValueError as error:
        raise JobError(
            f"The corrections in {path} cannot be used. Entry {number}: {error}. Mend it, or unset map.corrections."
        ) from error
