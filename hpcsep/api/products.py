"""What is measured or exported from a reduced job. Each function does what the command of its name does."""

from pathlib import Path
from typing import Unpack

from hpcsep.api.session import JobSource, Options, Ranks, session
from hpcsep.io.tables import SPECTRUM, TRANSFER, Results, read_table


def calibrate(job: JobSource, comm: Ranks = None, *, pointing: bool = True, **options: Unpack[Options]) -> Path:
    """Fit the job's calibrators, and return the file of dated corrections, which `map.corrections` takes.

    Without `pointing` it holds flux factors only. The other arguments are those of `run`.
    """
    from hpcsep.pipeline import flux_calibration

    with session(job, comm, **options) as begun:
        return flux_calibration.calibrate(*begun, pointing=pointing)


def photometry(job: JobSource, catalogue: str | Path, comm: Ranks = None, **options: Unpack[Options]) -> Results:
    """Measure the fluxes of the sources in the file `catalogue`. The other arguments are those of `run`.

    The result is photometry/<the catalogue's name>.ecsv, with `table[column]` and `table.meta`. A PDF of the spectra is
    written beside the file.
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
    """Write COMAP's maps in the layout "oslo" or "manchester", and return the files.

    `name` goes into the files' names. The other arguments are those of `run`.
    """
    from hpcsep.pipeline import exports

    with session(job, comm, **options) as (loaded, team, progress):
        return exports.export(loaded, format.strip().lower(), team, progress, name)


def transfer(job: JobSource, comm: Ranks = None, **options: Unpack[Options]) -> Results:
    """Measure the signal loss by injecting a sky into the raw data. The arguments are those of `run`.

    The result is transfer/transfer.ecsv, with `table[column]` and `table.meta`. A plot is written beside the file.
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
    """Measure a cube's power spectrum from the cross-spectra of a split. The arguments are those of `run`.

    The result is spectrum/spherical.ecsv, with `table[column]` and `table.meta`. The cylindrical table, the pairs'
    table and a plot are written beside the file.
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
