"""Raw FITS files, as the readers of single-dish formats need them."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcsep.errors import DataError, TransientError

_CARD_BYTES = 80
_BLOCK_BYTES = 2880
_MOST_HEADER_BLOCKS = 200
_END_CARD = b"END".ljust(_CARD_BYTES)
_VALUE = re.compile(r"(?:HIERARCH )?([^=]+)=\s*(?:'([^']*)'|([^/]*))")
_TYPES = {"L": "S1", "A": "S1", "X": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_TYPES |= {"C": ">c8", "M": ">c16", "P": "V8", "Q": "V16"}
_FORM = re.compile(rf"(\d*)([{''.join(_TYPES)}])")
_REMEDY = "Copy it again from the observatory's archive, or leave it out."


def leading_keywords(path: Path, n_headers: int = 1) -> list[dict[str, str]]:
    """Read the first headers of a FITS file, as text by upper-case keyword.

    The list is empty if the file is not FITS or cannot be read.

    This tells formats apart without the cost of importing astropy. It expects no data between those headers.
    """
    headers: list[dict[str, str]] = [{}]
    try:
        with path.open("rb") as stream:
            for number in range(_MOST_HEADER_BLOCKS):
                block = stream.read(_BLOCK_BYTES)
                if not headers[-1] and not block.startswith(b"XTENSION" if number else b"SIMPLE  "):
                    break
                for start in range(0, len(block), _CARD_BYTES):
                    card = block[start : start + _CARD_BYTES]
                    if card == _END_CARD:
                        headers.append({})
                        break
                    if found := _VALUE.match(card.decode("latin-1")):
                        headers[-1][found[1].strip().upper()] = (found[2] or found[3] or "").strip()
                if len(headers) > n_headers or not block:
                    break
    except OSError:
        return []
    return [header for header in headers if header]


class _Column(NamedTuple):
    number: int  # from 1, as in its keywords
    code: str  # the letter of its TFORM
    size: int
    first_byte: int


class Table:
    """A binary table, mapped into memory. Names are matched whatever their case.

    Astropy's own columns take several times as long to set up as a small file takes to reduce, and copy a table of
    scaled integers whole, so only its headers are used.
    """

    def __init__(self, header: Any, content: np.ndarray) -> None:
        """Describe the table from its `header`. `content` is the bytes that follow the header."""
        self.name, self.header = str(header.get("EXTNAME", "")).strip().upper(), header
        n_rows, row_bytes, byte = header["NAXIS2"], header["NAXIS1"], 0
        self._rows = content[: n_rows * row_bytes].reshape(n_rows, row_bytes)
        self._columns = {}
        for number in range(1, header["TFIELDS"] + 1):
            if not (form := _FORM.match(header[f"TFORM{number}"].strip())):
                raise ValueError(f"column {number} of its table {self.name} is of no known type")
            column = _Column(number, form[2], int(form[1] or 1), byte)
            self._columns[str(header.get(f"TTYPE{number}", "")).strip().upper()] = column
            byte += -(-column.size // 8) if column.code == "X" else column.size * np.dtype(_TYPES[column.code]).itemsize
        if byte != row_bytes:
            raise ValueError(f"the columns of its table {self.name} take {byte} bytes, but a row has {row_bytes}")

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, name: str) -> bool:
        return name.upper() in self._columns

    def _column(self, name: str) -> _Column:
        if name not in self:
            raise ValueError(f"its table {self.name} has no column {name}")
        return self._columns[name.upper()]

    def unit(self, name: str) -> str:
        """Return the unit (TUNIT) of a column, or an empty string."""
        return str(self.header.get(f"TUNIT{self._column(name).number}", "")).strip()

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of one cell of a column, with its fastest axis first."""
        column = self._column(name)
        axes = tuple(map(int, re.findall(r"\d+", str(self.header.get(f"TDIM{column.number}", "")))))
        return axes if axes and np.prod(axes) == column.size else (column.size,)

    def _stored(self, name: str, rows: Any, codes: str) -> np.ndarray:
        """Return some rows of a column as (row, element), in the file's type, which has to be one of `codes`."""
        column = self._column(name)
        if column.code not in codes:
            raise ValueError(f"its column {name} is of the type {column.code}, which hpcsep does not expect there")
        dtype = np.dtype(_TYPES[column.code])
        chosen = self._rows[rows, column.first_byte : column.first_byte + column.size * dtype.itemsize]
        return np.ascontiguousarray(chosen).view(dtype)

    def cells(self, name: str, rows: Any = slice(None), dtype: type = float) -> np.ndarray:
        """Read only these `rows` of a column, as (row, element). Scaling is applied, and nulls become NaN."""
        stored, number = self._stored(name, rows, "BIJKED"), self._column(name).number
        scale, zero = self.header.get(f"TSCAL{number}", 1), self.header.get(f"TZERO{number}", 0)
        with np.errstate(invalid="ignore", over="ignore"):
            values: np.ndarray = (stored if (scale, zero) == (1, 0) else stored * float(scale) + zero).astype(dtype)
        if stored.dtype.kind in "iu" and (null := self.header.get(f"TNULL{number}")) is not None:
            values[stored == null] = np.nan
        return values

    def numbers(self, name: str, default: float | None = None) -> np.ndarray:
        """Return one float for each row: from the column, else the header's keyword of that name, else `default`."""
        if name not in self and (value := self.header.get(name, default)) is not None:
            return np.full(len(self), float(value))
        return self.cells(name)[:, 0]

    def words(self, name: str, default: str | None = None) -> np.ndarray:
        """Return one stripped string for each row, found as in `numbers`. A logical column gives T and F."""
        if name not in self and (value := self.header.get(name, default)) is not None:
            return np.full(len(self), str(value).strip())
        stored = self._stored(name, slice(None), "AL")
        distinct, index = np.unique(stored.view(f"S{stored.shape[1]}")[:, 0], return_inverse=True)
        return np.array([word.split(b"\0")[0].decode("latin-1").strip() for word in distinct], str)[index]


