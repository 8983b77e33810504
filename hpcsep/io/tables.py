"""Transfer functions and spectra as ECSV: plain text with units, which `astropy.table.Table.read` opens."""

from __future__ import annotations

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.errors import JobError
from hpcsep.io.atomic import check_version, whole_file
from hpcsep.model.provenance import digest

FORMAT_VERSION = 2  # version 1 has no checksum
TRANSFER, SPECTRUM, STACK = "hpcsep-transfer", "hpcsep-spectrum", "hpcsep-stack"
NULLS = "hpcsep-nulls"

Columns = dict[str, tuple[np.ndarray, str, str]]  # values, unit and meaning, by name


@dataclass(frozen=True)
class Results:
    """A table of results. `table[name]` gives a column as a plain array, and `meta` holds the rest."""

    columns: dict[str, np.ndarray]
    meta: dict[str, Any]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def edges(self, name: str) -> np.ndarray:
        """Return the columns `<name>_low` and `<name>_high` together, with shape (row, 2)."""
        return np.column_stack([self[f"{name}_low"], self[f"{name}_high"]])


def edge_columns(name: str, edges: np.ndarray, unit: str, meaning: str) -> Columns:
    """Return the columns `<name>_low` and `<name>_high` for bins with these `edges` (row, 2)."""
    return {
        f"{name}_low": (edges.min(axis=1), unit, f"{meaning}: the bin's lower edge"),
        f"{name}_high": (edges.max(axis=1), unit, f"{meaning}: the bin's upper edge"),
    }


def write_table(path: Path, kind: str, columns: Columns, meta: dict[str, Any]) -> None:
    """Write an ECSV table, whole or not at all, with its format (`kind`), version and checksum.

    `columns` gives the values, unit and description of each column by name. `meta` may be anything that JSON can hold.
    """
    from astropy.table import Column, Table

    table = Table(
        [Column(values, name, unit=unit or None, description=text) for name, (values, unit, text) in columns.items()],
        meta={"format": kind, "format_version": FORMAT_VERSION} | json.loads(json.dumps(meta)),
    )
    table.meta["checksum"] = _checksum(table)
    with whole_file(path) as temporary, temporary.open("w", encoding="utf-8") as stream:
        table.write(stream, format="ascii.ecsv")


def read_table(path: Path, kind: str) -> Results:
    """Read a table that `write_table` wrote. One that is damaged or not of this `kind` raises `JobError`."""
    from astropy.table import Table

    command = kind.replace("-", " ")
    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(path.read_text(encoding="utf-8").splitlines(), format="ascii.ecsv")
        if table.meta.get("format") != kind:
            raise ValueError("it is a table of another kind")
        version, stated, found = int(table.meta["format_version"]), table.meta.get("checksum"), _checksum(table)
    except Exception as error:  # astropy's parsers raise errors of many kinds on damaged text
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0].rstrip(".")
        raise JobError(f"Cannot read {path}: {cause}. It should be a table that `{command}` wrote.") from None
    check_version(path, kind, version, FORMAT_VERSION)
    if stated not in (found, "none") and (stated or version > 1):
        raise JobError(
            f"{path} is damaged: it does not match its checksum. Run `{command}` again. "
            'If you edited it on purpose, set its checksum to "none".'
        )
    return Results({name: np.array(table[name]) for name in table.colnames}, dict(table.meta))


def _checksum(table: Any) -> str:
    """Hash the content and not the text, so that a table which astropy has read and written again still passes."""
    columns = [[name, str(column.unit), column.tolist()] for name, column in table.columns.items()]
    return "sha256-" + digest([columns, {key: value for key, value in table.meta.items() if key != "checksum"}], 16)
