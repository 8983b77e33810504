"""A user's list of sources: any table that astropy reads, or delimited text, with positions in any usual form."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.errors import JobError
from hpcsep.io.text_tables import decoded, find_table
from hpcsep.numerics.astrometry import use_offline_astropy

# The headings of a position, as `_key` gives them, by frame and in order of preference.
_EPOCH = "(j?2000|icrs|fk5)?"
_POSITIONS = (
    ("icrs", f"(ra|rightascension|alpha|α){_EPOCH}", f"(de|dec|decl|declination|delta|δ){_EPOCH}"),
    ("galactic", "(g|gal|galactic)(l|lon|long|longitude)|l|lii|ℓ", "(g|gal|galactic)(b|lat|latitude)|b|bii"),
    ("fk4", "ra(b?1950|fk4)", "(de|dec)(b?1950|fk4)"),
)
_NAMES = ("name", "sourcename", "source", "objectname", "object", "mainid", "designation", "target", "id", "sourceid")
_UNITS = {"deg": "deg", "degs": "deg", "degree": "deg", "degrees": "deg", "°": "deg", "rad": "rad", "radians": "rad"}
_UNITS |= {"h": "h", "hr": "h", "hour": "h", "hours": "h", "hourangle": "h", "hms": "h", "hhmmss": "h"}
_UNITS |= {"dms": "deg", "ddmmss": "deg", "arcmin": "arcmin", "'": "arcmin", "′": "arcmin", "arcsec": "arcsec"}
_DEGREES_PER = {"deg": 1.0, "h": 15.0, "rad": np.degrees(1.0), "arcmin": 1 / 60, "arcsec": 1 / 3600}
_BLANKS = {"", "-", "--", "---", "—", "–", "?", "nan", "na", "n/a", "#n/a", "null", "none"}
_FOOTERS = {"total", "totals", "sum", "mean", "average"}  # a spreadsheet's last row, whose sums are no position
_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_ANGLE = re.compile(
    rf"([-+]?)\s*({_NUMBER}(?:e[-+]?\d+)?)\s*(h|deg|d|°|º)?"
    rf"(?:(?:\s*:\s*|\s+|(?<=[hdg°º]))({_NUMBER})\s*[m'′’]?(?:(?:\s*:\s*|\s+|(?<=[m'′’]))({_NUMBER})\s*(?:s|\"|″|”|'')?)?)?"
)
_HOW = "It needs columns ra and dec, or glon and glat, that hold degrees or sexagesimal angles."


@dataclass(frozen=True)
class _Column:
    heading: str
    cells: list[str]
    unit: str  # as the file or the heading states it; else empty


@dataclass(frozen=True)
class SourceCatalogue:
    """The sources of a user's catalogue that have a position, in the file's order."""

    path: Path
    names: list[str]  # the row's number, where the file gives no name
    ra_deg: np.ndarray  # ICRS
    dec_deg: np.ndarray
    warnings: list[str]  # for the user: rows that were left out
    _columns: list[_Column] = field(repr=False)
    _places: list[str] = field(repr=False)  # where each row is in the file, in words

    def __len__(self) -> int:
        return len(self.names)

    def numbers(self, *headings: str, unit: str | None = None) -> np.ndarray | None:
        """Return the numbers in the first of these columns that the file has, or None. A blank cell is NaN.

        Letter case, punctuation and a trailing unit do not count in a heading. If `unit` names a unit of angle, a
        column that states another is converted to it.
        """
        keys = {_key(column.heading)[0]: column for column in reversed(self._columns)}
        column = next((keys[_key(heading)[0]] for heading in headings if _key(heading)[0] in keys), None)
        if column is None:
            return None
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(column.cells):
            try:
                values[row] = np.nan if cell.lower() in _BLANKS else float(_plain_number(cell))
            except ValueError:
                fault = f"{column.heading} = {cell!r} on {self._places[row]} is not a number"
                raise JobError(f"Cannot read the catalogue {self.path}: {fault}. Correct it.") from None
        if unit and column.unit and column.unit not in _DEGREES_PER:
            raise JobError(f"The column {column.heading} of {self.path} is in {column.unit}. Give it in {unit}.")
        return values * (_DEGREES_PER[column.unit] / _DEGREES_PER[unit] if unit and column.unit else 1)


def read_catalogue(path: Path) -> SourceCatalogue:
    """Read a list of sources, with their positions converted to the ICRS.

    Parameters
    ----------
    path
        Delimited text, or any table that astropy reads. It needs columns of RA and Dec, or of Galactic longitude and
        latitude, in degrees or as sexagesimal angles.

    Returns
    -------
    SourceCatalogue
        The sources. Rows without a position are left out, and named in its `warnings`.

    Raises
    ------
    JobError
        With the line and the value of anything that cannot be understood.
    """
    use_offline_astropy()
    from astropy.coordinates import SkyCoord

    try:
        columns, places = _read_columns(path)
        found = _position_columns([column.heading for column in columns])
        if found is None:
            raise ValueError(f"it has no positions among {', '.join(column.heading for column in columns[:20])}")
        frame, *pair = found
        lon, lat = (columns[index] for index in pair)
        kept = [row for row in range(len(places)) if not {lon.cells[row].lower(), lat.cells[row].lower()} & _BLANKS]
        kept = [row for row in kept if columns[0].cells[row].lower().rstrip(":") not in _FOOTERS]
        if not kept:
            raise ValueError("it lists no source with a position")
        lon_deg = [_degrees(lon, row, places[row], is_ra=frame != "galactic", limits=(-360, 360)) for row in kept]
        lat_deg = [_degrees(lat, row, places[row], is_ra=False, limits=(-90, 90)) for row in kept]
    except OSError as error:
        raise JobError(f"Cannot read the catalogue {path}: {error.strerror or error}. Check the path.") from None
    except ValueError as error:
        raise JobError(f"Cannot read the catalogue {path}: {error}. {_HOW}") from None

    notes = []
    if left_out := sorted(set(range(len(places))) - set(kept)):
        listed = ", ".join(places[row] for row in left_out[:5]) + ", ..." * (len(left_out) > 5)
        notes.append(f"Rows of {path} that have no position are left out: {len(left_out)} ({listed}).")
    by_key = {_key(column.heading)[0]: column.cells for column in reversed(columns)}
    labels = next((by_key[key] for key in _NAMES if key in by_key), [""] * len(places))
    names = [" ".join(re.sub(r"[\x00-\x1f\x7f]", " ", labels[row]).split()) or str(row + 1) for row in kept]
    where = SkyCoord(lon_deg, lat_deg, unit="deg", frame=frame).icrs
    columns = [_Column(each.heading, [each.cells[row] for row in kept], each.unit) for each in columns]
    return SourceCatalogue(path, names, where.ra.deg, where.dec.deg, notes, columns, [places[row] for row in kept])


def _key(heading: str) -> tuple[str, str]:
    """A heading in lower case without its punctuation and its unit, and that unit."""
    text, unit = heading.lower().replace("h:m:s", "hms").replace("d:m:s", "dms"), ""
    words = re.findall(r"[^\W_]+|[°'′]", re.sub(r"(hh|dd):mm:ss(\.s+)?", r"\1mmss", text))
    for word in words[1:]:
        unit = _UNITS.get(word, unit)
    key = "".join(words[:1] + [word for word in words[1:] if word not in _UNITS and word not in ("in", "decimal")])
    if (joined := re.fullmatch("(ra|de|dec|glon|glat)(deg|hms|dms)", key)) and not unit:
        key, unit = joined[1], _UNITS[joined[2]]
    return key, unit


def _position_columns(headings: list[str]) -> tuple[str, int, int] | None:
    keys = [_key(heading)[0] for heading in headings]
    for frame, *patterns in _POSITIONS:
        lons, lats = ([index for index, key in enumerate(keys) if re.fullmatch(each, key)] for each in patterns)
        if lons and lats:
            return frame, lons[0], lats[0]
    return None


def _read_columns(path: Path) -> tuple[list[_Column], list[str]]:
    """Every column as text, and where each row is."""
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        from astropy.utils.data import get_readable_fileobj

        with get_readable_fileobj(str(path), encoding="binary") as unpacked:
            raw = unpacked.read()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a spreadsheet or an archive, and should be saved as CSV")
    if raw.startswith((b"SIMPLE  =", b"\x89HDF", b"PAR1")):
        return _of_astropy(path, {b"S": "fits", b"\x89": "hdf5", b"P": "parquet"}[raw[:1]])
    text = decoded(raw)
    marks = {r"\A# %ECSV": "ascii.ecsv", "<VOTABLE": "votable", "Byte-by-byte Description": "ascii.cds"}
    marks |= {r"\A(\\.*\n|\s*\n)*\|.*\|\n\|\s*(char|int|long|double|float|real|[cildfr])\s*\|": "ascii.ipac"}
    if kind := next((kind for mark, kind in marks.items() if re.search(mark, text[:100_000])), None):
        return _of_astropy(path if kind == "votable" else text, kind)
    try:
        table = find_table(text, lambda cells: _position_columns(cells) is not None)
    except ValueError:
        if "---" in text or r"\begin" in text:  # A fixed-width or LaTeX table may hold spaces in its values.
            with suppress(ValueError):
                return _of_astropy(text, "ascii")
        raise
    if table is None:
        return _of_astropy(text, "ascii.html" if "<table" in text.lower() else "ascii")
    rows, units = dict(table.rows), [_key(heading)[1] for heading in table.header]
    if rows and any(stated := [_key(f"unit {cell}")[1] for cell in rows[min(rows)]]):
        _, *pair = _position_columns(table.header) or ("",)
        if not any(re.search(r"\d", rows[min(rows)][index]) for index in pair):  # a row of units, as VizieR writes
            units = [below or above for below, above in zip(stated, units, strict=True)]
            del rows[min(rows)]
    columns = [
        _Column(heading, [cells[index] for cells in rows.values()], units[index])
        for index, heading in enumerate(table.header)
    ]
    return columns, [f"line {line}" for line in rows]


def _of_astropy(source: Path | str, kind: str) -> tuple[list[_Column], list[str]]:
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(source if isinstance(source, Path) else source.splitlines(), format=kind)
    except Exception as error:  # Each of astropy's readers has errors of its own.
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise ValueError("it is not a table with headings" if kind == "ascii" else cause) from None
    if len(table) and all(re.fullmatch(r"\$.*\$|--|", str(cell)) for cell in table[0]):  # LaTeX's row of units
        table = table[1:]
    columns = [part for name in table.colnames for part in _as_text(name, table[name])]
    cells = {column.heading.lower(): column.cells for column in columns}
    if cells.keys() >= {"rah", "ram", "de-", "ded", "dem"}:  # The journals' tables give each part a column.
        notes = " ".join(column.info.description or "" for column in table.itercols() if column.info.name == "RAh")
        blank, epoch = [""] * len(table), "1950" if "1950" in notes else ""
        ra = zip(cells["rah"], cells["ram"], cells.get("ras", blank), strict=True)
        dec = zip(cells["de-"], cells["ded"], cells["dem"], cells.get("des", blank), strict=True)
        whole = [_Column(f"ra{epoch}", [" ".join(parts).strip() for parts in ra], "h")]
        whole.append(_Column(f"dec{epoch}", [" ".join(parts).strip() for parts in dec], "deg"))
        columns = whole + [column for column in columns if column.heading.lower() != "de-"]
    return columns, [f"row {row + 1}" for row in range(len(table))]


def _as_text(heading: str, column: Any) -> list[_Column]:
    if hasattr(column, "icrs"):
        angles = {"ra": column.icrs.ra, "dec": column.icrs.dec}
        return [_Column(name, list(map(str, angle.deg.tolist())), "deg") for name, angle in angles.items()]
    if not isinstance(column, np.ndarray) or column.ndim != 1:
        return []
    values = np.ma.array(np.asarray(column), mask=np.ma.getmaskarray(column)).tolist()
    cells = [each.decode(errors="replace") if isinstance(each, bytes) else each for each in values]
    stated = str(getattr(column, "unit", None) or "").strip('"')
    unit = _key(f"unit {stated}")[1] or stated or _key(heading)[1]
    return [_Column(heading, ["" if cell is None else str(cell).strip() for cell in cells], unit)]


def _plain_number(cell: str) -> str:
    """Respell a number with a plain minus sign, and a point for a decimal comma."""
    text = re.sub("[−–—‐‑]", "-", cell.lower()).replace("\N{NO-BREAK SPACE}", " ")
    return text.replace(",", ".") if text.count(",") == 1 and "." not in text else text


def _degrees(column: _Column, row: int, place: str, is_ra: bool, limits: tuple[float, float]) -> float:
    """Parse one cell as an angle. A sexagesimal right ascension is in hours, unless it or its column says otherwise."""
    cell = column.cells[row]
    what = f"{column.heading} = {cell!r} on {place}"
    if not (parts := _ANGLE.fullmatch(_plain_number(cell))):
        raise ValueError(f"{what} is not an angle")
    sign, whole, mark, minutes, seconds = parts.groups()
    if minutes and ("." in whole or float(minutes) >= 60 or (seconds and ("." in minutes or float(seconds) > 60))):
        raise ValueError(f"{what} is not a sexagesimal angle")
    unit = ("h" if mark == "h" else "deg") if mark else column.unit or ("h" if is_ra and minutes else "deg")
    if is_ra and minutes and not mark and unit == "deg":
        raise ValueError(f"{what} could be in hours or in degrees: write it as 5h34m32s or 83d38m00s")
    if unit not in _DEGREES_PER or (unit == "h" and mark and not is_ra):
        raise ValueError(f"{what} cannot be in the unit {unit}")
    value = (float(whole) + float(minutes or 0) / 60 + float(seconds or 0) / 3600) * _DEGREES_PER[unit]
    value = -value if sign == "-" else value
    if not limits[0] <= value <= limits[1]:
        raise ValueError(f"{what} is {value:g}°, outside {limits[0]:g}° to {limits[1]:g}°")
    return value