@contextmanager
def faults_named(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a malformed file raises into a `DataError` that names it."""
    from astropy.io.fits import VerifyError

    try:
        yield
    except (OSError, ValueError, KeyError, IndexError, TypeError, VerifyError) as error:
        if isinstance(error, OSError) and error.errno:
            raise TransientError(f"{path} cannot be read ({error.strerror}). Check it, and run again.") from error
        cause = str(error.args[0] if error.args else type(error).__name__).split(". ")[0].rstrip(".")
        raise DataError(f"{path} is not a usable {kind} file: {cause}. {_REMEDY}") from error


def read_tables(path: Path) -> tuple[Any, list[Table]]:
    """Return the primary header and the binary tables of a FITS file. Call this within `faults_named`."""
    from astropy.io.fits import Header

    headers, tables, size = [], [], path.stat().st_size
    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        if stream.read(8) != b"SIMPLE  ":
            raise ValueError("it does not begin as FITS does" if size else "it is empty")
        content, start = np.asarray(np.memmap(stream, np.uint8, "r")), 0
        while bytes(content[start : start + _CARD_BYTES]).strip(b"\0 "):
            stream.seek(start)
            try:
                headers.append(header := Header.fromfile(stream))
            except (OSError, EOFError, ValueError):
                raise ValueError(f"it is cut short or damaged in the header at byte {start:,}") from None
            axes = [header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"])]
            n_bytes = abs(header["BITPIX"]) // 8 * (math.prod(axes or [0]) + header.get("PCOUNT", 0))
            n_bytes += -n_bytes % _BLOCK_BYTES
            if not 0 <= n_bytes <= size - (start := stream.tell()):
                raise ValueError(f"it is cut short, at {size:,} of at least {start + n_bytes:,} bytes")
            if header.get("XTENSION") == "BINTABLE":
                tables.append(Table(header, content[start:]))
            start += n_bytes
    return headers[0], tables
