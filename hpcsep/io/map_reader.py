"""Reading a map file one plane at a time, so that the largest cube needs no more memory than a plane."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.errors import DataError
from hpcsep.io.atomic import check_version
from hpcsep.io.fits_maps import FORMAT, FORMAT_VERSION

_TABLE_PIECE_BYTES = 1 << 25


class MapFile:
    """An open map. Its planes are (y, x), or (pixel,) for HEALPix."""

    def __init__(self, path: Path, hdus: Any) -> None:
        self.path, self._hdus = path, hdus
        self.layers: list[str] = [hdu.name for hdu in hdus[1:]]
        self.header = header = hdus["MAP"].header
        self.is_healpix = "NSIDE" in header
        if self.is_healpix:
            self.unit, n_planes = header.get("TUNIT2", ""), header["TFIELDS"] - 1
            first_hz, step_hz = header["FREQ1"], header["FREQSTEP"]
        else:
            self.unit, n_planes = header["BUNIT"], header["NAXIS3"]
            first_hz, step_hz = header["CRVAL3"], header["CDELT3"]
        self.frequency_ghz: np.ndarray = (first_hz + step_hz * np.arange(n_planes)) / 1e9
        self.width_ghz: float = step_hz / 1e9

    def plane(self, layer: str, index: int) -> np.ndarray:
        with _reading(self.path):
            if self.is_healpix:
                return self._column(layer, f"PLANE{index + 1}").astype(np.float32)
            return np.asarray(self._hdus[layer].section[index], np.float32)

    def healpix_pixels(self) -> np.ndarray:
        """Nested and rising."""
        with _reading(self.path):
            return self._column("MAP", "PIXEL").astype(np.int64)

    def _column(self, layer: str, name: str) -> np.ndarray:
        hdu = self._hdus[layer]
        row, n_rows = hdu.columns.dtype.newbyteorder(">"), hdu.header["NAXIS2"]
        column, step = np.empty(n_rows, row[name]), max(_TABLE_PIECE_BYTES // row.itemsize, 1)
        with self.path.open("rb") as stream:
            stream.seek(hdu.fileinfo()["datLoc"])
            for first in range(0, n_rows, step):
                column[first : first + step] = np.fromfile(stream, row, min(step, n_rows - first))[name]
        return column


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):  # as astropy tells of a truncated file
            yield
    except (OSError, KeyError, TypeError, ValueError, UserWarning) as error:
        raise DataError(f"{path} cannot be read as a map ({error}). Run `hpcsep map` again.") from error


@contextmanager
def open_map(path: Path) -> Iterator[MapFile]:
    from astropy.io import fits

    with _reading(path):
        hdus = fits.open(path, memmap=False)
    with hdus:
        with _reading(path):
            if hdus[0].header.get("FORMAT") != FORMAT:
                raise DataError(f"{path} is not an hpcsep map. Give a file from the output's maps folder.")
            check_version(path, FORMAT, hdus[0].header["FORMATV"], FORMAT_VERSION)
            file = MapFile(path, hdus)
        yield file
