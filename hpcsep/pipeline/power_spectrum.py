"""The power spectrum of a LIM job's cube, from the cross-spectra of a split's parts."""

from pathlib import Path

from hpcsep.analysis import crossing
from hpcsep.analysis.spectrum_tables import spectrum_tables
from hpcsep.errors import JobError
from hpcsep.io.tables import SPECTRUM, TRANSFER, Results, read_table, write_table
from hpcsep.job import Job
from hpcsep.model.provenance import versions
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.season import survey
from hpcsep.pipeline.transfer import filter_settings, table_path


def spectrum_paths(job: Job) -> tuple[Path, Path]:
    """Of the spherical and the cylindrical table."""
    return job.output.directory / "spectrum" / "spherical.ecsv", job.output.directory / "spectrum" / "cylindrical.ecsv"


def measure_spectrum(job: Job, team: Team, progress: Progress) -> None:
    """Called on all ranks. The maps are brought up to date first."""
    split = team.on_root(lambda: _checked_split(job))
    job = survey(job, team, progress, archived=True).job
    crossing.chosen_planes(job)
    transfer = team.on_root(lambda: _transfer(job))
    stages.make_maps(job, team, progress)
    team.on_root(lambda: _write(job, split, transfer))


def _checked_split(job: Job) -> str:
    if not job.goal.is_spectral:
        raise JobError(f'A power spectrum needs a cube, and {job.path} is not a job with science = "lim".')
    if job.map.projection == "healpix":
        raise JobError(f'A power spectrum needs a flat grid. Set map.projection = "tan" or "car" in {job.path}.')
    split = crossing.crossed_split(job)
    if split is None or split not in job.map.splits:
        raise JobError(
            f"A cross-spectrum needs parts with independent noise. Add {split or 'feed-half'!r} to map.splits in "
            f"{job.path}; Level 2 stays valid."
        )
    return split


def _transfer(job: Job) -> Results | None:
    if job.spectrum.transfer == "none":
        return None
    path = job.spectrum.transfer if isinstance(job.spectrum.transfer, Path) else table_path(job)
    remedy = 'Run `hpcsep transfer`, or set spectrum.transfer = "none" to leave the signal loss uncorrected.'
    if not path.exists():
        raise JobError(f"There is no transfer function at {path}. {remedy}")
    table, ours = read_table(path, TRANSFER), filter_settings(job)
    theirs = {key: value for key, value in table.meta["filters"].items() if key != "revision"}
    if changed := [key for key in sorted(ours | theirs) if ours.get(key) != theirs.get(key)]:
        raise JobError(f"{path} was measured with other settings than this job's: {', '.join(changed)}. {remedy}")
    return table


def _write(job: Job, split: str, transfer: Results | None) -> None:
    for path, (columns, meta) in zip(spectrum_paths(job), spectrum_tables(job, split, transfer), strict=True):
        write_table(path, SPECTRUM, columns, meta | {"settings": job.resolved()["spectrum"], "versions": versions()})
