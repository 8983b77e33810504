"""The results of line-intensity mapping: the upper limit from one or more fields, and a stack on a catalogue."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from hpcsep.api.session import JobSource, Options, Ranks, on_ranks, session
from hpcsep.errors import JobError
from hpcsep.io.tables import SPECTRUM, STACK, Results, read_table, write_table
from hpcsep.model.provenance import versions

if TYPE_CHECKING:
    from hpcsep.analysis.spectra.limits import Spectrum
    from hpcsep.parallel.progress import Progress
    from hpcsep.parallel.team import Team

    Field = JobSource | Results | Spectrum


def limit(
    fields: Field | Sequence[Field],
    comm: Ranks = None,
    *,
    output: str | PathLike[str] = "limit",
    **options: Unpack[Options],
) -> Results:
    """Combine the power spectra of independent fields, and give kP(k) with its 95% upper limits.

    Parameters
    ----------
    fields : one field, or a sequence of them
        Each is a job, whose spectrum is measured now; the path of a spherical.ecsv; or what `spectrum` or
        `cross_spectrum` returned.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    output : path
        The folder for limit.ecsv and its plot.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    Results
        The content of limit.ecsv, as `table[column]` and `table.meta`.

    Raises
    ------
    JobError
        If there is no field, one is given twice, or a field's job is wrong.
    """
    from hpcsep.analysis.fields import combined_table

    listed = list(fields) if isinstance(fields, Sequence) and not isinstance(fields, str) else [fields]
    with on_ranks(comm, options.get("instrument"), options.get("progress", True)) as (team, progress):
        names = [str(each) if isinstance(each, str | PathLike) else f"field {n}" for n, each in enumerate(listed, 1)]
        if not names or len(set(names)) < len(names):
            raise JobError("A limit needs one or more fields. Give each of them once.")
        spectra = {name: _spectrum(each, team, progress, options) for name, each in zip(names, listed, strict=True)}

        def write() -> Results:
            from hpcsep.report.signal_figures import plot_limit

            path, (columns, meta) = Path(output) / "limit.ecsv", combined_table(spectra)
            write_table(path, SPECTRUM, columns, meta | {"versions": versions()})
            table = read_table(path, SPECTRUM)
            plot_limit(path.with_suffix(".png"), table, {name: each for name, (each, _) in spectra.items()})
            for warning in table.meta["warnings"]:
                progress.warn(warning)
            progress.say(f"The limit is in {path}, with a plot beside it.")
            return table

        return team.on_root(write)


def _spectrum(field: Any, team: Team, progress: Progress, options: Options) -> tuple[Spectrum, dict[str, Any]]:
    from hpcsep.analysis.spectra.limits import Spectrum
    from hpcsep.analysis.spectrum_tables import read_spectrum, spectrum_of_table
    from hpcsep.job import Job
    from hpcsep.pipeline.power_spectrum import measure_spectrum, spectrum_paths

    if isinstance(field, Spectrum):
        return field, {}
    if isinstance(field, Results):
        return spectrum_of_table(field, "The table"), field.meta
    if not isinstance(field, Mapping | Job) and Path(field).suffix.lower() == ".ecsv":
        return team.on_root(lambda: read_spectrum(Path(field)))
    with session(field, team, overrides=options.get("overrides"), progress=progress) as (job, _, _):
        measure_spectrum(job, team, progress)
        return team.on_root(lambda: read_spectrum(spectrum_paths(job)[0]))


def stack(
    job: JobSource,
    catalogue: str | PathLike[str],
    comm: Ranks = None,
    *,
    width_kms: float = 900.0,
    randoms: int = 500,
    **options: Unpack[Options],
) -> Results:
    """Measure the mean line luminosity of sources by stacking a job's cube on their positions and redshifts.

    The maps are brought up to date first. The profile, a table of the sources and a plot are written under stack/.

    Parameters
    ----------
    job : path, dict or Job
        The path of a job file, or a dict with the same tables.
    catalogue : path
        A table of the sources' positions and redshifts.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together. With None, this process works alone.
    width_kms : float
        The planes within this width about each line are summed.
    randoms : int
        How many shifted copies of the catalogue give the error, from 20 to 100000.
    **options
        `overrides`, `instrument` and `progress`, as for `run`.

    Returns
    -------
    Results
        The stacked profile as `table[column]`, with `table.meta["luminosity"]` and `table.meta["error"]` in K km/s pc².

    Raises
    ------
    JobError
        If the job is not a LIM job on a flat grid, its transfer function is missing or does not fit it, or no source
        can be stacked.
    """
    from hpcsep.pipeline.stacking import stack_catalogue, stack_paths

    with session(job, comm, **options) as (loaded, team, progress):
        stack_catalogue(loaded, Path(catalogue), width_kms, randoms, team, progress)

        def read_and_plot() -> Results:
            from hpcsep.report.signal_figures import plot_stack

            path = stack_paths(loaded, Path(catalogue))[0]
            table = read_table(path, STACK)
            plot_stack(path.with_suffix(".png"), table)
            for warning in table.meta["warnings"]:
                progress.warn(warning)
            progress.say(f"The stack is in {path}, with its sources and a plot beside it.")
            return table

        return team.on_root(read_and_plot)
