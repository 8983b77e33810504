"""A summarised unit: all that is kept of its raw data until its scan is finished."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpcsep.io.bundle import Bundle, write_bundle
from hpcsep.model.records import UnitRecord
from hpcsep.separation.spectra import GainSpectra
from hpcsep.separation.summary import Summary

Content = TypeVar("Content")


@dataclass(frozen=True)
class UnitSeries:
    """The times, pointing, flags and calibration of a unit, and the other arrays that finishing its scan needs."""

    mjd: np.ndarray
    angles_deg: np.ndarray  # (ra dec az el, sample)
    flags: np.ndarray  # (sideband, sample)
    segment: np.ndarray
    frequency_ghz: np.ndarray  # (sideband, channel)
    tsys_k: np.ndarray
    channel_flags: np.ndarray
    extra: np.ndarray  # (sideband, 2, sample): the last two of `Sideband.series`
    mean_shapes_k: np.ndarray  # (sideband, term): what each term adds to the plain mean over the channels
    mode_shapes: np.ndarray  # (mode, sideband, channel): of the strongest gain modes
    shaped_k: np.ndarray  # (sideband, sample): what the gain modes had added to the blend; no rows without modes
    contradicted: np.ndarray  # (sideband,): as in `GainModes`


@dataclass(frozen=True)
class Bins:
    """A unit's calibrated data, with a row for each band of each sideband. Where sidebands overlap, a band has two."""

    data_k: np.ndarray  # (bin, sample)
    band: np.ndarray
    sideband: np.ndarray
    weight: np.ndarray  # 1/K² per sample
    shapes_k: np.ndarray  # (bin, term)
    frequency_ghz: np.ndarray  # the weighted mean of its channels


@dataclass(frozen=True)
class CondensedUnit:
    """All that is kept of one scan of one feed after its raw power is read. A failed unit has only its record."""

    record: UnitRecord
    summary: Summary | None = None
    spectra: GainSpectra | None = None
    streams: UnitSeries | None = None
    bins: Bins | None = None


_SECTIONS: dict[str, Any] = {"summary": Summary, "spectra": GainSpectra, "streams": UnitSeries, "bins": Bins}


def write_condensed(path: Path, part: CondensedUnit) -> int:
    """Write a condensed unit to `path`, and return the size of its arrays in bytes."""
    sections = {name: vars(getattr(part, name)) for name in _SECTIONS if part.record.done}
    arrays = {f"{name}.{key}": np.asarray(value) for name, values in sections.items() for key, value in values.items()}
    return write_bundle(path, vars(part.record), arrays)


def _section(bundle: Bundle, name: str, build: Callable[..., Content]) -> Content:
    arrays = {item.name: bundle[f"{name}.{item.name}"] for item in fields(_SECTIONS[name])}
    return build(**{key: array if array.ndim else array.item() for key, array in arrays.items()})


def read_condensed(path: Path, sections: tuple[str, ...] = tuple(_SECTIONS)) -> CondensedUnit | None:
    """Read a condensed unit's record and the given sections, or return None if the file is missing or damaged."""
    try:
        with path.open("rb") as stream:
            bundle = Bundle(stream)
            record = UnitRecord(**bundle.header)
            return CondensedUnit(
                record, **{name: _section(bundle, name, _SECTIONS[name]) for name in sections if record.done}
            )
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
