"""The power spectrum of a LIM job's cube, from the cross-spectra of a split's parts."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from hpcsep.analysis import crossing
from hpcsep.analysis.sky_response import beam_of
from hpcsep.analysis.spectra.beam import Beam
from hpcsep.analysis.spectrum_tables import spectrum_tables
from hpcsep.errors import JobError
from hpcsep.io.tables import SPECTRUM, TRANSFER, Results, read_table, write_table
from hpcsep.job import Job
from hpcsep.model.provenance import versions
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.season import Season, survey
from hpcsep.pipeline.status import map_warnings
from hpcsep.pipeline.transfer import filter_settings, scans_stamp, table_path, without_harmless

_REMEDY = 'Run `hpcsep transfer`, or set spectrum.transfer = "none" to leave the signal loss uncorrected.'


def spectrum_paths(job: Job) -> tuple[Path, Path]:
    """Return the paths of the spherically and the cylindrically averaged spectrum."""
    return job.output.directory / "spectrum" / "spherical.ecsv", job.output.directory / "spectrum" / "cylindrical.ecsv"


def pairs_path(job: Job) -> Path:
    """Return the path of the table with the cross-spectrum of each pair of a split's parts."""
    return job.output.directory / "spectrum" / "pairs.ecsv"


@dataclass(frozen=True)
class Response:
    """The beam and the transfer function that a cube is corrected with, and warnings that they may not fit it."""

    beam: Beam
    transfer: Results | None
    warnings: list[str]
    map_warnings: list[str] = field(default_factory=list)  # about the cube itself, which the map stage has shown


def measure_spectrum(job: Job, team: Team, progress: Progress) -> None:
    """Bring the maps up to date, and write the tables of the power spectrum under spectrum/.

    All ranks must call this together.
    """
    split = team.on_root(lambda: _checked_split(job))
    job, response = prepare_cube(job, split, team, progress)
    team.on_root(lambda: _write(job, split, response))


def prepare_cube(job: Job, split: str | None, team: Team, progress: Progress) -> tuple[Job, Response]:
    """Bring the maps up to date, and return the job with its defaults filled in and the cube's `Response`.

    `split` names the split whose parts will be cross-correlated, if any. All ranks must call this together.
    """
    season = survey(job, team, progress, archived=True)
    crossing.chosen_planes(job := season.job)
    response = team.on_root(lambda: _response(season, split))
    season = stages.make_maps(job, team, progress)
    return job, replace(response, map_warnings=team.on_root(lambda: map_warnings(season)))


def require_flat_cube(job: Job, product: str) -> None:
    """Refuse a job that cannot give `product`, such as "A power spectrum"."""
    if job.science != "lim":
        raise JobError(f'{product} needs a cube, and {job.path} is not a job with science = "lim".')
    if job.map.projection == "healpix":
        raise JobError(f'{product} needs a flat grid. Set map.projection = "tan" or "car" in {job.path}.')


def _checked_split(job: Job) -> str:
    require_flat_cube(job, "A power spectrum")
    split = crossing.crossed_split(job)
    if split is None or split not in job.map.splits:
        raise JobError(
            f"A cross-spectrum needs parts with independent noise. Add {split or 'feed-half'!r} to map.splits in "
            f"{job.path}; Level 2 stays valid."
        )
    return split


def _response(season: Season, split: str | None) -> Response:
    season.require_work()
    job = season.job
    beam = beam_of(job, {feed for work in season.selection.work for feed in work.feeds})
    if job.spectrum.transfer == "none":
        return Response(beam, None, ["The result is not corrected for the signal that the filters remove."])
    path = job.spectrum.transfer if isinstance(job.spectrum.transfer, Path) else table_path(job)
    if not path.exists():
        raise JobError(f"There is no transfer function at {path}. {_REMEDY}")
    table = read_table(path, TRANSFER)
    warnings = _check_filters(path, table, season)
    if split and table.meta["split"] != split:
        raise JobError(f"{path} was measured on the split {table.meta['split']}, but {split} is crossed. {_REMEDY}")
    if table.meta.get("scans") != scans_stamp(season):
        fault = "was measured on other scans, feeds or cuts" if "scans" in table.meta else "may be of other scans"
        warnings.append(
            f"{path} {fault} than this cube's. It holds only if they were scanned alike: another pattern or speed can "
            "halve the power at low k. `hpcsep transfer` without transfer.obsids measures it on this cube's."
        )
    if table.meta["format_version"] == 1 and job.cube_pca.enabled:
        warnings.append(f"{path} is older than the cube PCA, and does not correct for the modes that it removes.")
    return Response(beam, table, warnings)


def _check_filters(path: Path, table: Results, season: Season) -> list[str]:
    """Refuse a table whose filters fit none of the Level 2 in use, and warn if they fit only some of it."""
    theirs, differences = without_harmless(table.meta["filters"]), []
    for reduction in season.reductions.values():
        ours = filter_settings(season.job, reduction.files.recipe.settings)
        differences.append([key for key in sorted(ours | theirs) if ours.get(key) != theirs.get(key)])
    if not any(differences):
        return []
    changed = sorted({key for keys in differences for key in keys})
    fault = f"{path} was measured with other settings than this job's: {', '.join(changed)}."
    if "revision" in changed:
        fault += " It and the Level 2 in use come from different releases; `hpcsep reduce` renews Level 2."
    if all(differences):
        raise JobError(f"{fault} {_REMEDY}")
    return [f"For {sum(map(bool, differences))} of the {len(differences)} observations, {fault}"]


def _write(job: Job, split: str, response: Response) -> None:
    tables = spectrum_tables(job, split, response.transfer, response.beam, response.warnings)
    about = {"map_warnings": response.map_warnings, "settings": job.resolved()["spectrum"], "versions": versions()}
    for path, (columns, meta) in zip((*spectrum_paths(job), pairs_path(job)), tables, strict=True):
        write_table(path, SPECTRUM, columns, meta | about)
