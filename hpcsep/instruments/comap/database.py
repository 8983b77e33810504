"""Reading the vane calibrations of COMAP's Oslo pipeline.

They come as one file of `obsid/NNNNNNN` groups, as a flat file for each observation, or as a folder of either.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from hpcsep.errors import DataError

_SUFFIXES = (".h5", ".hd5", ".hdf5")
_GOOD = 1  # failures are negative, so "not zero" would accept them


@dataclass(frozen=True)
class DatabaseCalibration:
    """The hot loads and Tsys of one observation.

    Feed n is in row n - 1. Channels keep Level 1's order, and the event axis is (opening, closing).
    """

    hot_power: np.ndarray  # (feed, sideband, channel, event), raw units
    hot_k: np.ndarray  # (feed, event)
    mjd: np.ndarray  # (feed, event), the middle of the hot window
    successful: np.ndarray  # (feed, event), bool
    tsys_k: np.ndarray  # (feed, sideband, channel), the observation's mean


def read_calibration(path: Path, obsid: int) -> DatabaseCalibration:
    """Read the calibration of one observation from a database file, or from a folder of them."""
    for candidate in _files(Path(path), obsid):
        with _opened(candidate, f" for obsid {obsid}") as file:
            if (group := _group(candidate, file, obsid)) is not None:
                return _read(group, f"The calibration of obsid {obsid} in {candidate}")
    raise DataError(f"{path} holds no calibration of obsid {obsid}. Add it, or calibrate with the vane instead.")


def list_obsids(path: Path) -> list[int]:
    """Return the obsids that a database file or folder holds, in rising order."""
    obsids = set()
    for candidate in _files(Path(path)):
        if (named := _named_obsid(candidate)) is not None:
            obsids.add(named)
            continue
        with _opened(candidate) as file:
            obsids |= {int(name) for name in file.get("obsid", ()) if name.isdecimal()}
    return sorted(obsids)


def _named_obsid(path: Path) -> int | None:
    return int(path.stem) if re.fullmatch(r"[0-9]{5,9}", path.stem) else None


def _files(path: Path, obsid: int | None = None) -> list[Path]:
    if not path.is_dir():
        return [path]
    # A season's folder is long: try the usual name before listing it.
    if obsid is not None and (usual := path / f"{obsid:07d}.h5").is_file():
        return [usual]
    found = sorted(file for file in path.iterdir() if file.suffix.lower() in _SUFFIXES and file.name[0] != ".")
    return [file for file in found if obsid is None or _named_obsid(file) in (None, obsid)]


@contextmanager
def _opened(path: Path, purpose: str = "") -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except OSError as error:
        cause = "no such file" if isinstance(error, FileNotFoundError) else str(error).splitlines()[0]
        raise DataError(
            f"Cannot read the calibration database {path}{purpose}: {cause}. Check the path, or copy it again."
        ) from error


def _group(path: Path, file: h5py.File, obsid: int) -> h5py.Group | None:
    if isinstance(groups := file.get("obsid"), h5py.Group):
        return groups.get(f"{obsid:07d}", groups.get(str(obsid)))
    return file if _named_obsid(path) == obsid else None


def _read(group: h5py.Group, what: str) -> DatabaseCalibration:
    def array(name: str, *shapes: tuple[int, ...]) -> np.ndarray:
        dataset = group.get(name)
        if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "biuf":
            raise DataError(f"{what} has no numeric dataset {name}. Rebuild it, or calibrate with the vane instead.")
        if shapes and dataset.shape not in shapes:
            raise DataError(f"{what} has {name} of shape {dataset.shape}, not {shapes[0]}. Rebuild it.")
        return np.asarray(dataset, float)

    tsys_k = array("Tsys_obsidmean")
    if tsys_k.ndim != 3:
        raise DataError(
            f"{what} has Tsys_obsidmean of shape {tsys_k.shape}, not (feed, sideband, channel). Rebuild it."
        )
    events = (len(tsys_k), 2)
    times = array("calib_times", events, (*events, 2))
    return DatabaseCalibration(
        hot_power=array("Phot", (*tsys_k.shape, 2)),
        hot_k=array("Thot", events),
        mjd=times.mean(axis=2) if times.ndim == 3 else times,
        successful=array("successful", events) == _GOOD,
        tsys_k=tsys_k,
    )
