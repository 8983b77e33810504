"""An SDFITS file as recordings."""

import re
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from hpcsep.instruments.base import Instrument
from hpcsep.instruments.fits_tables import faults_named, leading_keywords, read_tables
from hpcsep.instruments.recording import Recording
from hpcsep.instruments.sdfits.rows import Rows
from hpcsep.instruments.sdfits.setups import find_setups
from hpcsep.instruments.sdfits.spectra import recording_of

_NAME = re.compile(r".+\.(raw\..+\.fits|sdfits)")
_TABLE_NAME = "SINGLE DISH"
_TELLING_COLUMNS = ("DATA", "DATE-OBS", "CRVAL1")  # of a table that has lost its name


class Sdfits(Instrument):
    """Raw spectra, one to a row. The file's FDNUM 0 is feed 1 here, and its windows (IFNUM) are sidebands."""

    name = "sdfits"

    def recognises(self, path: Path) -> bool:
        """Say whether the first extension is named SINGLE DISH, or has the columns of such a table."""
        for header in leading_keywords(path, 2)[1:]:
            columns = {value.upper() for keyword, value in header.items() if keyword.startswith("TTYPE")}
            return header.get("EXTNAME") == _TABLE_NAME or columns.issuperset(_TELLING_COLUMNS)
        return False

    def claims_name(self, name: str) -> bool:
        """Say whether the name is like Green Bank's `*.raw.*.fits`, or ends in `.sdfits`."""
        return bool(_NAME.fullmatch(name))

    def read(self, path: Path) -> Recording | Mapping[str, Recording]:
        """Read the file as one recording for each source and set-up. The spectra stay on disk until they are used."""
        with faults_named(path, "SDFITS"):
            status = path.stat()
            recordings = _recordings(path, (status.st_ino, status.st_size, status.st_mtime_ns))
        return next(iter(recordings.values())) if len(recordings) == 1 else recordings


@lru_cache(maxsize=1)
def _recordings(path: Path, _version: tuple[int, int, int]) -> dict[str, Recording]:
    """Sort a file's rows into recordings.

    The last file's result is cached, since its feeds are read in turn and the sorting touches the whole file.
    """
    primary, tables = read_tables(path)
    tables = [t for t in tables if len(t) and (t.name == _TABLE_NAME or all(name in t for name in _TELLING_COLUMNS))]
    recordings, notes, taken = {}, [], Counter[str]()
    for table in tables:
        rows = Rows(table, primary)
        for setup in find_setups(rows):
            name = f"{setup.source} from scan {setup.first_scan}".strip() + ", second tuning" * (not setup.is_signal)
            taken[name] += 1
            recordings[name + f" ({taken[name]})" * (taken[name] > 1)] = recording_of(rows, setup)
        notes += rows.notes
    if not recordings:
        raise ValueError("; ".join(["it holds no spectra of the sky", *notes]))
    return recordings
