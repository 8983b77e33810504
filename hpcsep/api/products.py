"""What is measured or exported from a reduced job. Each function does what the command of its name does."""

from pathlib import Path
from typing import Unpack

from hpcsep.api.session import JobSource, Options, Ranks, session
from hpcsep.io.tables import SPECTRUM, TRANSFER, Results, read_table


def calibrate(job: JobSource, comm: Ranks = None, *, pointing: bool = True, **options: Unpack[Options]) -> Path:
    """Fit the job's observations of calibrators, and write dated corrections of flux and pointing.

    Observations that are not yet reduced are reduced first.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    pointing : bool
        With False, the corrections hold flux factors only.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    Path
        The file of corrections, which `map.corrections` takes in other jobs.

    Raises
    ------
    JobError
        If the job is wrong, filters the continuum, or selects no calibrator.
    HpcsepError
        If no fit is usable.
    """
    from hpcsep.pipeline import flux_calibration

    with session(job, comm, **options) as begun:
        return flux_calibration.calibrate(*begun, pointing=pointing)


def photometry(job: JobSource, catalogue: str | Path, comm: Ranks = None, **options: Unpack[Options]) -> Results:
    """Measure the flux densities of listed sources in the job's maps, which are brought up to date first.

    The table is written under photometry/ with the name of the catalogue, beside a PDF of the spectra.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables.
    catalogue : path
        A table of the sources' positions.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    Results
        The fluxes, as `table[column]` and `table.meta`.

    Raises
    ------
    JobError
        If the job or the catalogue is wrong, or the job filters the continuum.
    HpcsepError
        If no source lies on the map.
    """
    from hpcsep.pipeline.photometry import PHOTOMETRY, measure_fluxes

    with session(job, comm, **options) as (loaded, team, progress):
        path = measure_fluxes(loaded, Path(catalogue).expanduser().absolute(), team, progress)

        def read_and_plot() -> Results:
            from hpcsep.report.source_spectra import plot_spectra

            table = read_table(path, PHOTOMETRY)
            plot_spectra(path.with_suffix(".pdf"), table)
            progress.say(f"The fluxes are in {path}, with a PDF of the spectra beside it.")
            return table

        return team.on_root(read_and_plot)


def export(
    job: JobSource, comm: Ranks = None, *, format: str, name: str | None = None, **options: Unpack[Options]
) -> list[Path]:
    """Write maps of COMAP data in the layout of its Oslo or its Manchester pipeline.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    format : str
        "oslo" or "manchester".
    name : str, optional
        A label that goes into the names of the files.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    list of Path
        The files, which lie under export/ in the output directory.

    Raises
    ------
    JobError
        If the job or an argument is wrong, or the job's data or bands do not fit the layout.
    HpcsepError
        If the job has no Level 2 yet.
    """
    from hpcsep.pipeline import exports

    with session(job, comm, **options) as (loaded, team, progress):
        return exports.export(loaded, format.strip().lower(), team, progress, name)


def transfer(job: JobSource, comm: Ranks = None, **options: Unpack[Options]) -> Results:
    """Measure the signal that the pipeline loses, by injecting a sky into the raw data.

    The table is written to transfer/transfer.ecsv, beside a plot. It is not measured again while it is up to date.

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
        The transfer function, as `table[column]` and `table.meta`.

    Raises
    ------
    JobError
        If the job is wrong or maps spectral lines, or the sky to inject is empty where the job observes.
    """
    from hpcsep.pipeline.transfer import measure_transfer, table_path

    with session(job, comm, **options) as (loaded, team, progress):
        measure_transfer(loaded, team, progress)

        def read_and_plot() -> Results:
            from hpcsep.report.signal_figures import plot_transfer

            table = read_table(table_path(loaded), TRANSFER)
            plot_transfer(table_path(loaded).with_suffix(".png"), table)
            progress.say(f"The transfer function is in {table_path(loaded)}, with a plot beside it.")
            return table

        return team.on_root(read_and_plot)


def spectrum(job: JobSource, comm: Ranks = None, **options: Unpack[Options]) -> Results:
    """Measure the power spectrum of a job's cube, from the cross-spectra between the parts of a split.

    The maps are brought up to date first. The spherical and the cylindrical table, the table of each pair of parts, and
    a plot are written under spectrum/.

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
        The spherically averaged spectrum, as `table[column]` and `table.meta`.

    Raises
    ------
    JobError
        If the job is not a LIM job on a flat grid, lacks the split, or its transfer function is missing or does not fit
        it.
    """
    from hpcsep.pipeline.power_spectrum import measure_spectrum, spectrum_paths

    with session(job, comm, **options) as (loaded, team, progress):
        measure_spectrum(loaded, team, progress)

        def read_and_plot() -> Results:
            from hpcsep.report.signal_figures import plot_spectrum

            paths = spectrum_paths(loaded)
            spherical, cylindrical = (read_table(path, SPECTRUM) for path in paths)
            plot_spectrum(paths[0].with_name("spectrum.png"), spherical, cylindrical)
            for warning in spherical.meta["warnings"]:
                progress.warn(warning)
            progress.say(f"The tables and a plot are in {paths[0].parent}.")
            return spherical

        return team.on_root(read_and_plot)
