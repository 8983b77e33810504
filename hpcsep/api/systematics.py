"""The statistics of a job's scans, and its null tests. Each function does what the command of its name does."""

from typing import Unpack

from hpcsep.api.session import JobSource, Options, Ranks, session
from hpcsep.io.tables import NULLS, Results, read_table


def statistics(job: JobSource, comm: Ranks = None, **options: Unpack[Options]) -> Results:
    """Write statistics.csv, with a row for each reduced scan, feed and sideband.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    Results
        The table, as `table[column]`. `table.meta` holds the file's `path`, and the `meanings` of the columns.

    Raises
    ------
    JobError
        If the job or an argument is wrong.
    HpcsepError
        If the job has no Level 2 yet.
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
    """Run the null tests of a line-intensity mapping job, and write them and their spectra under nulls/.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    Results
        The tests from the worst to the best, as `table[column]`. `table.meta["failed"]` names the variables that fail,
        and `table.meta["probability_of_uniform"]` judges all the tests together.

    Raises
    ------
    JobError
        If the job is not a LIM job on a flat grid, or has no split for a cross-spectrum.
    HpcsepError
        If the data allow no null test.
    """
    from hpcsep.pipeline.nulls import null_paths, run_null_suite

    with session(job, comm, **options) as (loaded, team, progress):
        run_null_suite(loaded, team, progress)
        table = team.on_root(lambda: read_table(null_paths(loaded)[0], NULLS))
        for warning in table.meta["warnings"]:
            progress.warn(warning)
        progress.say(f"The tables are in {null_paths(loaded)[0].parent}.")
        return table
