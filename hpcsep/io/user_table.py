"""A user's own statistics: a CSV or ECSV table whose rows name an obsid, and optionally a scan, feed and sideband."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcsep.errors import JobError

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


def parse_user_table(text: str, path: Path) -> UserTable:
    """Parse the text of a user's table. `path` names it in errors.

    Values are separated by commas, semicolons or white space. Lines that start with # are left out.
    """
    lines = [line.strip().replace("\t", " ") for line in text.split("\n") if line.strip()[:1] not in ("", "#")]
    if len(lines) < 2:
        raise JobError(f"{path} holds no rows. It needs a line of column names, and a row for each scan or obsid.")
    delimiter = next((mark for mark in ",;" if mark in lines[0]), " ")
    try:
        header, *rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise JobError(f"{path} is not a table ({error}). Save it as CSV.") from None
    names = [re.sub("[- ]", "_", name.strip().lower()) for name in header]
    if len(set(names)) < len(names) or not {"obsid", "feed"} & set(names):
        raise JobError(f"The first line of {path} should name each column once, with obsid or feed among them.")
    if odd := next((row for row in rows if len(row) != len(names)), None):
        raise JobError(f"{path} has {len(names)} columns, but the row {delimiter.join(odd)!r} has {len(odd)}. Mend it.")
    texts = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
    try:
        keys = {key: np.array(texts.pop(key), np.int64) for key in KEYS if key in texts}
    except (ValueError, OverflowError) as error:
        raise JobError(f"In {path}, {', '.join(KEYS)} should be whole numbers in every row: {error}.") from None
    return UserTable(path, keys, texts)
