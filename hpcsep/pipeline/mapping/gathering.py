"""Reading a season's records into one table. All ranks share the work, which would take one rank minutes."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from hpcsep.model.records import ScanRecord
from hpcsep.parallel.queue import deal_and_collect
from hpcsep.parallel.team import Team
from hpcsep.pipeline.mapping.hours import Hours
from hpcsep.pipeline.mapping.memory import Sampling
from hpcsep.pipeline.mapping.unit_table import UnitTable

Records = Callable[[], Iterator[ScanRecord]]

_SOURCES_IN_A_TASK = 5


@dataclass(frozen=True)
class Gathered:
    """What the map stage needs of the scans' records."""

    table: UnitTable
    hours: Hours  # of the units that failed
    sampling: Sampling


def gather(sources: Sequence[Records], columns: Collection[str], team: Team) -> Gathered | None:
    """Read the records of all the `sources`, in their order, with these `columns` beside the usual ones.

    All ranks call this together. Only rank 0's sources count, and they must pickle if there are several. The other
    ranks get None.
    """
    if team.broadcast(len(sources) <= _SOURCES_IN_A_TASK):
        return _read(sources, columns) if team.is_root else None
    tasks = [sources[start : start + _SOURCES_IN_A_TASK] for start in range(0, len(sources), _SOURCES_IN_A_TASK)]
    parts = deal_and_collect(team, tasks, lambda task: _read(task, columns))
    return _joined(parts) if team.is_root else None


def _read(sources: Sequence[Records], columns: Collection[str]) -> Gathered:
    hours, fastest = Hours(), Sampling()

    def watched() -> Iterator[ScanRecord]:
        nonlocal fastest
        for record in (record for source in sources for record in source()):
            n_samples = record.n_samples * len(record.units)
            fastest = fastest.including(record.speed_deg_per_s, record.sample_rate_hz, n_samples)
            yield record

    table = UnitTable.collect(watched(), hours, columns)
    return Gathered(table, hours, fastest)


def _joined(parts: list[Gathered]) -> Gathered:
    hours = Hours()
    for part in parts:
        hours.merge(part.hours)
    paces = (vars(part.sampling).values() for part in parts)
    fastest = reduce(lambda so_far, pace: so_far.including(*pace), paces, Sampling())
    return Gathered(join_tables([part.table for part in parts]), hours, fastest)


def join_tables(tables: list[UnitTable]) -> UnitTable:
    """Join tables into one, as `UnitTable.collect` would have made it of all their records."""

    def listed(name: str) -> list:
        return [value for table in tables for value in getattr(table, name)]

    def stacked(name: str) -> np.ndarray:
        return np.concatenate([getattr(table, name) for table in tables])

    units, first_scans = stacked("units"), np.cumsum([0, *(len(table.level2) for table in tables[:-1])])
    units["scan"] += np.repeat(first_scans, [table.units.size for table in tables])
    filled = [table.sidebands for table in tables if table.units.size] or [tables[0].sidebands]
    width = max(rows.shape[1] for each in filled for rows in each.values())
    sidebands = {
        name: np.concatenate([np.pad(each[name], [(0, 0), (0, width - each[name].shape[1])]) for each in filled])
        for name in filled[0]
    }
    lists = {name: listed(name) for name in ("level2", "sources", "sites", "scan_instruments")}
    arrays = {name: stacked(name) for name in ("scans", "skipped_separation", "excluded_sidebands", "scan_numbers")}
    columns: dict[str, Any] = {**lists, **arrays}
    return UnitTable(units=units, sidebands=sidebands, **columns)
