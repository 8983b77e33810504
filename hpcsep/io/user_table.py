"""A user's own statistics: a CSV or ECSV table whose rows name an obsid, and optionally a scan, feed and sideband."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcsep.errors import JobError
from hpcsep.io.text_tables import find_table

KEYS = ("obsid", "scan", "feed", "sideband")
_WORDS = {"": "nan", "true": "1", "false": "0"}


@dataclass(frozen=True)
class UserTable:
    """A user's table of statistics, whose rows are told apart by the columns in `keys`."""

    path: Path
    keys: dict[str, np.ndarray]  # those of KEYS that it has, as integers
    texts: dict[str, list[str]]  # the other columns, as written

    def look_up(self, name: str, wanted: dict[str, np.ndarray]) -> np.ndarray:
        """Return the values of the column `name`, with NaN where the table has no row.

        `wanted` gives the obsid, scan, feed and sideband to look up, as arrays that broadcast together to the result's
        shape.
        """
        try:
            values = np.array([_WORDS.get(text.strip().lower(), text) for text in self.texts[name]], float)
        except ValueError as error:
            raise JobError(f"The column {name} of {self.path} should hold numbers, true or false: {error}.") from None
        asked = np.broadcast_arrays(*(wanted[key] for key in self.keys))
        own, sought = np.zeros(values.size, np.int64), np.zeros(asked[0].size, np.int64)
        for column, each in zip(self.keys.values(), asked, strict=True):
            distinct, places = np.unique(np.concatenate([column, each.ravel()]), return_inverse=True)
            own, sought = own * distinct.size + places[: own.size], sought * distinct.size + places[own.size :]
        order = np.argsort(own)
        if (repeated := order[1:][np.diff(own[order]) == 0]).size:
            which = ", ".join(f"{key} {column[repeated[0]]}" for key, column in self.keys.items())
            raise JobError(f"{self.path} has more than one row for {which}. Keep one.")
        rows = order[np.searchsorted(own[order], sought).clip(max=own.size - 1)]
        return np.where(own[rows] == sought, values[rows], np.nan).reshape(asked[0].shape)


def _names(header: list[str]) -> list[str]:
    return [re.sub("[- ]", "_", name.lower()) for name in header]


def parse_user_table(text: str, path: Path) -> UserTable:
    """Parse the text of a user's table. `path` names it in errors.

    It may be laid out in any way that `find_table` reads. Lines that start with # are left out.
    """
    text = re.sub(r"(?m)^[ \t]*#.*", "", text)  # A comment that speaks of a feed must not pass for the header.
    try:
        table = find_table(text, lambda cells: not {"obsid", "feed"}.isdisjoint(_names(cells)), whole_rows=True)
    except ValueError as error:
        raise JobError(f"In {path}, {error}.") from None
    names = _names(table.header) if table else []
    if table is None or len(set(names)) < len(names):
        raise JobError(f"The first line of {path} should name each column once, with obsid or feed among them.")
    if not table.rows:
        raise JobError(f"{path} holds no rows. It needs a line of column names, and a row for each scan or obsid.")
    texts = dict(zip(names, map(list, zip(*table.rows.values(), strict=True)), strict=True))
    if table.separator == ";":  # Spreadsheets separate by semicolons where the comma is the decimal mark.
        texts = {name: [cell.replace(",", ".") for cell in cells] for name, cells in texts.items()}
    try:
        keys = {key: np.array(texts.pop(key), np.int64) for key in KEYS if key in texts}
    except (ValueError, OverflowError) as error:
        raise JobError(f"In {path}, {', '.join(KEYS)} should be whole numbers in every row: {error}.") from None
    return UserTable(path, keys, texts)
