"""A finished map on a flat grid, as Fourier analysis wants it: in K, without NaN, and cut to what was observed."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.analysis.spectra.rings import Rings
from hpcsep.errors import HpcsepError
from hpcsep.io.map_reader import MapFile, open_map
from hpcsep.io.map_summary import read_summary
from hpcsep.numerics.calibrators import beam_solid_angle_sr, jansky_per_kelvin

Box = tuple[slice, slice]  # rows and columns
WHOLE: Box = (slice(None), slice(None))


class FlatMap:
    """An open map or cube on a flat grid, whose planes are read one at a time and converted to K."""

    def __init__(self, file: MapFile) -> None:
        self.file, self.header = file, file.header
        self.frequency_ghz, self.width_ghz, self.planes = (
            file.frequency_ghz,
            file.width_ghz,
            range(self.header["NAXIS3"]),
        )
        self.shape: tuple[int, int] = (self.header["NAXIS2"], self.header["NAXIS1"])
        self.pixel_arcmin: float = 60 * self.header["CDELT2"]
        self.beam_arcmin: float = 60 * self.header["BMAJ"]
        self._per_kelvin = np.ones(len(self.planes), np.float32)
        if file.unit != "K":
            self._per_kelvin[:] = jansky_per_kelvin(self.frequency_ghz, beam_solid_angle_sr(file.beam_arcmin))

    def kelvin(self, plane: int, box: Box = WHOLE) -> np.ndarray:
        """Read a box of one plane in K, with 0 where it is unobserved."""
        return np.nan_to_num(self.file.plane("MAP", plane)[box]) / self._per_kelvin[plane]

    def weight(self, plane: int, box: Box = WHOLE) -> np.ndarray:
        """Read the inverse variance of a box of one plane, in 1/K²."""
        return self.file.plane("WEIGHT", plane)[box] * self._per_kelvin[plane] ** 2

    def observed_box(self) -> Box:
        """Return the smallest box that holds every pixel with weight in any plane."""
        seen = np.zeros(self.shape, bool)
        for plane in self.planes:
            seen |= self.weight(plane) > 0
        rows, columns = (np.flatnonzero(seen.any(axis=axis)).tolist() for axis in (1, 0))
        return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)

    def rings(self, box: Box) -> Rings:
        """Return the rings of Fourier modes for a box of this map."""
        shape = box[0].stop - box[0].start, box[1].stop - box[1].start
        return Rings.around(shape, self.pixel_arcmin, self.beam_arcmin)


def finished_summary(directory: Path) -> dict[str, Any]:
    """Read the summary of the maps in an output directory, or raise an error if they are not complete."""
    if (summary := read_summary(directory)) is None:
        raise HpcsepError(f"The maps in {directory} are gone, or another job is replacing them. Run again.")
    return summary


@contextmanager
def main_map(directory: Path) -> Iterator[FlatMap]:
    """Open the map or cube of all the data in an output directory."""
    with open_map(directory / finished_summary(directory)["map"]) as file:
        yield FlatMap(file)
