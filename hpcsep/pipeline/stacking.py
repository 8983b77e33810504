"""Stacking a job's cube on a catalogue of positions and redshifts."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from hpcsep.analysis import crossing
from hpcsep.analysis.cleaned_parts import Cleaner
from hpcsep.analysis.flat_map import main_map
from hpcsep.analysis.sky_response import survey_of
from hpcsep.analysis.stack_tables import places_in_cube, stack_tables
from hpcsep.analysis.stacking import NoSourcesError, Stack, stack
from hpcsep.errors import JobError
from hpcsep.io.source_catalogue import SourceCatalogue, read_catalogue
from hpcsep.io.tables import STACK, write_table
from hpcsep.job import Job
from hpcsep.model.provenance import versions
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.power_spectrum import Response, prepare_cube, require_flat_cube

_REDSHIFTS = ("z", "redshift", "z_spec", "spec_z", "z_sys")


def stack_paths(job: Job, catalogue: Path) -> tuple[Path, Path]:
    """Return the paths of the stacked profile and of the table of sources."""
    folder = job.output.directory / "stack"
    return folder / f"{catalogue.stem}.ecsv", folder / f"{catalogue.stem}-sources.ecsv"


def stack_catalogue(job: Job, path: Path, width_kms: float, n_randoms: int, team: Team, progress: Progress) -> None:
    """Bring the maps up to date, stack the cube on the catalogue at `path`, and write the tables.

    The planes within `width_kms` about each line are summed, and the error comes from `n_randoms` shifted copies of the
    catalogue. All ranks must call this together.
    """
    require_flat_cube(job, "A stack")
    if not (0 < width_kms <= 1e4 and 20 <= n_randoms <= 1e5):
        raise JobError("A stack needs a width of up to 10000 km/s, and from 20 to 100000 random catalogues.")
    catalogue, redshift = team.on_root(lambda: _read(path))
    job, response = prepare_cube(job, None, team, progress)

    def write() -> None:
        found = _stack(job, catalogue, redshift, response, width_kms, n_randoms)
        warnings = [*catalogue.warnings, *response.warnings]
        if job.cube_pca.enabled and crossing.crossed_split(job) not in job.map.splits:
            warnings.append("The cube PCA works on a split's parts, so it was skipped. Add a split to map.splits.")
        if unknown := np.count_nonzero(~(redshift > 0)):
            warnings.append(f"{unknown} of the {len(catalogue)} sources in {path} have no redshift, and are left out.")
        common = {"catalogue": path.name, "n_listed": len(catalogue), "width_kms": width_kms, "warnings": warnings}
        common |= {
            "map_warnings": response.map_warnings,
            "settings": job.resolved()["spectrum"],
            "versions": versions(),
        }
        for target, (columns, meta) in zip(stack_paths(job, path), stack_tables(found, catalogue.names), strict=True):
            write_table(target, STACK, columns, meta | common)

    team.on_root(write)


def _read(path: Path) -> tuple[SourceCatalogue, np.ndarray]:
    catalogue = read_catalogue(path)
    if (redshift := catalogue.numbers(*_REDSHIFTS)) is None:
        raise JobError(f"The catalogue {path} has no redshifts. Name their column one of {', '.join(_REDSHIFTS)}.")
    return catalogue, redshift


def _stack(
    job: Job, catalogue: SourceCatalogue, redshift: np.ndarray, response: Response, width_kms: float, n_randoms: int
) -> Stack:
    from astropy.wcs import WCS

    planes, settings = crossing.chosen_planes(job), job.spectrum
    with ExitStack() as files:
        whole = files.enter_context(main_map(job.output.directory))
        box = whole.observed_box()
        read: tuple[Callable[..., np.ndarray], ...] = whole.kelvin, whole.weight
        if (split := crossing.crossed_split(job)) in job.map.splits:
            # These are the cubes that the transfer function describes.
            solved = files.enter_context(crossing.open_parts(job.output.directory, str(split), settings.leave_out))
            parts = files.enter_context(Cleaner(job).cleaned(solved))
            read = parts.mean_kelvin, parts.total_weight
        cube, weight = (crossing.LazyCube(each, planes, box) for each in read)
        frequency_ghz, sources = whole.frequency_ghz[planes], (catalogue.ra_deg, catalogue.dec_deg, redshift)
        wcs = WCS(whole.header).celestial[box]
        places = places_in_cube(wcs, frequency_ghz, *sources, settings.rest_ghz, settings.cosmology)
        survey = survey_of(job, whole.pixel_arcmin, response.beam, response.transfer, "amplitude")
        try:
            return stack(cube, weight, places, survey, width_kms, n_randoms)
        except NoSourcesError as error:
            near, far = settings.rest_ghz / frequency_ghz[[-1, 0]] - 1
            raise JobError(
                f"{catalogue.path} cannot be stacked. {error} Check its positions, and that its redshifts reach from "
                f"{near:.3f} to {far:.3f}."
            ) from None
