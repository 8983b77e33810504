"""Reading a map file: a plane at a time, so that the largest cube needs little memory, or as whole arrays."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from hpcsep.errors import DataError
from hpcsep.io.atomic import check_version
from hpcsep.io.fits_checksums import stored_hdus
from hpcsep.io.fits_maps import BEAMS, FORMAT, FORMAT_VERSION
from hpcsep.model.constants import LIGHT_KMS

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from astropy.wcs import WCS

_TABLE_PIECE_BYTES = 1 << 25


@dataclass(frozen=True)
class SkyMap:
    """A map or cube with its weights.

    The layers are (plane, y, x), or (plane, pixel) for HEALPix. Images are mapped from disk, not kept in memory.

    Attributes
    ----------
    map
        The sky in `unit`, with NaN where it was not observed.
    weight
        The inverse variance of each pixel.
    white_weight
        The inverse variance from the white noise alone, or None if the file has no such layer.
    hits
        The number of samples in each pixel.
    frequency_ghz
        (plane,), the centre of each plane.
    unit
        The unit of `map`.
    header
        The FITS header of the MAP extension.
    wcs
        The coordinates of the three axes, or None for HEALPix.
    healpix_pixels
        (pixel,), the nested HEALPix number of each pixel, or None for an image.
    beam_arcmin
        (plane,), the beam's FWHM.
    crosslink
        How well each pixel is cross-linked, from 0 where all scans are parallel up to 1; or None if the file has no
        such layer.
    """

    map: np.ndarray
    weight: np.ndarray
    white_weight: np.ndarray | None
    hits: np.ndarray
    frequency_ghz: np.ndarray
    unit: str
    header: Header
    wcs: WCS | None
    healpix_pixels: np.ndarray | None
    beam_arcmin: np.ndarray | None = field(default=None, kw_only=True)
    crosslink: np.ndarray | None = field(default=None, kw_only=True)

    @property
    def effective_ghz(self) -> np.ndarray:
        """The effective frequency of each plane. It is `frequency_ghz` unless the header says otherwise."""
        labels = enumerate(self.frequency_ghz.tolist(), 1)
        return np.array([self.header.get(f"EFRQ{plane}", 1e9 * ghz) / 1e9 for plane, ghz in labels])

    @property
    def velocity_kms(self) -> np.ndarray | None:
        """Each plane's radio velocity for the line at RESTFRQ, in the frame SPECSYS; None for a continuum map."""
        rest_hz = self.header.get("RESTFRQ")
        return LIGHT_KMS * (1 - 1e9 * self.frequency_ghz / rest_hz) if rest_hz else None


