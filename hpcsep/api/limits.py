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
    """Combine the spectra of independent fields, and give kP(k) with its 95% upper limits.

    A field is a job, whose spectrum is measured now; a spherical.ecsv; or what `spectrum` or `cross_spectrum` returned.
    The result is limit.ecsv in the folder `output`, with a plot beside it. The other arguments are those of `run`.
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
    """Stack the job's cube on a table of positions and redshifts.

    The planes within `width_kms` about each line are summed, and the error comes from `randoms` shifted copies of the
    catalogue. The result is stack/<catalogue>.ecsv: the stacked profile, with `meta["luminosity"]` and `meta["error"]`
    in K km/s pc². The other arguments are those of `run`.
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
