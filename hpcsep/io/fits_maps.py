"""Maps and cubes as FITS: one extension per layer, written a plane at a time.

A flat grid's layers are images (plane, y, x). A HEALPix grid's are tables of the observed pixels, with a column for
each plane.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from hpcsep.errors import DataError
from hpcsep.io.atomic import check_version, whole_file

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from astropy.wcs import WCS

FORMAT = "hpcsep-map"
FORMAT_VERSION = 1
MAX_HEALPIX_PLANES = 998  # a FITS table's columns, less that of the pixel numbers

_BLOCK_BYTES = 2880
_PIECE_VALUES = 1 << 22
_LONGEST_VALUE = 68

Cards = dict[str, Any]  # a value, or (value, comment)
Planes = Callable[[], Iterable[np.ndarray]]  # structured arrays with a rising `pixel`, and a field for each layer


@dataclass(frozen=True)
class Layer:
    name: str  # of the extension; the planes' field has the same in lower case
    unit: str
    blank: float = 0.0
    dtype: str = ">f4"


@dataclass(frozen=True)
class Axes:
    sky: Cards
    shape: tuple[int, int] | None  # rows and columns; None for HEALPix
    frequency_ghz: Sequence[float]  # the planes' centres, rising in equal steps
    width_ghz: float


def header_text(text: str, limit: int | None = _LONGEST_VALUE) -> str:
    """Any text as the printable ASCII that a header allows, short enough for one card."""
    plain = "".join(letter if " " <= letter <= "~" else ascii(letter)[1:-1] for letter in text)
    if limit is not None:
        plain = plain[:limit]
        while len(plain) + plain.count("'") > limit:
            plain = plain[:-1]
    return plain


def write_map(
    path: Path, axes: Axes, layers: Sequence[Layer], planes: Planes, cards: Cards, history: Sequence[str] = ()
) -> None:
    """Write the file whole or not at all. Every header gets `cards`. `planes` may be called several times."""
    opening = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True, "FORMAT": FORMAT, "FORMATV": FORMAT_VERSION}
    with whole_file(path) as temporary, temporary.open("wb") as file:
        file.write(_header(opening | cards, history))
        if axes.shape is None:
            _write_tables(file, axes, layers, planes, cards)
        else:
            _write_images(file, axes, axes.shape, layers, planes, cards)


def _header(cards: Cards, history: Sequence[str] = ()) -> bytes:
    # Written here because importing astropy's writer would take longer than making a small cube.
    lines = [_card(key, *(entry if isinstance(entry, tuple) else (entry,))) for key, entry in cards.items()]
    for text in (header_text(line, None) for line in history):
        lines += [f"HISTORY {text[start : start + 72]}" for start in range(0, len(text), 72)]
    text = "".join(line[:80].ljust(80) for line in [*lines, "END"])
    return text.ljust(_padded(len(text))).encode("ascii")


def _card(key: str, value: Any, comment: str = "") -> str:
    if isinstance(value, str):
        text = "'{:8}'".format(header_text(value).replace("'", "''")).ljust(20)
    elif isinstance(value, bool | np.bool_):
        text = "FT"[bool(value)].rjust(20)
    else:
        text = str(value).upper().rjust(20)
    return f"{key:8}= {text}" + (f" / {comment}" if comment else "")


def frequency_cards(axes: Axes) -> Cards:
    first_hz, width_hz = float(axes.frequency_ghz[0]) * 1e9, float(axes.width_ghz) * 1e9
    return {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": first_hz, "CRPIX3": 1.0, "CDELT3": width_hz}


def _padded(n_bytes: int) -> int:
    return -(-n_bytes // _BLOCK_BYTES) * _BLOCK_BYTES


def _write_images(
    file: BinaryIO, axes: Axes, shape: tuple[int, int], layers: Sequence[Layer], planes: Planes, cards: Cards
) -> None:
    n_pixels, n_planes, starts = shape[0] * shape[1], len(axes.frequency_ghz), []
    for layer in layers:
        sizes = {"NAXIS": 3, "NAXIS1": shape[1], "NAXIS2": shape[0], "NAXIS3": n_planes, "PCOUNT": 0, "GCOUNT": 1}
        opening = {"XTENSION": "IMAGE", "BITPIX": -32 if "f" in layer.dtype else 32} | sizes
        wcs = axes.sky | frequency_cards(axes) | {"SPECSYS": "TOPOCENT"}
        file.write(_header(opening | {"EXTNAME": layer.name, "BUNIT": layer.unit} | wcs | cards))
        starts.append(file.tell())
        file.seek(_padded(4 * n_pixels * n_planes), 1)
    file.truncate(file.tell())

    for index, plane in enumerate(planes()):
        for first in range(0, n_pixels, _PIECE_VALUES):
            size = min(_PIECE_VALUES, n_pixels - first)
            inside = plane[slice(*np.searchsorted(plane["pixel"], [first, first + size]))]
            for layer, start in zip(layers, starts, strict=True):
                piece = np.full(size, layer.blank, layer.dtype)
                piece[inside["pixel"] - first] = inside[layer.name.lower()]
                file.seek(start + 4 * (index * n_pixels + first))
                file.write(piece.data)


def _write_tables(file: BinaryIO, axes: Axes, layers: Sequence[Layer], planes: Planes, cards: Cards) -> None:
    pixels, n_planes = np.empty(0, np.int64), len(axes.frequency_ghz)
    for plane in planes():
        pixels = np.union1d(pixels, plane["pixel"])
    for layer in layers:
        row = np.dtype([("pixel", ">i8"), ("values", layer.dtype, (n_planes,))])
        file.write(_header(_table_cards(axes, layer, row.itemsize, pixels.size) | cards | {"OBJECT": "PARTIAL"}))
        n_rows = max(4 * _PIECE_VALUES // n_planes, 1)
        for first in range(0, pixels.size, n_rows):
            chosen = pixels[first : first + n_rows]
            rows = np.empty(chosen.size, row)
            rows["pixel"], rows["values"] = chosen, layer.blank
            for index, plane in enumerate(planes()):
                inside = plane[slice(*np.searchsorted(plane["pixel"], [chosen[0], chosen[-1] + 1]))]
                rows["values"][np.searchsorted(chosen, inside["pixel"]), index] = inside[layer.name.lower()]
            file.write(rows.tobytes())
        file.write(bytes(-file.tell() % _BLOCK_BYTES))


def _table_cards(axes: Axes, layer: Layer, row_bytes: int, n_rows: int) -> Cards:
    cards: Cards = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": row_bytes, "NAXIS2": n_rows}
    cards |= {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": 1 + len(axes.frequency_ghz), "TTYPE1": "PIXEL", "TFORM1": "K"}
    for column, ghz in enumerate(axes.frequency_ghz, 2):
        cards[f"TTYPE{column}"] = (f"PLANE{column - 1}", f"{ghz:.6f} GHz")
        cards |= {f"TFORM{column}": "E" if "f" in layer.dtype else "J", f"TUNIT{column}": layer.unit}
    cards |= {"EXTNAME": layer.name, "INDXSCHM": "EXPLICIT"} | axes.sky
    first = (float(axes.frequency_ghz[0]) * 1e9, "[Hz] centre of PLANE1")
    return cards | {"FREQ1": first, "FREQSTEP": (float(axes.width_ghz) * 1e9, "[Hz] from plane to plane")}


@dataclass(frozen=True)
class SkyMap:
    """Arrays are (plane, y, x), or (plane, pixel) for HEALPix. Images are mapped from disk, not read."""

    map: np.ndarray  # NaN where unobserved
    weight: np.ndarray
    white_weight: np.ndarray | None
    hits: np.ndarray
    frequency_ghz: np.ndarray
    unit: str
    header: Header  # of the MAP extension
    wcs: WCS | None  # with three axes; None for HEALPix
    healpix_pixels: np.ndarray | None  # nested


def read_map(path: str | Path) -> SkyMap:
    from astropy.io import fits
    from astropy.wcs import WCS

    try:
        with warnings.catch_warnings(action="error", category=UserWarning), fits.open(path) as hdus:
            if hdus[0].header.get("FORMAT") != FORMAT:
                raise DataError(f"{path} is not an hpcsep map. Give a file from the output's maps folder.")
            check_version(Path(path), FORMAT, hdus[0].header["FORMATV"], FORMAT_VERSION)
            header, data = hdus["MAP"].header, {hdu.name: hdu.data for hdu in hdus[1:]}
        if "NSIDE" in header:
            wcs, pixels, unit = None, np.array(data["MAP"]["PIXEL"], np.int64), header["TUNIT2"]
            data = {name: np.array([table[column] for column in table.names[1:]]) for name, table in data.items()}
            first_hz, step_hz = header["FREQ1"], header["FREQSTEP"]
        else:
            wcs, pixels, unit, first_hz, step_hz = (
                WCS(header),
                None,
                *(header[k] for k in ("BUNIT", "CRVAL3", "CDELT3")),
            )
        layers = data["MAP"], data["WEIGHT"], data.get("WEIGHT_WHITE"), data["HITS"]
    except (OSError, KeyError, TypeError, ValueError, UserWarning) as error:
        raise DataError(f"{path} cannot be read as a map ({error}). Run `hpcsep map` again.") from error
    return SkyMap(*layers, (first_hz + step_hz * np.arange(len(layers[0]))) / 1e9, unit, header, wcs, pixels)
