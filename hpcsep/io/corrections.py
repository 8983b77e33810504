"""A file of dated corrections to each feed's flux scale and pointing."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.errors import JobError
from hpcsep.io.atomic import read_editable_json, write_json

_FORMAT = ("hpcsep-corrections", 1)
_REMEDY = "Give a file that `hpcsep calibrate` wrote, or unset map.corrections."


@dataclass(frozen=True)
class Correction:
    """One feed on one date. Either part may be left out."""

    mjd: float
    feed: int
    frequency_ghz: list[float] = field(default_factory=list)  # rising
    flux_factor: list[float] = field(default_factory=list)  # at those frequencies: true = measured × factor
    offset_arcmin: list[float] | None = None  # (az × cos el, el): true pointing = recorded + offset
    details: dict[str, Any] = field(default_factory=dict)  # for the reader: calibrator, errors, beam

    def __post_init__(self) -> None:
        offset = [0.0, 0.0] if self.offset_arcmin is None else self.offset_arcmin
        if not np.isfinite([self.mjd, self.feed, *self.frequency_ghz, *self.flux_factor, *offset]).all():
            raise ValueError(f"feed {self.feed} has a number that is not finite")
        if len(self.frequency_ghz) != len(self.flux_factor) or np.any(np.diff(self.frequency_ghz) <= 0):
            raise ValueError(f"feed {self.feed} should have one flux factor for each of its rising frequencies")
        if min(self.flux_factor, default=1) <= 0 or len(offset) != 2:
            raise ValueError(f"feed {self.feed} should have positive flux factors, and two numbers as its offset")


def write_corrections(path: Path, corrections: Iterable[Correction]) -> None:
    write_json(path, *_FORMAT, {"corrections": [vars(each) for each in corrections]})


def read_corrections(path: Path) -> list[Correction]:
    try:
        content, _ = read_editable_json(path, *_FORMAT)
        if content is None:
            raise JobError(f"{path} {'is not a file of corrections' if path.exists() else 'is missing'}. {_REMEDY}")
        return [Correction(**fields) for fields in content["corrections"]]
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise JobError(f"The corrections in {path} cannot be used: {error}. {_REMEDY}") from error
