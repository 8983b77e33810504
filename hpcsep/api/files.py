"""Looking into a data file, and simulating some. Each function does what the command of its name does."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from hpcsep.api.session import JobSource, Options, Ranks, on_ranks
from hpcsep.errors import JobError
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress

if TYPE_CHECKING:
    from hpcsep.model.records import ScanRecord
    from hpcsep.pipeline.simulating import Simulated


def inspect(
    file: str | PathLike[str],
    comm: Ranks = None,
    *,
    job: JobSource | None = None,
    scan: int | None = None,
    feed: int | None = None,
    all_scans: bool = False,
    plot: str | PathLike[str] | None = None,
    **options: Unpack[Options],
) -> str:
    """Sum up a raw, Level-2 or map file in words, and tell what is wrong with it.

    Parameters
    ----------
    file : path
        The file to look into.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    job : path, dict or Job, optional
        The job whose settings are applied to raw data. Without it, the defaults are used.
    scan, feed : int, optional
        Look only at this scan, counted from 1, or at this feed.
    all_scans : bool
        Read every scan, even of a large file.
    plot : path, optional
        A PNG, PDF or SVG file for a plot of one scan of one feed: the one with the worst fault, or else the first.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    str
        The text that `hpcsep inspect` prints.

    Raises
    ------
    JobError
        If the job is wrong, or `overrides` are given without a job.
    """
    from hpcsep.report.inspection import draw_file, summarise_file

    path, overrides = Path(file).expanduser().absolute(), options.pop("overrides", None)
    if overrides and job is None:
        raise JobError("overrides change a job, so give `job` too.")
    with on_ranks(comm, **options) as (team, progress):  # type: ignore[misc]
        loaded = team.on_root(lambda: None if job is None else load_job(job, overrides or ()))
        if plot:
            from hpcsep.report.scan_plot import picture_format

            picture = Path(plot).expanduser().absolute()
            picture_format(picture)
        checked: list[ScanRecord] = []
        lines = summarise_file(
            path, loaded, team, progress, scan=scan, feed=feed, every_scan=all_scans, checked=checked
        )
        if plot:
            unit = team.on_root(lambda: draw_file(picture, path, loaded, scan, feed, checked))
            lines = [*lines, "", f"Picture: {picture} ({unit})"]
        return team.broadcast("\n".join(lines))


def simulate(
    directory: str | PathLike[str],
    comm: Ranks = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: bool | Progress = True,
    **settings: Any,
) -> Simulated:
    """Write COMAP Level-1 files of a known sky, with a job that reduces them.

    Parameters
    ----------
    directory : path
        The folder to write to. A simulation that it already holds is replaced.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    overrides : dict, optional
        Further settings, which take precedence over the keywords.
    progress : bool or Progress
        As for `run`.
    **settings
        The settings that `hpcsep simulate --settings` lists.

    Returns
    -------
    Simulated
        The path of the `job`, the paths of the `level1` files, and the `truth` that went into them.

    Raises
    ------
    JobError
        If a setting is wrong, the disk is too small, or the folder holds a job or data that are not from a simulation.
    """
    from hpcsep.pipeline import simulating
    from hpcsep.simulation.settings import check_settings

    with on_ranks(comm, progress=progress) as (team, shown):
        return simulating.simulate(Path(directory), check_settings(settings | dict(overrides or {})), team, shown)
