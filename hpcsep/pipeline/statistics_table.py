"""The table of statistics as a file, with a row for each scan, feed and sideband."""

from pathlib import Path

import numpy as np

from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.atomic import whole_file
from hpcsep.io.user_table import KEYS
from hpcsep.model.statistics import STATISTICS
from hpcsep.pipeline.mapping.cuts import apply_cuts
from hpcsep.pipeline.mapping.hours import Hours
from hpcsep.pipeline.mapping.unit_table import UnitTable
from hpcsep.pipeline.season import Season

FORMAT_VERSION = 1
_ROWS_AT_ONCE = 20_000


def statistics_columns(season: Season) -> dict[str, np.ndarray]:
    """Return the table's columns by name, with a row for each reduced scan, feed and sideband.

    They identify the row, tell whether the job's cuts keep it, and give every statistic and each numeric column of the
    user's own table.
    """
    season.require_work()
    job = season.job
    table = UnitTable.of(job, season.records(), Hours(), STATISTICS)
    if not table.units.size:
        raise HpcsepError(f"There are no reduced scans in {job.output.directory}. Run `hpcsep reduce` first.")
    unit, sideband = np.nonzero(table.live)
    keys = table.column("obsid")[unit], table.column("scan_number")[unit], table.unit_feed[unit], sideband
    columns = dict(zip(KEYS, keys, strict=True))
    columns["kept"] = apply_cuts(job, table, Hours(), is_sample=True)[0][unit] >> sideband & 1
    for name in (*STATISTICS, *(table.own.texts if table.own else ())):
        try:
            values = table.column(name)
        except JobError:  # a user's table may hold remarks too
            continue
        columns.setdefault(name, values[unit, sideband] if values.ndim == 2 else values[unit])
    return columns


def write_statistics(path: Path, columns: dict[str, np.ndarray]) -> None:
    """Write the columns as a CSV file, which the job key `cuts.table` can read back.

    It is written in pieces, since a season has millions of rows.
    """
    formats = ["%.6g" if values.dtype == np.float32 else "%.12g" for values in columns.values()]
    with whole_file(path) as temporary, temporary.open("w", encoding="utf-8") as stream:
        stream.write(f"# hpcsep-statistics, version {FORMAT_VERSION}\n{','.join(columns)}\n")
        for start in range(0, len(columns["feed"]), _ROWS_AT_ONCE):
            rows = np.column_stack([values[start : start + _ROWS_AT_ONCE] for values in columns.values()])
            np.savetxt(stream, rows, formats, ",")