class MapFile:
    """An open map. Its planes are (y, x), or (pixel,) for HEALPix. Each layer's checksum is tested on first use."""

    def __init__(self, path: Path, stream: BinaryIO, hdus: Any) -> None:
        self.path, self._stream, self._hdus = path, stream, hdus
        self._stored = {hdu.name: hdu for hdu in stored_hdus(stream)}
        self._checked = set[str]()
        self.layers: list[str] = [hdu.name for hdu in hdus[1:] if hdu.name != BEAMS]
        self.header = header = hdus["MAP"].header
        self.is_healpix = "NSIDE" in header
        if self.is_healpix:
            self.unit, n_planes = header.get("TUNIT2", ""), header["TFIELDS"] - 1
            first_hz, step_hz = header["FREQ1"], header["FREQSTEP"]
        else:
            self.unit, n_planes = header["BUNIT"], header["NAXIS3"]
            first_hz, step_hz = header["CRVAL3"], header["CDELT3"]
            if header["CTYPE3"] == "VRAD":
                hz_per_m_s = header["RESTFRQ"] / (1e3 * LIGHT_KMS)
                first_hz, step_hz = header["RESTFRQ"] - first_hz * hz_per_m_s, -step_hz * hz_per_m_s
        self.frequency_ghz: np.ndarray = (first_hz + step_hz * np.arange(n_planes)) / 1e9
        self.width_ghz: float = abs(step_hz) / 1e9
        self.beam_arcmin: np.ndarray = np.full(n_planes, 60.0 * header.get("BMAJ", np.nan))
        if header.get("CASAMBM"):
            self.beam_arcmin = self._column(BEAMS, "BMAJ").astype(float) / 60

    def plane(self, layer: str, index: int) -> np.ndarray:
        """Read one plane of a layer such as "MAP", as float32. `index` counts from 0."""
        with _reading(self.path):
            if self.is_healpix:
                return self._column(layer, f"PLANE{index + 1}").astype(np.float32)
            return np.asarray(self._sound(layer).section[index], np.float32)

    def planes(self, layer: str) -> np.ndarray:
        """Return a whole layer. An image is mapped from disk, and stays valid after the file is closed."""
        with _reading(self.path):
            hdu = self._sound(layer)
            if self.is_healpix:
                return np.array([hdu.data[column] for column in hdu.columns.names[1:]])
            if "BSCALE" in hdu.header or "BZERO" in hdu.header:
                return hdu.data
            dtype = f">{'f' if hdu.header['BITPIX'] < 0 else 'i'}{abs(hdu.header['BITPIX']) // 8}"
            return np.asarray(np.memmap(self._stream, dtype, "c", self._stored[layer].start, hdu.shape))

    def healpix_pixels(self) -> np.ndarray:
        """Read the nested numbers of a HEALPix map's pixels, which rise."""
        with _reading(self.path):
            return self._column("MAP", "PIXEL").astype(np.int64)

    def _sound(self, name: str) -> Any:
        if name not in self._checked:
            self._stored[name].check_data(self._stream)
            self._checked.add(name)
        return self._hdus[name]

    def _column(self, layer: str, name: str) -> np.ndarray:
        hdu = self._sound(layer)
        row, n_rows = hdu.columns.dtype.newbyteorder(">"), hdu.header["NAXIS2"]
        column, step = np.empty(n_rows, row[name]), max(_TABLE_PIECE_BYTES // row.itemsize, 1)
        self._stream.seek(self._stored[layer].start)
        for first in range(0, n_rows, step):
            piece = self._stream.read(min(step, n_rows - first) * row.itemsize)
            column[first : first + step] = np.frombuffer(piece, row)[name]
        return column


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    from astropy.io.fits import VerifyError

    try:
        with warnings.catch_warnings(action="error", category=UserWarning):  # as astropy tells of a truncated file
            yield
    except (OSError, KeyError, TypeError, ValueError, UserWarning, VerifyError) as error:
        remedy = "Remove it, and run `hpcsep map` again." if path.is_file() else "Run `hpcsep map` again."
        raise DataError(f"{path} cannot be read as a map ({error}). {remedy}") from error


@contextmanager
def open_map(path: Path) -> Iterator[MapFile]:
    """Open one of hpcsep's maps, to read it a plane at a time.

    A damaged file raises `DataError`, either here or when the damaged layer is first read.
    """
    from astropy.io import fits

    with ExitStack() as stack:
        with _reading(path):
            stream = stack.enter_context(path.open("rb"))
            hdus = stack.enter_context(fits.open(stream, memmap=False))
            if hdus[0].header.get("FORMAT") != FORMAT:
                raise DataError(f"{path} is not an hpcsep map. Give a file from the output's maps folder.")
            check_version(path, FORMAT, hdus[0].header["FORMATV"], FORMAT_VERSION)
            file = MapFile(path, stream, hdus)
        yield file


def read_map(path: str | Path) -> SkyMap:
    """Read one of hpcsep's maps with all its layers, and test its checksums.

    Parameters
    ----------
    path
        A FITS file from the `maps` folder of an output directory.

    Returns
    -------
    SkyMap
        The map, its weights and hits, and its coordinates.

    Raises
    ------
    DataError
        If the file is missing, damaged or not an hpcsep map.
    """
    from astropy.wcs import WCS

    with open_map(Path(path)) as file, _reading(file.path):
        white_weight = file.planes("WEIGHT_WHITE") if "WEIGHT_WHITE" in file.layers else None
        layers = file.planes("MAP"), file.planes("WEIGHT"), white_weight, file.planes("HITS")
        wcs, pixels = (None, file.healpix_pixels()) if file.is_healpix else (WCS(file.header), None)
        crosslink = file.planes("CROSSLINK") if "CROSSLINK" in file.layers else None
        return SkyMap(
            *layers,
            file.frequency_ghz,
            file.unit,
            file.header,
            wcs,
            pixels,
            beam_arcmin=file.beam_arcmin,
            crosslink=crosslink,
        )
