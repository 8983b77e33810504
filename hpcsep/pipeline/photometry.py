"""`hpcsep photometry` from start to end."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcsep.analysis.flux_table import flux_table, listed_sizes_arcmin
from hpcsep.analysis.photometry import Apertures
from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.map_reader import read_map
from hpcsep.io.source_catalogue import SourceCatalogue, read_catalogue
from hpcsep.io.tables import write_table
from hpcsep.job import Job
from hpcsep.model.provenance import versions
from hpcsep.model.records import ScanRecord
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import mapping, stages
from hpcsep.pipeline.flux_calibration import continuum_remedy
from hpcsep.pipeline.season import Season
from hpcsep.pipeline.status import map_warnings
from hpcsep.store.lease import leased

PHOTOMETRY = "hpcsep-photometry"


def measure_fluxes(job: Job, catalogue_path: Path, team: Team, progress: Progress) -> Path:
    """Bring the maps up to date, measure the sources of a catalogue, and return the path of the table.

    All ranks must call this together.
    """
    path = job.output.directory / "photometry" / f"{catalogue_path.stem}.ecsv"
    catalogue = team.on_root(lambda: _checked(job, catalogue_path, path))
    season = stages.make_maps(job, team, progress)
    with leased(season.job, "photometry", team):
        directory, summary = _maps_with_noise(season, team, progress)
        team.on_root(lambda: _write(season, directory, summary, catalogue, path, progress))
    return path


def _checked(job: Job, catalogue_path: Path, table_path: Path) -> SourceCatalogue:
    if remedy := continuum_remedy(job):
        raise JobError(f"{job.path} filters the continuum, so it holds no fluxes to measure. Set {remedy}.")
    if catalogue_path.resolve() == table_path.resolve():
        raise JobError(f"The new table would replace the catalogue {catalogue_path}. Copy that to another folder.")
    catalogue = read_catalogue(catalogue_path)
    listed_sizes_arcmin(catalogue)
    return catalogue


def _maps_with_noise(season: Season, team: Team, progress: Progress) -> tuple[Path, dict[str, Any]]:
    """The output directory and the summary of maps that have enough noise maps.

    If the job has too few, they are made in a folder of their own, so that the job's maps stay up to date.
    """
    job, home = season.job, season.job.output.directory
    if job.map.noise_maps < job.photometry.noise_maps:
        extras: dict[str, Any] = {"splits": (), "terms": False, "spectral_index": False, "smooth_arcmin": None}
        settings = job.map.model_copy(update=extras | {"noise_maps": job.photometry.noise_maps})
        output = job.output.model_copy(update={"directory": home / "photometry"})
        job = job.model_copy(update={"map": settings, "output": output})
        progress.say(
            f"The errors need {settings.noise_maps} noise maps, which are kept in {output.directory / 'maps'}."
        )

    def records() -> Iterator[ScanRecord]:
        return (replace(record, level2=str(home / record.level2)) for record in season.records())

    quiet = Progress()  # The map's news and warnings have just been given.
    quiet.counting = progress.counting  # type: ignore[method-assign]
    return job.output.directory, mapping.make_maps(job, records, team.on_root(season.digest), team, quiet)


def _write(
    season: Season, directory: Path, summary: dict[str, Any], catalogue: SourceCatalogue, path: Path, progress: Progress
) -> None:
    job = season.job
    noise_paths = [entry["path"] for entry in summary["files"] if entry["kind"] == "noise"]
    sky, *noises = (read_map(directory / each) for each in (summary["map"], *noise_paths[: job.photometry.noise_maps]))
    if any(each.header["DIGEST"] != summary["digest"] for each in (sky, *noises)):
        raise HpcsepError(f"Another job has replaced the maps in {directory}. Run again.")
    settings = job.photometry
    apertures = Apertures(settings.aperture_arcmin, settings.annulus_arcmin, settings.fit_shape)
    columns, meta = flux_table(sky, noises, catalogue, apertures, job.destriper.subpixel)
    if set(columns["flags"][0]) == {"unobserved"}:
        grid = summary["grid"]
        raise HpcsepError(
            f"No source of {catalogue.path} is on the map, which is centred on {grid['center_deg']} ({grid['frame']}). "
            f"The first was read as RA {catalogue.ra_deg[0]:.4f}°, Dec {catalogue.dec_deg[0]:.4f}°. Check its columns."
        )
    if "beam_arcmin" not in job.instrument.model_fields_set and sky.frequency_ghz[-1] > 1.1 * sky.frequency_ghz[0]:
        meta["warnings"].append(
            "One beam is assumed for all bands, which biases the fitted spectra if the true one narrows. "
            "Give instrument.beam_arcmin as a table; `hpcsep calibrate` measures it."
        )
    for warning in meta["warnings"]:
        progress.warn(warning)
    about = {"catalogue": str(catalogue.path), "map_digest": summary["digest"], "map_warnings": map_warnings(season)}
    about["job_map_digest"] = mapping.maps_digest(job, season.digest())
    write_table(
        path, PHOTOMETRY, columns, meta | about | {"settings": job.resolved()["photometry"], "versions": versions()}
    )
