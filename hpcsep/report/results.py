"""The tables that other commands have measured from a job's maps, if they still belong to those maps."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.errors import HpcsepError
from hpcsep.io.tables import NULLS, SPECTRUM, Results, read_table

_MOST_CATALOGUES, _MOST_ROWS = 5, 200
_SPECTRUM, _NULL_SUITE = "spectrum/spherical.ecsv", "nulls/tests.ecsv"


@dataclass
class Measured:
    """The current tables, and the warnings on them and on those that are left out."""

    photometry: dict[str, Results] = field(default_factory=dict)  # by file name
    spectrum: Results | None = None
    null_suite: Results | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def failed_tests(self) -> list[str]:
        """The variables whose tests in the null suite failed."""
        return list(self.null_suite.meta["failed"]) if self.null_suite else []


def result_paths(directory: Path) -> list[Path]:
    """The tables in a job's output directory that the report may show. Of photometry, it takes the five newest."""
    fluxes = sorted(filter(Path.is_file, directory.glob("photometry/*.ecsv")), key=lambda path: -path.stat().st_mtime)
    others = (directory / name for name in (_SPECTRUM, _NULL_SUITE))
    return [*fluxes[:_MOST_CATALOGUES], *filter(Path.is_file, others)]


def read_results(directory: Path, summary: dict[str, Any] | None) -> Measured:
    """Read the tables in an output directory that belong to the maps of this `summary`. Without maps there are none."""
    measured = Measured()
    for path in result_paths(directory) if summary else ():
        name = path.relative_to(directory).as_posix()
        try:
            table = read_table(path, {_SPECTRUM: SPECTRUM, _NULL_SUITE: NULLS}.get(name, "hpcsep-photometry"))
        except HpcsepError as error:
            measured.warnings.append(str(error))
            continue
        if not (summary and _is_current(table, summary)):
            command = path.parent.name
            measured.warnings.append(f"{name} is of other maps or settings, and is not shown. Run `hpcsep {command}`.")
            continue
        measured.warnings += [f"{name}: {warning}" for warning in table.meta.get("warnings", ())]
        if name == _SPECTRUM:
            measured.spectrum = table
        elif name == _NULL_SUITE:
            measured.null_suite = table
        else:
            measured.photometry[path.name] = table
    return measured


def _is_current(table: Results, summary: dict[str, Any]) -> bool:
    # Photometry may work on maps of its own, with more noise maps, and then also names the job's.
    return summary["digest"] in (table.meta.get(key) for key in ("maps", "map_digest", "job_map_digest"))


def middle_band(table: Results) -> int:
    """The band whose fluxes the page lists: of those in which any source is measured, the middle one."""
    bands = np.flatnonzero(np.isfinite(table["fit_flux"]).any(axis=0))
    return int(bands[bands.size // 2]) if bands.size else 0


def brightest_first(table: Results) -> list[int]:
    """The rows of a table of photometry, in falling order of the fitted flux in the `middle_band`."""
    return np.argsort(-table["fit_flux"][:, middle_band(table)], kind="stable").tolist()


def rows(table: Results, order: list[int] | None = None) -> list[dict[str, Any]]:
    """The first 200 rows of a table, in its own order or the one given, each as plain values by column."""
    chosen = range(len(next(iter(table.columns.values())))) if order is None else order
    return [{name: column[row].tolist() for name, column in table.columns.items()} for row in chosen[:_MOST_ROWS]]
