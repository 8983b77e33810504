"""Writing maps and cubes as FITS: one extension per layer, a plane at a time, with checksums.

A flat grid's layers are images (plane, y, x). A HEALPix grid's are tables of the observed pixels, with a column for
each plane.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hpcsep.io.atomic import whole_file
from hpcsep.io.fits_checksums import BLANK_CHECKSUM, add_words, checksum_text, padded
from hpcsep.model.constants import LIGHT_KMS

FORMAT = "hpcsep-map"
FORMAT_VERSION = 2
BEAMS = "BEAMS"  # the table of each plane's beam, in CASA's layout
MAX_HEALPIX_PLANES = 998  # a FITS table's columns, less that of the pixel numbers

_PIECE_VALUES = 1 << 22
_LONGEST_VALUE = 68
_LIKE_BEAMS = 1.002  # Across a line's planes the beam changes by less, and one value is easier to work with.

Cards = dict[str, Any]  # a value, or (value, comment)
Planes = Callable[[], Iterable[np.ndarray]]  # structured arrays with a rising `pixel`, and a field for each layer


@dataclass(frozen=True)
class Layer:
    """One extension of a map file, such as MAP or WEIGHT. `blank` is its value in unobserved pixels."""

    name: str  # of the extension; the planes' field has the same in lower case
    unit: str
    blank: float = 0.0
    dtype: str = ">f4"


@dataclass(frozen=True)
class Axes:
    """The sky and frequency axes of a map file. `sky` holds the header cards of the WCS, or of HEALPix."""

    sky: Cards
    shape: tuple[int, int] | None  # rows and columns; None for HEALPix
    frequency_ghz: Sequence[float]  # the planes' centres, rising in equal steps
    width_ghz: float
    beam_arcmin: Sequence[float] = ()  # the FWHM in each plane; it is stored only if the planes differ
    line_ghz: float | None = None  # if given, the axis is this line's rising radio velocity, and the frequencies fall
    spectral: Cards = field(default_factory=dict)  # more about the planes, such as SPECSYS and RESTFRQ


def header_text(text: str, limit: int | None = _LONGEST_VALUE) -> str:
    """Return any text as the printable ASCII that a header allows, cut to `limit` so that it fits one card."""
    plain = "".join(letter if " " <= letter <= "~" else ascii(letter)[1:-1] for letter in text)
    if limit is not None:
        plain = plain[:limit]
        while len(plain) + plain.count("'") > limit:
            plain = plain[:-1]
    return plain


def write_map(
    path: Path, axes: Axes, layers: Sequence[Layer], planes: Planes, cards: Cards, history: Sequence[str] = ()
) -> None:
    """Write a map or cube as FITS, whole or not at all.

    Parameters
    ----------
    path
        The file to write.
    axes
        The grid and the planes' frequencies.
    layers
        The extensions to write, in order.
    planes
        A function that yields the observed pixels of each plane. Each is a structured array with a rising `pixel`, and
        a field for each layer. The function may be called several times.
    cards
        Cards for the primary header and for that of every layer.
    history
        Lines of HISTORY for the primary header.
    """
    opening = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True, "FORMAT": FORMAT, "FORMATV": FORMAT_VERSION}
    cards = cards | axes.spectral
    if has_beams := max(axes.beam_arcmin, default=0) > _LIKE_BEAMS * min(axes.beam_arcmin, default=0):
        cards = cards | {"CASAMBM": (True, f"each plane's beam is in the table {BEAMS}")}
    with whole_file(path) as temporary, temporary.open("wb") as file:
        file.write(_header(opening | cards, history))
        if axes.shape is None:
            _write_tables(file, axes, layers, planes, cards)
        else:
            _write_images(file, axes, axes.shape, layers, planes, cards)
        if has_beams:
            _write_beams(file, axes.beam_arcmin)


def _header(cards: Cards, history: Sequence[str] = (), datasum: int = 0) -> bytes:
    """Return a header with its checksums.

    Its length does not depend on `datasum`, so it can be written again once that is known.
    """
    blank = _header_bytes(cards | {"CHECKSUM": BLANK_CHECKSUM, "DATASUM": str(datasum)}, history)
    text = checksum_text(add_words(datasum, blank))
    start = 80 * len(cards) + len("CHECKSUM= '")
    return blank[:start] + text.encode() + blank[start + len(text) :]


def _header_bytes(cards: Cards, history: Sequence[str]) -> bytes:
    # Written here because importing astropy's writer would take longer than making a small cube.
    lines = [_card(key, *(entry if isinstance(entry, tuple) else (entry,))) for key, entry in cards.items()]
    for text in (header_text(line, None) for line in history):
        lines += [f"HISTORY {text[start : start + 72]}" for start in range(0, len(text), 72)]
    text = "".join(line[:80].ljust(80) for line in [*lines, "END"])
    return text.ljust(padded(len(text))).encode("ascii")


def _card(key: str, value: Any, comment: str = "") -> str:
    if isinstance(value, str):
        text = "'{:8}'".format(header_text(value).replace("'", "''")).ljust(20)
    elif isinstance(value, bool | np.bool_):
        text = "FT"[bool(value)].rjust(20)
    else:
        text = str(value).upper().rjust(20)
    return f"{key:8}= {text}" + (f" / {comment}" if comment else "")


def frequency_cards(axes: Axes) -> Cards:
    """Return the WCS cards of the third axis, which is frequency, or radio velocity for a line."""
    if axes.line_ghz:
        shares = np.array([axes.line_ghz - axes.frequency_ghz[0], axes.width_ghz]) / axes.line_ghz
        first, width = (1e3 * LIGHT_KMS * shares).round(5).tolist()
        return {"CTYPE3": "VRAD", "CUNIT3": "m/s", "CRVAL3": first, "CRPIX3": 1.0, "CDELT3": width}
    first_hz, width_hz = float(axes.frequency_ghz[0]) * 1e9, float(axes.width_ghz) * 1e9
    return {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": first_hz, "CRPIX3": 1.0, "CDELT3": width_hz}


def _write_table(file: BinaryIO, cards: Cards, pieces: Iterable[np.ndarray]) -> None:
    """Append a binary table to the file. `pieces` are its rows, big-endian."""
    start, datasum = file.seek(0, 2), 0
    file.write(_header(cards))
    for rows in pieces:
        datasum = add_words(datasum, rows)
        file.write(rows.tobytes())
    file.write(bytes(padded(file.tell()) - file.tell()))
    file.seek(start)
    file.write(_header(cards, datasum=datasum))


def _table_opening(row_bytes: int, n_rows: int, n_columns: int) -> Cards:
    cards: Cards = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": row_bytes, "NAXIS2": n_rows}
    return cards | {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": n_columns}


def _write_beams(file: BinaryIO, beam_arcmin: Sequence[float]) -> None:
    units = {"BMAJ": "arcsec", "BMIN": "arcsec", "BPA": "deg", "CHAN": "", "POL": ""}
    rows = np.zeros(len(beam_arcmin), [(name, ">f4" if unit else ">i4") for name, unit in units.items()])
    rows["BMAJ"] = rows["BMIN"] = 60 * np.array(beam_arcmin)
    rows["CHAN"] = np.arange(rows.size)
    cards = _table_opening(rows.itemsize, rows.size, len(units))
    for column, (name, unit) in enumerate(units.items(), 1):
        cards |= {f"TTYPE{column}": name, f"TFORM{column}": "E" if unit else "J"}
        cards |= {f"TUNIT{column}": unit} if unit else {}
    _write_table(file, cards | {"EXTNAME": BEAMS, "NCHAN": rows.size, "NPOL": 1}, [rows])


def _write_images(
    file: BinaryIO, axes: Axes, shape: tuple[int, int], layers: Sequence[Layer], planes: Planes, cards: Cards
) -> None:
    n_pixels, n_planes, starts, headers = shape[0] * shape[1], len(axes.frequency_ghz), [], []
    for layer in layers:
        sizes = {"NAXIS": 3, "NAXIS1": shape[1], "NAXIS2": shape[0], "NAXIS3": n_planes, "PCOUNT": 0, "GCOUNT": 1}
        opening = {"XTENSION": "IMAGE", "BITPIX": -32 if "f" in layer.dtype else 32} | sizes
        wcs = axes.sky | frequency_cards(axes) | {"SPECSYS": "TOPOCENT"}
        headers.append(opening | {"EXTNAME": layer.name, "BUNIT": layer.unit} | wcs | cards)
        file.write(_header(headers[-1]))
        starts.append(file.tell())
        file.seek(padded(4 * n_pixels * n_planes), 1)
    file.truncate(file.tell())

    datasums = dict.fromkeys(starts, 0)
    for index, plane in enumerate(planes()):
        for first in range(0, n_pixels, _PIECE_VALUES):
            size = min(_PIECE_VALUES, n_pixels - first)
            inside = plane[slice(*np.searchsorted(plane["pixel"], [first, first + size]))]
            for layer, start in zip(layers, starts, strict=True):
                piece = np.full(size, layer.blank, layer.dtype)
                piece[inside["pixel"] - first] = inside[layer.name.lower()]
                file.seek(start + 4 * (index * n_pixels + first))
                file.write(piece.data)
                datasums[start] = add_words(datasums[start], piece)
    for start, header_cards in zip(starts, headers, strict=True):
        header = _header(header_cards, datasum=datasums[start])
        file.seek(start - len(header))
        file.write(header)


def _write_tables(file: BinaryIO, axes: Axes, layers: Sequence[Layer], planes: Planes, cards: Cards) -> None:
    pixels, n_planes = np.empty(0, np.int64), len(axes.frequency_ghz)
    for plane in planes():
        pixels = np.union1d(pixels, plane["pixel"])

    def pieces(layer: Layer, row: np.dtype) -> Iterator[np.ndarray]:
        n_rows = max(4 * _PIECE_VALUES // n_planes, 1)
        for first in range(0, pixels.size, n_rows):
            chosen = pixels[first : first + n_rows]
            rows = np.empty(chosen.size, row)
            rows["pixel"], rows["values"] = chosen, layer.blank
            for index, plane in enumerate(planes()):
                inside = plane[slice(*np.searchsorted(plane["pixel"], [chosen[0], chosen[-1] + 1]))]
                rows["values"][np.searchsorted(chosen, inside["pixel"]), index] = inside[layer.name.lower()]
            yield rows

    for layer in layers:
        row = np.dtype([("pixel", ">i8"), ("values", layer.dtype, (n_planes,))])
        table_cards = _table_cards(axes, layer, row.itemsize, pixels.size) | cards | {"OBJECT": "PARTIAL"}
        _write_table(file, table_cards, pieces(layer, row))


def _table_cards(axes: Axes, layer: Layer, row_bytes: int, n_rows: int) -> Cards:
    cards = _table_opening(row_bytes, n_rows, 1 + len(axes.frequency_ghz)) | {"TTYPE1": "PIXEL", "TFORM1": "K"}
    for column, ghz in enumerate(axes.frequency_ghz, 2):
        cards[f"TTYPE{column}"] = (f"PLANE{column - 1}", f"{ghz:.6f} GHz")
        cards |= {f"TFORM{column}": "E" if "f" in layer.dtype else "J", f"TUNIT{column}": layer.unit}
    cards |= {"EXTNAME": layer.name, "INDXSCHM": "EXPLICIT"} | axes.sky
    first = (float(axes.frequency_ghz[0]) * 1e9, "[Hz] centre of PLANE1")
    step_hz = float(axes.width_ghz) * (-1e9 if axes.line_ghz else 1e9)
    return cards | {"FREQ1": first, "FREQSTEP": (step_hz, "[Hz] from plane to plane")}
