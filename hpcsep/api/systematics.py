"""The statistics of a job's scans, and its null tests. Each function does what the command of its name does."""

from typing import Unpack

from hpcsep.api.session import JobSource, Options, Ranks, session
from hpcsep.io.tables import NULLS, Results, read_table


def statistics(job: JobSource, comm: Ranks = None, **options: Unpack[Options]) -> Results:
    """Write statistics.csv, with a row for each reduced scan, feed and sideband. The arguments are those of `run`.

    The result gives `table[column]`. `table.meta` holds the file's `path`, and the `meanings` of the columns.
    """
    from hpcsep.model.statistics import STATISTICS
    from hpcsep.pipeline.season import survey
    from hpcsep.pipeline.statistics_table import statistics_columns, write_statistics

    with session(job, comm, **options) as (loaded, team, progress):
        season, path = survey(loaded, team, progress, archived=True), loaded.output.directory / "statistics.csv"

        def gather_and_write() -> Results:
            write_statistics(path, columns := statistics_columns(season))
            return Results(columns, {"path": str(path), "meanings": dict(STATISTICS)})

        return team.on_root(gather_and_write)


def nulls(job: JobSource, comm: Ranks = None, **options: Unpack[Options]) -> Results:
    """Run a LIM job's null tests. The arguments are those of `run`.

    The result is nulls/tests.ecsv, from the worst test to the best. `table.meta["failed"]` names the variables that
    fail, and `table.meta["probability_of_uniform"]` judges all the tests together. Their spectra lie beside the file.
    """
    from hpcsep.pipeline.nulls import null_paths, run_null_suite

    with session(job, comm, **options) as (loaded, team, progress):
        run_null_suite(loaded, team, progress)
        table = team.on_root(lambda: read_table(null_paths(loaded)[0], NULLS))
        for warning in table.meta["warnings"]:
            progress.warn(warning)
        progress.say(f"The tables are in {null_paths(loaded)[0].parent}.")
        return table
