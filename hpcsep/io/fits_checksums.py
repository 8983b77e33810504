"""The FITS standard's CHECKSUM and DATASUM, for files too large to hold in memory, and without importing astropy."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import BinaryIO

import numpy as np

BLOCK_BYTES = 2880
BLANK_CHECKSUM = "0" * 16  # what the card holds while its header is summed
_ALL_ONES = 0xFFFFFFFF
_PIECE_BYTES = 1 << 22
_PUNCTUATION = frozenset(b":;<=>?@[\\]^_`")


def padded(n_bytes: int) -> int:
    """Round a size in bytes up to a whole number of FITS blocks."""
    return -(-n_bytes // BLOCK_BYTES) * BLOCK_BYTES


def add_words(total: int, data: bytes | np.ndarray) -> int:
    """Return the ones' complement sum of `total` and the big-endian 32-bit words of `data`."""
    total += int(np.frombuffer(data, ">u4").sum(dtype=np.uint64))
    while total > _ALL_ONES:
        total = (total & _ALL_ONES) + (total >> 32)
    return total


def checksum_text(total: int) -> str:
    """Return the 16 characters that, in place of `BLANK_CHECKSUM`, bring an HDU with this sum to all ones."""
    columns = []
    for byte in (_ALL_ONES - total).to_bytes(4):
        quarter = byte // 4 + ord("0")
        letters = [quarter + byte % 4, quarter, quarter, quarter]
        for first in (0, 2):
            while _PUNCTUATION & {letters[first], letters[first + 1]}:
                letters[first], letters[first + 1] = letters[first] + 1, letters[first + 1] - 1
        columns.append(letters)
    text = bytes(letter for word in zip(*columns, strict=True) for letter in word).decode()
    return text[-1] + text[:-1]  # The value begins one byte before a word does.


@dataclass(frozen=True)
class StoredHdu:
    """Where an HDU's data lie, and what they should add up to."""

    name: str
    start: int
    n_bytes: int
    datasum: int | None  # None in a file without checksums

    def check_data(self, file: BinaryIO) -> None:
        """Raise ValueError if the data are not those that were written."""
        if self.datasum is None:
            return
        total = 0
        file.seek(self.start)
        for done in range(0, self.n_bytes, _PIECE_BYTES):
            total = add_words(total, file.read(min(_PIECE_BYTES, self.n_bytes - done)))
        if total != self.datasum:
            raise ValueError(f"{self.name} is damaged: its data fail their checksum")


def stored_hdus(file: BinaryIO) -> Iterator[StoredHdu]:
    """Yield each HDU of a file, once its header has been checked.

    A damaged header, or a file that is cut short, raises ValueError.
    """
    start, size = 0, file.seek(0, 2)
    while start < size:
        file.seek(start)
        values, total = _read_header(file)
        name, axes = values.get("EXTNAME", "PRIMARY"), range(1, 1 + int(values.get("NAXIS", 0)))
        try:
            datasum = int(values["DATASUM"]) if "DATASUM" in values else None
            n_values = prod(int(values[f"NAXIS{axis}"]) for axis in axes) if axes else 0
            n_bytes = padded(abs(int(values["BITPIX"])) // 8 * (n_values + int(values.get("PCOUNT", 0))))
        except (KeyError, ValueError):
            raise ValueError(f"the header of {name} is damaged") from None
        if "CHECKSUM" in values and add_words(total + (datasum or 0), b"") != _ALL_ONES:
            raise ValueError(f"{name} is damaged: its header fails its checksum")
        hdu = StoredHdu(name, file.tell(), n_bytes, datasum)
        start = hdu.start + n_bytes
        if n_bytes < 0 or start > size:
            raise ValueError(f"it ends within {name}")
        yield hdu


def _read_header(file: BinaryIO) -> tuple[dict[str, str], int]:
    """The cards' values as text, and the header's sum."""
    values, total = dict[str, str](), 0
    while len(block := file.read(BLOCK_BYTES)) == BLOCK_BYTES and block.isascii() and b"\0" not in block:
        total = add_words(total, block)
        for card in (block[start : start + 80].decode() for start in range(0, BLOCK_BYTES, 80)):
            if card.rstrip() == "END":
                return values, total
            if card[8:10] == "= ":
                values[card[:8].rstrip()] = card[10:].partition("/")[0].strip("' ")
    raise ValueError("a header is damaged or cut short")
